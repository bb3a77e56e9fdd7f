"""Covariances from a Hessian, and the combinations of parameters that it leaves undetermined."""

from dataclasses import dataclass
from typing import Self

import numpy as np

# A smaller part of an undetermined combination is taken for an error of the finite differences.
_NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class Eigensystem:
    """The eigenvalues of a Hessian in units of its numerical error: those within ±1 count as 0.

    Attributes:
        directions: The eigenvectors as columns, as changes of the unknowns.
    """

    values: np.ndarray
    directions: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, hessian: np.ndarray, noise: np.ndarray) -> Self:
        scale = np.sqrt(noise)
        values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        return cls(values, vectors / scale[:, None], noise)

    def rebuilt(self, values: np.ndarray) -> np.ndarray:
        """The Hessian with these eigenvalues in place of its own."""
        duals = self.directions * self.noise[:, None]
        return (duals * values) @ duals.T

    def covariance(self, jacobian: np.ndarray) -> np.ndarray:
        """The covariance of quantities with this Jacobian, from the eigenvalues above 1."""
        resolved = self.values > 1
        factor = jacobian @ self.directions[:, resolved] / np.sqrt(self.values[resolved])
        return factor @ factor.T

    def null_changes(self, jacobian: np.ndarray, is_null: np.ndarray) -> np.ndarray:
        """Each quantity's change along the `is_null` directions, or a row of 0 if negligible.

        Their eigenvalues are at most 1, so a row's squared norm is the least variance that they
        add. It counts where it exceeds the variance from all resolved directions.
        """
        changes = jacobian @ self.directions[:, is_null]
        matters = (changes**2).sum(-1) > self.covariance(jacobian).diagonal()
        return changes * matters[:, None]


def sparse_combinations(changes: np.ndarray, labels: list[str]) -> list[dict[str, float]]:
    """A basis of the columns' span with few entries each, by Gauss–Jordan elimination."""
    involved = np.flatnonzero(changes.any(-1))
    sizes = np.linalg.norm(changes[involved], axis=-1)
    rows, pivots = (changes[involved] / sizes[:, None]).T, []
    for done in range(min(rows.shape)):
        left = np.linalg.norm(rows[done:], axis=0)
        if left.max() < _NEGLIGIBLE:
            break
        # Of the columns that are fit to be a pivot, the first keeps the parameters' order.
        column = int(np.argmax(left > 0.3 * left.max()))
        best = done + int(abs(rows[done:, column]).argmax())
        rows[[done, best]] = rows[[best, done]]
        pivot = rows[done] / rows[done, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[done] = pivot
        pivots.append(column)
    return [
        {
            labels[involved[k]]: float(row[k] * sizes[k] / sizes[column])
            for k in np.flatnonzero(abs(row) > _NEGLIGIBLE)
        }
        for row, column in zip(rows, pivots, strict=False)
    ]
