"""Views of matrices in a workspace, and sums and products of them.

A matrix holds either `LANES` batch members, one in each lane of its entries, or a single member
in the layout that LAPACK takes. All routines here and above serve both.
"""

from typing import Any, NamedTuple

from . import lapack
from .jit import inline, routine, shared
from .vectors import LANES, conjugate_if, constant, load, multiply_tile, read, scaled, store, write

FULL = 1 << 30
# The rows that one call of BLAS takes from a banded or triangular product.
_PANEL = 32


class Matrix(NamedTuple):
    """A view. Strides are in bytes.

    Attributes:
        conjugate: 1 if the entries are to be read as their conjugates.
        below, above: The bandwidths. A factor must be 0 outside its band. Of a result, the
            entries outside the band need not be written, though some near it may be.
        parts: 1 for real numbers, and 2 for complex ones.
    """

    address: int
    rows: int
    columns: int
    row_stride: int
    column_stride: int
    conjugate: int
    below: int
    above: int
    parts: int
    lanes: int


@inline
def workspace(address: int, n: int, parts: int, lanes: int) -> Matrix:
    """The first n×n matrix in some memory. A spare column keeps its rows apart in the cache."""
    size = 8 * parts * lanes
    return Matrix(address, n, n, size * (n + 1), size, 0, FULL, FULL, parts, lanes)


@inline
def slot(M: Matrix, index: int) -> Matrix:
    """The matrix that many places further on in the workspace."""
    return block(M, index * M.rows, 0, M.rows, M.columns)


@inline
def doubled(M: Matrix) -> Matrix:
    """The 2n×2n matrix that takes up the four slots from this one on."""
    return workspace(M.address, 2 * M.rows, M.parts, M.lanes)


@inline
def block(M: Matrix, row: int, column: int, rows: int, columns: int) -> Matrix:
    start, across, down = address_of(M, row, column), M.column_stride, M.row_stride
    return Matrix(start, rows, columns, down, across, M.conjugate, FULL, FULL, M.parts, M.lanes)


@inline
def quarter(M: Matrix, row: int, column: int) -> Matrix:
    """One of the four blocks of a doubled matrix, whose rows and columns alternate among them."""
    start, n = address_of(M, row, column), M.rows // 2
    down, across = 2 * M.row_stride, 2 * M.column_stride
    return Matrix(start, n, n, down, across, M.conjugate, FULL, FULL, M.parts, M.lanes)


@inline
def banded(M: Matrix, below: int, above: int) -> Matrix:
    address, rows, columns, down, across, conjugate, _, _, parts, lanes = M
    return Matrix(address, rows, columns, down, across, conjugate, below, above, parts, lanes)


@inline
def lower(M: Matrix) -> Matrix:
    return banded(M, FULL, 0)


@inline
def dagger(M: Matrix) -> Matrix:
    address, rows, columns, down, across, conjugate, below, above, parts, lanes = M
    return Matrix(address, columns, rows, across, down, 1 - conjugate, above, below, parts, lanes)


@inline
def address_of(M: Matrix, i: int, j: int) -> int:
    return M.address + i * M.row_stride + j * M.column_stride


@inline
def get(M: Matrix, i: int, j: int) -> Any:
    """An entry in all lanes, of a matrix that has them."""
    return conjugate_if(load(address_of(M, i, j), M.parts), M.conjugate)


@inline
def put(M: Matrix, i: int, j: int, value: Any) -> None:
    store(address_of(M, i, j), M.parts, value)


@inline
def entry(M: Matrix, i: int, j: int, lane: int) -> complex:
    """An entry of one member."""
    at = address_of(M, i, j) + 8 * lane
    imaginary = read(at + 8 * M.lanes) * (1 - 2 * M.conjugate) if M.parts == 2 else 0.0
    return complex(read(at), imaginary)


@inline
def set_entry(M: Matrix, i: int, j: int, lane: int, value: complex) -> None:
    at = address_of(M, i, j) + 8 * lane
    write(at, value.real)
    if M.parts == 2:
        write(at + 8 * M.lanes, value.imag)


@routine
def add_to_diagonal(M: Matrix, value: float) -> None:
    for i in range(M.rows):
        if M.lanes == LANES:
            put(M, i, i, get(M, i, i) + constant(value))
        else:
            set_entry(M, i, i, 0, entry(M, i, i, 0) + value)


@shared
def fill(M: Matrix, diagonal: float) -> None:
    """M = diagonal · 1, for a matrix whose rows are contiguous."""
    for i in range(M.rows):
        start = address_of(M, i, 0)
        for k in range(M.columns * M.parts * M.lanes):
            write(start + 8 * k, 0.0)
    if diagonal:
        add_to_diagonal(M, diagonal)


@shared
def combine(out: Matrix, A: Matrix, weight: float, B: Matrix) -> None:
    """out = A + weight · B, within the bands of out and B. An address of 0 leaves A out."""
    below, above = min(out.below, B.below), min(out.above, B.above)
    for i in range(out.rows):
        first, last = max(0, i - below), min(out.columns, i + above + 1)
        if out.lanes == LANES:
            for j in range(first, last):
                term = scaled(get(B, i, j), weight)
                put(out, i, j, get(A, i, j) + term if A.address else term)
        else:
            for j in range(first, last):
                single = weight * entry(B, i, j, 0)
                set_entry(out, i, j, 0, entry(A, i, j, 0) + single if A.address else single)


@inline
def nothing(M: Matrix) -> Matrix:
    """Stands for a term that is left out."""
    return workspace(0, M.rows, M.parts, M.lanes)


@inline
def copy(out: Matrix, M: Matrix) -> None:
    combine(out, nothing(M), 1.0, M)


@inline
def add(out: Matrix, weight: float, M: Matrix) -> None:
    combine(out, out, weight, M)


@inline
def on_diagonal(value: Any, symmetry: int) -> Any:
    """The part of an entry that the diagonal of M† = symmetry · M can have."""
    return scaled(value + scaled(conjugate_if(value, 1), float(symmetry)), 0.5)


@shared
def mirror(M: Matrix, symmetry: int) -> None:
    """Complete M† = symmetry · M from its lower triangle."""
    combine(banded(M, -1, FULL), nothing(M), float(symmetry), dagger(M))
    # Rounding leaves the diagonal a part of the wrong symmetry, which would grow from step to step.
    for i in range(M.rows):
        if M.lanes == LANES:
            put(M, i, i, on_diagonal(get(M, i, i), symmetry))
        else:
            set_entry(M, i, i, 0, complex(entry(M, i, i, 0).real * (symmetry > 0)))


@routine
def symmetrise(M: Matrix, symmetry: int, work: Matrix) -> None:
    """M = (M + symmetry · M†) / 2."""
    combine(work, M, float(symmetry), dagger(M))
    combine(M, nothing(M), 0.5, work)


@routine
def add_by_lane(out: Matrix, weights: Any, factor: float, M: Matrix) -> None:
    """out += factor · weights · M, with a weight for each lane."""
    if out.lanes == 1:
        add(out, factor * weights[0], M)
        return
    weight = scaled(load(weights.ctypes.data, 1), factor)
    for i in range(out.rows):
        for j in range(out.columns):
            put(out, i, j, get(out, i, j) + weight * get(M, i, j))


@inline
def leading_dimension(M: Matrix) -> int:
    return max(M.row_stride, M.column_stride) // (8 * M.parts)


@routine
def _gemm(out: Matrix, beta: float, alpha: float, A: Matrix, B: Matrix) -> None:
    # BLAS stores by columns, and so sees the transposed product.
    forms = (
        lapack.ADJOINT if B.conjugate else lapack.PLAIN,
        lapack.ADJOINT if A.conjugate else lapack.PLAIN,
    )
    factors = (B.address, leading_dimension(B), A.address, leading_dimension(A))
    sizes, result = (out.columns, out.rows, A.columns), (out.address, leading_dimension(out))
    lapack.gemm(out.parts, forms + sizes + (alpha,) + factors + (beta,) + result)


@shared
def multiply_add(out: Matrix, base: Matrix, alpha: float, A: Matrix, B: Matrix) -> None:
    """out = base + alpha · A B within the band of out. Its strides must be those of base."""
    i = 0
    while i < out.rows:
        left = out.rows - i
        height = (4 if left >= 4 else 2 if left >= 2 else 1) if out.lanes == LANES else _PANEL
        if out.lanes == 1 and (left < 2 * _PANEL or min(out.above, A.below, A.above) >= A.columns):
            height = left
        j, end = max(0, i - out.below), min(out.columns, i + height + out.above)
        while j < end:
            width = min(2, end - j) if out.lanes == LANES else end - j
            first = max(0, i - A.below, j - B.above)
            length = max(min(A.columns, i + height + A.above, j + width + B.below) - first, 0)
            source = address_of(base, i, j) if base.address else 0
            if out.lanes == LANES:
                shape = (height, width, out.parts, length)
                target = (address_of(out, i, j), out.row_stride, out.column_stride, source)
                x = (address_of(A, i, first), A.row_stride, A.column_stride, A.conjugate)
                y = (address_of(B, first, j), B.row_stride, B.column_stride, B.conjugate)
                multiply_tile(shape + target + x + y, alpha)
            else:
                tile = block(out, i, j, height, width)
                if source and source != tile.address:
                    copy(tile, block(base, i, j, height, width))
                factors = block(A, i, first, height, length), block(B, first, j, length, width)
                _gemm(tile, 1.0 if source else 0.0, alpha, *factors)
            j += width
        i += height


@inline
def multiply(out: Matrix, A: Matrix, B: Matrix) -> None:
    multiply_add(out, nothing(out), 1.0, A, B)


@inline
def accumulate(out: Matrix, alpha: float, A: Matrix, B: Matrix) -> None:
    multiply_add(out, out, alpha, A, B)


class Stored(NamedTuple):
    """A batch of contiguous n×n matrices in torch's memory. A single one serves all members."""

    address: int
    members: int


@inline
def _member(stored: Stored, index: int, like: Matrix) -> Matrix:
    size = 8 * like.parts
    start = stored.address + min(index, stored.members - 1) * like.rows * like.columns * size
    return Matrix(
        start, like.rows, like.columns, like.columns * size, size, 0, FULL, FULL, like.parts, 1
    )


@routine
def gather(M: Matrix, stored: Stored, first: int, order: Any) -> None:
    """Load the members from `first` on into the band of M, with rows and columns in this order."""
    for i in range(M.rows):
        for lane in range(M.lanes):
            source = _member(stored, first + lane, M)
            for j in range(max(0, i - M.below), min(M.columns, i + M.above + 1)):
                set_entry(M, i, j, lane, entry(source, order[i], order[j], 0))


@routine
def scatter(stored: Stored, first: int, order: Any, M: Matrix) -> None:
    """The inverse of `gather`. Lanes past the end of the batch are dropped."""
    for i in range(M.rows):
        for lane in range(min(M.lanes, stored.members - first)):
            target = _member(stored, first + lane, M)
            for j in range(max(0, i - M.below), min(M.columns, i + M.above + 1)):
                set_entry(target, order[i], order[j], 0, entry(M, i, j, lane))
