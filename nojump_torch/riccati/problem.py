"""A batch of Riccati problems, each member sent down the path that keeps its structure."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..base.derivatives import refuse_second_derivative
from ..base.errors import AccuracyWarning
from .dense import DenseFlow
from .equation import Equation, Frame
from .factored import LowRankFlow, OrbitalFlow
from .flow import Integrator, Solution
from .readout import Readout
from .structure import PinnedFlow, Structure

_HARMLESS_GROWTH = math.log(1e3)


@dataclass(frozen=True, kw_only=True)
class RiccatiProblem:
    """An equation, the state at t = 0 and what to record, with any batch axes that broadcast.

    Attributes:
        centre, radius: ‖X − centre‖ ≤ radius for every state. The radius is None if X, Q and R
            are positive instead. Centring keeps the matrices of long steps bounded.
        structures: The invariant sets to look for, the most special first.
    """

    equation: Callable[[float], Equation]
    constant: bool
    kappa: float
    start: Tensor
    batch: torch.Size
    readout: Readout
    keep_states: bool = False
    centre: float = 0.0
    radius: float | None = None
    structures: tuple[Structure, ...] = ()

    def solve(self, integrate: Integrator, horizon: float) -> Solution:
        """Integrate up to the time `horizon`. The solution has the problem's batch axes."""
        start = self._flatten(self.start, 2)
        waiting = torch.ones(self.batch.numel(), dtype=torch.bool, device=start.device)
        groups: list[tuple[Tensor, Solution]] = []
        for structure in self.structures:
            candidates = waiting & self._flatten(structure.holds, 0)
            if not candidates.any():
                continue
            factors, ranks = structure.factorise(start)
            ranks = ranks.where(candidates, -1)
            waiting = waiting & (ranks < 0)
            for rank in ranks[ranks >= 0].unique().tolist():
                group = _Group(self, (ranks == rank).nonzero()[:, 0])
                solution = group.solve_structured(structure, factors, rank, integrate, horizon)
                groups.append((group.members, solution))
        if waiting.any():
            group = _Group(self, waiting.nonzero()[:, 0])
            groups.append((group.members, integrate(group.dense(self.equation))))
        return self._merge(groups)

    def _flatten(self, tensor: Tensor, event_axes: int) -> Tensor:
        """One batch axis, of size 1 if the whole batch shares the tensor."""
        split = tensor.ndim - event_axes
        event = tensor.shape[split:]
        if tensor.shape[:split].numel() == 1:
            return tensor.reshape(1, *event)
        return tensor.expand(*self.batch, *event).reshape(-1, *event)

    def _merge(self, groups: list[tuple[Tensor, Solution]]) -> Solution:
        order = torch.cat([members for members, _ in groups]).argsort()

        def merge(parts: tuple[Any, ...]) -> Any:
            if parts[0] is None:
                return None
            whole = parts[0] if len(parts) == 1 else torch.cat(parts)[order]
            return whole.reshape(*self.batch, *whole.shape[1:])

        return Solution(*map(merge, zip(*(solution for _, solution in groups), strict=True)))


@dataclass(frozen=True)
class _Group:
    """The members of a batch that take the same path."""

    problem: RiccatiProblem
    members: Tensor

    def dense(self, equation: Callable[[float], Equation]) -> DenseFlow:
        return DenseFlow(**self._dense_fields(equation))

    def solve_structured(
        self,
        structure: Structure,
        factors: Tensor,
        rank: int,
        integrate: Integrator,
        horizon: float,
    ) -> Solution:
        problem = self.problem
        escapes = torch.is_grad_enabled() and (structure.across or problem.start.requires_grad)
        if escapes and problem.constant:
            dense = self.dense(problem.equation)
            if dense.pace(dense.coefficients(0.0)).growth * horizon < _HARMLESS_GROWTH:
                return integrate(dense)

        flow_class = OrbitalFlow if structure.pure else LowRankFlow
        within = integrate(
            flow_class(
                **self._fields(structure.within, structure.frame),
                start=self._each(self._pick(factors[..., -max(rank, 1) :])),
                radius=problem.radius and 1.0,
            )
        )
        if not escapes:
            return within

        # A factor cannot follow a derivative that changes the rank, and in the dense form such
        # derivatives grow until their rounding swamps the others. So each has a run of its own.
        fields = self._dense_fields(structure.across or _detached(problem.equation))
        pinned = PinnedFlow(**fields, structure=structure, rank=rank)
        pinned = replace(pinned, readout=pinned.readout.detach())
        across = integrate(pinned)
        _watch_amplification(pinned.start, across)
        return Solution(
            _add_derivative(within.log_p, across.log_p),
            _add_derivative(within.observed, across.observed),
            None if within.states is None else _add_derivative(within.states, across.states),
            torch.maximum(within.doubt, across.doubt),
        )

    def _dense_fields(self, equation: Callable[[float], Equation]) -> dict[str, Any]:
        frame = Frame(self.problem.centre)
        start = self._each(frame.enter(self._take(self.problem.start, 2)))
        return self._fields(equation, frame) | {"start": start, "radius": self.problem.radius}

    def _fields(self, equation: Callable[[float], Equation], frame: Frame) -> dict[str, Any]:
        problem, readout = self.problem, self.problem.readout

        def coefficients(t: float) -> Equation:
            *matrices, b = equation(t)
            A, Q, R = (self._take(matrix, 2) for matrix in matrices)
            return frame.equation(Equation(A, Q, R, self._take(b, 0)), problem.kappa)

        if readout.left is not None and readout.right is not None:
            left, right = self._take(readout.left, 2), self._take(readout.right, 2)
            readout = replace(readout, left=left, right=right)
        fixed = coefficients(0.0) if problem.constant else None
        return {
            "coefficients": coefficients if fixed is None else lambda t: fixed,
            "constant": problem.constant,
            "keep_states": problem.keep_states,
            "kappa": problem.kappa,
            "frame": frame,
            "readout": readout,
        }

    def _take(self, tensor: Tensor, event_axes: int) -> Tensor:
        return self._pick(self.problem._flatten(tensor, event_axes))

    def _pick(self, flat: Tensor) -> Tensor:
        return flat if len(flat) in (1, len(self.members)) else flat[self.members]

    def _each(self, flat: Tensor) -> Tensor:
        return flat.expand(len(self.members), -1, -1)


def _detached(equation: Callable[[float], Equation]) -> Callable[[float], Equation]:
    return lambda t: Equation(*(part.detach() for part in equation(t)))


def _add_derivative(value: Tensor, other: Any) -> Tensor:
    return refuse_second_derivative(
        value + (other - other.detach()),
        "for a pure or low-rank state at long times, in a parameter that can raise its rank. "
        "Take finite differences of the gradient, or detach the efficiencies and the state.",
    )


def _watch_amplification(start: Tensor, solution: Solution) -> None:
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
                "times as much, and the rounding of that derivative may swamp the others that "
                "pass through the state. Detach the state, or differentiate at earlier times."
            )
            warnings.warn(AccuracyWarning(message), stacklevel=1)

    if start.requires_grad:
        start.register_hook(judge)
        for output in solution[:3]:
            if output is not None and output.requires_grad:
                output.register_hook(note)
