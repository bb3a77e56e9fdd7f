"""The problem of a few-level model."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..core.linalg import centred, diagonal, hermitian_spectrum, norm_bound
from ..core.problems.base import SingleParticle
from ..core.problems.linear import LinearProblem
from ..core.rotating_frame import (
    all_equal,
    constraint_rows,
    find_frame,
    frame_phases,
    pattern,
    subtract_frame,
)
from .liouville import from_column, to_column


class LindbladProblem(LinearProblem):
    """Its master equation is a `Lindbladian`."""

    def decode(self, matrices: Tensor) -> Tensor:
        return from_column(matrices)

    def rotating(self) -> Self:
        now: Any = self.master_equation(0.0)
        if not self.constant or (now.H.requires_grad and torch.is_grad_enabled()):
            return self
        H, levels = centred(now.H), now.H.shape[-1]
        others = norm_bound(H - torch.diag_embed(diagonal(H)))
        others = others + norm_bound(now.weighted(now.seen + now.missed))

        def constraints() -> list[Any]:
            masks = map(pattern, (H, *now.operators.unbind(-3)))
            commuting, *jumps = (constraint_rows(levels, x.nonzero(), -1) for x in masks)
            return [commuting, *map(all_equal, jumps)]

        frame = find_frame(diagonal(now.H).real, diagonal(H).real, others, constraints)
        if frame is None:
            return self
        rotating = now._replace(H=subtract_frame(now.H, frame))
        return replace(self, master_equation=lambda t: rotating, frame=frame)

    def to_lab(self, matrices: Tensor, times: list[float]) -> Tensor:
        if self.frame is None:
            return matrices
        rho = from_column(matrices)
        phases = frame_phases(self.frame, times).to(rho.dtype)[..., None]
        return to_column(phases * rho * phases.mH)

    def single_particle(self) -> SingleParticle | None:
        """Under perfect detectors, a state evolves as kets."""
        now: Any = self.master_equation(0.0).flatten(self.batch)
        if now.missed.any() or not now.seen.numel():
            return None
        weights, kets = hermitian_spectrum(from_column(self.flatten(self.start, 2)))
        weights = weights / weights.sum(-1, keepdim=True)
        weights = weights.where(weights > 4 * weights.shape[-1] * torch.finfo(weights.dtype).eps, 0)
        start = kets * weights.sqrt()[:, None]
        fields = (now.drift(), start, now.operators, now.seen, now.seen, now.missed.detach())
        return SingleParticle(*(x.expand(self.batch.numel(), *x.shape[1:]) for x in fields))
