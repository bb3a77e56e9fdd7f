"""The compiled twin of the driver on a grid, for a dense matrix under a constant equation."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.memory import available_memory
from ...base.progress import with_progress
from ...base.tensors import cast
from ..driver import march
from ..linalg import diagonal, identity, norm_bound, trace
from ..riccati import Equation
from ..states.dense import Dense
from ..steppers.base import Wait
from ..steppers.squaring import SquaringStepper
from ..workarounds.checkpoint import checkpointed
from ..workarounds.expm import taylor_order
from ..workarounds.pages import empty
from .compiled import grid as kernels
from .compiled.exponential import POWERS
from .compiled.matrices import Stored
from .compiled.steps import Kind
from .compiled.vectors import LANES
from .plan import plan
from .second_derivatives import twin_gradients
from .threads import run_blocks

# Beyond these sizes, eight matrices fall out of the cache, and one deserves several threads.
_MAX_ROWS_IN_LANES, _MAX_ROWS_ON_ONE_THREAD = 128, 256
# A thread's workspace holds about this many matrices.
_SLOTS = 100
# A larger state than this needs the pivoting of the twin.
_MAX_ENTRY = 1e3
# The grid is cut into segments, each of about this much work for a block (a second or two), or of
# this many bytes of states that are kept. Each builds its steps anew, which takes some to repay.
_SEGMENT_WORK, _SEGMENT_BYTES, _FEWEST_STEPS = 3e10, 2**26, 256


def solve_dense(
    stepper: SquaringStepper, waits: list[Wait], keep_matrices: bool, progress: bool | None
) -> list[Tensor] | None:
    """ln P, the readout and perhaps the matrices, each led by the time. None if it cannot serve."""
    dense: Any = stepper.representation
    members, n = dense.start.shape[:2]
    workspaces = min(members, torch.get_num_threads()) * _SLOTS * dense.start[0].nbytes
    if n > _MAX_ROWS_ON_ONE_THREAD and 2 * workspaces > available_memory(dense.start.device):
        return None
    lanes = 1 if n > _MAX_ROWS_IN_LANES or (n >= 32 and members <= n // 12) else LANES
    equation, widest = dense.equation(0.0), max(wait.length for wait in waits)
    shift, reach = _shift(dense, equation, lanes, stepper)
    if reach < min(widest, stepper.longest):
        shift, reach = None, 0.0
    whole = keep_matrices or dense.readout.left.shape[-1] > 0
    solver = _Solver(stepper, lanes, shift is not None, whole, 0.0 if whole else reach)
    shifted = equation if shift is None else _shifted(equation, shift, dense.symmetry)
    rate = equation.kappa * trace(shifted.A).real - shifted.b

    def segment(part: list[Wait], is_last: bool, state: Tensor) -> tuple[Tensor, ...]:
        own = progress if len(part) == len(waits) else False
        # Expanding also shows the inputs to a checkpoint, which cannot see those of `apply`.
        inputs = (cast(x, torch.float64).expand_as(x) for x in (*shifted[:3], state, rate))
        end, log_p, observed = _March.apply(solver, part, is_last, own, *inputs)
        if not whole:
            offset = dense.observe(0 * dense.start[:1] if shift is None else -shift)
            return end, log_p, observed.add_(offset)
        matrices = (observed if shift is None else observed - shift).to(dense.start.dtype)
        return end, log_p, dense.observe(matrices), *[dense.matrix(matrices)] * keep_matrices

    size = solver.segment_length(waits)
    state = dense.start if shift is None else dense.start + shift
    results: list[tuple[Tensor, ...]] = []
    for first in with_progress(range(0, len(waits), size), "exact", size < len(waits) and progress):
        call = partial(segment, waits[first : first + size], first + size >= len(waits))
        repeat = whole and size < len(waits) and dense.needs_gradient()
        state, log_p, *outputs = checkpointed(call, state) if repeat else call(state)
        results.append((log_p + results[-1][0][-1] if results else log_p, *outputs))
    fields = [torch.cat(x) if len(x) > 1 else x[0] for x in zip(*results, strict=True)]
    if not fields[0].detach()[-1].sum().isfinite():
        return None
    if dense.radius is None and not fields[1].detach().max() < _MAX_ENTRY:
        return None
    return [cast(x, dense.start.dtype.to_real()) for x in fields]


def _shift(
    dense: Dense, equation: Equation, lanes: int, stepper: SquaringStepper
) -> tuple[Tensor | None, float]:
    """C, for which Z = Y + C is well conditioned, and the longest step that keeps Z⁻¹ + H so."""
    (_, _, Q, R), bounds = equation.matrices(), stepper.bounds
    one = identity(dense.start)[None]
    if dense.symmetry < 0:
        if lanes == 1:  # LAPACK has no factorisation for antisymmetric matrices
            return None, 0.0
        one = one.roll(one.shape[-1] // 2, -1).triu()
        one = one - one.mT
    # Bosons have no bound, and a shift would cost tiny occupations their relative accuracy.
    if dense.radius is None and not diagonal(Q).real.min() > 1e-4 * bounds.damping:
        return None, 0.0
    radius = dense.radius or 0.5
    feedback = 8 * radius * norm_bound(R).max().item()
    return 2 * radius * one, 1 / max(feedback, bounds.damping, 1e-300)


def _shifted(equation: Equation, C: Tensor, sign: int) -> Equation:
    """The equation of Z = Y + C, where C = sign · C† has one entry in each row."""
    A, _, Q, R = equation.matrices()
    values, columns = C[0].sum(-1, True), C[0].abs().argmax(-1)

    def times_c(M: Tensor) -> Tensor:
        return values * (M if sign > 0 else M[:, columns])

    CR = times_c(R)
    half = times_c(torch.add(A, CR, alpha=0.5).mH)
    b = equation.b + equation.kappa * trace(CR).real
    return equation._replace(A=A + CR, Q=torch.sub(Q - half, half.mH, alpha=sign), b=b)


@dataclass(frozen=True)
class _Solver:
    """What all segments of a grid share."""

    stepper: SquaringStepper
    lanes: int
    short: bool
    whole: bool
    reach: float

    def segment_length(self, waits: list[Wait]) -> int:
        dense = self.stepper.representation
        members, n = dense.start.shape[:2]
        steps = 1 + waits[-1].end / len(waits) / self.stepper.longest
        length = max(_SEGMENT_WORK / self.work(n, 1), _FEWEST_STEPS) / steps
        kept = self.whole * members + dense.needs_gradient() * self.lanes * steps
        if kept:
            fitting = _SEGMENT_BYTES / (kept * dense.start[0].nbytes)
            length = min(length, max(fitting, math.sqrt(len(waits))))
        return max(int(length), 1)

    def work(self, n: int, moves: int) -> float:
        return (1.5 if self.short else 4) * 4 * (n + 2) ** 3 * self.lanes * moves

    def job(self, waits: list[Wait], matrices: tuple[Tensor, ...]) -> tuple[kernels.Job, int]:
        """The job, and the number of states that its backward pass keeps."""
        stepper, dense = self.stepper, self.stepper.representation
        assert isinstance(dense, Dense)
        members, n = dense.start.shape[:2]
        # With pairing there are two rows for each site. Side by side, they keep a chain banded.
        per_site = 1 if dense.start.is_complex() or dense.gauged else 2
        order = np.arange(n).reshape(per_site, -1).T.flatten()
        place = order.argsort()
        pattern = np.any([(M.numpy(force=True) != 0).any(0) for M in matrices], 0)
        rows, columns = pattern.nonzero()
        band = int(abs(place[rows] - place[columns]).max(initial=per_site - 1))
        chosen = plan([wait.length for wait in waits], stepper.unit, stepper.top, self.reach)
        entries = np.stack([place[x.numpy()] for x in dense.readout[:2]], -1)
        job = kernels.Job(
            n,
            1 + dense.start.is_complex(),
            self.lanes,
            members,
            Kind(float(dense.equation(0.0).kappa), dense.symmetry),
            order,
            band,
            band if dense.local_derivatives else n,
            stepper.unit,
            -(-taylor_order(stepper.bounds.norm * stepper.unit, torch.float64) // POWERS),
            self.short,
            *chosen,
            entries[: 0 if self.whole else None],
        )
        return job, chosen.states

    def twin(self, waits: list[Wait], *inputs: Tensor) -> tuple[Tensor, ...]:
        """What `_March` gives, from tensor operations."""
        (A, Q, R, start, rate), dense = inputs, self.stepper.representation
        assert isinstance(dense, Dense)
        kappa, (rows, columns) = dense.equation(0.0).kappa, dense.readout[:2]
        equation = Equation(A, Q, R, kappa * trace(A).real - rate, kappa)
        stepper = self.stepper.of(replace(dense, coefficients=lambda t: equation, start=start))

        def record(index: int, state: Tensor) -> tuple[Tensor, Tensor]:
            return state, state if self.whole else state[:, rows, columns].real

        end, changes, (observed,) = march(stepper, start, waits, record)
        return end, changes.view(len(waits), -1).cumsum(0), observed.unflatten(0, (len(waits), -1))


class _March(torch.autograd.Function):
    """From A, Q, R, the state and the rest of d ln P/dt, to the last state and the outputs."""

    @staticmethod
    def forward(
        ctx: Any, solver: _Solver, waits: list[Wait], is_last: bool, progress: Any, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        job, states = solver.job(waits, inputs[:3])
        start, shape = inputs[3], (len(waits), job.members)
        end, log_p = start.new_empty(0 if is_last else start.shape), empty(shape)
        size = start.shape[1:] if solver.whole else (len(job.entries),)
        observed = empty((*shape, *size), start.dtype if solver.whole else torch.float64)
        _run(
            kernels.forward,
            solver,
            job,
            None,
            progress,
            (*inputs[:4], end, inputs[4], log_p, observed),
        )
        ctx.solver, ctx.waits, ctx.job, ctx.states = solver, waits, job, states
        ctx.save_for_backward(*inputs)
        return end, log_p, observed

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> tuple[Tensor | None, ...]:
        inputs, (end_bar, log_p_bar, observed_bar) = ctx.saved_tensors, bars
        if torch.is_grad_enabled():
            twin = partial(ctx.solver.twin, ctx.waits)
            return None, None, None, None, *twin_gradients(twin, inputs, bars)
        matrices = [inputs[3].new_zeros(inputs[3].shape) for _ in range(4)]
        elapsed = log_p_bar.new_tensor([wait.length for wait in ctx.waits]).cumsum(0)
        given = (*inputs[:4], end_bar[:0], inputs[4], log_p_bar, observed_bar)
        gradients = (*matrices, end_bar, inputs[4], log_p_bar, observed_bar)
        _run(kernels.backward, ctx.solver, ctx.job, ctx.states, False, given, gradients)
        found = (*matrices, elapsed @ log_p_bar)
        return (
            None,
            None,
            None,
            None,
            *(x.sum_to_size(y.shape) for x, y in zip(found, inputs, strict=True)),
        )


def _stored(tensor: Tensor) -> Stored:
    return Stored(tensor.data_ptr() if tensor.numel() else 0, len(tensor))


def _run(
    kernel: Any,
    solver: _Solver,
    job: kernels.Job,
    states: int | None,
    progress: bool | None,
    *groups: tuple[Tensor, ...],
) -> None:
    """Each group has the tensors for the fields of one `Tensors`."""
    held = [[x.resolve_conj().contiguous() for x in group] for group in groups]
    addresses = [
        kernels.Tensors._make([*map(_stored, group[:6]), *(x.data_ptr() for x in group[6:])])
        for group in held
    ]
    steps = len(job.recipes) + 1

    def call(first: int, last: int, memory: int) -> None:
        kernel(job, *addresses, first, last, memory, np.zeros((steps + 4, LANES)))

    slot = job.n * (job.n + 1) * 8 * job.parts * job.lanes
    work = solver.work(job.n, len(job.moves) + 4 * steps + 8) * (1 if states is None else 4)
    memory, is_large = kernels.slots_needed(steps, states) * slot, job.n > _MAX_ROWS_ON_ONE_THREAD
    run_blocks(call, job.members, job.lanes, work, memory, progress, share_blocks=is_large)
