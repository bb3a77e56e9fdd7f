"""Newton's method for the slowest mode of a linear master equation.

An eigensolver gives the mode and its rate to an absolute accuracy. Here each entry keeps its
relative one, and so does the rate, which is the sum of the click rates in that mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batch import of_member
from ..core.linalg import identity
from ..core.problems.linear import LinearProblem
from ..core.problems.linear_steady_state import POPULATION_FLOOR, first_population
from ..core.workarounds.lu import inverse

_STEPS = 8


class SlowestMode(NamedTuple):
    """The normalised column, its rate and that rate's error, and whether its populations hold."""

    column: Tensor
    rate: Tensor
    error: Tensor
    is_accurate: bool


@torch.no_grad()
def refine_mode(
    problem: LinearProblem, generator: Tensor, member: int, x: Tensor
) -> SlowestMode | None:
    """The mode near the column x, or None if it is not isolated enough."""
    trace, eps = problem.trace, torch.finfo(x.dtype).eps
    clicks = of_member(problem.flatten(problem.click_forms(0.0), 2), member).sum(0, keepdim=True)
    x = rough = x / (trace @ x)
    first, one = first_population(trace), identity(generator)

    def with_trace_row(matrix: Tensor) -> Tensor:
        return torch.where(first[:, None], trace, matrix)

    jacobian = with_trace_row(generator + clicks @ x * one + x @ clicks)
    sizes = jacobian.abs().amax(-1)
    inverted = inverse(jacobian / sizes[:, None])
    if not inverted.abs().sum(-1).max() < eps**-0.6:
        return None
    for _ in range(_STEPS):
        system = with_trace_row(generator + clicks @ x * one)
        step = inverted / sizes @ (first.to(x.dtype)[:, None] - system @ x)
        x = x + step
    if not (x - rough).abs().max() < eps**0.3:
        return None
    # Skeel's bound, in which the diagonal counts before the rate has cancelled part of it.
    terms = with_trace_row(generator).abs() @ x.abs()
    errors = 4 * eps * (inverted / sizes).abs() @ terms + step.abs()
    is_accurate = (errors <= eps**0.5 * x.abs() + POPULATION_FLOOR)[trace > 0].all()
    return SlowestMode(x, (clicks @ x)[0, 0], (clicks.abs() @ errors)[0, 0], bool(is_accurate))
