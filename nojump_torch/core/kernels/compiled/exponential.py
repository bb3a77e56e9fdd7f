"""exp(x M) by Paterson and Stockmeyer's scheme, and its gradient.

`powers` holds M, M², M³ and M⁴ in consecutive slots. For a chain they are banded, and products
skip their zeros. A name that ends in `_bar` is the gradient of the loss in that quantity.
"""

from .jit import inline, routine
from .matrices import Matrix, accumulate, add, add_to_diagonal, banded, dagger, fill, multiply, slot

POWERS = 4
# Enough for an order of 20, and so for a norm of 1.
MAX_CHUNKS = 5


@inline
def _power(powers: Matrix, k: int, band: int) -> Matrix:
    return banded(slot(powers, k - 1), k * band, k * band)


@inline
def _coefficient(x: float, k: int) -> float:
    value = 1.0
    for m in range(1, k + 1):
        value *= x / m
    return value


@routine
def raise_powers(powers: Matrix, band: int) -> None:
    """Fill in the powers of M, which has this bandwidth."""
    for k in range(2, POWERS + 1):
        fill(slot(powers, k - 1), 0.0)
        multiply(_power(powers, k, band), _power(powers, 1, band), _power(powers, k - 1, band))


@routine
def raise_powers_backward(powers: Matrix, band: int, powers_bar: Matrix, band_bar: int) -> None:
    """Gather the gradients of all powers in that of M, which is wanted within `band_bar`."""
    for k in range(POWERS, 1, -1):
        bar = _power(powers_bar, k, band_bar)
        accumulate(_power(powers_bar, 1, band_bar), 1.0, bar, dagger(_power(powers, k - 1, band)))
        accumulate(_power(powers_bar, k - 1, band_bar), 1.0, dagger(_power(powers, 1, band)), bar)


@routine
def exponential(sums: Matrix, powers: Matrix, band: int, x: float, chunks: int) -> None:
    """The series to the order 4 · chunks. Slot j of `sums` has the terms from 4 j on, over M⁴ʲ."""
    for j in range(chunks - 1, -1, -1):
        total, width = slot(sums, j), POWERS * (chunks - j) * band
        fill(total, 0.0)
        if j < chunks - 1:
            later = banded(slot(sums, j + 1), width - POWERS * band, width - POWERS * band)
            multiply(banded(total, width, width), _power(powers, POWERS, band), later)
        add_to_diagonal(total, _coefficient(x, POWERS * j))
        for k in range(1, POWERS + (j == chunks - 1)):
            add(total, _coefficient(x, POWERS * j + k), _power(powers, k, band))


@routine
def exponential_backward(
    sums: Matrix,
    powers: Matrix,
    band: int,
    x: float,
    chunks: int,
    bar: Matrix,
    powers_bar: Matrix,
    band_bar: int,
) -> None:
    """Add to `powers_bar` what the gradient `bar` of the exponential gives. It uses two slots."""
    current, following = bar, slot(bar, 1)
    for j in range(chunks):
        for k in range(1, POWERS + (j == chunks - 1)):
            add(_power(powers_bar, k, band_bar), _coefficient(x, POWERS * j + k), current)
        if j < chunks - 1:
            width = POWERS * (chunks - j - 1)
            later = banded(slot(sums, j + 1), width * band, width * band)
            accumulate(_power(powers_bar, POWERS, band_bar), 1.0, current, dagger(later))
            fill(following, 0.0)
            wanted = banded(following, width * band_bar, width * band_bar)
            multiply(wanted, dagger(_power(powers, POWERS, band)), current)
            current, following = following, current
