"""The exponential of a matrix of small norm, by its Taylor series.

torch.matrix_exp errs by 2e-10 on a single matrix of norm 0.01 to 0.05 (pytorch#196592), waits
for the host, and has a backward pass on matrices of twice the size. Plain products do not.
"""

import math

import torch
from torch import Tensor

from ...base.tensors import real_view
from ..linalg import identity


def taylor_order(norm: float, dtype: torch.dtype) -> int:
    """The last power that matters for a matrix of this norm.

    At least 2, so that derivatives are right at the zero matrix.
    """
    order, next_term = 2, norm**3 / 6
    while next_term > torch.finfo(dtype).eps * min(norm, 1.0) / 4:
        order += 1
        next_term *= norm / (order + 1)
    return order


def _powers(matrix: Tensor, last: int) -> list[Tensor]:
    powers = [identity(matrix).expand_as(matrix), matrix]
    while len(powers) <= last:
        powers.append(powers[-1] @ matrix)
    return powers


def exponential(matrix: Tensor, norm: float) -> Tensor:
    """exp of a batch (B, n, n) whose norms are at most `norm`, itself at most about 2.

    Paterson and Stockmeyer's scheme takes about 2√order products.
    """
    order = taylor_order(norm, matrix.dtype)
    width = math.isqrt(order) + 1
    *low, stride = _powers(matrix, width)
    total = None
    for first in reversed(range(0, order + 1, width)):
        total = torch.zeros_like(matrix) if total is None else total @ stride
        for k, power in enumerate(low, first):
            total.add_(power, alpha=1 / math.factorial(k))
    assert total is not None
    return total


class TaylorSeries:
    """exp(x · matrix) for many x in [0, 1], each without a matrix product."""

    def __init__(self, matrix: Tensor, norm: float) -> None:
        powers = _powers(matrix, taylor_order(norm, matrix.dtype))
        self._terms = torch.stack([x * (1 / math.factorial(k)) for k, x in enumerate(powers)])

    def at(self, x: Tensor) -> Tensor:
        """Shape (m · B, n, n), for m values of x and a batch of B matrices."""
        weights = x[:, None] ** torch.arange(len(self._terms), device=x.device)
        total = torch.tensordot(weights, real_view(self._terms), 1).flatten(0, 1)
        return torch.view_as_complex(total) if self._terms.is_complex() else total
