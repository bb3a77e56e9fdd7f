"""Limits of long times."""

__all__: list[str] = []
