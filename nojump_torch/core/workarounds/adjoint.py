"""torchdiffeq's adjoint method, for a function that may close over any tensors.

torchdiffeq gives no gradient to a tensor that is not listed for it, counts one twice if it is
listed beside its ancestor, and needs them all real. So we record which tensors the function reads,
and have it read a fresh real copy of each instead.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...base.derivatives import refuse_second_derivative
from ...base.errors import InputError
from ...base.tensors import rounding_tolerance
from .closure import Capture

RightHandSide = Callable[[Tensor, Tensor], Tensor]


class Adjoint:
    """Integrates segments in turn, and remembers the tensors that the function has read."""

    def __init__(self) -> None:
        self._known: dict[int, Tensor] = {}

    def inspect(self, rhs: RightHandSide, s: Tensor, y: Tensor) -> None:
        """Learn which trainable tensors the right-hand side reads at s, and that none is hidden."""
        with torch.no_grad():
            self._recording(rhs, {})(s, y)
        if self._frozen(rhs, self._known)(s, y.detach()).requires_grad:
            raise InputError(
                "A function of time reads a trainable tensor where the adjoint method cannot see "
                "it, such as in a custom autograd.Function or TorchScript. Pass adjoint=False."
            )

    def integrate(self, rhs: RightHandSide, y: Tensor, span: Tensor, **options: Any) -> Tensor:
        """y at the end of the span."""
        from torchdiffeq import odeint_adjoint

        while True:
            start = y.view_as(y)
            # Hooks go on the sources: on the copies they would fire in each inner backward pass.
            sources = {key: tensor.view_as(tensor) for key, tensor in self._known.items()}
            copies = {key: _real_copy(x).to(y.dtype) for key, x in sources.items()}
            recording = self._recording(rhs, copies)
            inputs = list(copies.values())
            end = odeint_adjoint(recording, start, span, adjoint_params=inputs, **options)[-1]
            if len(copies) == len(self._known):  # else a branch in time read something new
                break
        if end.requires_grad:
            _normalise_gradient(end, [start, *sources.values()])
            _require_unchanged(self._frozen(rhs, self._known), span.mean(), end)
        return refuse_second_derivative(end, "through the adjoint method. Pass adjoint=False.")

    def _frozen(self, rhs: RightHandSide, tensors: dict[int, Tensor]) -> RightHandSide:
        return self._recording(rhs, {key: _real_copy(x.detach()) for key, x in tensors.items()})

    def _recording(self, rhs: RightHandSide, copies: dict[int, Tensor]) -> RightHandSide:
        def recording(s: Tensor, y: Tensor) -> Tensor:
            s = s.detach()
            restored = {key: _like(copy, self._known[key]) for key, copy in copies.items()}
            with Capture(self._known, restored, y):
                return rhs(s, y)

        return recording


def _real_copy(tensor: Tensor) -> Tensor:
    # Not view_as_real: its backward pass fails on torchdiffeq's slices at odd offsets.
    return torch.stack([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor.clone()


def _like(copy: Tensor, original: Tensor) -> Tensor:
    return (torch.view_as_complex(copy) if original.is_complex() else copy).to(original.dtype)


def _require_unchanged(frozen: RightHandSide, s: Tensor, output: Tensor) -> None:
    """The backward pass calls the right-hand side again, when a loop variable may have moved on."""
    y = output.detach()
    before = frozen(s, y).detach().nan_to_num()

    def check(gradient: Tensor) -> None:
        with torch.enable_grad():
            now = frozen(s, y)
        gap = (now.detach().nan_to_num() - before).abs().max()
        if now.requires_grad or gap > rounding_tolerance(y) * before.abs().max():
            raise InputError(
                "A function of time has changed between solve and backward, and the adjoint method "
                "calls it in both. Bind a loop variable k with functools.partial or "
                "`lambda t, k=k: ...`, or pass adjoint=False."
            )

    output.register_hook(check)


def _normalise_gradient(output: Tensor, inputs: list[Tensor]) -> None:
    """Run the backward pass at unit size, so that atol means the same for any scale of loss."""
    size: list[Tensor] = []

    def shrink(gradient: Tensor) -> Tensor:
        size[:] = [gradient.abs().max().clamp_min(torch.finfo(gradient.dtype).tiny)]
        return gradient / size[0]

    output.register_hook(shrink)
    for tensor in inputs:
        if tensor.requires_grad:
            tensor.register_hook(lambda gradient: gradient * size[0])
