"""The torchdiffeq solver, for coefficients that may change in time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.progress import with_progress
from .accuracy import amplification_bound, discrepancy, judged
from .flow import Flow, Pace, Solution, collect, jitter
from .interpolation import Subgrid
from .segment import METHODS, SegmentIntegrator

# A time-dependent model is sampled at least this often over the run, many times per step.
_MIN_STEPS = 32
_MAX_SEGMENTS = 10**7


class _Segment(NamedTuple):
    start: float
    end: float
    pace: Pace


@dataclass(frozen=True)
class OdeSolver:
    """Integrates from each output time, breakpoint or damping time to the next.

    torchdiffeq alone would step past the last time, interpolate its outputs, skip short pulses,
    and integrate the state backward over spans on which that is unstable.
    """

    times: list[float]
    method: str
    rtol: float
    atol: float
    adjoint: bool = True
    breakpoints: tuple[float, ...] = ()
    progress: bool | None = False

    def __call__(self, flow: Flow[Any, Any]) -> Solution:
        if Subgrid.of(self.times, 0) and not (flow.keep_states or flow.needs_gradient()):
            survey = replace(self, times=self.times[:: len(self.times) // _MIN_STEPS])
            speed = max(segment.pace.speed for segment in survey._segments(flow))
            if subgrid := Subgrid.of(self.times, speed):
                coarse = replace(self, times=[self.times[index] for index in subgrid.indices])
                if filled := subgrid.fill(coarse._checked(flow), 3 * self.rtol):
                    return filled
        return self._checked(flow)

    def _checked(self, flow: Flow[Any, Any]) -> Solution:
        segments = self._segments(flow)
        growth = sum(s.pace.growth * (s.end - s.start) for s in segments)
        turns = sum(s.pace.speed * (s.end - s.start) for s in segments)
        floor = 10 * torch.finfo(flow.start.dtype).eps
        tolerance = min(100 * max(self.rtol, self.atol, floor), 1e-2)
        adaptive = METHODS[self.method].adaptive
        tighter = max(1e-3, floor / self.rtol)
        for attempt in (self, self._scaled(tighter)) if adaptive and tighter < 1 else (self,):
            solution = attempt._march(flow, segments)
            if adaptive and amplification_bound(solution, growth) * (1 + turns / 100) < 100:
                return solution
            # Short segments can force both runs onto the same steps, so the second is also
            # shaken by as much as the tolerance lets a step err.
            with torch.no_grad():
                second = attempt._scaled(3)._march(flow.jittered(), segments, attempt.rtol / 10)
            error = discrepancy(solution, second) * (1 if adaptive else 3)
            if error.max() <= tolerance / 3:
                break
        return judged(solution, error, tolerance)

    def _scaled(self, factor: float) -> "OdeSolver":
        return replace(self, rtol=self.rtol * factor, atol=self.atol * factor)

    def _segments(self, flow: Flow[Any, Any]) -> list[_Segment]:
        @cache
        def pace_at(t: float) -> Pace:
            with torch.no_grad():
                return flow.pace(flow.coefficients(t))

        def split(start: float, end: float) -> Iterator[_Segment]:
            samples = (
                [0.0] if flow.constant else [start + (end - start) * x for x in (0.1, 0.5, 0.9)]
            )
            pace = Pace(*map(max, zip(*map(pace_at, samples), strict=True)))
            pieces = math.ceil(pace.damping * (end - start))
            if pace.speed * (end - start) > _MAX_SEGMENTS:
                raise InputError(
                    f"method={self.method!r} would need more than {_MAX_SEGMENTS:.0e} steps: rates "
                    f"reach {pace.speed:.3g} between t = {start:.6g} and {end:.6g}. "
                    "Use method='exact' on a constant model, or earlier times."
                )
            if pieces <= 1:
                yield _Segment(start, end, pace)
                return
            pieces = pieces if flow.constant else 2
            edges = [start + (end - start) * k / pieces for k in range(pieces)]
            for edge, next_edge in pairwise([*edges, end]):
                yield from (
                    [_Segment(edge, next_edge, pace)] if flow.constant else split(edge, next_edge)
                )

        inner = (t for t in self.breakpoints if 0 < t < self.times[-1])
        knots = sorted({0.0, *self.times, *inner})
        return [segment for start, end in pairwise(knots) for segment in split(start, end)]

    def _march(
        self, flow: Flow[Any, Any], segments: list[_Segment], noise: float = 0.0
    ) -> Solution:
        integrator = SegmentIntegrator(flow, self.method, self.rtol, self.atol, self.adjoint)
        longest = math.inf if flow.constant else self.times[-1] / _MIN_STEPS
        state = flow.start
        log_p = flow.zero_log_p(state)
        wanted, outputs = set(self.times), {0.0: (log_p, *flow.record(state))}
        for start, end, pace in with_progress(segments, self.method, self.progress):
            state, change = integrator.advance(state, start, end, pace.speed, longest)
            if noise:
                state = jitter(state, 0, noise * pace.damping * (end - start))
            state, log_p = flow.restore(state), log_p + change
            if end in wanted:
                outputs[end] = _blank((log_p, *flow.record(state)), integrator.lost)
        return collect([outputs[t] for t in self.times])


def _blank(output: tuple[Tensor, ...], lost: Tensor | None) -> tuple[Tensor, ...]:
    if lost is None:
        return output
    return tuple(x.masked_fill(lost.view(-1, *[1] * (x.ndim - 1)), torch.nan) for x in output)
