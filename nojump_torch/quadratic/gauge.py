"""Real arithmetic for chains with real hopping between even and odd sites.

After c_j → i c_j on the odd sites, such a chain's −ih is real. With jumps on sites the whole
equation is, and each matrix product costs a quarter.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..riccati.equation import Equation
from ..riccati.problem import RiccatiProblem


def gauge_phases(like: Tensor) -> Tensor:
    """What the gauge multiplies the entries of an L×L matrix by."""
    odd = (torch.arange(like.shape[-1], device=like.device) % 2).to(like.dtype.to_real())
    twist = odd - odd[:, None]
    return torch.complex(1 - twist.abs(), twist)


def in_real_gauge(problem: RiccatiProblem, h: Tensor) -> RiccatiProblem | None:
    """The real problem, if the gauge makes h and the state real and no derivative can change that.

    The jumps must be on sites, and h constant.
    """
    if torch.is_grad_enabled() and (h.requires_grad or problem.start.requires_grad):
        return None
    phases = gauge_phases(h)
    start = problem.start * phases
    if (h * phases).real.any() or start.imag.any():
        return None

    def gauged(equation: Equation) -> Equation:
        A, Q, R, b = equation
        return Equation((A * phases).real.contiguous(), Q.real.contiguous(), R.real.contiguous(), b)

    return replace(
        problem,
        equation=lambda t: gauged(problem.equation(t)),
        start=start.real,
        structures=tuple(structure.mapped(gauged) for structure in problem.structures),
    )
