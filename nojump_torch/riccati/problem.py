"""A batch of Riccati problems, each member sent down the path that keeps its structure."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..base.tensors import flatten_batch
from .dense import DenseFlow
from .equation import Equation, Frame
from .escapes import detached, watch_amplification, with_derivatives_of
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
        start = self.flatten(self.start, 2)
        waiting = torch.ones(self.batch.numel(), dtype=torch.bool, device=start.device)
        groups: list[tuple[Tensor, Solution]] = []
        for index, structure in enumerate(self.structures, 1):
            if (found := self._recognise(structure, start, waiting)) is None:
                continue
            factors, ranks = found
            for rank in ranks[ranks >= 0].unique().tolist():
                chosen = ranks == rank
                group = _Group(self, chosen.nonzero()[:, 0])
                solution = group.solve_structured(structure, factors, rank, integrate, horizon)
                # A state with both full and empty modes may need the other of its structures.
                others = () if structure.pure else self.structures[index:]
                later = (self._recognise(other, start, chosen) for other in others)
                if solution.doubt.any() and any(f and (f[1][chosen] >= 0).all() for f in later):
                    continue
                groups.append((group.members, solution))
                waiting = waiting & ~chosen
        if waiting.any():
            group = _Group(self, waiting.nonzero()[:, 0])
            groups.append((group.members, integrate(group.dense(self.equation))))
        return self._merge(groups)

    def _recognise(
        self, structure: Structure, start: Tensor, among: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Factors and ranks of the members that have the structure, if any may; −1 for others."""
        candidates = among & self.flatten(structure.holds, 0)
        if not candidates.any():
            return None
        factors, ranks = structure.factorise(start)
        return factors, ranks.where(candidates, -1)

    def flatten(self, tensor: Tensor, event_axes: int) -> Tensor:
        return flatten_batch(tensor, self.batch, event_axes)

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
        runs: dict[int, Callable[[float], Equation] | None] = dict(structure.one_sided)
        runs = runs or {0: structure.across}
        if problem.start.requires_grad:
            runs.setdefault(0, None)
        for side, equation in runs.items():
            fields = self._dense_fields(equation or detached(problem.equation))
            fields["readout"] = fields["readout"].detach()
            leaks: tuple[Tensor, ...] = ()
            if side:
                fields["start"] = fields["start"].detach()
            elif not problem.start.requires_grad:  # so that backward reaches the watch
                leaks = structure.leaks
                fields["start"] = fields["start"] + 0 * fields["coefficients"](0.0).A
            across = integrate(PinnedFlow(**fields, structure=structure, rank=rank, side=side))
            if leaks or problem.start.requires_grad:
                watch_amplification(fields["start"], across, leaks)
            within = with_derivatives_of(within, across)
        return within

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
        return self._pick(self.problem.flatten(tensor, event_axes))

    def _pick(self, flat: Tensor) -> Tensor:
        return flat if len(flat) in (1, len(self.members)) else flat[self.members]

    def _each(self, flat: Tensor) -> Tensor:
        return flat.expand(len(self.members), -1, -1)
