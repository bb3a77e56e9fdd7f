"""The compiled twins of `build`, `compose` and `apply` in `riccati.py`, for B = A†.

A step is three consecutive slots, E, G and H. Its ℓ is kept apart, and routines add to `logs`,
which has a number for each lane. `work` is the first of `WORK_SLOTS` free slots.
"""

from typing import Any, NamedTuple

from .elimination import divide, factor_form, factors, invert
from .jit import inline, routine
from .matrices import (
    Matrix,
    add_to_diagonal,
    combine,
    copy,
    dagger,
    fill,
    lower,
    mirror,
    multiply,
    multiply_add,
    quarter,
    slot,
)

WORK_SLOTS = 12


class Kind(NamedTuple):
    """κ, and the sign in X† = ±X."""

    kappa: float
    symmetry: int


@inline
def matrices_of(step: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    return step, slot(step, 1), slot(step, 2)


@routine
def build(step: Matrix, P: Matrix, kind: Kind, logs: Any, work: Matrix) -> None:
    """The step of the exponential P. Of ℓ it gives only κ ln|det P₂₂|."""
    (E, G, H), F = matrices_of(step), slot(work, 1)
    copy(work, quarter(P, 1, 1))
    fill(F, 1.0)
    divide(work, 1, logs, kind.kappa)
    copy(E, dagger(F))
    copy(work, quarter(P, 0, 1))
    multiply(lower(G), work, F)
    copy(work, quarter(P, 1, 0))
    multiply(lower(H), F, work)
    mirror(G, kind.symmetry)
    mirror(H, kind.symmetry)


@routine
def solve_step(step: Matrix, X: Matrix, count: int, kind: Kind, logs: Any, work: Matrix) -> None:
    """With D = 1 + H X, put U = E X D⁻¹ in slot 0 of `work`, and X D⁻¹ in slot 1.

    For a `count` of 2, slot 2 is divided by D as well.
    """
    E, _, H = matrices_of(step)
    multiply(work, H, X)
    add_to_diagonal(work, 1.0)
    copy(slot(work, 1), X)
    divide(work, count, logs, kind.kappa)
    multiply(work, E, slot(work, 1))


@routine
def apply(out: Matrix, step: Matrix, X: Matrix, kind: Kind, logs: Any, work: Matrix) -> None:
    """out = G + E X (1 + H X)⁻¹ E†, for a step of any length. out may be X."""
    solve_step(step, X, 1, kind, logs, work)
    multiply_add(lower(out), slot(step, 1), 1.0, work, dagger(step))
    mirror(out, kind.symmetry)


@routine
def compose(
    out: Matrix, first: Matrix, second: Matrix, kind: Kind, logs: Any, work: Matrix
) -> None:
    (E, G, H), (E1, G1, H1), (E2, G2, H2) = (
        matrices_of(out),
        matrices_of(first),
        matrices_of(second),
    )
    copy(slot(work, 2), dagger(E1))
    solve_step(second, G1, 2, kind, logs, work)
    multiply_add(lower(G), G2, 1.0, work, dagger(E2))
    J = dagger(slot(work, 2))
    multiply(E, E2, J)
    multiply(work, H2, J)
    multiply_add(lower(H), H1, 1.0, dagger(E1), work)
    mirror(G, kind.symmetry)
    mirror(H, kind.symmetry)


@routine
def invert_state(inverse: Matrix, Z: Matrix, kind: Kind, logs: Any, work: Matrix) -> None:
    """The lower triangle of Z⁻¹, which all short steps from Z share."""
    copy(lower(work), Z)
    invert(inverse, work, kind.symmetry, logs, kind.kappa)


@routine
def factor_short_step(
    step: Matrix, inverse: Matrix, kind: Kind, logs: Any, work: Matrix
) -> tuple[Matrix, Matrix]:
    """X and Y, where the step takes Z to G + E (Z⁻¹ + H)⁻¹ E† = G + X Y†.

    This is the Cholesky form, at less than half the cost of `apply`. It needs Z and Z⁻¹ + H to
    be well conditioned, which holds for a shifted state and a short step.
    """
    combine(lower(work), inverse, 1.0, slot(step, 2))
    copy(slot(work, 1), step)
    factor_form(work, kind.symmetry, logs, kind.kappa)
    return factors(work)
