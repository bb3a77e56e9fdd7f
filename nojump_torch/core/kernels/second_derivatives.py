"""A kernel's backward pass cannot be differentiated, so second derivatives take its twin's."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def twin_gradients(
    twin: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], bars: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """Differentiable gradients of the inputs of twin(*inputs), from those of its outputs."""
    # Views, because one input may be an ancestor of another and would count twice.
    inputs = [x.view_as(x).requires_grad_() for x in inputs]
    pairs = zip(twin(*inputs), bars, strict=True)
    outputs, used = zip(
        *((x, bar) for x, bar in pairs if x.requires_grad and bar.numel()), strict=True
    )
    return torch.autograd.grad(outputs, inputs, used, create_graph=True, allow_unused=True)
