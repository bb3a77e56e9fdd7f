"""The linear no-jump equation, as a flow for the solvers."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.tensors import largest_entry
from ..riccati.flow import Flow, Pace
from ..riccati.linalg import flush_denormals, norm_bound, trace
from .liouville import Lindbladian, from_real, to_real


class LinearStep(NamedTuple):
    """exp(𝓛₀ Δt) = exp(log_size) · matrix."""

    matrix: Tensor
    log_size: Tensor


@dataclass(frozen=True, kw_only=True)
class LindbladFlow(Flow[Lindbladian, LinearStep]):
    """Carries the real form of the conditional state, and observes all of it."""

    def pace(self, coefficients: Lindbladian) -> Pace:
        now = Lindbladian(*(part.detach() for part in coefficients))
        sizes = norm_bound(now.operators) * norm_bound(now.operators.mH)
        damping = norm_bound(now.weighted(now.seen + now.missed))
        speed = 2 * norm_bound(now.drift()) + (now.missed * sizes).sum(-1)
        # An error never gains weight, and the state loses it no faster than the detectors click.
        bounds = (speed, damping, norm_bound(now.weighted(now.seen)))
        return Pace(*torch.stack([bound.max() for bound in bounds]).tolist())

    def generator(self, coefficients: Lindbladian) -> Tensor:
        return coefficients.no_jump_matrix()

    def step(self, coefficients: Lindbladian, exponential: Tensor, dt: float) -> LinearStep:
        return LinearStep(exponential, exponential.new_zeros(len(exponential)))

    def double(self, step: LinearStep, safe: bool) -> LinearStep:
        square = step.matrix @ step.matrix
        size = largest_entry(square)
        matrix = flush_denormals(square / size[:, None, None])
        return LinearStep(matrix, 2 * step.log_size + size.log())

    def apply(self, step: LinearStep, state: Tensor) -> tuple[Tensor, Tensor]:
        moved = (state.flatten(1)[:, None] @ step.matrix.mT).view(state.shape)
        weight = trace(moved)
        # A state in a fast sector underflows in a long step. NaN makes the solver shorten it.
        weight = weight.masked_fill(weight < torch.finfo(weight.dtype).tiny ** 0.25, torch.nan)
        return moved / weight[:, None, None], step.log_size + weight.log()

    def velocity(self, coefficients: Lindbladian, state: Tensor) -> tuple[Tensor, Tensor]:
        change = to_real(coefficients.no_jump(from_real(state)))
        rate = trace(change) / trace(state)
        return change - rate[:, None, None] * state, rate

    def observe(self, state: Tensor) -> Tensor:
        return state.flatten(1)

    def matrix(self, state: Tensor) -> Tensor:
        return from_real(state)
