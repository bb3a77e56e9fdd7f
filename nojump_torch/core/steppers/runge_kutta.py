"""torchdiffeq's methods, for coefficients that may change in time."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base.errors import InputError
from ..states.base import RateBounds, Representation, perturb
from ..workarounds.odeint import SCHEMES, SegmentIntegrator
from .base import Advance, Settings, Trial, Wait

# A time-dependent model gets at least this many steps over the run, with many samples in each.
_MIN_STEPS = 32
_MAX_STEPS = 10**7


class Segment(NamedTuple):
    """An interval within one damping time, and with no breakpoint inside.

    Over longer ones, the adjoint method would be unstable as it integrates the state backward.
    """

    start: float
    end: float
    bounds: RateBounds
    project: bool = True


class RungeKuttaStepper:
    """A `Stepper` for a grid that is cut into `segments`.

    Args:
        noise: The relative size of a disturbance of the state in each damping time.
    """

    repeatable = False

    def __init__(
        self,
        representation: Representation[Any],
        segments: dict[Wait, list[Segment]],
        settings: Settings,
        noise: float = 0.0,
    ) -> None:
        self.representation, self._segments, self._noise = representation, segments, noise
        horizon = max(wait.end for wait in segments)
        self._longest = math.inf if representation.constant else horizon / _MIN_STEPS
        self._integrator = SegmentIntegrator(
            representation.derivative,
            representation.start,
            representation.constant,
            method=settings.method,
            rtol=settings.rtol,
            atol=settings.atol,
            adjoint=settings.adjoint,
        )

    def build(self) -> None:
        pass

    def split(self, wait: Wait) -> list[Segment]:
        return self._segments[wait]

    def prepare(self, parts: Sequence[Segment], members: Tensor | None) -> Iterator[Advance]:
        return (partial(self._advance, segment) for segment in parts)

    def _advance(self, segment: Segment, state: Tensor) -> tuple[Tensor, Tensor]:
        start, end, bounds, _ = segment
        if start == end:
            return state, state.real.new_zeros(len(state))
        state, log_p = self._integrator.advance(state, start, end, bounds.norm, self._longest)
        if self._noise:
            state = perturb(state, 0, self._noise * bounds.damping * (end - start))
        diverged = self._integrator.diverged
        return state, log_p if diverged is None else log_p.masked_fill(diverged, torch.nan)


def runge_kutta_trials(
    representation: Representation[Any], waits: list[Wait], settings: Settings
) -> Iterator[Trial]:
    """One attempt at the user's tolerances and, for an adaptive method, one at tighter ones."""
    segments = _segments(representation, waits, settings)
    lengths = [(s.bounds, s.end - s.start) for parts in segments.values() for s in parts]
    growth = sum(bounds.growth * length for bounds, length in lengths)
    norm_time = sum(bounds.norm * length for bounds, length in lengths)
    floor = 10 * torch.finfo(representation.start.dtype).eps
    tolerance = min(100 * max(settings.rtol, settings.atol, floor), 1e-2)
    adaptive, tighter = SCHEMES[settings.method].adaptive, max(1e-3, floor / settings.rtol)

    def stepper(carried: Representation[Any], factor: float, noise: float = 0.0) -> Any:
        scaled = settings._replace(rtol=settings.rtol * factor, atol=settings.atol * factor)
        return RungeKuttaStepper(carried, segments, scaled, noise)

    for factor in (1, tighter) if adaptive and tighter < 1 else (1,):
        # Short segments can force both runs onto the same steps, so the second is also disturbed
        # by as much as the tolerance lets a step err.
        noise = factor * settings.rtol / 10
        yield Trial(
            stepper(representation, factor),
            partial(stepper, representation.perturbed(), 3 * factor, noise),
            # The tolerance is 100 × rtol, and errors add up by about rtol in 100 radians.
            max_amplification=adaptive * 100 / (1 + norm_time / 100) * math.exp(-growth),
            target=tolerance / 3,
            tolerance=tolerance,
            safety_factor=1 if adaptive else 3,
        )


def _segments(
    representation: Representation[Any], waits: list[Wait], settings: Settings
) -> dict[Wait, list[Segment]]:
    constant, bounds_at = representation.constant, cache(torch.no_grad()(representation.bounds))

    def cut(start: float, end: float) -> list[Segment]:
        samples = [0.0] if constant else [start + (end - start) * x for x in (0.1, 0.5, 0.9)]
        bounds = RateBounds(*map(max, zip(*map(bounds_at, samples), strict=True)))
        if bounds.norm * (end - start) > _MAX_STEPS:
            raise InputError(
                f"method={settings.method!r} would need more than {_MAX_STEPS:.0e} steps: rates "
                f"reach {bounds.norm:.3g} between t = {start:.6g} and {end:.6g}. "
                "Use method='exact' on a constant model, or earlier times."
            )
        count = max(math.ceil(bounds.damping * (end - start)), 1)
        if count > 1 and not constant:
            middle = (start + end) / 2
            return cut(start, middle) + cut(middle, end)
        edges = [start + (end - start) * k / count for k in range(count)]
        return [Segment(*pair, bounds) for pair in pairwise([*edges, end])]

    segments = {}
    for wait in waits:
        inner = sorted({t for t in settings.breakpoints if wait.start < t < wait.end})
        edges = [wait.start, *inner, wait.end]
        segments[wait] = [segment for pair in pairwise(edges) for segment in cut(*pair)]
    return segments
