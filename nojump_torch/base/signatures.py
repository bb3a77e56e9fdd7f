"""Telling a function of time from a function that only binds values."""

import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any

from .errors import InputError

_TIME = re.compile(r"t|time")
_PERHAPS_TIME = re.compile(r"tau|τ|s|x|tt|now|times|_t|(t|time)_\w*|\w*_time")


def takes_time(function: Callable[..., Any], name: str) -> bool:
    """Whether to call it with the time. An argument with a default is a bound value, as in
    ``lambda J=J: ...``, unless it reads as the time, as in ``def rate(t=0.0)``.
    """
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # built-in functions such as torch.cos
        return True
    inputs = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    first = inputs[0] if inputs and inputs[0].kind != inputs[0].KEYWORD_ONLY else None
    others = [p for p in inputs if p is not first and p.kind != p.VAR_POSITIONAL]
    if any(p.default is p.empty for p in others):
        raise InputError(
            f"{name} must be a function of the time alone, but it takes "
            f"({', '.join(p.name for p in inputs)}). Put the time first, and bind the others "
            "with functools.partial."
        )
    if first is None or first.default is first.empty:
        return first is not None
    if _TIME.fullmatch(first.name) and _is_origin(first.default):
        return True
    # `t` is also the usual name of a hopping amplitude, and a sweep may pass through 0.
    if _TIME.fullmatch(first.name) or (
        _PERHAPS_TIME.fullmatch(first.name) and _is_origin(first.default)
    ):
        warnings.warn(
            f"{name} is taken as a function of the time {first.name}, so the default "
            f"{first.default!r:.40} is not used. Drop the default if it is the time. To bind a "
            f"value, write lambda *, {first.name}=value: ...",
            stacklevel=4,
        )
        return True
    for p in others:
        if p.kind != p.KEYWORD_ONLY and _TIME.fullmatch(p.name) and _is_origin(p.default):
            warnings.warn(
                f"{name} is taken as a constant, because {p.name} is not its first argument. "
                f"Put it first if it is the time. To bind a value, write *, {p.name}=value.",
                stacklevel=4,
            )
    return False


def _is_origin(default: Any) -> bool:
    if getattr(default, "requires_grad", False) or getattr(default, "ndim", 0):
        return False
    return default is None or bool(default == 0)
