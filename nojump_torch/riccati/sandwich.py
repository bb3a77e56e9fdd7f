"""B† S⁻¹ B and ln|det S| from one LU factorisation, without a solve.

Eliminating S from the wide matrix [S | B] leaves a factor of the result in the place of B. On the
CPU, torch spreads a batch of factorisations over its threads, but not a batch of solves.
"""

from typing import Any

import torch
from torch import Tensor

from ..base.tensors import real_view
from .linalg import diagonal, factorise_in_place, flush_denormals, identity

# Keeps the pivots out of B. A power of 2 changes no digit.
_SHRINK = 2.0**-12


class Sandwich:
    """Maps W, H and B to X = B† S⁻¹ B and ln|det S|, for batches S = W + H shaped like `like`.

    The order of the pivots must be known, or ln|det S| is NaN. It is known where S has a condition
    number below 3.7 and lies around a multiple of 1 or, if `skew`, of ⊕ [[0, 1], [−1, 0]].

    Attributes:
        skew: Whether S is real and antisymmetric, rather than Hermitian.
    """

    def __init__(self, like: Tensor, skew: bool) -> None:
        batch, n, _ = like.shape
        self.skew, self._one = skew, identity(like)[None]
        # Allocated once: small outputs between large temporaries would fragment the heap.
        self._wide = like.new_empty(batch, n, 2 * n)
        self._pivot_sum = n * (n + 1) // 2 + (n // 2 if skew else 0)

    def whole(self, W: Tensor, H: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        return self._with_graph(W, H, B, whole=True)

    def entries(self, W: Tensor, H: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        """Of X, only X[j, j], or X[j, j + n/2] if `skew`."""
        return self._with_graph(W, H, B, whole=False)

    def inverse(self, W: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        return self.whole(W, H, self._one)

    def _with_graph(self, W: Tensor, H: Tensor, B: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        # Broadcasting also shows the inputs to a Capture, which cannot see those of `apply`.
        return _Differentiable.apply(self, whole, *torch.broadcast_tensors(W, H, B))

    def evaluate(self, W: Tensor, H: Tensor, B: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
        """Without a graph."""
        S, T = self._wide.chunk(2, -1)
        torch.add(W, H, out=S)
        torch.mul(B, _SHRINK, out=T)
        in_order = factorise_in_place(self._wide).sum(-1) == self._pivot_sum
        pivots = diagonal(S).real.contiguous()
        X = (_whole if whole else _entries)(T, pivots / _SHRINK**2, self.skew)
        return X, pivots.abs_().log_().sum(-1).where(in_order, torch.nan)


def _whole(T: Tensor, weights: Tensor, skew: bool) -> Tensor:
    T = flush_denormals(T)
    if not skew:
        return flush_denormals((T * weights[..., None]).mH @ T)
    half = (T[:, ::2] * weights[:, ::2, None]).mT @ T[:, 1::2]
    return flush_denormals(half - half.mT)


def _entries(T: Tensor, weights: Tensor, skew: bool) -> Tensor:
    """Overwrites T."""
    if skew:
        (a, b), (c, d) = T[:, ::2].chunk(2, -1), T[:, 1::2].chunk(2, -1)
        return a.mul_(d).addcmul_(c, b, value=-1).mul_(weights[:, ::2, None]).sum(1)
    sums = weights[:, None] @ real_view(T).square_().flatten(2)
    return sums.view(*weights.shape, -1).sum(-1)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, sandwich: Sandwich, whole: bool, W: Tensor, H: Tensor, B: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.sandwich, ctx.whole = sandwich, whole
        ctx.save_for_backward(W, H, B)
        return sandwich.evaluate(W, H, B, whole)

    @staticmethod
    def backward(ctx: Any, d_X: Tensor, d_log_det: Tensor) -> tuple[Tensor | None, ...]:
        W, H, B = ctx.saved_tensors
        sign = -1 if ctx.sandwich.skew else 1
        inverse = ctx.sandwich.inverse(W, H)[0]
        solved = inverse @ B
        if ctx.whole:
            d_B = solved @ torch.add(d_X.mH, d_X, alpha=sign)
        elif ctx.sandwich.skew:
            d_B = solved.roll(d_X.shape[-1], -1) * torch.cat([d_X, -d_X], -1)[:, None]
        else:
            d_B = solved * (2 * d_X)[:, None]
        d_S = (inverse * (sign * d_log_det)[:, None, None]).baddbmm_(d_B, solved.mH, alpha=-0.5)
        return None, None, d_S, d_S, d_B
