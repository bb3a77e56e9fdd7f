"""Damped Newton steps within bounds: Levenberg–Marquardt for squares, BFGS for a likelihood."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..base.errors import InputError
from .objective import Curvature, Objective, Point
from .uncertainty import Spectrum

# A curvature still holds this many standard errors from where it was measured.
_CURVATURE_REACH = 0.05
# How far one step may go: it grows an unknown, or shrinks a rate, by at most this factor.
_STRIDE = 4.0
_TRIALS, _PATIENCE = 40, 4


@dataclass
class Progress:
    """All that the search needs in order to go on.

    Attributes:
        hessian: The working model of the loss's second derivatives, positive definite.
        losses: The loss at the start and after each step.
    """

    start: np.ndarray
    x: np.ndarray
    hessian: np.ndarray | None = None
    damping: float | None = None
    losses: list[float] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.losses) - 1


class Optimiser:
    """Minimises an objective until the optimum lies within `tolerance` standard errors.

    Attributes:
        point: The best point so far.
        outcome: "converged", "stalled" or "exhausted", once the steps have ended.
    """

    def __init__(
        self, objective: Objective, progress: Progress, point: Point, tolerance: float
    ) -> None:
        self.objective, self.progress, self.tolerance = objective, progress, tolerance
        self.lower, self.upper = objective.unknowns.lower, objective.unknowns.upper
        self.point = point
        self.outcome = ""
        self._measured: tuple[Point, Curvature] | None = None
        progress.losses = progress.losses or [self.point.loss]

    def steps(self, max_iterations: int) -> Iterator[None]:
        """Yield at the start and after each step, with the unknowns at the best point."""
        self.objective.unknowns.write(self.point.x)
        if self.progress.hessian is None:
            self.progress.hessian = self.objective.rough_hessian(self.point)
            yield
        while True:
            # Only a measured curvature may end the search: a rough one can hide a long valley.
            if self._gain() <= self.resolution():
                self.curvature()
            is_level = self._gain() <= self.resolution()
            may_step = self.progress.iterations < max_iterations
            if not is_level and may_step:
                if self._step():
                    yield
                    continue
                if not self._is_measured(complete=True):
                    self.curvature(complete=True)
                    self.progress.damping = 0.0
                    continue
                is_level = self._gain() <= 100 * self.resolution()
            lower = self._leave_saddle() if is_level else None
            if lower is None or not may_step:
                failure = "stalled" if may_step else "exhausted"
                self.outcome = "converged" if is_level and lower is None else failure
                return
            self._accept(lower)
            yield

    def curvature(self, complete: bool = False) -> Curvature:
        """The curvature at the best point, measured unless it is known."""
        complete |= self._is_slow()
        if self._measured is None or not self._is_measured(complete):
            found = self.objective.curvature(self.point, complete)
            spectrum = Spectrum.of(found.hessian, found.hessian_noise)
            self._measured = self.point, found
            self.progress.hessian = spectrum.rebuilt(abs(spectrum.values) + 1)
        return self._measured[1]

    def distance(self) -> float:
        """How many standard errors away the optimum is expected."""
        return math.sqrt(2 * self._gain() / self.objective.variance(self.point))

    def resolution(self) -> float:
        """The least change of the loss that matters."""
        return max(self.tolerance**2 / 2 * self.objective.variance(self.point), self.point.noise)

    def pinned(self) -> np.ndarray:
        """Which unknowns the gradient presses against a bound."""
        x, gradient = self.point.x, self.point.gradient
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    @property
    def _hessian(self) -> np.ndarray:
        assert self.progress.hessian is not None
        return self.progress.hessian

    def _is_slow(self) -> bool:
        """Whether the steps creep, as Gauss–Newton's do where the residuals' curvature matters."""
        recent = self.progress.losses[-_PATIENCE - 1 :]
        gained = recent[0] - recent[-1]
        return len(recent) > _PATIENCE and gained < self.objective.variance(self.point)

    def _is_measured(self, complete: bool = False) -> bool:
        if self._measured is None or (complete and not self._measured[1].is_complete):
            return False
        moved = self.point.x - self._measured[0].x
        is_near = abs(moved) <= _CURVATURE_REACH * self._scales()
        reach = _CURVATURE_REACH**2 * self.objective.variance(self.point)
        return bool(is_near.all() and moved @ self._hessian @ moved <= reach)

    def _scales(self) -> np.ndarray:
        return np.maximum(abs(self.point.x), self.objective.typical)

    def _gain(self) -> float:
        """By how much a full Newton step would lower the loss."""
        free = ~self.pinned()
        gradient = self.point.gradient[free]
        return abs(gradient @ _solve(self._hessian[np.ix_(free, free)], gradient)) / 2

    def _step(self) -> bool:
        """Move to a lower loss, if there is one."""
        progress, point, metric = self.progress, self.point, self._scales() ** -2.0
        if progress.damping is None:
            caution = 1e-3 if self.objective.is_least_squares else 1.0  # BFGS starts from a guess
            progress.damping = caution * (self._hessian.diagonal() / metric).max()
        for attempt in range(_TRIALS):
            x = self._target(self._hessian + np.diag(progress.damping * metric))
            step = x - point.x
            bend = step @ self._hessian @ step
            expected = -(point.gradient @ step) - bend / 2
            if 0 <= expected <= point.noise:
                if attempt:
                    break
                progress.damping = 0.0
                continue
            trial = self._try(x) if expected > 0 else None
            gained = point.loss - trial.loss if trial else -math.inf
            if gained > 0.75 * expected > 0:
                progress.damping /= 10
            elif not gained > 0.25 * abs(expected):  # about halve the next step
                halving = max(bend, abs(expected)) / (step @ (metric * step))
                progress.damping = max(3 * progress.damping, halving)
            if trial and gained > 0:
                self._accept(trial)
                return True
        self.objective.unknowns.write(point.x)
        return False

    def _leave_saddle(self) -> Point | None:
        """A lower point along a direction of negative curvature, as a symmetric start needs."""
        curvature, free, point = self.curvature(), ~self.pinned(), self.point
        noise = (curvature.hessian_noise + curvature.slack)[free]
        spectrum = Spectrum.of(curvature.hessian[np.ix_(free, free)], noise)
        if not (spectrum.values < -1).any():
            return None
        direction = np.zeros_like(point.x)
        direction[free] = spectrum.directions[:, 0]
        direction /= abs(direction / self._scales()).max()
        for length in (-0.5) ** np.arange(2, 12):
            trial = self._try((point.x + length * direction).clip(self.lower, self.upper))
            if trial and trial.loss < point.loss - 100 * self.resolution():
                return trial
        self.objective.unknowns.write(point.x)
        return None

    def _target(self, hessian: np.ndarray) -> np.ndarray:
        """The Newton point. Unknowns that would leave the box stay at its wall."""
        x, reach = self.point.x, (_STRIDE - 1) * self._scales()
        # A click makes the loss infinite at a rate of 0, so approach 0 before trying it.
        is_far = (self.lower == 0) & (x > self.objective.typical / _STRIDE**3)
        lowest = np.where(is_far, x / _STRIDE, np.maximum(self.lower, x - reach))
        highest = np.minimum(self.upper, x + reach)
        free, target = ~self.pinned(), x.copy()
        while free.any():
            force = self.point.gradient + hessian[:, ~free] @ (target - x)[~free]
            target[free] = x[free] - _solve(hessian[np.ix_(free, free)], force[free])
            outside = (target < lowest) | (target > highest)
            if not outside.any():
                break
            target, free = target.clip(lowest, highest), free & ~outside
        return target

    def _try(self, x: np.ndarray) -> Point | None:
        try:
            trial = self.objective.evaluate(x)
        except InputError:  # such as a network's negative rate, or a model without a steady state
            return None
        return trial if trial.is_finite else None

    def _accept(self, trial: Point) -> None:
        previous, self.point = self.point, trial
        self.progress.x = trial.x
        self.progress.losses.append(trial.loss)
        if not self.objective.is_least_squares or self._is_slow():
            step, change = trial.x - previous.x, trial.gradient - previous.gradient
            self.progress.hessian = _bfgs(self._hessian, step, change)
        elif not self._is_measured():
            self.progress.hessian = self.objective.rough_hessian(trial)
        self.objective.unknowns.write(trial.x)


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Scaled to a unit diagonal, so that the units of the unknowns do not matter."""
    scale = np.sqrt(matrix.diagonal())
    return np.linalg.solve(matrix / np.outer(scale, scale), vector / scale) / scale


def _bfgs(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    image = hessian @ step
    expected, found = step @ image, step @ change
    if found < 0.2 * expected:
        weight = 0.8 * expected / (expected - found)
        change = weight * change + (1 - weight) * image
    return hessian + np.outer(change, change) / (step @ change) - np.outer(image, image) / expected
