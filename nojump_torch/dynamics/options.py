"""The options of `solve`, checked."""

import math
from numbers import Real
from typing import Any

import torch

from ..base.errors import InputError
from ..base.tensors import Numbers, as_tensor, require_real
from ..core.kernels import check_backend, uses_kernels
from ..core.steppers import METHODS
from ..core.steppers.base import Settings
from ..model import Model, require_model

_DEFAULT_RTOL = {torch.float64: 1e-8, torch.float32: 1e-5}


def as_settings(
    model: Model,
    method: str = "auto",
    adjoint: bool = True,
    rtol: float | None = None,
    atol: float | None = None,
    breakpoints: Numbers = (),
    progress: bool | None = None,
    backend: str = "auto",
) -> Settings:
    """The settings, with the method that "auto" stands for and with default tolerances."""
    require_model(model)
    if method not in (known := ("auto", *METHODS)):
        raise InputError(f"method must be one of {', '.join(known)}, but it is {method!r}.")
    check_backend(backend, model.device)
    relative = _tolerance(rtol, "rtol", _DEFAULT_RTOL[model.dtype])
    absolute = _tolerance(atol, "atol", relative / 10)
    jumps = as_tensor(breakpoints, "breakpoints")
    require_real(jumps, "breakpoints")
    if jumps.requires_grad and torch.is_grad_enabled():
        raise InputError(
            "breakpoints must not require grad: a sharp switch has no gradient in its time. "
            "Detach them, and give the switch a smooth edge such as torch.sigmoid((t - t0) / w)."
        )

    if method == "auto":
        method = "dopri8" if model.time_dependent else "exact"
    if method != "exact":
        knots = tuple(jumps.flatten().tolist())
        return Settings(method, relative, absolute, adjoint, knots, progress)
    if model.time_dependent:
        raise InputError(
            "method='exact' needs a constant model, but this one depends on time. "
            "Use method='auto'."
        )
    return Settings(progress=progress, compiled=uses_kernels(backend, model.device))


def _tolerance(value: Any, name: str, default: float) -> float:
    if value is None:
        return default
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, such as 1e-8, but it is {value!r}.")
    return float(value)
