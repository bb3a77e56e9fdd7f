"""The waiting-time distributions of a linear problem, integrated in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.problems.linear import LinearProblem
from ..core.workarounds.lu import inverse


class ClickIntegrals(NamedTuple):
    """∫ W_k dt (..., K), P_no(∞) (...), ∫ (t, t²) Σ_k W_k dt (..., 2), and the error (...)."""

    probabilities: Tensor
    never: Tensor
    moments: Tensor
    error: Tensor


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
    return ClickIntegrals(clicks[..., 0, :], never, moments, error)
