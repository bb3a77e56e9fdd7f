"""Naming things in a message."""

from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any, SupportsInt


def listing(items: Collection[object], most: int = 8) -> str:
    """The first few, and how many are left out: ``0, 1, 2 and 5 more``."""
    shown, more = ", ".join(map(str, islice(items, most))), len(items) - most
    return f"{shown} and {more} more" if more > 0 else shown


def which_model(index: Iterable[SupportsInt]) -> str:
    """The subject of a sentence about the batch member at this index."""
    member = [int(i) for i in index]
    return f"Batch member {member}" if member else "The model"


def counted(count: int, noun: str) -> str:
    """``1 sample``, or ``2 samples``."""
    return f"{count} {noun}" + "s" * (count != 1)


def name_members(affected: Any) -> tuple[list[tuple[int, ...]], str]:
    """The indices of the batch members that a mask marks, and a phrase that names them."""
    members = [tuple(index) for index in affected.nonzero().tolist()]
    if not affected.ndim:
        return members, ""
    return members, f" in batch members {listing([m[0] if len(m) == 1 else m for m in members])}"
