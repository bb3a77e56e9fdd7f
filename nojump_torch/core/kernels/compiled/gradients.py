"""The backward passes of `steps.py`.

A name that ends in `_bar` is the gradient of the loss in that quantity, in torch's convention, and
`weights` is that of ln P in each lane. Gradients of steps are added to. `scratch` takes the
log-determinants that are computed again on the way.
"""

from typing import Any

from .elimination import invert
from .jit import routine
from .matrices import (
    Matrix,
    accumulate,
    add,
    add_by_lane,
    combine,
    copy,
    dagger,
    fill,
    lower,
    mirror,
    multiply,
    multiply_add,
    nothing,
    quarter,
    slot,
    symmetrise,
)
from .steps import Kind, matrices_of, solve_step


@routine
def _add_to_step(
    step_bar: Matrix, U: Matrix, K: Matrix, out_bar: Matrix, weights: Any, kind: Kind, work: Matrix
) -> None:
    """For out = G + E K E† with U = E K. The gradient of H is also left in slot 1 of `work`."""
    (E_bar, G_bar, H_bar), sign = matrices_of(step_bar), float(kind.symmetry)
    multiply(work, out_bar, U)
    add(E_bar, 2 * sign, work)
    add(G_bar, 1.0, out_bar)
    own = slot(work, 1)
    multiply_add(lower(own), nothing(own), -sign, dagger(U), work)
    mirror(own, kind.symmetry)
    add_by_lane(own, weights, sign * kind.kappa, K)
    add(H_bar, 1.0, own)


@routine
def _solve_backward(
    step: Matrix, step_bar: Matrix, bar: Matrix, weights: Any, kind: Kind, work: Matrix
) -> None:
    """After `solve_step`, turn `bar` from the gradient of the result into that of X.

    It leaves T = E (1 + X H)⁻¹ in slot 3 of `work`, and keeps the slots before it.
    """
    (E, _, H), U, K, T, spare = matrices_of(step), work, slot(work, 1), slot(work, 3), slot(work, 4)
    _add_to_step(step_bar, U, K, bar, weights, kind, spare)
    multiply_add(T, E, -1.0, U, H)
    multiply(spare, bar, T)
    multiply(lower(bar), dagger(T), spare)
    mirror(bar, kind.symmetry)
    N = slot(spare, 1)
    multiply(spare, K, H)
    multiply_add(lower(N), H, -1.0, H, spare)
    mirror(N, kind.symmetry)
    add_by_lane(bar, weights, kind.symmetry * kind.kappa, N)


@routine
def apply_backward(
    step: Matrix,
    X: Matrix,
    step_bar: Matrix,
    bar: Matrix,
    weights: Any,
    kind: Kind,
    scratch: Any,
    work: Matrix,
) -> None:
    """Turn `bar` from the gradient of the result into that of X."""
    solve_step(step, X, 1, kind, scratch, work)
    _solve_backward(step, step_bar, bar, weights, kind, work)


@routine
def compose_backward(
    first: Matrix,
    second: Matrix,
    bars: tuple[Matrix, Matrix, Matrix],
    weights: Any,
    kind: Kind,
    scratch: Any,
    work: Matrix,
) -> None:
    """`bars` are those of the result, which is used up, and of `first` and `second`."""
    (E_bar, G_bar, H_bar), sign = matrices_of(bars[0]), float(kind.symmetry)
    (E1_bar, G1_bar, H1_bar), (E2_bar, _, H2_bar) = matrices_of(bars[1]), matrices_of(bars[2])
    symmetrise(G_bar, kind.symmetry, work)
    symmetrise(H_bar, kind.symmetry, work)
    copy(slot(work, 2), dagger(first))
    solve_step(second, slot(first, 1), 2, kind, scratch, work)
    _solve_backward(second, bars[2], G_bar, weights, kind, work)
    add(G1_bar, 1.0, G_bar)
    add(H1_bar, 1.0, H_bar)

    U, J, T = work, dagger(slot(work, 2)), slot(work, 3)
    V, VH, total = slot(work, 4), slot(work, 5), slot(work, 6)
    multiply(V, slot(second, 2), J)
    multiply(VH, V, H_bar)
    multiply(total, dagger(T), E_bar)
    add(total, sign, VH)
    accumulate(G1_bar, -1.0, total, dagger(V))
    add(E1_bar, 1.0, total)
    add(E1_bar, sign, VH)
    accumulate(E2_bar, 1.0, E_bar, dagger(J))
    multiply(total, J, H_bar)
    accumulate(total, -1.0, dagger(U), E_bar)
    accumulate(H2_bar, 1.0, total, dagger(J))


@routine
def build_backward(
    step: Matrix, step_bar: Matrix, weights: Any, kind: Kind, P_bar: Matrix, work: Matrix
) -> None:
    """Set the gradient of the exponential from that of its step."""
    (E, G, H), (E_bar, G_bar, H_bar) = matrices_of(step), matrices_of(step_bar)
    GE, EH, total = work, slot(work, 1), slot(work, 2)
    multiply(GE, E, dagger(E_bar))
    multiply_add(total, nothing(E), -1.0, GE, E)
    multiply(GE, G_bar, E)
    accumulate(total, -1.0, dagger(G), GE)
    multiply(EH, E, H_bar)
    accumulate(total, -1.0, EH, dagger(H))
    add_by_lane(total, weights, kind.kappa, E)
    fill(P_bar, 0.0)
    copy(quarter(P_bar, 0, 1), GE)
    copy(quarter(P_bar, 1, 0), EH)
    copy(quarter(P_bar, 1, 1), total)


@routine
def short_step_backward(
    step: Matrix,
    inverse: Matrix,
    step_bar: Matrix,
    out_bar: Matrix,
    inverse_bar: Matrix,
    weights: Any,
    kind: Kind,
    scratch: Any,
    work: Matrix,
) -> None:
    """For out = G + E (inverse + H)⁻¹ E†. It adds to `inverse_bar`."""
    K, U, spare = work, slot(work, 1), slot(work, 2)
    combine(lower(spare), inverse, 1.0, slot(step, 2))
    invert(K, spare, kind.symmetry, scratch, 0.0)
    mirror(K, kind.symmetry)
    multiply(U, step, K)
    _add_to_step(step_bar, U, K, out_bar, weights, kind, spare)
    add(inverse_bar, 1.0, slot(spare, 1))


@routine
def invert_state_backward(
    Z_bar: Matrix, inverse: Matrix, inverse_bar: Matrix, weights: Any, kind: Kind, work: Matrix
) -> None:
    mirror(inverse, kind.symmetry)
    multiply(work, inverse_bar, inverse)
    multiply_add(lower(Z_bar), nothing(Z_bar), -1.0, inverse, work)
    mirror(Z_bar, kind.symmetry)
    add_by_lane(Z_bar, weights, kind.symmetry * kind.kappa, inverse)
