"""A choice of sites in a model file: a number, a list or a slice."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from ..base.errors import InputError

_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?(?::(-?[1-9]\d*)?)?")


def _parse_sites(written: Any) -> list[int] | str:
    if isinstance(written, str) and _SLICE.fullmatch(written.replace(" ", "")):
        return written.replace(" ", "")
    listed = written if isinstance(written, list) else [written]
    if any(type(site) is not int for site in listed):
        raise ValueError(
            f"{written!r} does not choose sites. Write a list of whole numbers such as [0, 2], "
            'or a slice such as "1:" or "::2".'
        )
    return listed


Sites = Annotated[list[int] | str, BeforeValidator(_parse_sites)]


def select_sites(sites: list[int] | str, size: int) -> Sequence[int]:
    """The chosen sites of a chain of ``size``. Negative numbers count from its end."""
    numbering = f"The {size} sites count from 0 to {size - 1}."
    if isinstance(sites, str):
        bounds = slice(*(int(part) if part else None for part in sites.split(":")))
        chosen = range(size)[bounds]
        # Python would clip a slice that overshoots, and so hide a wrong number of sites.
        if not chosen or max(abs(bounds.start or 0), abs(bounds.stop or 0)) > size:
            raise InputError(f"the slice {sites!r} is empty or out of range. {numbering}")
        return chosen
    for site in sites:
        if not -size <= site < size:
            raise InputError(f"site {site} is out of range. {numbering}")
    listed = [site % size for site in sites]
    if len(set(listed)) < len(listed):
        raise InputError("a site comes twice. List each one once.")
    return listed
