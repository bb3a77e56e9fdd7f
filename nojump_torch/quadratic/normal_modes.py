"""The normal modes of a Gaussian state. `sign` is +1 for fermions and −1 for bosons.

They come from C and S directly: in Θ, the vacuum's 1 would swamp a cold mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.linalg import add_identity, diagonal, hermitian_spectrum, identity
from .jacobi import jacobi_eigh
from .nambu import blocks, partners

# `eigh` serves while the diagonal, or a hot mode and the vacuum, differ by less than this factor.
_GRADED = 1e5
# Fermion modes above this occupation may be degenerate with their partners. No round number, so
# that it does not cut through a degenerate level.
_NEAR_HALF = 0.4142


class NormalModes(NamedTuple):
    """Modes b_k = y_k† c, or y_k† Ψ with pairing, in which the state is a product.

    Attributes:
        moments: C, or N_ij = <Ψ†_j Ψ_i>. It alone carries gradients.
        occupations: n_k = y_k† N y_k, of shape (..., L). With pairing, a fermion's is at most ½.
        noise: How far rounding, in the stored C and S and here, can have moved each.
        vectors: The columns y_k. With pairing, those of the b†_k follow.
    """

    moments: Tensor
    occupations: Tensor
    noise: Tensor
    vectors: Tensor
    sign: int

    @property
    def paired(self) -> bool:
        return self.vectors.shape[-1] > self.occupations.shape[-1]

    @property
    def room(self) -> Tensor:
        """How far each mode is from empty or full."""
        return torch.minimum(self.occupations, 1 - self.sign * self.occupations)


def normal_modes(C: Tensor, S: Tensor | None, sign: int, *, cold: bool = False) -> NormalModes:
    """With `cold`, even modes far too cold to add to the entropy keep their relative accuracy."""
    N = C if S is None else blocks(C, S.mH, S, add_identity(-sign * C.mT))
    fixed, size = N.detach(), C.shape[-1]
    if not fixed.numel():
        nothing = fixed.real.new_zeros(*fixed.shape[:-2], size)
        return NormalModes(N, nothing, nothing, fixed, sign)
    rounding = 4 * (size**0.5 + 1) * torch.finfo(N.dtype).eps
    if S is None:
        n, vectors, scale = _spectrum(fixed, cold)
    else:
        # Restricted to the b_k, the problem is one without pairing.
        Y, rest = _fermion_modes(fixed) if sign > 0 else _boson_modes(fixed, rounding)
        n, mixing, scale = _spectrum(Y.mH @ fixed @ Y, cold)
        vectors = Y @ mixing
        scale = scale + rounding * ~_is_diagonal(fixed)[..., None]  # Y errs in second order
    noise = rounding * (scale + (vectors.abs() ** 2 * diagonal(fixed).abs()[..., None]).sum(-2))
    # A negative occupation shows that the state came with larger errors than that.
    noise = torch.maximum(noise, -n.amin(-1, keepdim=True))
    if S is not None:
        adjoints = partners(vectors)
        if sign > 0:
            adjoints = rest.where(n[..., None, :] > _NEAR_HALF, adjoints)
        else:
            noise = noise + rest[..., None] * n.abs()
        vectors = torch.cat([vectors, adjoints], -1)
    return NormalModes(N, n.clamp(0, 1 if sign > 0 else None), noise, vectors, sign)


def _fermion_modes(N: Tensor) -> tuple[Tensor, Tensor]:
    """The vectors with the eigenvalues n ≤ ½, and those with 1 − n."""
    lower, upper = hermitian_spectrum(N)[1].chunk(2, -1)
    return lower, upper.flip(-1)


def _boson_modes(N: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """Williamson's modes, and the states that are squeezed beyond what their digits can hold."""
    size = N.shape[-1] // 2
    signature = torch.cat([N.new_ones(size), -N.new_ones(size)])
    order = diagonal(N).real.argsort(dim=-1, descending=True, stable=True)  # keeps K†σK graded
    symmetric = N + torch.diag(signature) / 2
    symmetric = symmetric.take_along_dim(order[..., None], -2)
    symmetric = symmetric.take_along_dim(order[..., None, :], -1)
    K, failed = torch.linalg.cholesky_ex(symmetric)
    lost, shift = failed > 0, rounding
    while failed.any() and shift < 1:
        symmetric = symmetric + torch.diag_embed(diagonal(symmetric) * shift * lost[..., None])
        (K, failed), shift = torch.linalg.cholesky_ex(symmetric), 16 * shift
    levels, vectors, _ = _spectrum(K.mH @ (signature[order][..., None] * K), cold=False)
    scaled = vectors[..., size:] * levels[..., None, size:].clamp_min(0.5).sqrt()  # n + ½
    Y = torch.linalg.solve_triangular(K.mH, scaled, upper=True)
    return Y.take_along_dim(order.argsort(-1)[..., None], -2), lost


def _spectrum(matrix: Tensor, cold: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues, vectors, and the size (..., 1) to which the method's errors are relative."""
    values, vectors = hermitian_spectrum(matrix)
    sizes, exact = diagonal(matrix).abs(), _is_diagonal(matrix)
    smallest, largest = sizes.aminmax(dim=-1)
    needed = largest > _GRADED
    if cold:  # no method helps if the scaled matrix is singular
        roots = sizes.sqrt().clamp_min(torch.finfo(sizes.dtype).tiny ** 0.5)
        scaled = matrix / roots[..., None] / roots[..., None, :]
        margin = torch.finfo(sizes.dtype).eps * identity(matrix)
        needed = needed | (torch.linalg.cholesky_ex(scaled - margin).info == 0)
    graded = needed & (largest > _GRADED * smallest) & ~exact
    if graded.any():
        values[graded], vectors[graded] = jacobi_eigh(matrix[graded])
    return values, vectors, (values.abs().amax(-1) * ~(graded | exact))[..., None]


def _is_diagonal(matrix: Tensor) -> Tensor:
    return matrix.count_nonzero((-2, -1)) == diagonal(matrix).count_nonzero(-1)
