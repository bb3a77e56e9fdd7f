"""The waiting-time distributions of a linear problem, integrated in closed form."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core import multiprecision as mp
from ..core.batch import of_member
from ..core.multiprecision import PreciseMasterEquation
from ..core.problems.base import Problem
from ..core.problems.linear import LinearProblem, reachable
from ..core.workarounds.lu import inverse

# The moments may err by this many times as much, in relative terms, as the probabilities.
MOMENT_SLACK = 100
# So small a shift, relative to the norm, changes no wait and makes 𝓛₀ regular on dark states.
_SHIFT = 1e-60
# Three solves lose the shift's digits three times.
_BITS = 1024
# Errors, from a change in the last bits of the inputs, that are none and that void a result.
_NEGLIGIBLE, _SPURIOUS_FROM = 1e-10, 1e-5


class ClickIntegrals(NamedTuple):
    """∫ W_k dt (..., K), P_no(∞) (...), ∫ (t, t²) Σ_k W_k dt (..., 2), and the error (...).

    The error is that of the probabilities, or the moments' relative one over `MOMENT_SLACK`.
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


def resolve_precisely(problem: Problem, member: int, rough: ClickIntegrals) -> ClickIntegrals:
    """One member's integrals in multiple precision, or its rough ones if those are truer."""
    with mp.working_precision(_BITS):
        equation = problem.precise_master_equation(member, mp.lift)
        norm = abs(mp.rounded(equation.generator)).max() or 1.0
        probabilities, never, moments = _shifted_integrals(equation, norm * _SHIFT)
        error, longest = 0.0, abs(moments[1] / (moments[0] or 1.0))
        is_exact = mp.is_exact(of_member(problem.flatten(problem.start, 2), member))
        # So long a wait may come from rounding: in the operators of a dark state, or in the weight
        # of a slow sector. It is real if it does not depend on the last bits of the inputs.
        if longest * norm * mp.DARK_BELOW > 1 or not is_exact:
            other = problem.precise_master_equation(member, mp.lift_perturbed)
            change = abs(_shifted_integrals(other, norm * _SHIFT)[2] - moments)
            error = (change / abs(moments).clip(np.finfo(float).tiny)).max() / MOMENT_SLACK
    if error > _SPURIOUS_FROM:
        # What seemed dark in double precision is so.
        eps = torch.finfo(rough.error.dtype).eps
        is_dark = rough.error.isinf() & (rough.never > 0) & isinstance(problem, LinearProblem)
        return rough._replace(error=rough.error.where(~is_dark, eps))
    error = error if error > _NEGLIGIBLE else 0.0
    return ClickIntegrals(*map(rough.error.new_tensor, (probabilities, never, moments, error)))


def _shifted_integrals(
    equation: PreciseMasterEquation, shift: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The probabilities, P_no(∞) and two moments, with every integrand times exp(−shift · t)."""
    generator, forms, trace, x = _reached_part(equation)
    shifted = shift * mp.eye(generator.nrows()) - generator
    integrals = [x := mp.solve(shifted, factor * x) for factor in (1, 1, 2)]
    probabilities, *rest = (mp.rounded(forms * x)[:, 0].real for x in integrals)
    moments = np.sum(rest, -1)
    # The shift itself takes away shift · mean of the clicks.
    never = mp.rounded(shift * trace * integrals[0]).real.item() - shift * moments[0]
    return probabilities, never if never > mp.DARK_BELOW else 0.0, moments


def _reached_part(equation: PreciseMasterEquation) -> PreciseMasterEquation:
    """The equation without the entries that stay 0, such as those of other sectors."""
    generator, forms, trace, start = map(mp.entries, equation)
    masks = (torch.from_numpy(x.astype(complex) != 0) for x in (generator, start))
    kept = reachable(*masks)[:, 0].numpy()
    parts = (generator[kept][:, kept], forms[:, kept], trace[:, kept], start[kept])
    return PreciseMasterEquation(*map(mp.matrix, parts))
