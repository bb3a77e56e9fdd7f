"""The exact solver for constant coefficients: no truncation error, and time t in O(log t)."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.progress import with_progress
from . import fan, sparse
from .accuracy import TOLERANCE, amplification_bound, discrepancy, judged
from .flow import Flow, Pace, Solution, collect
from .interpolation import Subgrid
from .ladder import Ladder, safe_step
from .recompute import recomputed
from .schedule import Move, plan, uniform_spacing

# Below this many bytes of states, keeping them all is cheaper than recomputing them.
_RECOMPUTE_FROM = 2**25
_MAX_TURNS = 1e30
_INTERPOLATION_TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-6}

_Mover = Ladder | sparse.SparseStepper
_MoverClass = type[Ladder] | type[sparse.SparseStepper]


@dataclass(frozen=True)
class ExactSolver:
    times: list[float]
    progress: bool | None = False

    def __call__(self, flow: Flow[Any, Any]) -> Solution:
        pace = flow.pace(flow.coefficients(0.0))
        if not pace.speed * self.times[-1] < _MAX_TURNS:
            raise InputError(
                f"times reach {self.times[-1]:.3g} and rates {pace.speed:.3g}, so no digit would "
                "survive rounding. Use earlier times, or decay_rate for the limit."
            )
        if not (flow.keep_states or flow.needs_gradient()) and (
            subgrid := Subgrid.of(self.times, pace.speed)
        ):
            coarse = replace(self, times=[self.times[index] for index in subgrid.indices])
            solution = coarse._checked(flow, pace, uniform_spacing(self.times))
            if filled := subgrid.fill(solution, _INTERPOLATION_TOLERANCE[solution.log_p.dtype]):
                return filled
        return self._checked(flow, pace, uniform_spacing(self.times))

    def _checked(self, flow: Flow[Any, Any], pace: Pace, spacing: float) -> Solution:
        horizon, precision = self.times[-1], flow.start.dtype.to_real()
        tolerance, safe = TOLERANCE[precision], safe_step(pace)
        eps = torch.finfo(precision).eps
        rounding = eps * (1 + pace.speed * horizon)
        reach = 1 / pace.speed if pace.speed else math.inf
        stepper: _MoverClass = Ladder
        limits: Iterable[float] = self._step_limits(pace, flow.max_steps)
        if sparse.pays(flow, pace, self.times):
            stepper, reach = sparse.SparseStepper, sparse.REACH * reach
            limits = [min(reach, safe)]
        elif fan.pays(flow):
            stepper = fan.FannedLadder

        for longest in limits:
            schedule = plan(self.times, spacing=spacing, reach=reach, safe=safe, longest=longest)
            solution = self._march(flow, stepper(flow, pace, schedule))
            bound = rounding * amplification_bound(solution, pace.growth * horizon)
            if longest <= safe and bound < tolerance / 10:
                return solution
            with torch.no_grad():
                twin = flow.jittered()
                second = self._march(twin, stepper(twin, pace, schedule))
            # Two runs can round a slow rate beside a very fast one in the same way.
            shared = flow.start.real.new_tensor(self.times) * (eps * pace.speed / 8)
            error = discrepancy(solution, second, shared)
            if error.max() <= min(100 * rounding + tolerance / 1e4, tolerance):
                break
        return judged(solution, error, tolerance)

    def _step_limits(self, pace: Pace, max_steps: int) -> Iterator[float]:
        """Longest steps to try, the boldest first. A long step is cheap, but must be checked."""
        safe, horizon = safe_step(pace), self.times[-1]
        widest = max(b - a for a, b in pairwise([0.0, *self.times]))
        limit = widest
        while limit > safe and horizon / safe > 2 * len(self.times) + 16:
            yield limit
            limit = min(limit / 8, horizon / len(self.times)) / 4
            if horizon / max(limit, safe) > max_steps + len(self.times):
                return
        yield safe

    def _march(self, flow: Flow[Any, Any], stepper: _Mover) -> Solution:
        """One pass through the times, unchecked."""

        def run(block: list[Move], state: Tensor) -> tuple[Tensor, ...]:
            """The last state, the change of ln P_no, and the block's outputs if it has any."""
            log_p = flow.zero_log_p(state)
            outputs: list[tuple[Tensor, ...]] = []
            for move in block:
                if move.level is not None or move.fraction:
                    state, change, passed = stepper.advance(move, state)
                    outputs += [(log_p + part, observed) for part, observed in passed]
                    log_p = log_p + change
                if move.restore:
                    state = flow.restore(state)
                if move.output:
                    outputs.append((log_p, *flow.record(state)))
            return state, log_p, *map(torch.stack, zip(*outputs, strict=True))

        state, log_p, outputs = flow.start, flow.start.real.new_zeros(()), []
        moves = stepper.moves
        # Recomputing blocks of √T moves in the backward pass keeps O(√T) states alive.
        recompute = flow.needs_gradient() and state.nbytes * len(moves) > _RECOMPUTE_FROM
        size = math.isqrt(len(moves))
        for first in with_progress(range(0, len(moves), size), "exact", self.progress):
            block = partial(run, moves[first : first + size])
            state, change, *new = recomputed(block, state) if recompute else block(state)
            if new:
                outputs.append((log_p + new[0], *new[1:]))
            log_p = log_p + change
        return collect(outputs, torch.cat)
