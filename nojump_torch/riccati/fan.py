"""Several evenly spaced outputs from one state, each for about half the work of a step.

With a pole C that makes Z = Y + C well conditioned, k steps give

    Y_k = G_k + B_k† (Z⁻¹ + H_k)⁻¹ B_k.

Z⁻¹ is shared, and no Y_k but the last is ever formed. The pole needs a bounded Y, so fermions.
"""

import math
from collections import Counter
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .dense import DenseFlow, ShortStep
from .flow import Flow, Pace
from .ladder import Advance, Ladder, safe_step
from .linalg import Divisor, flush_denormals, identity, norm_bound
from .sandwich import Sandwich
from .schedule import Move, Schedule

# The size of C in radii of Y, and the most that radius · ‖R‖ · time may be. Together they hold the
# condition number of Z⁻¹ + H_k below 3.4.
_POLE, _REACH = 3, 1 / 12
_NARROWEST, _WIDEST = 3, 8
# Preparing one more ray costs about as much as opening this many fans.
_RAY_COST = 2.5
# With fewer rows, entries in the batch of states or outputs, a fan's overheads cancel its gain.
_ROWS_FROM, _ENTRIES_FROM, _OUTPUTS_FROM = 8, 2**15, 40


def pays(flow: Flow[Any, Any]) -> bool:
    """Whether fans can serve this flow, and faster than steps. Only CPUs have been measured."""
    return (
        type(flow) is DenseFlow
        and flow.radius is not None
        and flow.readout.left is None
        and not flow.keep_states
        and flow.start.shape[-1] >= _ROWS_FROM
        and flow.start.numel() >= _ENTRIES_FROM
        and flow.start.device.type == "cpu"
    )


class FannedLadder(Ladder):
    """A ladder that joins repeated moves to an output into fans, where they are short enough."""

    def __init__(self, flow: Flow[Any, Any], pace: Pace, schedule: Schedule) -> None:
        assert isinstance(flow, DenseFlow) and flow.radius
        super().__init__(flow, pace, schedule)
        feedback = flow.radius * norm_bound(self._coefficients.R).max().item()
        reach = min(safe_step(pace), _REACH / feedback if feedback else math.inf) / schedule.unit
        widths = {}
        for level, count in Counter(move.level for move in self.moves if move.output).items():
            if level is not None and count >= _OUTPUTS_FROM:
                width = int(min(reach / 2**level, math.sqrt(count / _RAY_COST), _WIDEST))
                widths[level] = width if width >= _NARROWEST else 1
        self.moves = _joined(self.moves, widths)
        levels = {move.level for move in self.moves if move.repeats > 1}
        self._fans = {k: _Fan(flow, self._rungs[k], w) for k, w in widths.items() if k in levels}

    def advance(self, move: Move, state: Tensor) -> Advance:
        if move.level is None or move.repeats == 1:
            return super().advance(move, state)
        return self._fans[move.level].advance(move.repeats, state)


def _joined(moves: list[Move], widths: dict[int, int]) -> list[Move]:
    joined: list[Move] = []
    # A dense flow has nothing to restore.
    for move, run in groupby(move._replace(restore=False) for move in moves):
        width = widths.get(move.level, 1) if move.output and move.level is not None else 1
        remaining = range(len(list(run)), 0, -width)
        joined += [move._replace(repeats=min(width, count)) for count in remaining]
    return joined


class _Ray(NamedTuple):
    """The way to one output. `log_p` and `observed` are those of Y = −C, which leads to G."""

    G: Tensor
    B: Tensor
    H: Tensor
    log_p: Tensor
    observed: Tensor


class _Fan:
    """Up to `width` repeats of a short step."""

    def __init__(self, flow: DenseFlow, step: ShortStep, width: int) -> None:
        assert flow.radius
        n, rows, columns = flow.start.shape[-1], flow.readout.rows, flow.readout.columns
        # An antisymmetric Y is read at (j, j + n/2), and a sandwich needs those side by side.
        skew = len(rows) < n
        self._order = torch.stack([rows, columns], -1).flatten() if skew else slice(None)
        self._sandwich, self._kappa = Sandwich(flow.start, skew), flow.kappa
        pole = flow.start.new_zeros(1, n, n)
        pole[:, columns, rows] = -_POLE * flow.radius
        pole[:, rows, columns] = _POLE * flow.radius
        self._pole = self._ordered(pole)

        G, B, H = -pole.expand(len(step.linear), n, n), identity(pole), torch.zeros_like(pole)
        log_p, self._rays = step.log_p.new_zeros(()), []
        for _ in range(width):
            U, V = torch.baddbmm(step.constant, step.linear, G).chunk(2, -2)
            divisor, before = Divisor(V), B
            inverse = flush_denormals(divisor.inverse())
            G, B = flush_denormals(U @ inverse), flush_denormals(B @ inverse)
            H = flush_denormals(H + B @ step.linear[:, n:] @ before.mH)
            log_p = log_p + step.log_p + flow.kappa * divisor.log_abs_det()
            self._rays.append(_Ray(G, B[:, self._order], self._ordered(H), log_p, flow.observe(G)))

    def advance(self, repeats: int, state: Tensor) -> Advance:
        *inner, last = self._rays[:repeats]
        W, log_det_Z = self._sandwich.inverse(self._ordered(state), self._pole)
        passed = []
        for ray in inner:
            entries, log_det = self._sandwich.entries(W, ray.H, ray.B)
            passed.append((ray.log_p + self._kappa * (log_det + log_det_Z), ray.observed + entries))
        X, log_det = self._sandwich.whole(W, last.H, last.B)
        return Advance(last.G + X, last.log_p + self._kappa * (log_det + log_det_Z), passed)

    def _ordered(self, matrix: Tensor) -> Tensor:
        return matrix[:, self._order][..., self._order]
