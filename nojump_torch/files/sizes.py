"""Sizes such as "2 GB"."""

import re
from contextlib import suppress
from typing import Any

from pydantic import ByteSize, TypeAdapter, ValidationError


def as_bytes(size: Any) -> float:
    # pydantic alone reads only the start of the text, and would take "1,5 GB" for one byte.
    if not isinstance(size, str) or re.fullmatch(r"\s*\d*\.?\d+\s*[a-zA-Z]*\s*", size):
        with suppress(ValidationError):
            return float(TypeAdapter(ByteSize).validate_python(size))
    raise ValueError(f'it must be a size such as "2 GB", but it is {size!r}.')
