"""Finite differences that stay within the bounds of the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..base.progress import with_progress
from .unknowns import Unknowns

# The step of an unknown near 0 is relative to this fraction of its typical size.
_SMALLEST_SIZE = 0.03


@dataclass(frozen=True)
class FiniteDifferences:
    """Derivatives at the point `x`, of functions that depend on the current unknowns."""

    unknowns: Unknowns
    x: np.ndarray
    typical: np.ndarray
    show: bool | None

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(abs(self.x), _SMALLEST_SIZE * self.typical)

    def jacobian(
        self, function: Callable[[], np.ndarray], centre: np.ndarray, step: float, order: int = 1
    ) -> np.ndarray:
        """The Jacobian (outputs, unknowns), from one-sided differences of order 1 or 2.

        `centre` is the function's value at `x`, and `step` is relative to `sizes`.
        """

        def column(k: int, h: float) -> np.ndarray:
            changes = []
            for multiple in range(1, order + 1):
                moved = self.x.copy()
                moved[k] += multiple * h
                self.unknowns.write(moved)
                changes.append(function() - centre)
            return changes[0] / h if order == 1 else (2 * changes[0] - changes[1] / 2) / h

        steps = step * self.sizes
        steps[self.x + order * steps > self.unknowns.upper] *= -1
        columns = []
        try:
            for k in with_progress(range(len(steps)), "curvature", self.show):
                try:
                    columns.append(column(k, steps[k]))
                except InputError:  # the model refuses this value, so step the other way
                    columns.append(column(k, -steps[k]))
        finally:
            self.unknowns.write(self.x)
        return np.stack(columns, -1)
