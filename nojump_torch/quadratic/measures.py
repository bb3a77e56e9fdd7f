"""Functions of a Gaussian state's normal modes. `sign` is +1 for fermions and −1 for bosons."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..base.derivatives import refuse_second_derivative
from ..base.errors import InputError
from ..core.linalg import add_identity, diagonal, identity
from .gibbs import matrix_function
from .nambu import omega

_ONLY_ONCE = "for a state's entropy or exponent. Take finite differences of the gradient."


def purity(theta: Tensor, sign: int) -> Tensor:
    positive = add_identity(theta @ theta) / 2 if sign > 0 else theta
    return (sign * _log_det(positive) / 2).exp()


def entropy(theta: Tensor, sign: int) -> Tensor:
    levels = torch.linalg.eigvalsh(theta if sign > 0 else _symplectic(theta)[1])
    n = sign * (1 - levels.abs()) / 2  # each mode's occupation, twice
    mixed = n > _noise(theta)
    n = n.where(mixed, 0.5)
    terms = -n * n.log() - (sign - n) * (-sign * n).log1p()
    return refuse_second_derivative(terms.where(mixed, 0).sum(-1) / 2, _ONLY_ONCE)


def exponent(C: Tensor, sign: int) -> Tensor:
    def distance(n: Tensor) -> Tensor:
        return torch.minimum(n, 1 - sign * n)

    return _logarithm(C, lambda n: (-sign * n).log1p() - n.log(), distance)


def pairing_exponent(theta: Tensor, sign: int) -> Tensor:
    def distance(x: Tensor) -> Tensor:
        return sign * (1 - x.abs())

    if sign > 0:
        return _logarithm(theta, lambda x: -2 * x.atanh(), distance)
    root, hermitian = _symplectic(theta)
    inner = _logarithm(hermitian, lambda x: -2 * (1 / x).atanh(), distance)
    return torch.linalg.solve_triangular(root, root @ inner, upper=False, left=False)


def log_partition(C: Tensor, sign: int) -> Tensor:
    return -sign * _log_det(add_identity(-sign * C))


def pairing_log_partition(theta: Tensor, sign: int) -> Tensor:
    moments = add_identity(theta) if sign > 0 else theta + 1j * omega(theta)
    return -sign * _log_det(moments / 2) / 2


def _symplectic(theta: Tensor) -> tuple[Tensor, Tensor]:
    """K with Θ = K K†, and K† iΩ K: it is Hermitian, and similar to Θ iΩ."""
    root = torch.linalg.cholesky_ex(theta).L
    return root, 1j * root.mH @ omega(theta) @ root


def _noise(matrix: Tensor) -> Tensor:
    """The rounding error of each matrix's eigenvalues, of shape (..., 1)."""
    size = 1 + diagonal(matrix.detach()).abs().sum(-1, keepdim=True) / max(matrix.shape[-1], 1)
    return 4 * (matrix.shape[-1] + 4) * torch.finfo(matrix.dtype).eps * size


def _log_det(positive: Tensor) -> Tensor:
    """ln det of positive semi-definite matrices: −∞ where an eigenvalue is lost in rounding."""
    singular = (torch.linalg.eigvalsh(positive.detach()) <= _noise(positive)).any(-1)
    root = torch.linalg.cholesky_ex(positive + singular[..., None, None] * identity(positive)).L
    return (2 * diagonal(root).real.log().sum(-1)).masked_fill(singular, -math.inf)


def _logarithm(
    matrix: Tensor, function: Callable[[Tensor], Tensor], distance: Callable[[Tensor], Tensor]
) -> Tensor:
    """A function of a Hermitian matrix that diverges where `distance` vanishes."""
    room = distance(torch.linalg.eigvalsh(matrix.detach()))
    if (pure := (room <= _noise(matrix)).any(-1)).any():
        whose = f"state {pure.nonzero()[0].tolist()}" if pure.ndim else "this state"
        raise InputError(
            f"The exponent of {whose} is infinite: one of its modes is empty or full, to within "
            "rounding. Use C and S, which are always finite, or a state mixed in every mode."
        )
    return refuse_second_derivative(
        matrix_function(matrix, function, 1e-5 * room[..., None]), _ONLY_ONCE
    )
