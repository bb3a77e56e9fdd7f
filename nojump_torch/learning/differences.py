"""Finite differences that stay within the bounds of the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..base.progress import with_progress
from .unknowns import Unknowns

# An unknown near 0 is still varied on this fraction of its typical size.
_SMALLEST_SIZE = 0.03


@dataclass(frozen=True)
class Differences:
    """Derivatives at the point `x`, of functions that read the unknowns."""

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
        """Shape (outputs, unknowns), from one-sided steps of this relative size, of order 1 or 2.

        `centre` is the function's value at `x`.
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
                except InputError:  # a bound that only the model knows
                    columns.append(column(k, -steps[k]))
        finally:
            self.unknowns.write(self.x)
        return np.stack(columns, -1)
