"""The steady state of a linear master equation, with relative accuracy in small populations."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ...base.errors import AccuracyWarning, NoSteadyStateError
from ...base.listing import which_model
from ...base.tensors import with_value
from .. import multiprecision as mp
from ..workarounds.lu import inverse
from .base import Problem

# Up to here, a linear solve in multiple precision takes seconds at most.
MAX_PRECISE_ROWS = 700
_REFINEMENTS = 3
# A smaller error cannot be told from what rounding the inputs puts into an empty level.
POPULATION_FLOOR = 1e-30


def linear_steady_state(problem: Problem, trace: Tensor) -> Tensor:
    """x with 𝓛x = 0 and trace · x = 1, of shape (*batch, n, 1)."""
    generator = problem.flatten(problem.equation(0.0).A, 2)
    first, eps = first_population(trace), torch.finfo(trace.dtype).eps
    system = torch.where(first[:, None], trace, generator)
    sizes = system.detach().abs().amax(-1, keepdim=True)
    system, right = system / sizes.where(sizes > 0, 1), first.to(trace.dtype)[:, None]
    inverted = inverse(system)
    x = inverted @ right
    for _ in range(_REFINEMENTS):
        x = x + inverted.detach() @ (right - system @ x).detach()

    with torch.no_grad():
        # Skeel's bound on the error of each entry.
        errors = (4 * eps * inverted.abs() @ (system.abs() @ x.abs()))[:, trace > 0, 0]
        populations = x[:, trace > 0, 0].abs()
        condition = inverted.abs().sum(-1).amax(-1).nan_to_num(torch.inf, torch.inf)
        accurate = (errors <= eps**0.6 * populations + POPULATION_FLOOR).all(-1)
        accurate &= condition < eps**-0.75
    value = x.detach().clone()
    for member in (~accurate).nonzero()[:, 0].tolist():
        index = problem.index_of(member) if len(x) > 1 else ()
        small = len(trace) <= MAX_PRECISE_ROWS
        precise = _precise(problem, member, first, trace) if small else None
        if precise is not None:
            value[member] = value.new_tensor(precise)
        elif small or condition[member] >= eps**-0.75:
            raise NoSteadyStateError(
                f"{which_model(index)} has no unique steady state: dark states or a conserved "
                "quantity keep a memory of the initial state. Add a jump that connects them, or "
                "use solve(..., conditional=False)."
            )
        else:
            warn_if_inaccurate(populations[member], errors[member], index)
    return with_value(x, value).expand(problem.batch.numel(), -1, -1).view(*problem.batch, -1, 1)


def first_population(trace: Tensor) -> Tensor:
    """A mask of the row that the trace takes over, since its equation follows from the others."""
    return trace.cumsum(0) * trace == 1


def warn_if_inaccurate(populations: Tensor, errors: Tensor, index: tuple[int, ...]) -> None:
    """Warn of an error that is large against a population, unless that is 0 to within rounding."""
    eps = torch.finfo(errors.dtype).eps
    matters = (populations > 3 * errors) | (errors > eps**0.8)
    errors = errors.where(matters & (errors > eps**0.4 * populations), 0)
    if errors.any():
        worst = (errors / populations).nan_to_num(0).argmax()
        message = (
            f"{which_model(index)} has a steady state that cannot be trusted: a population of "
            f"{populations[worst]:.1e} may err by {errors[worst]:.0e}, because its rates span too "
            "many orders. Take a smaller system, which is then solved with more digits."
        )
        warnings.warn(AccuracyWarning(message, [index]), stacklevel=5)


def _precise(problem: Problem, member: int, first: Tensor, trace: Tensor) -> np.ndarray | None:
    """The state in multiple precision, or None if it is not unique."""
    with mp.working_precision(mp.BITS):
        system = mp.entries(problem.precise_equation(member, mp.lift).A)
        norm, is_first = abs(system.astype(complex)).max() or 1.0, first.numpy(force=True)
        system[is_first] = norm * trace.numpy(force=True).astype(float)
        # The response to a generic right side shows the slowest rate.
        right = norm * np.stack([is_first, np.cos(np.arange(len(system)))], -1)
        try:
            x, response = mp.rounded(mp.solve(mp.matrix(system), mp.matrix(right))).real.T
        except ZeroDivisionError:
            return None
    return x[:, None] if abs(response).max() * mp.DARK_BELOW < 1 else None
