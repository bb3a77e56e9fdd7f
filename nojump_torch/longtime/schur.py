"""Invariant subspaces of one matrix, which unlike eigenvectors survive exceptional points.

torch has no Schur form, so this runs on the host, in double precision.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray


def _lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


def _sylvester(first: ndarray, second: ndarray, right_side: ndarray) -> ndarray:
    """X with first X − X second = right_side, for triangular matrices."""
    if not right_side.size:
        return right_side
    solution, scale, _ = _lapack().ztrsyl(first, second, right_side, isgn=-1)
    return solution / scale


class Cut(NamedTuple):
    """A division of the modes that rounding cannot undo, with `above` of them above it."""

    above: int
    components: ndarray
    """Orthonormal rows that vanish on the modes below the cut."""
    noise: float
    """The error of those rows."""


@dataclass(frozen=True)
class Modes:
    """An invariant subspace of M, on which M right = right T and left M = T left.

    T is upper triangular, with an error of `rounding`. The columns of `right` are orthonormal,
    and right · left is the spectral projector.
    """

    T: ndarray
    right: ndarray
    left: ndarray
    rounding: float

    @classmethod
    def of(cls, M: ndarray, rounding: float) -> Self:
        from scipy.linalg import schur

        T, Z = schur(M.astype(complex), output="complex")
        return cls(T, Z, Z.conj().T, rounding)

    def __len__(self) -> int:
        return len(self.T)

    @property
    def values(self) -> ndarray:
        return self.T.diagonal()

    def part(self, chosen: ndarray) -> "Modes":
        """The modes whose eigenvalues a mask chooses."""
        T, Z, k, _, _ = self._bring_forward(chosen, "N")
        coupling = _sylvester(T[:k, :k], T[k:, k:], T[:k, k:])
        left = Z[:, :k].conj().T + coupling @ Z[:, k:].conj().T
        rounding = self.rounding * (1 + float(np.linalg.norm(coupling)))
        return Modes(T[:k, :k], self.right @ Z[:, :k], left @ self.left, rounding)

    def cut(self, keys: ndarray, low: int, high: int, target: int) -> Cut | None:
        """A cut through the descending keys, between two places and as near `target` as can be.

        The keys are the real or the imaginary parts of the eigenvalues.
        """
        ranked = np.sort(keys)[::-1]
        for above in sorted(range(low + 1, high), key=lambda place: abs(place - target)):
            gap = ranked[above - 1] - ranked[above]
            if gap > 2 * self.rounding:
                _, Z, k, condition, separation = self._bring_forward(keys <= ranked[above], "B")
                if gap * condition > 2 * self.rounding:
                    return Cut(above, Z[:, k:].conj().T @ self.left, self.rounding / separation)
        return None

    def by_frequency(self) -> list["Modes"]:
        """The parts whose imaginary parts can be told apart."""
        frequencies = self.values.imag
        cut = self.cut(frequencies, 0, len(self), len(self) // 2)
        if cut is None:
            return [self]
        upper = descending_ranks(frequencies) < cut.above
        return self.part(upper).by_frequency() + self.part(~upper).by_frequency()

    def projector_change(self, rest: "Modes", change: ndarray) -> ndarray:
        """The derivative of the spectral projector along a change of M, given the other modes."""
        outward = _sylvester(rest.T, self.T, -rest.left @ change @ self.right)
        inward = _sylvester(self.T, rest.T, self.left @ change @ rest.right)
        return rest.right @ outward @ self.left + self.right @ inward @ rest.left

    def _bring_forward(self, chosen: ndarray, job: str) -> tuple[Any, ...]:
        one = np.eye(len(self), dtype=complex)
        T, Z, _, count, condition, separation, _ = _lapack().ztrsen(
            chosen, self.T, one, job=job, lwork=len(self) ** 2
        )
        return T, Z, count, condition, separation


def descending_ranks(keys: ndarray) -> ndarray:
    """Each key's place in descending order."""
    return (-keys).argsort().argsort()
