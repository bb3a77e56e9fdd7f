"""The one loop over time, for a grid of output times and for the ragged waits between clicks."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.progress import with_progress
from .steppers.base import Stepper, Wait
from .workarounds.checkpoint import checkpointed

# Below this many bytes of states, keeping them all is cheaper than computing them again.
_CHECKPOINT_FROM = 2**25

Stop = Callable[[int, Tensor], tuple[Tensor, ...]]
"""Called with the index of a wait and the state after it. Gives the next state, then outputs."""


class Marched(NamedTuple):
    """The last state, and what each wait gave. Tensors list the rows of one wait after another."""

    state: Tensor
    changes: Tensor
    """The change of ln P over the wait."""
    outputs: list[Tensor]


def march(
    stepper: Stepper,
    state: Tensor,
    waits: Sequence[Wait],
    stop: Stop = lambda index, state: (state,),
    *,
    members: Tensor | None = None,
    project: Callable[[int, Tensor], Tensor] | None = None,
    copies: float = 1.0,
    label: str = "",
    progress: bool | None = False,
) -> Marched:
    """Take the state through the waits, and call `stop` after each.

    With a gradient, blocks of √T steps are computed again in the backward pass, so that only
    O(√T) states are kept.

    Args:
        members: For ragged waits, the batch member of each row of the state.
        project: Replaces the representation's own projection. It gets the wait's index too.
        copies: How many such calls make up the job, and share its memory.
    """
    representation = stepper.representation
    stepper.build()
    project = project or (lambda index, state: representation.project(state))
    stages = [
        _Stage(part, index, number == len(parts))
        for index, parts in enumerate(map(stepper.split, waits))
        for number, part in enumerate(parts, 1)
    ]

    def run(block: list[_Stage], so_far: Tensor | None, state: Tensor) -> tuple[Tensor, ...]:
        """The last state, the change of ln P within the last wait, and the block's results."""
        results = []
        advances = stepper.prepare([stage.part for stage in block], members)
        for (part, index, is_last), advance in zip(block, advances, strict=True):
            state, log_p = advance(state)
            so_far = log_p = log_p if so_far is None else so_far + log_p
            if part.project:
                state = project(index, state)
            if is_last:
                state, *outputs = stop(index, state)
                results.append((log_p, *outputs))
                so_far = None
        return state, log_p, *map(torch.cat, zip(*results, strict=True))

    is_large = state.nbytes * len(stages) * copies > _CHECKPOINT_FROM
    repeat = is_large and stepper.repeatable and representation.needs_gradient()
    size, so_far, results = math.isqrt(len(stages)), None, []
    for first in with_progress(range(0, len(stages), size), label, progress):
        block = stages[first : first + size]
        call = partial(run, block, so_far)
        state, log_p, *new = checkpointed(call, state) if repeat else call(state)
        so_far = None if block[-1].is_last else log_p
        results += [new] if new else []
    changes, *outputs = map(torch.cat, zip(*results, strict=True))
    if representation.needs_gradient():  # waits of length 0 take no step, yet need a gradient
        changes = changes + 0 * sum(
            x.real[(0,) * x.ndim] for x in representation.inputs() if x.numel()
        )
    return Marched(state, changes, outputs)


class _Stage(NamedTuple):
    part: Any
    wait: int
    is_last: bool
