"""The nojump command and the model file."""

__all__: list[str] = []
