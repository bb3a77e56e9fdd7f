"""Quadratic models, their jumps and states: from physics to a Riccati equation."""

__all__: list[str] = []
