"""NumPy's masked entries, which stand for missing data."""

from typing import Any

import numpy as np

from .errors import InputError


def require_unmasked(value: Any, name: str) -> None:
    """Converting a masked array would read whatever number lies under the mask."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(
            f"{name} has a masked entry, but every value is required. "
            "Leave it out, or give it a value with .filled(value)."
        )


def split_mask(row: Any) -> tuple[Any, Any]:
    """An array or a flat list with 0 for each masked entry, and its mask, or None without one."""
    if isinstance(row, np.ma.MaskedArray):
        return row.filled(0), np.ma.getmaskarray(row)
    if isinstance(row, list | tuple) and any(item is np.ma.masked for item in row):
        mask = [item is np.ma.masked for item in row]
        return [0 if masked else item for item, masked in zip(row, mask, strict=True)], mask
    return row, None
