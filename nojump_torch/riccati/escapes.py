"""Adding the derivatives that lead out of a structure to those that stay within it."""

import warnings
from collections.abc import Callable, Sequence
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


def watch_amplification(start: Tensor, solution: Solution, leaks: Sequence[Tensor] = ()) -> None:
    """Warn in the backward pass where the rounding of the state's gradient swamps a derivative.

    That is any derivative through the state or, if `leaks` are given, only theirs.
    """
    incoming = amplified = 0.0
    precision = torch.finfo(start.dtype).eps ** 0.6

    def note(gradient: Tensor | None) -> None:
        nonlocal incoming
        if gradient is not None:
            incoming = max(incoming, gradient.abs().max().item())

    def judge(gradient: Tensor) -> None:
        nonlocal incoming, amplified
        size = gradient.abs().max().item()
        amplified = 0.0 if size * precision <= incoming else size
        incoming = 0.0
        if amplified and not leaks:
            _warn("those that pass through the state", "the state")

    def judge_leak(gradient: Tensor) -> None:
        if amplified and not gradient.abs().max() > amplified * precision:
            _warn("a smaller one", "efficiencies of 1 and rates of 0")

    if start.requires_grad:
        start.register_hook(judge)
        for leak in leaks:
            leak.register_hook(judge_leak)
        for output in solution[:3]:
            if output is not None and output.requires_grad:
                output.register_hook(note)


def _warn(swamped: str, detach: str) -> None:
    message = (
        "A derivative that changes the rank of the state has grown so large that its rounding "
        f"may swamp {swamped}. Detach {detach}, or differentiate at earlier times."
    )
    warnings.warn(AccuracyWarning(message), stacklevel=1)
