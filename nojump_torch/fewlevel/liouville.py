"""The master equation at one moment, and its real form.

A Hermitian ρ is held as the real matrix Re ρ + Im ρ, which has the same diagonal and the same
inner products. Superoperators act on its flattened form, and are real too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.memory import require_memory
from ..base.tensors import flatten_batch
from ..riccati.linalg import centred, identity
from .operators import USE_QUADRATIC

MAX_SUPEROPERATOR_LEVELS = 64
_WORKING_MATRICES = 24


def to_real(rho: Tensor) -> Tensor:
    return rho.real + rho.imag


def from_real(matrix: Tensor) -> Tensor:
    return torch.complex(matrix + matrix.mT, matrix - matrix.mT) / 2


class Lindbladian(NamedTuple):
    """H (..., D, D) and operators (..., K, D, D), both complex, with the rates (..., K) of the
    jumps that the detectors see and of those that they miss."""

    H: Tensor
    operators: Tensor
    seen: Tensor
    missed: Tensor

    def intensities(self) -> Tensor:
        """Each L_k† L_k, without its rate."""
        return self.operators.mH @ self.operators

    def weighted(self, weights: Tensor) -> Tensor:
        """Σ_k weights_k L_k† L_k."""
        return (weights[..., None, None] * self.intensities()).sum(-3)

    def effective_hamiltonian(self) -> Tensor:
        return self.H - 0.5j * self.weighted(self.seen + self.missed)

    def drift(self) -> Tensor:
        """−i H_e, up to a common energy."""
        return -1j * self._replace(H=centred(self.H)).effective_hamiltonian()

    def no_jump(self, rho: Tensor) -> Tensor:
        """𝓛₀ρ, for complex Hermitian matrices (..., D, D)."""
        half = self.drift() @ rho
        jumped = self.operators @ rho[..., None, :, :] @ self.operators.mH
        return half + half.mH + (self.missed[..., None, None] * jumped).sum(-3)

    def no_jump_matrix(self) -> Tensor:
        """𝓛₀ in the real form, of shape (..., D², D²)."""
        drift = self.drift()
        self._require_room(torch.broadcast_shapes(drift.shape[:-2], self.missed.shape[:-1]))
        one, missed = identity(drift), self.missed[..., None, None] * self.operators
        whole = (
            torch.einsum("...kac,...kbd->...abcd", missed, self.operators.conj())
            + torch.einsum("...ac,bd->...abcd", drift, one)
            + torch.einsum("ac,...bd->...abcd", one, drift.conj())
        )
        return (whole.real + whole.imag.mT).flatten(-2).flatten(-3, -2)

    def click_forms(self) -> Tensor:
        """Rows (..., K, D²) whose products with the real form of ρ are the click rates."""
        return self.seen[..., None] * to_real(self.intensities()).flatten(-2)

    def flatten(self, batch: torch.Size) -> "Lindbladian":
        parts = zip(self, (2, 3, 1, 1), strict=True)
        return Lindbladian(*(flatten_batch(part, batch, axes) for part, axes in parts))

    def unmonitored(self) -> "Lindbladian":
        return self._replace(seen=torch.zeros_like(self.seen), missed=self.seen + self.missed)

    def _require_room(self, batch: torch.Size) -> None:
        levels = self.H.shape[-1]
        remedy = f"Use solve(..., method='dopri8'), which needs none. {USE_QUADRATIC}"
        if levels > MAX_SUPEROPERATOR_LEVELS:
            raise InputError(
                f"The model has {levels} levels, but the exact solver and the long-time limits "
                f"build a superoperator, and take at most {MAX_SUPEROPERATOR_LEVELS}. {remedy}"
            )
        nbytes = _WORKING_MATRICES * self.seen.itemsize * batch.numel() * levels**4
        what = f"The superoperators of {batch.numel()} × {levels} levels"
        require_memory(nbytes, what, remedy, self.H.device)
