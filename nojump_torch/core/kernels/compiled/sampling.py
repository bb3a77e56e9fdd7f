"""Drawing the next clicks of a block of records, as `clicks/sampling.py` does."""

import math
import sys
from typing import Any, NamedTuple

from .filtering import Dynamics, Space, click, space_at, state_in, wait
from .jit import kernel, routine
from .matrices import Matrix, copy, entry, get, nothing, set_entry, slot, workspace
from .scoring import load_state
from .vectors import LANES, constant, real_in_lane, splat, swap_denormal_mode

_EPS = sys.float_info.epsilon
_MAX_ITERATIONS = 400
# The rows of `search`: each lane's trial wait, its bracket, and so on.
_T, _LOW, _HIGH, _LEFT, _TARGET, _EXCESS, _RATE, _STALLED, _GOING, _LOG_P, _FOUND = range(11)
SEARCH_ROWS = 11


class Rates(NamedTuple):
    """The click rates as an affine function of the state, for each batch member or for all.

    Attributes:
        terms: Rows of a channel, and of the row and column of an entry of the state.
        weights: Shape (batch, terms). Each term adds Re(weight · entry) to its channel's rate.
        offsets: Shape (batch, K).
    """

    terms: Any
    weights: Any
    offsets: Any


class Draws(NamedTuple):
    """Blocks of records that are under way. Arrays lead with the block, and then the lane.

    Attributes:
        members: The batch member of each block.
        states, now: Updated to the last click. A record that has ended has a `now` of NaN.
        uniforms: Shape (blocks, LANES, clicks, 2), for the wait and for the channel.
        times, channels: The output, of shape (blocks, LANES, clicks). `channels` must hold −1.
    """

    members: Any
    states: Any
    now: Any
    ends: Any
    uniforms: Any
    times: Any
    channels: Any


@routine
def _cumulative_rates(rates: Rates, member: int, state: Matrix, out: Any) -> None:
    """Row k + 1 of `out` gets the sum of the click rates of the channels up to k."""
    weights, offsets = (
        rates.weights[member % len(rates.weights)],
        rates.offsets[member % len(rates.offsets)],
    )
    term = 0
    for k in range(len(offsets)):
        total = constant(offsets[k])
        while term < len(weights) and rates.terms[term, 0] == k:
            weight = splat(weights[term].real, weights[term].imag)
            total = total + weight * get(state, rates.terms[term, 1], rates.terms[term, 2])
            term += 1
        for lane in range(LANES):
            out[k + 1, lane] = out[k, lane] + max(real_in_lane(total, lane), 0.0)


@routine
def _propose(search: Any, lane: int, damping_time: float, lookahead: float) -> None:
    """Newton's step, or bisection if that leaves the bracket or has stalled."""
    low, high = search[_LOW, lane], search[_HIGH, lane]
    t = search[_T, lane] + search[_EXCESS, lane] / search[_RATE, lane]
    if search[_STALLED, lane] or not low <= t <= high:
        t = (low + high) / 2
    if high == math.inf:
        t = min(t, search[_LEFT, lane], max(lookahead * low, damping_time))
    search[_T, lane] = t


@routine
def _judge(search: Any, lane: int) -> bool:
    """Narrow the bracket after a trial, and say whether the trial is the click."""
    excess, before = search[_LOG_P, lane] - search[_TARGET, lane], search[_EXCESS, lane]
    search[_LOW if excess > 0 else _HIGH, lane] = search[_T, lane]
    search[_STALLED, lane] = not search[_STALLED, lane] and not abs(excess) < abs(before) / 2
    search[_EXCESS, lane], low = excess, search[_LOW, lane]
    close = abs(excess) <= 256 * _EPS * max(1.0, -search[_TARGET, lane])
    found = close or search[_HIGH, lane] - low <= 4 * _EPS * low
    search[_GOING, lane] = not found and low < search[_LEFT, lane]
    return found


@routine
def _next_click(
    dynamics: Dynamics,
    rates: Rates,
    member: int,
    limits: tuple[float, float],
    space: Space,
    search: Any,
    cumulative: Any,
) -> bool:
    """Move each lane to where ln P has fallen to its target. False if that cannot be found."""
    state, start = state_in(space.free, dynamics), state_in(slot(space.free, 1), dynamics)
    trial = state_in(slot(space.free, 2), dynamics)
    copy(start, state)
    _cumulative_rates(rates, member, state, cumulative)
    for _ in range(_MAX_ITERATIONS):
        going = False
        for lane in range(LANES):
            search[_RATE, lane], search[_LOG_P, lane] = cumulative[-1, lane], 0.0
            if search[_GOING, lane]:
                _propose(search, lane, *limits)
                going = True
            else:
                search[_T, lane] = 0.0
        if not going:
            return True
        copy(trial, start)
        wait(dynamics, member, trial, search[_T], search[_LOG_P], space, nothing(trial))
        _cumulative_rates(rates, member, trial, cumulative)
        for lane in range(LANES):
            if search[_GOING, lane] and not math.isfinite(search[_LOG_P, lane]):
                return False
            if search[_GOING, lane] and _judge(search, lane):
                search[_FOUND, lane] = search[_T, lane]
                for i in range(state.rows):
                    for j in range(state.columns):
                        set_entry(state, i, j, lane, entry(trial, i, j, lane))
    return False


@kernel
def draw(
    dynamics: Dynamics,
    rates: Rates,
    draws: Draws,
    limits: tuple[float, float],
    index: int,
    memory: int,
    numbers: Any,
    search: Any,
    cumulative: Any,
    channels: Any,
) -> bool:
    """Draw clicks for one block, until its uniforms are used up. False if a step was not stable.

    `limits` are the damping time, and the factor by which a search looks ahead.
    """
    mode, space = (
        swap_denormal_mode(-1),
        space_at(workspace(memory, dynamics.n, dynamics.parts, LANES), numbers),
    )
    state, member, now = state_in(space.free, dynamics), draws.members[index], draws.now[index]
    for lane in range(LANES):
        load_state(state, lane, draws.states[index, lane])
    is_stable, number, clicked = True, 0, True
    while is_stable and clicked and number < draws.uniforms.shape[2]:
        for lane in range(LANES):
            target = math.log1p(-draws.uniforms[index, lane, number, 0])
            search[_T, lane] = search[_LOW, lane] = search[_STALLED, lane] = 0.0
            search[_HIGH, lane], search[_FOUND, lane] = math.inf, math.nan
            search[_TARGET, lane], search[_EXCESS, lane] = target, -target
            search[_LEFT, lane] = draws.ends[index, lane] - now[lane]
            search[_GOING, lane] = not math.isnan(now[lane])
        is_stable, clicked = (
            _next_click(dynamics, rates, member, limits, space, search, cumulative),
            False,
        )
        _cumulative_rates(rates, member, state, cumulative)
        for lane in range(LANES):
            channels[lane], total = -1, cumulative[-1, lane]
            if math.isnan(search[_FOUND, lane]) or not total > 0:
                now[lane] = math.nan
                continue
            while (
                cumulative[channels[lane] + 1, lane]
                <= draws.uniforms[index, lane, number, 1] * total
            ):
                channels[lane] += 1
            now[lane], clicked = (
                min(now[lane] + search[_FOUND, lane], draws.ends[index, lane]),
                True,
            )
            draws.times[index, lane, number], draws.channels[index, lane, number] = (
                now[lane],
                channels[lane],
            )
        click(dynamics, member, state, channels, search[_RATE], space)
        number += 1
    for lane in range(LANES):
        for i in range(state.rows):
            for j in range(state.columns):
                draws.states[index, lane, i, j] = entry(state, i, j, lane)
    swap_denormal_mode(mode)
    return is_stable
