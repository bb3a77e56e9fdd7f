"""A few-level model's waiting-time distributions, integrated in closed form."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fewlevel.liouville import to_real
from ..fewlevel.model import LindbladModel
from ..riccati.linalg import Divisor, trace


class ClickIntegrals(NamedTuple):
    """∫ W_k dt (..., K), P_no(∞) (...), ∫ (t, t²) Σ_k W_k dt (..., 2), and the error (...)."""

    probabilities: Tensor
    never: Tensor
    moments: Tensor
    error: Tensor


def resolve_clicks(model: LindbladModel, state: Any) -> ClickIntegrals:
    """∫ tⁿ exp(𝓛₀ t) dt = n! (−𝓛₀)^−(n+1), on all but the dark states, which never click."""
    lindbladian, rho = model._lindbladian()(0.0), to_real(model._density_matrix(state))
    # States are rows here, so that a Divisor applies the inverse to them.
    generator, start = lindbladian.no_jump_matrix().mT, rho.flatten(-2)[..., None, :]
    U, sizes, Vh = torch.linalg.svd(generator.detach())
    eps, speed = torch.finfo(model.dtype).eps, sizes[..., :1]
    dark = sizes <= 4 * model.levels * eps * speed
    scale = speed.where(speed > 0, 1)[..., None]
    U, Vh = U * dark[..., None, :], Vh * dark[..., None]
    inverse = Divisor(scale * U @ Vh - generator).inverse()

    # The null vectors, in a form that follows them wherever the dark states stay dark.
    rows, columns = scale * Vh @ inverse, scale * inverse @ U
    projector = columns @ Divisor(rows @ columns + torch.diag_embed(~dark)).inverse() @ rows

    integrals = [start]
    for _ in range(3):
        integrals.append((integrals[-1] - integrals[-1] @ projector) @ inverse)
    clicks = torch.cat(integrals[1:], -2) @ lindbladian.click_forms().mT
    never = trace((start @ projector).view(rho.shape))
    moments = clicks[..., 1:, :].sum(-1) * clicks.new_tensor([1, 2])
    error = eps * speed[..., 0] * torch.linalg.vector_norm(integrals[1].detach(), dim=(-2, -1))
    return ClickIntegrals(clicks[..., 0, :], never, moments, error)
