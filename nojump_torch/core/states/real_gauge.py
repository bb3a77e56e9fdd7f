"""Real arithmetic for a chain whose hopping is real, and only between even and odd sites.

The change c_j → i c_j on odd sites then makes the whole equation real, at a quarter of the cost.
It leaves the diagonal of X, and ln P, as they are.
"""

from dataclasses import replace
from typing import Any

import torch

from .base import Representation
from .dense import Dense
from .factored import Factored

# Below this size, looking for the gauge costs more than it can save.
_MIN_ROWS = 6


def in_real_gauge(given: Representation[Any]) -> Representation[Any]:
    """A real representation with the same readout, if there is one, or else the given one."""
    start, n = given.start, given.start.shape[-2]
    if n < _MIN_ROWS or not (type(given) is Dense or isinstance(given, Factored)):
        return given
    if not (given.constant and start.is_complex() and start.numel()):
        return given
    if given.readout.left.shape[-1] or isinstance(given.substitution.scale, complex):
        return given
    # A derivative in h or in the state could lead out of the gauge.
    if given.needs_gradient() and (start.requires_grad or not given.local_derivatives):
        return given

    phases = start.new_ones(n).masked_fill(torch.arange(n, device=start.device) % 2 == 1, 1j)
    factors, equation = phases.outer(phases.conj()), given.coefficients(0.0)
    if (equation.A[0] * factors).imag.any():  # the usual case, seen on one member
        return given
    if given.is_factor:  # the phase of each column is free
        start = phases[:, None] * start
        start = start * start.gather(-2, start.abs().argmax(-2, keepdim=True)).sgn().conj()
    else:
        start = start * factors
    parts = {k: x * factors for k in ("A", "Q", "R") if (x := getattr(equation, k)) is not None}
    if any(x.imag.any() for x in (start, *parts.values())):
        return given
    real = equation._replace(**{k: x.real.contiguous() for k, x in parts.items()})
    return replace(given, coefficients=lambda t: real, start=start.real.contiguous(), gauged=True)
