"""A Riccati equation on a grid of times, from its coefficients to its outputs, and back.

A kernel takes one block of batch members through everything, so that their matrices stay in the
cache. `kernels/plan.py` says which steps to build and in which order to take them.
"""

from typing import Any, NamedTuple

from .exponential import (
    MAX_CHUNKS,
    POWERS,
    exponential,
    exponential_backward,
    raise_powers,
    raise_powers_backward,
)
from .gradients import (
    apply_backward,
    build_backward,
    compose_backward,
    invert_state_backward,
    short_step_backward,
)
from .jit import inline, kernel, routine
from .matrices import (
    Matrix,
    Stored,
    add,
    banded,
    combine,
    copy,
    dagger,
    doubled,
    entry,
    fill,
    gather,
    get,
    lower,
    mirror,
    multiply_add,
    nothing,
    quarter,
    scatter,
    set_entry,
    slot,
    symmetrise,
    workspace,
)
from .steps import WORK_SLOTS, Kind, apply, build, compose, factor_short_step, invert_state
from .vectors import LANES, conjugate_if, read, real_in_lane, swap_denormal_mode, write

# In place of the number of a step: none at all, or a fraction of the unit.
NO_STEP, FRACTION = -1, -2
# A move takes the state along, or only looks ahead to an output.
ADVANCE, PEEK = 0, 1


class Job(NamedTuple):
    """All that is the same for every block.

    Attributes:
        order: The rows of X, listed site by site.
        band: The bandwidth of A, Q and R in that order.
        band_bar: The bandwidth within which their gradients are wanted.
        unit, chunks: The shortest step, and the length of its series.
        short: Whether to take the Cholesky form of the steps.
        recipes: Step k + 1 is composed of the two steps in row k. Step 0 is the unit.
        moves: Rows of a step, of `ADVANCE` or `PEEK`, and of the output after it or −1.
        fractions: The length of each move that is a `FRACTION` of the unit.
        entries: The rows and columns of X to record. With none, all of X is recorded.
    """

    n: int
    parts: int
    lanes: int
    members: int
    kind: Kind
    order: Any
    band: int
    band_bar: int
    unit: float
    chunks: int
    short: bool
    recipes: Any
    moves: Any
    fractions: Any
    entries: Any


class Tensors(NamedTuple):
    """The inputs and outputs, or their gradients.

    `rate` is the part of d ln P/dt that is left out of the steps. The outputs `log_p` and
    `observed` lead with the time. `end` is the state after the last move.
    """

    A: Stored
    Q: Stored
    R: Stored
    start: Stored
    end: Stored
    rate: Stored
    log_p: int
    observed: int


class _Space(NamedTuple):
    work: Matrix
    state: Matrix
    inverse: Matrix
    powers: Matrix
    sums: Matrix
    steps: Matrix
    """One for each recipe and for the unit, and a last one for the present fraction."""


_FIXED_SLOTS = WORK_SLOTS + 2 + 4 * (POWERS + MAX_CHUNKS)


def slots_needed(steps: int, states: int | None) -> int:
    """The size of the workspace. The backward pass keeps `states`, and a gradient for all else."""
    forward = _FIXED_SLOTS + 3 * (steps + 1)
    return forward if states is None else 2 * forward + states


@inline
def _space(first: Matrix) -> _Space:
    powers = doubled(slot(first, WORK_SLOTS + 2))
    state, inverse = slot(first, WORK_SLOTS), slot(first, WORK_SLOTS + 1)
    return _Space(first, state, inverse, powers, slot(powers, POWERS), slot(first, _FIXED_SLOTS))


@inline
def _index(job: Job, step: int) -> int:
    return len(job.recipes) + 1 if step == FRACTION else step


@routine
def _exponentiate(job: Job, space: _Space, index: int, x: float, logs: Any) -> None:
    exponential(space.sums, space.powers, 2 * job.band + 1, x, job.chunks)
    build(slot(space.steps, 3 * index), space.sums, job.kind, logs, space.work)


@routine
def _set_up(job: Job, tensors: Tensors, first: int, space: _Space, logs: Any) -> None:
    """Load a block, and build its steps. Row k of `logs` gets the ℓ of step k, less `rate`."""
    part, M = banded(space.work, job.band, job.band), space.powers
    fill(M, 0.0)
    gather(part, tensors.A, first, job.order)
    combine(quarter(M, 0, 0), nothing(part), job.unit, part)
    combine(quarter(M, 1, 1), nothing(part), -job.unit, dagger(part))
    gather(part, tensors.Q, first, job.order)
    combine(quarter(M, 0, 1), nothing(part), job.unit, part)
    gather(part, tensors.R, first, job.order)
    combine(quarter(M, 1, 0), nothing(part), job.unit, part)
    raise_powers(M, 2 * job.band + 1)

    for lane in range(job.lanes):
        logs[0, lane] = _rate(tensors, first + lane) * job.unit
    _exponentiate(job, space, 0, 1.0, logs[0])
    for k in range(len(job.recipes)):
        one, other = job.recipes[k, 0], job.recipes[k, 1]
        for lane in range(job.lanes):
            logs[k + 1, lane] = logs[one, lane] + logs[other, lane]
        steps = slot(space.steps, 3 * one), slot(space.steps, 3 * other)
        compose(slot(space.steps, 3 * k + 3), *steps, job.kind, logs[k + 1], space.work)
    gather(space.state, tensors.start, first, job.order)


@inline
def _rate(tensors: Tensors, member: int) -> float:
    return read(tensors.rate.address + 8 * min(member, tensors.rate.members - 1))


@routine
def _advance(job: Job, space: _Space, step: Matrix, is_inverted: bool, logs: Any) -> None:
    if not job.short:
        apply(space.state, step, space.state, job.kind, logs, space.work)
        return
    if not is_inverted:
        invert_state(space.inverse, space.state, job.kind, logs, space.work)
    X, Y = factor_short_step(step, space.inverse, job.kind, logs, space.work)
    multiply_add(lower(space.state), slot(step, 1), 1.0, X, dagger(Y))
    if not len(job.entries) or job.kind.symmetry < 0:
        mirror(space.state, job.kind.symmetry)


@inline
def _observed(job: Job, tensors: Tensors, output: int, member: int, k: int) -> int:
    return tensors.observed + 8 * ((output * job.members + member) * len(job.entries) + k)


@inline
def _whole_output(job: Job, tensors: Tensors, output: int) -> Stored:
    return Stored(tensors.observed + output * job.members * job.n**2 * 8 * job.parts, job.members)


@routine
def _record(
    job: Job, tensors: Tensors, output: int, first: int, G: Matrix, X: Matrix, Y: Matrix
) -> None:
    """Record the entries of G + X Y†. X may have no address, which stands for 0."""
    length, lanes = job.n if X.address else 0, min(job.lanes, job.members - first)
    if not len(job.entries):
        scatter(_whole_output(job, tensors, output), first, job.order, G)
    for k in range(len(job.entries)):
        i, j = job.entries[k, 0], job.entries[k, 1]
        if job.lanes == LANES:
            total = get(G, i, j)
            for m in range(length):
                total = total + get(X, i, m) * conjugate_if(get(Y, j, m), 1)
            for lane in range(lanes):
                write(_observed(job, tensors, output, first + lane, k), real_in_lane(total, lane))
        else:
            value = entry(G, i, j, 0).real
            for m in range(length):
                value += (entry(X, i, m, 0) * entry(Y, j, m, 0).conjugate()).real
            write(_observed(job, tensors, output, first, k), value)


@inline
def _should_stop(memory: int) -> bool:
    """Whether `run_blocks` has been interrupted."""
    return read(memory - 8) != 0


@kernel
def forward(job: Job, tensors: Tensors, first: int, last: int, memory: int, logs: Any) -> None:
    """Solve the members from `first` up to `last`. `logs` has a row for each step, and 3 more."""
    mode, space = swap_denormal_mode(-1), _space(workspace(memory, job.n, job.parts, job.lanes))
    log_p, peeked = logs[-1], logs[-2]
    for block in range(first, last, job.lanes):
        _set_up(job, tensors, block, space, logs)
        is_inverted = False
        for lane in range(job.lanes):
            log_p[lane] = 0.0
        for m in range(len(job.moves)):
            if _should_stop(memory):
                break
            number, action, output = job.moves[m, 0], job.moves[m, 1], job.moves[m, 2]
            index = _index(job, number)
            step, found = slot(space.steps, 3 * max(index, 0)), log_p
            if number == FRACTION:
                for lane in range(job.lanes):
                    logs[index, lane] = _rate(tensors, block + lane) * job.unit * job.fractions[m]
                _exponentiate(job, space, index, job.fractions[m], logs[index])
            if action == PEEK:
                if not is_inverted:
                    invert_state(space.inverse, space.state, job.kind, log_p, space.work)
                is_inverted, found = True, peeked
                for lane in range(job.lanes):
                    peeked[lane] = log_p[lane] + logs[index, lane]
                X, Y = factor_short_step(step, space.inverse, job.kind, peeked, space.work)
                _record(job, tensors, output, block, slot(step, 1), X, Y)
            else:
                if number != NO_STEP:
                    for lane in range(job.lanes):
                        log_p[lane] += logs[index, lane]
                    _advance(job, space, step, is_inverted, log_p)
                    is_inverted = False
                if output >= 0:
                    _record(job, tensors, output, block, space.state, nothing(step), step)
            for lane in range(min(job.lanes, job.members - block) if output >= 0 else 0):
                write(tensors.log_p + 8 * (output * job.members + block + lane), found[lane])
        if tensors.end.address:
            mirror(space.state, job.kind.symmetry)
            scatter(tensors.end, block, job.order, space.state)
    swap_denormal_mode(mode)


@routine
def _add_output_gradient(
    job: Job, bars: Tensors, output: int, first: int, bar: Matrix, work: Matrix
) -> None:
    if not len(job.entries):
        gather(work, _whole_output(job, bars, output), first, job.order)
        symmetrise(work, job.kind.symmetry, slot(work, 1))
        add(bar, 1.0, work)
    for k in range(len(job.entries)):
        i, j = job.entries[k, 0], job.entries[k, 1]
        for lane in range(min(job.lanes, job.members - first)):
            half = read(_observed(job, bars, output, first + lane, k)) / 2
            set_entry(bar, i, j, lane, entry(bar, i, j, lane) + half)
            set_entry(bar, j, i, lane, entry(bar, j, i, lane) + job.kind.symmetry * half)


@routine
def _exponentiate_backward(
    job: Job, space: _Space, bars: _Space, index: int, x: float, weights: Any
) -> None:
    """The partial sums in `space` must be those of this x."""
    step, step_bar = slot(space.steps, 3 * index), slot(bars.steps, 3 * index)
    build_backward(step, step_bar, weights, job.kind, bars.sums, space.work)
    band, band_bar = 2 * job.band + 1, 2 * job.band_bar + 1
    exponential_backward(
        space.sums, space.powers, band, x, job.chunks, bars.sums, bars.powers, band_bar
    )


@routine
def _set_up_backward(
    job: Job,
    gradients: Tensors,
    first: int,
    space: _Space,
    bars: _Space,
    weights: Any,
    scratch: Any,
) -> None:
    """From the gradients of the steps to those of A, Q and R. `weights` are those of their ℓ."""
    for k in range(len(job.recipes) - 1, -1, -1):
        one, other = job.recipes[k, 0], job.recipes[k, 1]
        all_bars = (
            slot(bars.steps, 3 * k + 3),
            slot(bars.steps, 3 * one),
            slot(bars.steps, 3 * other),
        )
        steps = slot(space.steps, 3 * one), slot(space.steps, 3 * other)
        compose_backward(*steps, all_bars, weights[k + 1], job.kind, scratch, space.work)
        for lane in range(job.lanes):
            weights[one, lane] += weights[k + 1, lane]
            weights[other, lane] += weights[k + 1, lane]
    _exponentiate_backward(job, space, bars, 0, 1.0, weights[0])
    raise_powers_backward(space.powers, 2 * job.band + 1, bars.powers, 2 * job.band_bar + 1)

    part, M_bar = banded(space.work, job.band_bar, job.band_bar), bars.powers
    combine(part, nothing(part), job.unit, quarter(M_bar, 0, 0))
    add(part, -job.unit, dagger(quarter(M_bar, 1, 1)))
    scatter(gradients.A, first, job.order, part)
    combine(part, nothing(part), job.unit, quarter(M_bar, 0, 1))
    scatter(gradients.Q, first, job.order, part)
    combine(part, nothing(part), job.unit, quarter(M_bar, 1, 0))
    scatter(gradients.R, first, job.order, part)


@routine
def _replay(job: Job, space: _Space, states: Matrix, scratch: Any) -> int:
    """Keep the state before each step, or its inverse for the Cholesky form, and count them."""
    count = 0
    for m in range(len(job.moves)):
        number = job.moves[m, 0]
        if job.moves[m, 1] == ADVANCE and number != NO_STEP:
            if number == FRACTION:
                _exponentiate(job, space, _index(job, number), job.fractions[m], scratch)
            if not job.short:
                copy(slot(states, count), space.state)
            _advance(job, space, slot(space.steps, 3 * _index(job, number)), False, scratch)
            if job.short:
                copy(lower(slot(states, count)), space.inverse)
            count += 1
    return count


@kernel
def backward(
    job: Job,
    tensors: Tensors,
    gradients: Tensors,
    first: int,
    last: int,
    memory: int,
    logs: Any,
) -> None:
    """From the gradients of the outputs to those of A, Q, R and the start, as `forward` goes."""
    mode, space = swap_denormal_mode(-1), _space(workspace(memory, job.n, job.parts, job.lanes))
    steps = len(job.recipes) + 2
    bars = _space(slot(space.steps, 3 * steps))
    states, kind, work = slot(bars.steps, 3 * steps), job.kind, space.work
    # The gradient of ln P after the present move, of one output alone, and of each step's ℓ.
    later, own, scratch, weights = logs[-1], logs[-2], logs[-3], logs
    for block in range(first, last, job.lanes):
        _set_up(job, tensors, block, space, logs)
        count = _replay(job, space, states, scratch)
        for k in range(3 * steps):
            fill(slot(bars.steps, k), 0.0)
        for k in range(POWERS):
            fill(slot(bars.powers, k), 0.0)
        for k in range(len(logs)):
            for lane in range(LANES):
                logs[k, lane] = 0.0
        fill(bars.state, 0.0)
        if gradients.end.address:
            gather(bars.state, gradients.end, block, job.order)
            symmetrise(bars.state, kind.symmetry, work)

        has_fractions = False
        for m in range(len(job.moves) - 1, -1, -1):
            if _should_stop(memory):
                break
            number, action, output = job.moves[m, 0], job.moves[m, 1], job.moves[m, 2]
            out_bar = bars.state
            if action == PEEK:
                fill(bars.work, 0.0)
                out_bar = banded(bars.work, 1, 1)
            if output >= 0:
                _add_output_gradient(job, gradients, output, block, out_bar, work)
                for lane in range(min(job.lanes, job.members - block)):
                    own[lane] = read(gradients.log_p + 8 * (output * job.members + block + lane))
                    later[lane] += own[lane]
            if number == NO_STEP:
                continue

            index, weight = _index(job, number), own if action == PEEK else later
            step, step_bar = slot(space.steps, 3 * index), slot(bars.steps, 3 * index)
            count -= action == ADVANCE
            kept = slot(states, count)
            if number == FRACTION:
                _exponentiate(job, space, index, job.fractions[m], scratch)
                for k in range(3):
                    fill(slot(step_bar, k), 0.0)
            if job.short:
                if action == ADVANCE:
                    fill(bars.inverse, 0.0)
                short_step_backward(
                    step, kept, step_bar, out_bar, bars.inverse, weight, kind, scratch, work
                )
                if m == 0 or job.moves[m - 1, 1] != PEEK:
                    invert_state_backward(bars.state, kept, bars.inverse, later, kind, work)
            else:
                apply_backward(step, kept, step_bar, out_bar, weight, kind, scratch, work)
            for lane in range(job.lanes):
                weights[index, lane] += weight[lane]
            if number == FRACTION:
                _exponentiate_backward(job, space, bars, index, job.fractions[m], weight)
                has_fractions = True

        scatter(gradients.start, block, job.order, bars.state)
        if has_fractions:
            exponential(space.sums, space.powers, 2 * job.band + 1, 1.0, job.chunks)
        _set_up_backward(job, gradients, block, space, bars, weights, scratch)
    swap_denormal_mode(mode)
