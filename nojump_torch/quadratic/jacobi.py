"""Jacobi's eigenvalue method, for Hermitian matrices whose rows differ widely in size.

Unlike `eigh`, it finds the small eigenvalues of such a graded matrix to relative accuracy
(Demmel and Veselić, 1992).
"""

import torch
from torch import Tensor

from ..core.linalg import diagonal, identity

_MAX_SWEEPS = 30


def jacobi_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and their vectors, for a batch (B, n, n)."""
    A, size = matrix.clone(), matrix.shape[-1]
    V, eps = identity(A).expand_as(A).clone(), torch.finfo(A.dtype).eps
    rounds = _round_robin(size, A.device)
    for _ in range(_MAX_SWEEPS):
        roots = diagonal(A).abs().sqrt()
        if (A.triu(1).abs() <= eps * roots[..., :, None] * roots[..., None, :]).all():
            break
        for p, q in rounds:
            _rotate(A, V, p, q)
    values, order = diagonal(A).real.sort(stable=True)
    return values, V.take_along_dim(order[..., None, :], -1)


def _rotate(A: Tensor, V: Tensor, p: Tensor, q: Tensor) -> None:
    """Clear the entries (p, q) of A, in place. No index comes twice."""
    coupling, half_gap = A[:, p, q], (A[:, q, q] - A[:, p, p]).real / 2
    scale = half_gap + torch.hypot(half_gap, coupling.abs()).copysign(half_gap)
    tangent = (coupling / scale.where(scale != 0, 1))[:, None]
    cosine = (1 + tangent.abs() ** 2).rsqrt()
    sine = tangent * cosine
    for M, s in ((A, sine), (V, sine), (A.mT, sine.conj())):
        left, right = M[..., p], M[..., q]
        M[..., p], M[..., q] = cosine * left - s.conj() * right, s * left + cosine * right
    A[:, p, q] = A[:, q, p] = A.new_zeros(())


def _round_robin(size: int, device: torch.device) -> list[tuple[Tensor, Tensor]]:
    """All pairs p < q, in rounds within which no index comes twice."""
    p, q = torch.triu_indices(size, size, 1, device=device)
    return [(p[chosen], q[chosen]) for k in range(size) for chosen in [(p + q) % size == k]]
