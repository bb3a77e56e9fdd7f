"""Derivatives that change the rank of a pure or low-rank state.

A factor cannot follow them. In a dense matrix they can grow exponentially, until their rounding
error swamps all other derivatives. So they get runs of their own, and are added afterwards.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.derivatives import refuse_second_derivative
from ...base.errors import AccuracyWarning


def add_derivative(value: Tensor, other: Tensor) -> Tensor:
    """`value`, with the derivatives of `other` added to its own."""
    return refuse_second_derivative(
        value + (other - other.detach()),
        "for a pure or low-rank state at long times, in a parameter that can raise its rank. "
        "Take finite differences of the gradient, or detach the efficiencies and the state.",
    )


def warn_if_amplified(
    start: Tensor, outputs: Sequence[Tensor], sources: Sequence[Tensor] = ()
) -> None:
    """Have the backward pass warn if the gradient grows so much that rounding swamps a part of it.

    The growth is measured from the `outputs` back to `start`. The parts are the gradients of the
    `sources` or, if there are none, all that pass through `start`.
    """
    incoming = amplified = 0.0
    precision = torch.finfo(start.dtype).eps ** 0.6

    def at_output(gradient: Tensor | None) -> None:
        nonlocal incoming
        if gradient is not None:
            incoming = max(incoming, gradient.abs().max().item())

    def at_start(gradient: Tensor) -> None:
        nonlocal incoming, amplified
        size = gradient.abs().max().item()
        amplified = 0.0 if size * precision <= incoming else size
        incoming = 0.0
        if amplified and not sources:
            _warn("those that pass through the state", "the state")

    def at_source(gradient: Tensor) -> None:
        if amplified and not gradient.abs().max() > amplified * precision:
            _warn("a smaller one", "efficiencies of 1 and rates of 0")

    if start.requires_grad:
        start.register_hook(at_start)
        for source in sources:
            source.register_hook(at_source)
        for output in outputs:
            if output.requires_grad:
                output.register_hook(at_output)


def _warn(swamped: str, detach: str) -> None:
    message = (
        "A derivative that changes the rank of the state has grown so large that its rounding "
        f"may swamp {swamped}. Detach {detach}, or differentiate at earlier times."
    )
    warnings.warn(AccuracyWarning(message), stacklevel=1)
