"""Compiled twins of the driver's loops, for the CPU. `backend=` chooses whether they are used.

Each operation gives None for a problem that it does not serve, or on which it is not stable. The
caller then takes the tensor operations, which are the plain twin and the path of every GPU.
"""

import warnings
from functools import cache
from typing import Any

import torch

from ...base.errors import InputError
from ..workarounds.fork import guard_forks

BACKENDS = ("auto", "compiled", "torch")


def check_backend(backend: Any, device: torch.device) -> None:
    if backend not in BACKENDS:
        raise InputError(
            f"backend must be one of {', '.join(BACKENDS)}, but it is {backend!r:.60}."
        )
    if backend == "compiled" and device.type != "cpu":
        raise InputError(
            f"backend='compiled' is for the CPU, but the model is on {device}. Use 'auto'."
        )


def uses_kernels(backend: Any, device: torch.device) -> bool:
    """Whether `backend=` means the compiled kernels on this device. It loads them if so."""
    check_backend(backend, device)
    guard_forks()
    if backend == "torch" or device.type != "cpu":
        return False
    if backend == "compiled" and _import_error():
        raise InputError(f"backend='compiled' needs numba, but {_import_error()}. Use 'auto'.")
    if _import_error():
        _warn_once()
    return not _import_error()


@cache
def _import_error() -> str | None:
    try:
        import numba

        from .compiled import matrices  # noqa: F401
    except Exception as error:  # a broken installation can raise nearly anything
        return f"it fails to load ({type(error).__name__}: {error})"
    return "it is switched off by NUMBA_DISABLE_JIT" if vars(numba.config)["DISABLE_JIT"] else None


@cache
def _warn_once() -> None:
    warnings.warn(
        f"The compiled kernels need numba, but {_import_error()}. Tensor operations take their "
        "place, and are slower. Reinstall numba, or pass backend='torch'.",
        RuntimeWarning,
        stacklevel=1,
    )
