"""Planning the moves that take a state through a grid of times."""

import math
import sys
from typing import NamedTuple


class Move(NamedTuple):
    """A step of 2**level units or, if `level` is None, of a `fraction` of a unit (perhaps 0).

    With more `repeats` than one, each of them ends at an output.
    """

    level: int | None
    fraction: float
    restore: bool
    output: bool
    repeats: int = 1


class Schedule(NamedTuple):
    unit: float
    moves: list[Move]


def plan(
    times: list[float], *, spacing: float, reach: float, safe: float, longest: float
) -> Schedule:
    """Write each interval as doubled units and a remainder.

    Args:
        spacing: A length of which most intervals are multiples, or 0.
        reach: The longest unit whose exponential is a short Taylor series.
        safe: The time after which a state is restored to its constraints.
        longest: The longest step to take.
    """
    unit = _unit(times, spacing, min(reach, longest))
    top = max(0, math.floor(math.log2(min(longest, times[-1] or unit) / unit * (1 + 1e-9))))
    moves = []
    origin, units_since, drift = 0.0, 0, 0.0
    for time in times:
        count = max(0, round((time - origin) / unit) - units_since)
        units_since += count
        steps: list[tuple[int | None, float]] = [(top, 0.0)] * (count >> top)
        steps += [(level, 0.0) for level in range(top) if count >> level & 1]
        remainder = time - origin - units_since * unit
        if abs(remainder) > _rounding(time):
            steps.append((None, remainder / unit))
            origin, units_since = time, 0
        for index, (level, fraction) in enumerate(steps or [(None, 0.0)], 1):
            drift += unit * (fraction if level is None else 2**level)
            moves.append(Move(level, fraction, drift >= safe / 2, index >= len(steps)))
            drift *= drift < safe / 2
    return Schedule(unit, moves)


def uniform_spacing(times: list[float]) -> float:
    """The spacing of a grid that is uniform up to rounding; 0 for any other."""
    spacing = (times[-1] - times[0]) / max(len(times) - 1, 1)
    uniform = all(abs(t - times[0] - k * spacing) <= _rounding(t) for k, t in enumerate(times))
    return spacing if uniform else 0.0


def is_even(times: list[float]) -> bool:
    """Whether one step serves all intervals, so that no remainders are needed."""
    return len(times) == 1 or uniform_spacing([0.0, *times] if times[0] else times) > 0


def _unit(times: list[float], spacing: float, limit: float) -> float:
    """The longest unit up to `limit` that doubles into the spacing, or else into the last time."""
    whole = spacing or times[-1] or min(limit, 1.0)
    return whole / 2 ** math.ceil(math.log2(whole / limit)) if whole > limit else whole


def _rounding(time: float) -> float:
    return 4 * sys.float_info.epsilon * time
