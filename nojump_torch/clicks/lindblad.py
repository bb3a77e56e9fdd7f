"""Following the clicks of a few-level model."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..fewlevel.flow import LindbladFlow
from ..fewlevel.liouville import from_real, to_real
from ..fewlevel.model import LindbladModel, _flatten
from ..riccati.linalg import norm_bound, trace
from ..riccati.stepper import of_members
from .monitor import CAREFUL_STEPS, Carry, Monitor, Route, Watch


@dataclass(frozen=True, kw_only=True)
class _LindbladMonitor(Monitor):
    forms: Tensor
    """Each L† L in the real form, of shape (batch, K, D²)."""

    def intensities(self, state: Tensor, members: Tensor) -> Tensor:
        return (of_members(self.forms, members) * state.flatten(1)[:, None]).sum(-1)

    def click(self, carry: Carry, detector: tuple[Tensor, ...]) -> tuple[Carry, Tensor]:
        (operator,) = detector
        jumped = to_real(operator @ from_real(carry[0]) @ operator.mH)
        intensity = trace(jumped)
        return (jumped / intensity[:, None, None],), intensity


class LindbladWatch(Watch):
    def __init__(self, model: LindbladModel, state: Any) -> None:
        rho = model._density_matrix(state)
        self.batch = rho.shape[:-2]
        fixed = _flatten(model._lindbladian()(0.0), self.batch)
        start = to_real(rho).reshape(-1, model.levels, model.levels)
        self.monitor = _LindbladMonitor(
            flow=LindbladFlow(
                coefficients=lambda t: fixed, constant=True, start=start, keep_states=False
            ),
            seen=fixed.seen,
            scales=norm_bound(fixed.intensities()),
            detectors=(fixed.operators,),
            forms=to_real(fixed.intensities()).flatten(-2),
        )

    def careful_routes(self) -> list[Route]:
        everyone = self.monitor.seen.new_ones(self.batch.numel(), dtype=torch.bool)
        return [Route(replace(self.monitor, max_steps=CAREFUL_STEPS), everyone)]
