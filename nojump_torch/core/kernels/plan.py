"""Which steps a compiled kernel builds for a grid, and in which order it takes them."""

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..steppers.squaring import in_units
from .compiled.grid import ADVANCE, FRACTION, NO_STEP, PEEK

# Building one more step costs about as much as this many peeks save.
_PEEKS_PER_STEP = 6
_MAX_PEEKS = 7


class Plan(NamedTuple):
    """The fields of that name in the kernels' `Job`."""

    recipes: np.ndarray
    moves: np.ndarray
    fractions: np.ndarray

    @property
    def states(self) -> int:
        """How many states it passes through."""
        return int(((self.moves[:, 1] == ADVANCE) & (self.moves[:, 0] != NO_STEP)).sum())


def plan(lengths: list[float], unit: float, top: int, reach: float) -> Plan:
    """The plan for waits of these lengths, with an output after each.

    Args:
        top: No step is longer than 2**top units.
        reach: How far ahead of a state its outputs may be read, or 0 if not at all.
    """
    recipes: list[tuple[int, int]] = []
    numbers = {1: 0}

    def step(units: int, first: int = 0) -> int:
        """The number of the step of this many units, built from `first` and the rest, or halves."""
        if units not in numbers:
            first = first or units // 2
            recipes.append((step(first), step(units - first)))
            numbers[units] = len(recipes)
        return numbers[units]

    moves: list[tuple[int, int, bool, float]] = []
    for length, run in groupby(lengths):
        count, (whole, fraction) = len(list(run)), in_units(length, unit)
        repeats, rest = divmod(int(whole), 2**top)
        digits = [2**k for k in range(top) if rest >> k & 1] + [2**top] * repeats
        most = min(math.isqrt(count // _PEEKS_PER_STEP), _MAX_PEEKS + 1)
        width = int(min(reach / length, most)) if length else 0
        if len(digits) == 1 and not fraction and width > 1:
            ahead = [step(k * digits[0], digits[0] * (k > 1)) for k in range(1, width + 1)]
            for left in range(count, 0, -width):
                *peeks, last = ahead[:left]
                moves += [(number, PEEK, True, 0.0) for number in peeks] + [
                    (last, ADVANCE, True, 0.0)
                ]
        else:
            taken = [FRACTION] * (fraction > 0) + list(map(step, digits)) or [NO_STEP]
            moves += [
                (x, ADVANCE, k == len(taken), fraction) for k, x in enumerate(taken, 1)
            ] * count

    table = np.array(moves)
    has_output = table[:, 2] > 0
    table[:, 2] = np.where(has_output, has_output.cumsum() - 1, -1)
    return Plan(
        np.array(recipes, np.int64).reshape(-1, 2),
        table[:, :3].astype(np.int64),
        table[:, 3].copy(),
    )
