"""One ladder of doubled steps, shared by every interval of a grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .exponential import ExponentialSeries, exponential
from .flow import Flow, Pace
from .schedule import Move, Schedule


class Advance(NamedTuple):
    """The state after a move, and the change of ln P_no."""

    state: Tensor
    change: Tensor
    passed: Sequence[tuple[Tensor, Tensor]] = ()
    """The change so far and the readout, at each output before the move's end."""


def safe_step(pace: Pace) -> float:
    """The longest step that is sure to be well conditioned."""
    return 2 / pace.damping if pace.damping else float("inf")


class Ladder:
    """The steps of a constant flow that a schedule asks for."""

    def __init__(self, flow: Flow[Any, Any], pace: Pace, schedule: Schedule) -> None:
        self._flow, self._unit, self.moves = flow, schedule.unit, schedule.moves
        self._coefficients = flow.coefficients(0.0)
        generator = flow.generator(self._coefficients) * self._unit
        norm = pace.speed * self._unit

        self._reach = max(abs(move.fraction) for move in schedule.moves)
        if self._reach:
            self._series = ExponentialSeries(generator * self._reach, norm * self._reach)

        self._rungs = {}
        if levels := {move.level for move in schedule.moves if move.level is not None}:
            step = flow.step(self._coefficients, exponential(generator, norm), self._unit)
            for level in range(max(levels) + 1):
                if level:
                    step = flow.double(step, safe=self._unit * 2**level <= safe_step(pace))
                if level in levels:
                    self._rungs[level] = step

    def advance(self, move: Move, state: Tensor) -> Advance:
        if move.level is not None:
            return Advance(*self._flow.apply(self._rungs[move.level], state))
        propagator = self._series.at(move.fraction / self._reach)
        step = self._flow.step(self._coefficients, propagator, move.fraction * self._unit)
        return Advance(*self._flow.apply(step, state))
