"""The compiled twin of the driver on a grid, for a small linear equation."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..riccati import Step, build, compose
from ..steppers.base import Wait
from ..steppers.squaring import SquaringStepper
from ..workarounds.expm import TaylorSeries, exponential
from ..workarounds.pages import empty
from .compiled import linear_grid as kernels
from .plan import FRACTION, plan
from .second_derivatives import twin_gradients
from .threads import run_blocks

# For more rows, the matrix products of the twin are as fast.
_MAX_ROWS = 64
_MAX_BYTES = 2**28


def solve_linear(
    stepper: SquaringStepper, waits: list[Wait], progress: bool | None
) -> list[Tensor] | None:
    """ln P and the states, each led by the time. None if it cannot serve."""
    vector: Any = stepper.representation
    members, n, _ = vector.start.shape
    if n > _MAX_ROWS or vector.start.dtype != torch.float64:
        return None
    recipes, moves, fractions = plan([wait.length for wait in waits], stepper.unit, stepper.top, 0)
    is_fraction = moves[:, 0] == FRACTION
    distinct, which = np.unique(fractions[is_fraction], return_inverse=True)
    equation, norm = vector.equation(0.0), stepper.bounds.norm * stepper.unit
    copies = members if vector.needs_gradient() else len(equation.A)
    if 8 * n * n * copies * (len(recipes) + len(distinct) + 1) > _MAX_BYTES:
        return None

    generator = equation.A * stepper.unit
    steps: list[Step] = [build(equation, exponential(generator, norm), stepper.unit)]
    for first, second in recipes.tolist():
        steps.append(compose(steps[first], steps[second]))
    matrices = torch.stack([step.E for step in steps], 1)
    if len(distinct):
        series = TaylorSeries(generator, norm).at(generator.new_tensor(distinct))
        matrices = torch.cat(
            [matrices, series.unflatten(0, (len(distinct), -1)).transpose(0, 1)], 1
        )
    moves[is_fraction, 0] = len(steps) + which
    moves = moves[:, ::2].copy()
    log_p, states = _March.apply(matrices, vector.start[..., 0], vector.trace, moves, progress)
    if len(steps) > 1:  # the scales that `compose` has taken out of the matrices
        scales = torch.stack(
            [step.log_p.expand(len(generator)) for step in steps] + [0 * steps[1].log_p]
        )
        taken = np.where((moves[:, 0] >= 0) & (moves[:, 0] < len(steps)), moves[:, 0], len(steps))
        log_p = log_p + scales[taken.tolist()].cumsum(0)[(moves[:, 1] >= 0).tolist()]
    return [log_p, states]


def _twin(steps: Tensor, x: Tensor, trace: Tensor, moves: np.ndarray) -> tuple[Tensor, ...]:
    log_p, outputs = 0 * x[:, 0] * steps[:, 0, 0, 0], []
    for number, output in moves.tolist():
        if number >= 0:
            x = (steps[:, number] @ x[..., None])[..., 0]
            x, log_p = x / (x @ trace)[:, None], log_p + (x @ trace).log()
        outputs += [(log_p, x)] * (output >= 0)
    return tuple(map(torch.stack, zip(*outputs, strict=True)))


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


class _March(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, steps: Tensor, start: Tensor, trace: Tensor, moves: np.ndarray, progress: Any
    ) -> tuple[Tensor, Tensor]:
        (members, n), count = start.shape, moves[-1, 1] + 1
        outputs = empty((count, members)), empty((count, members, n))
        arguments = (*_arrays(steps, start, trace), moves, *_arrays(*outputs))

        def call(first: int, last: int, _: int) -> None:
            kernels.forward(*arguments, first, last, np.empty((2, n)))

        run_blocks(call, members, 1, 8 * len(moves) * (n + 4) ** 2, 0, progress)
        ctx.moves = moves
        ctx.save_for_backward(steps, start, trace)
        return outputs

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> tuple[Tensor | None, ...]:
        (steps, start, trace), moves = ctx.saved_tensors, ctx.moves
        if torch.is_grad_enabled():
            twin = partial(_twin, trace=trace, moves=moves)
            return *twin_gradients(twin, (steps, start), bars), None, None, None
        members, n = start.shape
        gradients = steps.new_zeros(members, *steps.shape[1:]), start.new_zeros(members, n)
        arguments = (*_arrays(steps, start, trace), moves, *_arrays(*bars, *gradients))

        def call(first: int, last: int, _: int) -> None:
            kernels.backward(*arguments, first, last, np.empty((len(moves) + 2, n)))

        run_blocks(call, members, 1, 32 * len(moves) * (n + 4) ** 2, 0)
        return gradients[0].sum_to_size(steps.shape), gradients[1], None, None, None
