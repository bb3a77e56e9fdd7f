"""A small linear equation on a grid of times, one batch member at a time, and its backward pass.

`steps` has the shape (batch or 1, steps, n, n). A move is a row of the number of a step or −1, and
of the output after it or −1. The outputs lead with the time.
"""

import math
from typing import Any

from .jit import kernel, routine


@routine
def _advance(E: Any, x: Any, trace: Any, out: Any) -> float:
    """out = E x, normalised. It gives the weight that was divided out."""
    weight = 0.0
    for i in range(len(x)):
        total = 0.0
        for j in range(len(x)):
            total += E[i, j] * x[j]
        out[i] = total
        weight += trace[i] * total
    for i in range(len(x)):
        out[i] /= weight
    return weight


@kernel
def forward(
    steps: Any,
    start: Any,
    trace: Any,
    moves: Any,
    log_p: Any,
    states: Any,
    first: int,
    last: int,
    path: Any,
) -> None:
    """`path` has room for two states."""
    for member in range(first, last):
        x, other, total = path[0], path[1], 0.0
        for i in range(len(x)):
            x[i] = start[member, i]
        for m in range(len(moves)):
            if moves[m, 0] >= 0:
                weight = _advance(steps[member % len(steps), moves[m, 0]], x, trace, other)
                # A state that decays fast underflows in a long step. NaN has the step shortened.
                total += math.log(weight) if weight > 1e-77 else math.nan
                x, other = other, x
            if moves[m, 1] >= 0:
                log_p[moves[m, 1], member] = total
                for i in range(len(x)):
                    states[moves[m, 1], member, i] = x[i]


@kernel
def backward(
    steps: Any,
    start: Any,
    trace: Any,
    moves: Any,
    log_p_bar: Any,
    states_bar: Any,
    steps_bar: Any,
    start_bar: Any,
    first: int,
    last: int,
    path: Any,
) -> None:
    """The gradients must start as 0. `path` has room for a state for each move, and two more."""
    n, moved_bar = len(trace), path[-1]
    for member in range(first, last):
        own, bar, later, count = steps[member % len(steps)], start_bar[member], 0.0, 0
        for i in range(n):
            path[0, i] = start[member, i]
        for m in range(len(moves)):
            if moves[m, 0] >= 0:
                _advance(own[moves[m, 0]], path[count], trace, path[count + 1])
                count += 1
        for m in range(len(moves) - 1, -1, -1):
            number, output = moves[m, 0], moves[m, 1]
            if output >= 0:
                later += log_p_bar[output, member]
                for i in range(n):
                    bar[i] += states_bar[output, member, i]
            if number < 0:
                continue
            count -= 1
            weight, excess = _advance(own[number], path[count], trace, moved_bar), later
            for i in range(n):
                excess -= bar[i] * moved_bar[i]
            for i in range(n):
                moved_bar[i], bar[i] = (bar[i] + excess * trace[i]) / weight, 0.0
            for i in range(n):
                for j in range(n):
                    steps_bar[member, number, i, j] += moved_bar[i] * path[count, j]
                    bar[j] += own[number, i, j] * moved_bar[i]
