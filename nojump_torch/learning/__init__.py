"""Trainable parameters and fitting."""

__all__: list[str] = []
