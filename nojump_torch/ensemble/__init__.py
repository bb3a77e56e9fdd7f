"""Averages over disorder."""

__all__: list[str] = []
