"""Between the operators Ψ = (c, c†) and the Hermitian Y = R = (c† + c, i(c† − c)) = T Ψ.

Throughout, `sign` is +1 for fermions and −1 for bosons.
"""

import torch
from torch import Tensor

from ..base.tensors import as_complex
from ..core.linalg import add_identity


def blocks(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """[[a, b], [c, d]]."""
    a, b, c, d = torch.broadcast_tensors(a, b, c, d)
    return torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)


def quarters(matrix: Tensor) -> tuple[Tensor, ...]:
    return tuple(block for half in matrix.chunk(2, -2) for block in half.chunk(2, -1))


def to_quadratures(matrix: Tensor) -> Tensor:
    """T M T†."""
    a, b, c, d = quarters(as_complex(matrix))
    return blocks(a + b + c + d, 1j * (a - b + c - d), 1j * (c + d - a - b), a - b - c + d)


def from_quadratures(matrix: Tensor) -> Tensor:
    """The inverse of `to_quadratures`."""
    a, b, c, d = quarters(as_complex(matrix))
    plus, minus = 1j * (b + c), 1j * (c - b)
    return blocks(a + d + minus, a - d + plus, a - d - plus, a + d - minus) / 4


def partners(modes: Tensor) -> Tensor:
    """For columns y of the operators y† Ψ, those of their adjoints."""
    return modes.roll(modes.shape[-2] // 2, -2).conj()


def omega(like: Tensor) -> Tensor:
    """The symplectic form, of the size of the columns of `like`."""
    one = torch.eye(like.shape[-2] // 2, dtype=like.dtype, device=like.device)
    return blocks(0 * one, one, -one, 0 * one)


def bogoliubov_matrix(h: Tensor, pairing: Tensor | None, sign: int) -> Tensor:
    """B, with H = ½ Ψ† B Ψ + sign · tr h / 2."""
    h = as_complex(h)
    G = torch.zeros_like(h) if pairing is None else as_complex(pairing)
    return blocks(h, G, G.mH, -sign * h.mT)


def moments(C: Tensor, S: Tensor, sign: int) -> Tensor:
    """<Ψ Ψ†>, which is positive semi-definite exactly if the state is physical."""
    return blocks(add_identity(-sign * C), S.conj(), S.mT, C.mT)


def covariance(C: Tensor, S: Tensor, sign: int) -> Tensor:
    """The real matrix X: −iΘ for fermions, Θ for bosons."""
    products = to_quadratures(moments(C, S, sign))  # <Y Yᵀ> = 1 + iX, or Θ + iΩ
    return products.imag if sign > 0 else products.real


def correlations(X: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """C and S: the inverse of `covariance`."""
    products = add_identity(1j * X) if sign > 0 else X + 1j * omega(X)
    xx, xp, px, pp = quarters(products)
    return (xx + pp + 1j * (xp - px)).mT / 4, (xx - pp - 1j * (xp + px)).mT / 4
