"""The step X′ = U V⁻¹, with a hand-written backward pass."""

from typing import Any

import torch
from torch import Tensor

from .linalg import Divisor, flush_denormals

_CRAMER_SIZE = 2


def mobius(linear: Tensor, constant: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """U V⁻¹ and ln|det V|, where [U; V] = linear X + constant.

    X is (batch, n, n); the other two are (batch or 1, 2n, n).
    """
    if X.shape[-1] == _CRAMER_SIZE:
        return _two_by_two(linear, constant, X)
    shape = (len(X), -1, -1)
    differentiated = torch.is_grad_enabled() and any(x.requires_grad for x in (linear, constant, X))
    return _Mobius.apply(linear.expand(shape), constant.expand(shape), X, differentiated)


def packed(columns: Tensor) -> Tensor:
    """`linear` or `constant`, laid out in memory as `mobius` reads it fastest."""
    if columns.shape[-1] == _CRAMER_SIZE:
        return columns.movedim(0, -1).contiguous().movedim(-1, 0)
    return columns.contiguous()


def _two_by_two(linear: Tensor, constant: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """Cramer's rule with the batch as the last axis: LAPACK's cost per matrix dwarfs the work."""
    linear, constant, X = (part.movedim(0, -1) for part in (linear, constant, X))
    both = torch.addcmul(constant, linear[:, :1], X[0]).addcmul_(linear[:, 1:], X[1])
    (a, b), (c, d), left, right = both[2], both[3], both[:2, 0], both[:2, 1]
    det = a * d - b * c
    stepped = torch.stack([left * d - right * c, right * a - left * b], 1) / det
    return stepped.movedim(-1, 0), det.abs().log()


class _Mobius(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, linear: Tensor, constant: Tensor, X: Tensor, differentiated: bool
    ) -> tuple[Tensor, Tensor]:
        U, V = torch.baddbmm(constant, linear, X).chunk(2, -2)
        divisor = Divisor(V)
        # U V⁻¹ is divided out even so, to keep every bit of a value independent of requires_grad.
        inverse = divisor.inverse() if differentiated else None
        stepped = flush_denormals(divisor.divide(U))
        ctx.save_for_backward(linear, constant, X, stepped, inverse)
        return stepped, divisor.log_abs_det()

    @staticmethod
    def backward(ctx: Any, d_stepped: Tensor, d_log_det: Tensor) -> tuple[Tensor | None, ...]:
        linear, constant, X, stepped, inverse = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative must see how it depends on the inputs
            n = X.shape[-1]
            inverse = Divisor(torch.baddbmm(constant[:, n:], linear[:, n:], X)).inverse()
        d_U = d_stepped @ inverse.mH
        d_V = (stepped.mH @ d_U).neg_().addcmul_(d_log_det[:, None, None], inverse.mH)
        d_both = torch.cat([d_U, d_V], -2)
        d_linear = d_both @ X.mH if ctx.needs_input_grad[0] else None
        return d_linear, d_both, linear.mH @ d_both, None
