"""The exact solver for constant coefficients: no truncation error, and time t in O(log t)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..base.progress import with_progress
from .accuracy import amplification_bound, discrepancy, judged
from .flow import Flow, Pace, Solution, collect
from .ladder import Ladder, safe_step
from .schedule import Move, plan

# The estimated error above which a result is in doubt.
_TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-3}
# Below this many bytes of states, keeping them all is cheaper than recomputing them.
_CHECKPOINT_FROM = 2**25


@dataclass(frozen=True)
class ExactSolver:
    times: list[float]
    progress: bool | None = False

    def __call__(self, flow: Flow[Any, Any]) -> Solution:
        pace = flow.pace(flow.coefficients(0.0))
        horizon, precision = self.times[-1], flow.start.dtype.to_real()
        tolerance = _TOLERANCE[precision]
        rounding = torch.finfo(precision).eps * (1 + pace.speed * horizon)
        for longest in self._step_limits(pace, flow.max_steps):
            solution = self.march(flow, pace, longest)
            bound = rounding * amplification_bound(solution, pace.growth * horizon)
            if longest <= safe_step(pace) and bound < tolerance / 10:
                return solution
            with torch.no_grad():
                error = discrepancy(solution, self.march(flow.jittered(), pace, longest))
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

    def march(self, flow: Flow[Any, Any], pace: Pace, longest: float) -> Solution:
        """One pass through the times, unchecked."""
        reach = 1 / pace.speed if pace.speed else math.inf
        schedule = plan(self.times, reach=reach, safe=safe_step(pace), longest=longest)
        ladder = Ladder(flow, pace, schedule)

        def run(moves: list[Move], state: Tensor, log_p: Tensor) -> tuple[Tensor, Tensor, list]:
            outputs = []
            for move in moves:
                if move.level is not None or move.fraction:
                    state, change = ladder.advance(move, state)
                    log_p = log_p + change
                if move.restore:
                    state = flow.restore(state)
                if move.output:
                    outputs.append((log_p, *flow.record(state)))
            return state, log_p, outputs

        state, moves, coefficients = flow.start, schedule.moves, flow.coefficients(0.0)
        # Times of 0 alone take no step, yet must stay differentiable.
        log_p = state.real.new_zeros(len(state)) + 0 * coefficients[0].real[:, 0, 0]
        # Recomputing blocks of √T moves in the backward pass keeps O(√T) states alive.
        recompute = (
            torch.is_grad_enabled()
            and any(part.requires_grad for part in (state, *coefficients))
            and state.nbytes * len(moves) > _CHECKPOINT_FROM
        )
        block, outputs = math.isqrt(len(moves)), []
        for first in with_progress(range(0, len(moves), block), "exact", self.progress):
            arguments = (moves[first : first + block], state, log_p)
            state, log_p, new = (
                checkpoint(run, *arguments, use_reentrant=False, preserve_rng_state=False)
                if recompute
                else run(*arguments)
            )
            outputs += new
        return collect(outputs)
