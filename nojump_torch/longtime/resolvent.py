"""The waiting-time distributions of a linear problem, integrated in closed form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import multiprecision as mp
from ..core.problems.linear import LinearProblem
from ..core.workarounds.lu import inverse


class ClickIntegrals(NamedTuple):
    """∫ W_k dt (..., K), P_no(∞) (...), ∫ (t, t²) Σ_k W_k dt (..., 2), and the error (...).

    The error is that of the probabilities, or a hundredth of the relative one of the moments.
    """

    probabilities: Tensor
    never: Tensor
    moments: Tensor
    error: Tensor

    def where_better(self, other: "ClickIntegrals") -> "ClickIntegrals":
        """For each member, these integrals or the other ones, whichever has the smaller error."""
        better = other.error < self.error.nan_to_num(math.inf, math.inf)
        masks = (better[..., None], better, better[..., None], better)
        return ClickIntegrals(*map(torch.where, masks, other, self))


def resolve_clicks(problem: LinearProblem) -> ClickIntegrals:
    """∫ tⁿ exp(𝓛₀ t) dt = n! (−𝓛₀)^−(n+1), on all but the dark states, which never click."""
    # States are rows here.
    generator = problem.equation(0.0).A.mT
    start = problem.start.mT.expand(*problem.batch, -1, -1)
    U, sizes, Vh = torch.linalg.svd(generator.detach())
    eps, norm = torch.finfo(start.dtype).eps, sizes[..., :1]
    dark = sizes <= 4 * start.shape[-1] ** 0.5 * eps * norm
    scale = norm.where(norm > 0, 1)[..., None]
    U, Vh = U * dark[..., None, :], Vh * dark[..., None]
    resolvent = inverse(scale * U @ Vh - generator)

    # The null vectors, in a form that follows them wherever the dark states stay dark.
    rows, columns = scale * Vh @ resolvent, scale * resolvent @ U
    projector = columns @ inverse(rows @ columns + torch.diag_embed(~dark)) @ rows

    integrals = [start]
    for _ in range(3):
        integrals.append((integrals[-1] - integrals[-1] @ projector) @ resolvent)
    clicks = torch.cat(integrals[1:], -2) @ problem.click_forms(0.0).mT
    never = (start @ projector)[..., 0, :] @ problem.trace
    moments = clicks[..., 1:, :].sum(-1) * clicks.new_tensor([1, 2])
    error = eps * norm[..., 0] * torch.linalg.vector_norm(integrals[1].detach(), dim=(-2, -1))
    # A state that seems dark may be only nearly so, unless nothing at all leads out of it.
    unsure = dark.sum(-1) > (~generator.detach().any(-1)).sum(-1)
    return ClickIntegrals(clicks[..., 0, :], never, moments, error.where(~unsure, math.inf))


def resolve_precisely(problem: LinearProblem, member: int) -> list[float] | None:
    """One member's probabilities, P_no(∞) and two moments, in multiple precision.

    Returns:
        None if a state is dark but for the rounding of the inputs.
    """
    start = problem.flatten(problem.start, 2)
    with mp.working_precision(640):
        generator, *_, forms = problem.precise_equation(member, mp.lift)
        norm = abs(mp.rounded(generator)).max() or 1.0
        # So small a shift changes no wait, and makes the matrix regular on dark states.
        shift, x, clicks = norm * mp.DARK_BELOW**1.7, mp.lift(start[member % len(start)]), []
        shifted = shift * mp.eye(generator.nrows()) - generator
        for n in range(3):
            x = mp.solve(shifted, max(n, 1) * x)
            clicks.append(mp.rounded(forms * x)[:, 0].real)
            if n == 0:
                never = mp.rounded(shift * mp.lift(problem.trace[None]) * x).real.item()
    mean, square = clicks[1].sum(), clicks[2].sum()
    if abs(square) * norm * mp.DARK_BELOW > abs(mean):
        return None
    return [*clicks[0], never if never > mp.DARK_BELOW else 0.0, mean, square]
