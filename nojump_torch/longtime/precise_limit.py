"""The decay rate and the limiting state from an eigendecomposition in multiple precision.

This is for the members that double precision cannot settle: a rate far below ε‖M‖, an overlap
far below ε, or eigenvalues that rounding scatters, as near an exceptional point.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..core import multiprecision as mp
from ..core.multiprecision import Lift, Matrix
from ..core.problems.base import Problem

# The decomposition takes about 4 s at this size, and grows as its cube.
MAX_ROWS = 128
_BITS = (256, 1024, 4096, 16384)
# In a state whose numbers are rounded, a smaller overlap than the first means none. That is
# plain only if all others are above the second.
_ROUNDED_OVERLAP, _CLEAR_OVERLAP = 1e-13, 1e-7
# Real parts that agree to this relative accuracy count as equal.
_TIE = 1e-13
# A number that changes by less than this fraction with the inputs' last bits is not their rounding.
_STABLE = 1e-3
# The detuning, relative to the norm, that splits a Jordan block.
_SPLITTING = 1e-30


class PreciseLimit(NamedTuple):
    """What one state tends to.

    Attributes:
        slowest: The smallest real part of an eigenvalue, in size, that is not 0.
        matrix: The limiting state, or None if modes tie for it or it is infinite.
        ambiguous: Whether it matters that the state's numbers are rounded.
        overlap: The state's least overlap with a mode that it ends in.
    """

    rate: float
    slowest: float
    matrix: Matrix | None
    oscillates: bool
    ambiguous: bool
    overlap: float


def precise_limit(
    problem: Problem, member: int, start: Tensor, *, adjoint: bool = False, special: bool = False
) -> PreciseLimit | None:
    """The limit from the matrix `start`, or None if the model is too large.

    With `adjoint`, only the rate is meaningful: see `Problem.forgets_state`. With `special`, the
    state seemed to miss a mode, perhaps by a symmetry that only the inputs' rounding breaks.
    """
    projector = problem.exact_projector(member, start)
    rows = len(start) if projector is not None else len(problem.span(start))
    for bits in _BITS if rows <= MAX_ROWS else ():
        with mp.working_precision(bits):
            solve = partial(_Spectrum, problem, member, start, projector, adjoint, bits)
            spectrum, is_exact = solve(mp.lift), mp.is_exact(start)
            if (limit := spectrum.limit(is_exact)) is None:
                continue
            # A tiny rate or overlap is real if it does not depend on the last bits of the inputs.
            faint = special and is_exact and limit.overlap < _ROUNDED_OVERLAP
            if faint or 0 < limit.rate < mp.DARK_BELOW * spectrum.norm:
                other = solve(mp.lift_perturbed).limit(is_exact)
                if faint and (other is None or not _is_stable(limit.overlap, other.overlap)):
                    return spectrum.limit(is_exact=False)
                if other is None or not _is_stable(limit.rate, other.rate):
                    return limit._replace(rate=0.0)
            return limit
    return None


def _is_stable(value: float, perturbed: float) -> bool:
    return abs(perturbed - value) <= _STABLE * value


class _Spectrum:
    """The modes of one member's generator, and a state's overlaps with them."""

    def __init__(
        self,
        problem: Problem,
        member: int,
        start: Tensor,
        projector: Any,
        adjoint: bool,
        bits: int,
        lift: Lift,
    ) -> None:
        A, Q, R, self._offset, _ = problem.precise_equation(member, lift)
        self._problem, self._projector, self._bits = problem, projector, bits
        self._kappa = problem.equation(0.0).kappa
        self._is_linear, span = R is None, mp.lift(problem.span(start))
        if projector is not None:  # a pure state needs only its orbitals, and half the rows
            M, span = A - projector.substitution.offset * R, mp.lift(projector.orbitals)
            self._kappa *= 2
        elif R is None:
            M = A
        else:
            M = mp.block([[A, Q], [R, -mp.dagger(A)]])
            self._offset -= self._kappa * A.trace()
        M = (mp.dagger(M) if adjoint else M).mid()
        self.norm = abs(mp.rounded(M)).sum(1).max() or 1.0
        if bits > _BITS[1]:
            # A Jordan block has no eigenbasis. A tiny detuning gives it one, and moves no rate.
            M += mp.matrix(np.diag(1j * _SPLITTING * self.norm * np.arange(M.nrows())))
        self._values, left, self._right = M.eig(left=True, right=True, algorithm="approx")
        left = mp.entries(left)
        lengths = np.array([max(map(_size, row)) for row in left])
        self._is_resolved = all(0 < length < 2 ** (bits // 4) for length in lengths)
        if self._is_resolved:
            self._overlaps = mp.matrix(left / lengths[:, None]) * span / abs(mp.rounded(span)).max()

    def limit(self, is_exact: bool) -> PreciseLimit | None:
        """None if this precision is not enough. `is_exact` says that the state is not rounded."""
        if not self._is_resolved:
            return None
        order = sorted(range(len(self._values)), key=lambda k: -self._values[k].real.mid())
        threshold = 1 / _size(mp.matrix([[2]])[0, 0] ** (self._bits // 2))
        chosen, least = self._select(order, threshold)
        ambiguous = False
        if not is_exact and least < _ROUNDED_OVERLAP:
            plain, least_plain = self._select(order, _ROUNDED_OVERLAP)
            ambiguous = least_plain < _CLEAR_OVERLAP
            if not ambiguous:
                chosen, least, threshold = plain, least_plain, _ROUNDED_OVERLAP
        if least**2 < threshold and threshold < _ROUNDED_OVERLAP:
            return None

        growth = sum(self._values[k] for k in chosen)
        rate = float((self._offset - self._kappa * growth).real)
        rate = rate if rate > self.norm * 2.0 ** -min(self._bits * 2 // 3, 1000) else 0.0
        sizes = np.array([abs(float(value.real)) for value in self._values])
        slowest = sizes[sizes > mp.DARK_BELOW * self.norm].min(initial=np.inf)

        # The limit is unique if the order among modes of equal growth makes no difference.
        others = [self._select(x, threshold)[0] for x in self._ties_by_frequency(order)]
        matrix = self._matrix(chosen) if all(set(x) == set(chosen) for x in others) else None
        first, second = (sum(float(self._values[k].imag) for k in x) for x in others)
        oscillates = abs(first - second) > _TIE * self.norm
        return PreciseLimit(rate, slowest, matrix, oscillates, ambiguous, float(least))

    def _select(self, order: Sequence[int], threshold: Any) -> tuple[list[int], Any]:
        """The first modes in this order that the state spans, and its least overlap with one.

        This is Gaussian elimination on the rows of the overlaps.
        """
        overlaps, chosen, least = self._overlaps, [], 1
        rows, columns = overlaps.nrows(), overlaps.ncols()
        for mode in order:
            row = [overlaps[mode, j] for j in range(columns)]
            pivot = max(range(columns), key=lambda j: _size(row[j]))
            if _size(row[pivot]) > threshold:
                chosen.append(mode)
                least = min(least, _size(row[pivot]))
                if len(chosen) == columns:
                    return chosen, least
                column = mp.matrix([[overlaps[i, pivot]] for i in range(rows)])
                overlaps = (overlaps - column * mp.matrix([row]) / row[pivot].mid()).mid()
        return chosen, 0

    def _ties_by_frequency(self, order: list[int]) -> tuple[list[int], list[int]]:
        """The order with modes of equal growth by rising frequency, and by falling frequency."""
        groups = [[order[0]]]
        for mode in order[1:]:
            before, now = (self._values[k].real for k in (groups[-1][-1], mode))
            if float(before - now) <= _TIE * abs(float(now)) + mp.DARK_BELOW * self.norm:
                groups[-1].append(mode)
            else:
                groups.append([mode])
        groups = [sorted(group, key=lambda k: self._values[k].imag.mid()) for group in groups]
        return [k for x in groups for k in x], [k for x in groups for k in reversed(x)]

    def _matrix(self, chosen: list[int]) -> Matrix | None:
        basis = mp.entries(self._right)[:, chosen]
        if self._is_linear:
            return mp.matrix(basis / max(basis[:, 0], key=_size))
        if self._projector is not None:
            Z, (offset, scale) = mp.matrix(basis), self._projector.substitution
            return offset * mp.eye(len(basis)) + scale * Z * mp.solve(
                mp.dagger(Z) * Z, mp.dagger(Z)
            )
        U, V = (mp.matrix(half.T) for half in np.split(basis, 2))
        try:
            X = mp.solve(V, U).transpose()
        except ZeroDivisionError:
            return None
        return X if abs(mp.rounded(X)).max() * mp.DARK_BELOW < 1 else None


def _size(number: Any) -> Any:
    return abs(number.mid()).mid()
