"""Dividing by a matrix, and its log-determinant.

Lanes cannot pivot, each in its own way, so they eliminate with 2×2 pivots in their given order.
That is stable for the matrices of a step, which are definite or near the identity. A member on
which it is not gets a log-determinant of NaN.
"""

import math
from typing import Any

from . import lapack
from .jit import inline, routine, shared
from .matrices import (
    FULL,
    Matrix,
    accumulate,
    banded,
    block,
    copy,
    dagger,
    entry,
    fill,
    get,
    leading_dimension,
    lower,
    multiply,
    on_diagonal,
    put,
    slot,
)
from .vectors import LANES, abs_squared, conjugate_if, constant, real_in_lane, reciprocal, scaled

# The most that the squared multipliers may add up to, for each row.
_MAX_GROWTH = 1e3


@shared
def _eliminate(
    S: Matrix, extra: int, symmetry: int, identity: bool, logs: Any, weight: float
) -> None:
    """Crout's S = L U, with the `extra` rows B below S replaced by B U⁻¹.

    With a `symmetry` of ±1, U mirrors L and costs nothing, and B L^−† is kept below B. `identity`
    says that B = 1, so that it stays triangular.
    """
    n, sign = S.rows, float(symmetry)
    zero, one = constant(0.0), constant(1.0)
    growth, determinant = zero, one
    for j in range(0, n, 2):
        width = min(2, n - j)
        stop, panel = n + (j + width if identity else extra), block(S, 0, j, j, width)
        if j and identity:
            accumulate(block(S, j, j, n - j, width), -1.0, block(S, j, 0, n - j, j), panel)
            accumulate(block(S, n, j, j, width), -1.0, banded(block(S, n, 0, j, j), 1, FULL), panel)
        elif j:
            accumulate(block(S, j, j, stop - j, width), -1.0, block(S, j, 0, stop - j, j), panel)
        if j and not symmetry and j + 2 < n:
            rest = block(S, 0, j + 2, j, n - j - 2)
            accumulate(block(S, j, j + 2, 2, n - j - 2), -1.0, block(S, j, 0, 2, j), rest)

        a, b, c, d = get(S, j, j), zero, zero, one
        if width == 2:
            b, c, d = get(S, j, j + 1), get(S, j + 1, j), get(S, j + 1, j + 1)
        if symmetry:
            a, b = on_diagonal(a, symmetry), scaled(conjugate_if(c, 1), sign)
            d = on_diagonal(d, symmetry)
        pivot = a * d - b * c
        inverse, determinant = reciprocal(pivot), determinant * abs_squared(pivot)
        a, b, c, d = a * inverse, b * inverse, c * inverse, d * inverse
        for i in range(j + width, stop):
            x, y = get(S, i, j), get(S, i, j + 1) if width == 2 else zero
            first, second = x * d - y * c, y * a - x * b
            put(S, i, j, first)
            if width == 2:
                put(S, i, j + 1, second)
            if i < n:
                growth = growth + abs_squared(first) + abs_squared(second)
                if symmetry:
                    put(S, j, i, scaled(conjugate_if(x, 1), sign))
                    put(S, j + 1, i, scaled(conjugate_if(y, 1), sign))
            elif symmetry:
                put(S, i + n, j, x)
                put(S, i + n, j + 1, y)  # for an odd n, the last goes to the spare column
        if j % 16 == 14 or j + width == n:  # before the product can overflow
            for lane in range(LANES):
                logs[lane] += weight / 2 * math.log(real_in_lane(determinant, lane))
            determinant = one
    for lane in range(LANES if n > 2 else 0):
        if not real_in_lane(growth, lane) <= _MAX_GROWTH * n:
            logs[lane] = math.nan


@inline
def _cholesky(S: Matrix, logs: Any, weight: float) -> None:
    # LAPACK stores by columns, so its upper triangle is our lower one.
    failed = lapack.potrf(S.parts, (lapack.UPPER, S.rows, S.address, leading_dimension(S)))
    _add_log_diagonal(S, logs, math.nan if failed else 2 * weight)


@routine
def _add_log_diagonal(M: Matrix, logs: Any, weight: float) -> None:
    for i in range(M.rows):
        logs[0] += weight * math.log(abs(entry(M, i, i, 0)))


@shared
def divide(V: Matrix, count: int, logs: Any, weight: float) -> None:
    """Replace the `count` slots after V by themselves times V⁻¹. Adds weight · ln|det V| to logs.

    It overwrites V, and the slot after those.
    """
    n, rows = V.rows, count * V.rows
    if V.lanes == 1:
        size, pivots = leading_dimension(V), slot(V, count + 1).address
        failed = lapack.gesv(V.parts, (n, rows, V.address, size, pivots, slot(V, 1).address, size))
        _add_log_diagonal(V, logs, math.nan if failed else weight)
        return
    _eliminate(V, rows, 0, False, logs, weight)
    for j in range((n - 1) // 2 * 2 - 2, -1, -2):
        later, factor = block(V, n, j + 2, rows, n - j - 2), block(V, j + 2, j, n - j - 2, 2)
        accumulate(block(V, n, j, rows, 2), -1.0, later, factor)


@shared
def factor_form(S: Matrix, symmetry: int, logs: Any, weight: float) -> None:
    """Write B S⁻¹ B† as X Y†, where B is the slot after S. Adds weight · ln|det S| to logs.

    Only the lower triangle of S is read. It uses three slots, in which `factors` finds X and Y.
    """
    B = slot(S, 1)
    if S.lanes == LANES:
        _eliminate(S, S.rows, symmetry, False, logs, weight)
        return
    _cholesky(S, logs, weight)
    size, forms = leading_dimension(S), (lapack.LEFT, lapack.UPPER, lapack.ADJOINT, lapack.PLAIN)
    lapack.trsm(S.parts, forms + (S.rows, S.rows, 1.0, S.address, size, B.address, size))  # noqa: RUF005


@inline
def factors(S: Matrix) -> tuple[Matrix, Matrix]:
    return slot(S, 1), slot(S, 2 if S.lanes == LANES else 1)


@shared
def invert(out: Matrix, S: Matrix, symmetry: int, logs: Any, weight: float) -> None:
    """The lower triangle of S⁻¹ from that of S, otherwise like `factor_form`."""
    if S.lanes == LANES:
        X, Y = slot(S, 1), slot(S, 2)
        fill(X, 1.0)
        fill(Y, 0.0)
        _eliminate(S, S.rows, symmetry, True, logs, weight)
        multiply(lower(out), banded(X, 1, FULL), dagger(Y))
    else:
        _cholesky(S, logs, weight)
        lapack.potri(S.parts, (lapack.UPPER, S.rows, S.address, leading_dimension(S)))
        copy(lower(out), S)
