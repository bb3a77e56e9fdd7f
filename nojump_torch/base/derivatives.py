"""Guards for results that can be differentiated only once."""

import torch
from torch import Tensor


def refuse_second_derivative(tensor: Tensor, why: str) -> Tensor:
    """`tensor`, through which ``create_graph=True`` raises instead of giving a wrong value."""
    if not tensor.requires_grad:
        return tensor

    def guard(gradient: Tensor) -> None:
        if torch.is_grad_enabled():
            raise NotImplementedError(f"Second derivatives are not available {why}")

    guarded = tensor.view_as(tensor)
    guarded.register_hook(guard)
    return guarded
