"""Batched linear algebra that avoids torch's traps and never waits for the host."""

import torch
from torch import Tensor

from ..base.tensors import real_view, with_value

# After torch.set_num_threads, a batched LU hangs on the CPU from about 150 rows on
# (pytorch#142815). At this size a loop costs nothing.
_LOOP_FROM = 128
# On shorter chains, correlations hardly decay far enough to be denormal.
_DENORMALS_FROM = {torch.float64: 72, torch.float32: 16}


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def add_identity(matrix: Tensor, multiple: complex = 1.0) -> Tensor:
    return matrix + multiple * identity(matrix) if multiple else matrix


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).sum(-1)


def centred(matrix: Tensor) -> Tensor:
    """A Hamiltonian without a common energy, which no state feels but the step size would."""
    lowest, highest = diagonal(matrix.detach()).real.aminmax(dim=-1)
    return matrix - ((lowest + highest) / 2)[..., None, None] * identity(matrix)


def row_sums(matrix: Tensor) -> Tensor:
    """Σ_j |Re M_ij| + |Im M_ij|: a bound on the moduli that needs no square roots."""
    return real_view(matrix.detach()).abs().flatten(matrix.ndim - 1).sum(-1)


def norm_bound(matrix: Tensor) -> Tensor:
    """An upper bound on the spectral radius of each matrix."""
    return row_sums(matrix).amax(-1)


def flush_denormals(matrix: Tensor) -> Tensor:
    """Zero the entries whose products would be denormal, which is slow on many processors."""
    if matrix.shape[-2] < _DENORMALS_FROM[matrix.dtype.to_real()]:
        return matrix
    floor = torch.finfo(matrix.dtype).tiny ** 0.5
    flushed = torch.hardshrink(real_view(matrix.detach()), floor)
    return with_value(matrix, torch.view_as_complex(flushed) if matrix.is_complex() else flushed)


def factorise_in_place(matrices: Tensor) -> Tensor:
    """Overwrite a contiguous batch by the LU factors of its transposes, and give the pivots."""
    if matrices.shape[-2] >= _LOOP_FROM and matrices.ndim > 2:
        return torch.stack([factorise_in_place(one) for one in matrices])
    columns = matrices.mT
    pivots, info = (columns.new_empty(0, dtype=torch.int32) for _ in range(2))
    return torch.linalg.lu_factor_ex(columns, out=(columns, pivots, info))[1]


class Divisor:
    """Square matrices V, factorised for dividing by them from the right."""

    def __init__(self, V: Tensor) -> None:
        # LAPACK stores by columns, so the transpose costs it no reordering.
        if V.device.type == "cpu" and V.shape[-1] >= _LOOP_FROM and V.ndim > 2:
            parts = [torch.linalg.lu_factor_ex(one.mT) for one in V.flatten(0, -3)]
            self._lu = torch.stack([part.LU.mT for part in parts]).view(V.shape).mT
            self._pivots = torch.stack([part.pivots for part in parts]).view(V.shape[:-1])
        else:
            self._lu, self._pivots, _ = torch.linalg.lu_factor_ex(V.mT)

    def divide(self, U: Tensor) -> Tensor:
        """U V⁻¹."""
        return torch.linalg.lu_solve(self._lu, self._pivots, U.mT).mT

    def inverse(self) -> Tensor:
        return self.divide(identity(self._lu).expand_as(self._lu))

    def log_abs_det(self) -> Tensor:
        return diagonal(self._lu).abs().log().sum(-1)


def hermitian_spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and their vectors, detached; free and exact for diagonal matrices."""
    matrix = matrix.detach()
    if not is_diagonal(matrix):
        return torch.linalg.eigh(matrix)
    values, order = diagonal(matrix).real.sort(stable=True)
    return values, torch.zeros_like(matrix).scatter_(-2, order.unsqueeze(-2), 1.0)


def is_diagonal(matrix: Tensor) -> bool:
    return bool(matrix.count_nonzero() == diagonal(matrix).count_nonzero())
