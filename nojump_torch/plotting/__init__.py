"""Figures, drawn from plain data. Only `curves` and `labels` load without matplotlib."""
