"""Reading whole numbers, such as a number of samples or a seed."""

from numbers import Real
from typing import Any

from .errors import InputError
from .masks import require_unmasked


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, which may be written as 1e6 or come in an array or a tensor."""
    require_unmasked(value, name)
    is_single = hasattr(value, "item") and all(size == 1 for size in getattr(value, "shape", ()))
    number: Any = value.item() if is_single else value
    is_whole = isinstance(number, Real) and not isinstance(number, bool) and number % 1 == 0
    if not (is_whole and number >= least):
        raise InputError(
            f"{name} must be a whole number of at least {least}, but it is {number!r:.60}."
        )
    return int(number)
