"""Adding the derivatives that lead out of a structure to those that stay within it."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..base.derivatives import refuse_second_derivative
from ..base.errors import AccuracyWarning
from .equation import Equation
from .flow import Solution


def detached(equation: Callable[[float], Equation]) -> Callable[[float], Equation]:
    return lambda t: Equation(*(part.detach() for part in equation(t)))


def add_derivative(value: Tensor, other: Any) -> Tensor:
    return refuse_second_derivative(
        value + (other - other.detach()),
        "for a pure or low-rank state at long times, in a parameter that can raise its rank. "
        "Take finite differences of the gradient, or detach the efficiencies and the state.",
    )


def with_derivatives_of(solution: Solution, other: Solution) -> Solution:
    """The values of `solution`, with the derivatives of both."""
    return Solution(
        add_derivative(solution.log_p, other.log_p),
        add_derivative(solution.observed, other.observed),
        None if solution.states is None else add_derivative(solution.states, other.states),
        torch.maximum(solution.doubt, other.doubt),
    )


def watch_amplification(start: Tensor, solution: Solution) -> None:
    """Warn in the backward pass if the gradient in the state has outgrown its own precision."""
    incoming = [0.0]

    def note(gradient: Tensor | None) -> None:
        if gradient is not None:
            incoming[0] = max(incoming[0], gradient.abs().max().item())

    def judge(gradient: Tensor) -> None:
        amplification = gradient.abs().max().item() / (incoming[0] or math.inf)
        incoming[0] = 0.0
        if not amplification * torch.finfo(gradient.dtype).eps ** 0.6 < 1:
            message = (
                f"Changing the rank of the initial state changes the result {amplification:.0e} "
                "times as much, and the rounding of that derivative may swamp smaller ones in the "
                "state, the efficiencies and rates of 0. Detach those, or use earlier times."
            )
            warnings.warn(AccuracyWarning(message), stacklevel=1)

    if start.requires_grad:
        start.register_hook(judge)
        for output in solution[:3]:
            if output is not None and output.requires_grad:
                output.register_hook(note)
