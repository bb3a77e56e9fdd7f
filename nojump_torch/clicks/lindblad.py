"""Following the clicks of a few-level model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..fewlevel.flow import LindbladFlow
from ..fewlevel.liouville import from_real, to_real
from ..fewlevel.model import LindbladModel
from ..riccati.linalg import norm_bound, trace
from ..riccati.stepper import Stepper, of_members
from .monitor import CAREFUL_STEPS, Carry, Monitor, Route, Watch

# From here on, a superoperator for each row costs more than a series of products with its state.
_VECTORS_FROM_LEVELS = 7


class _Fraction(NamedTuple):
    of_unit: Tensor


class _VectorStepper(Stepper):
    """Sums the Taylor series on the states themselves. They all share one model."""

    _table_rows = 1

    def _shared_series(self) -> None:
        return None

    @property
    def row_bytes(self) -> int:
        return self._order * self._flow.start[0].nbytes

    def _rest(self, lengths: np.ndarray, members: Tensor) -> _Fraction:
        return _Fraction(self._generator.new_tensor(lengths / self._unit))

    def _take_rest(self, rest: _Fraction, state: Tensor) -> tuple[Tensor, Tensor]:
        start = total = state.flatten(1)
        generator, fraction = self._generator[0].T, rest.of_unit[:, None]
        for k in range(self._order, 0, -1):
            total = torch.addcmul(start, total @ generator, fraction, value=1 / k)
        moved = total.view(state.shape)
        weight = trace(moved)
        return moved / weight[:, None, None], weight.log()


@dataclass(frozen=True, kw_only=True)
class _LindbladMonitor(Monitor):
    forms: Tensor
    """Each L† L in the real form, of shape (batch, K, D²)."""

    def stepper(self, horizon: float) -> Stepper:
        shared = all(len(part) == 1 for part in self.flow.coefficients(0.0))
        if shared and self.flow.start.shape[-1] >= _VECTORS_FROM_LEVELS:
            return _VectorStepper(self.flow, horizon, self.max_steps)
        return super().stepper(horizon)

    def intensities(self, state: Tensor, members: Tensor) -> Tensor:
        return (state.flatten(1)[:, None] @ of_members(self.forms, members).mT)[:, 0]

    def click(self, carry: Carry, detector: tuple[Tensor, ...]) -> tuple[Carry, Tensor]:
        (operator,) = detector
        jumped = to_real(operator @ from_real(carry[0]) @ operator.mH)
        intensity = trace(jumped)
        return (jumped / intensity[:, None, None],), intensity


class LindbladWatch(Watch):
    def __init__(self, model: LindbladModel, state: Any) -> None:
        rho = model._density_matrix(state)
        self.batch = rho.shape[:-2]
        fixed = model._lindbladian()(0.0).flatten(self.batch)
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
