"""Naming many things in a message."""

from collections.abc import Collection
from itertools import islice


def listing(items: Collection[object], most: int = 8) -> str:
    """The first few, and how many are left out: ``0, 1, 2 and 5 more``."""
    shown, more = ", ".join(map(str, islice(items, most))), len(items) - most
    return f"{shown} and {more} more" if more > 0 else shown
