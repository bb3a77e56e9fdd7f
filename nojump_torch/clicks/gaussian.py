"""Following the clicks of a quadratic model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.tensors import with_value
from ..quadratic.model import QuadraticModel
from ..quadratic.states import GaussianState
from ..quadratic.terms import join_channels
from ..riccati.dense import DenseFlow
from ..riccati.equation import Equation, Frame
from ..riccati.escapes import detached
from ..riccati.linalg import add_identity
from ..riccati.stepper import Stepper, of_members
from ..riccati.structure import Structure
from .border import border, silence_ratio, widen, widen_equation
from .kicks import Kicks, kicks
from .monitor import CAREFUL_STEPS, Carry, Monitor, Route, Watch
from .pinning import purify, truncate


@dataclass(frozen=True, kw_only=True)
class _GaussianMonitor(Monitor):
    flow: DenseFlow

    def intensities(self, state: Tensor, members: Tensor) -> Tensor:
        left, right, offset, _ = (of_members(part, members) for part in self.detectors)
        count, n, m = right.shape[-3:]
        # One product for all channels.
        moved = state[:, :n, :n] @ right.transpose(1, 2).flatten(2)
        w = moved.unflatten(-1, (count, m)).transpose(1, 2) + offset
        return (left.conj() * w).real.sum((-2, -1))


@dataclass(frozen=True, kw_only=True)
class _FermionMonitor(_GaussianMonitor):
    symmetry: int
    """X† = symmetry · X."""

    def click(self, carry: Carry, detector: tuple[Tensor, ...]) -> tuple[Carry, Tensor]:
        state, intensity = Kicks(*detector).apply(carry[0])
        return (state,), intensity

    def restore(self, state: Tensor, *tracked: Tensor) -> Tensor:
        # Clicks would not keep an error of the wrong symmetry from growing.
        return torch.add(state, state.mH, alpha=self.symmetry) / 2


@dataclass(frozen=True, kw_only=True)
class _PinnedMonitor(_FermionMonitor):
    """Holds the states on a structure, and tracks the most that each one's rank can be.

    With `side` None, derivatives are held on it too. Otherwise they may leave it: anywhere
    for 0, or as that key of `structure.one_sided` says.
    """

    structure: Structure
    ranks: Tensor
    side: int | None

    def begin(self, members: Tensor) -> Carry:
        return (*super().begin(members), self.ranks[members % len(self.ranks)])

    def click(self, carry: Carry, detector: tuple[Tensor, ...]) -> tuple[Carry, Tensor]:
        (state,), intensity = super().click(carry, detector[:-1])
        ranks, n = carry[1] + detector[-1], state.shape[-1]
        impossible = (ranks < 0) | (ranks > n) & self.structure.pure
        ranks = ranks.clamp(0, n)
        return (self.restore(state, ranks), ranks), intensity.masked_fill(impossible, 0)

    def restore(self, state: Tensor, *tracked: Tensor) -> Tensor:
        state, frame = super().restore(state), self.structure.frame
        own = frame == self.flow.frame
        Y = state if own else frame.enter(self.flow.frame.leave(state))
        Y = purify(Y) if self.structure.pure else truncate(Y, tracked[0])
        pinned = Y if own else self.flow.frame.enter(frame.leave(Y))
        if self.side is None:
            return pinned
        if self.side:
            # Rounding would seed the other side, where derivatives may grow far faster.
            other = add_identity(-Y.detach()) if self.side < 0 else Y.detach()
            state = state - other @ state @ other
        return with_value(state, pinned)


@dataclass(frozen=True, kw_only=True)
class _BosonMonitor(_GaussianMonitor):
    """The state has a border, which is zero until its one click."""

    def click(self, carry: Carry, detector: tuple[Tensor, ...]) -> tuple[Carry, Tensor]:
        kick = Kicks(*detector)
        n = kick.left.shape[-2]
        state, intensity = border(carry[0][:, :n, :n], kick)
        return (state,), intensity

    def wait(
        self, stepper: Stepper, spans: np.ndarray, rest: Any, carry: Carry, members: Tensor
    ) -> tuple[Carry, Tensor]:
        (state,), log_p = super().wait(stepper, spans, rest, carry, members)
        ratio = silence_ratio(state, self.detectors[0].shape[-1], self.flow.kappa)
        return (state,), log_p + ratio.abs().log()


class GaussianWatch(Watch):
    def __init__(self, model: QuadraticModel, state: GaussianState) -> None:
        read = model._terms()
        terms, problem = read(0.0), model._problem(read, state, False)
        model._require_room(problem.batch, [0.0], save_states=False)
        self.batch, self.single_click = problem.batch, model.statistics == "boson"
        self._antisymmetric = not problem.start.is_complex()
        self._kicks = Kicks(*(problem.flatten(part, 3) for part in kicks(model, terms)))
        if real := model._in_real_gauge(problem):
            # A jump on a site only gains a phase.
            problem, self._kicks = real, Kicks(*(part.real for part in self._kicks))
        self._problem, self._start = problem, problem.flatten(problem.start, 2)
        seen = join_channels([group.seen for group in terms.groups], model._anchor)
        self._seen = problem.flatten(seen, 1)
        self.monitor = self._monitor(problem.equation, Frame(problem.centre))

    def _monitor(self, equation: Callable[[float], Equation], frame: Frame) -> Monitor:
        problem = self._problem
        *matrices, b = equation(0.0)
        A, Q, R = (problem.flatten(matrix, 2) for matrix in matrices)
        fixed = frame.equation(Equation(A, Q, R, problem.flatten(b, 0)), problem.kappa)
        start = frame.enter(self._start)
        if self.single_click:
            width = self._kicks.left.shape[-1]
            fixed, start = widen_equation(fixed, width), widen(start, width)
        fields: dict[str, Any] = {
            "flow": DenseFlow(
                coefficients=lambda t: fixed,
                constant=True,
                start=start,
                keep_states=False,
                kappa=problem.kappa,
                frame=frame,
                readout=problem.readout,
                radius=problem.radius,
            ),
            "seen": self._seen,
            "scales": self._kicks.left.detach().abs().square().sum((-2, -1)),
            "detectors": self._kicks.in_frame(frame),
        }
        if self.single_click:
            return _BosonMonitor(**fields)
        return _FermionMonitor(**fields, symmetry=-1 if self._antisymmetric else 1)

    def careful_routes(self) -> list[Route]:
        routes = []
        waiting = torch.ones(self.batch.numel(), dtype=torch.bool, device=self._start.device)
        for structure in () if self.single_click else self._problem.structures:
            fits = waiting & self._problem.flatten(structure.holds, 0)
            if fits.any():
                ranks = structure.factorise(self._start)[1]
                if structure.pure:
                    empty = ~structure.frame.enter(self._start).flatten(1).any(-1)
                    fits, ranks = fits & ((ranks >= 0) | empty), ranks.clamp_min(0)
                else:  # clicks can lower a full rank
                    ranks = ranks.where(ranks >= 0, self._start.shape[-1])
                routes.append(self._pinned_route(structure, ranks, fits))
                waiting = waiting & ~fits
        # Off centre, small occupations keep their relative accuracy.
        plain = replace(self._monitor(self._problem.equation, Frame()), max_steps=CAREFUL_STEPS)
        return [*routes, Route(plain, waiting)]

    def _pinned_route(self, structure: Structure, ranks: Tensor, fits: Tensor) -> Route:
        frame = Frame() if self._antisymmetric else structure.frame

        def pinned(equation: Callable[[float], Equation], side: int | None) -> Monitor:
            plain = self._monitor(equation, frame)
            flow, seen, kick = plain.flow, plain.seen, Kicks(*plain.detectors)
            if side != 0:
                flow = replace(flow, start=flow.start.detach())
            if side is not None:
                seen, kick = seen.detach(), Kicks(*(part.detach() for part in kick))
            # A click adds w w† to Y or takes it away. With pairing, Y keeps the rank L.
            detectors = (*kick, kick.form[..., 0, 0].real.long())
            changes = {"flow": flow, "seen": seen, "detectors": detectors}
            fields: dict[str, Any] = vars(plain) | changes | {"max_steps": CAREFUL_STEPS}
            return _PinnedMonitor(**fields, structure=structure, ranks=ranks, side=side)

        # Derivatives that leave the structure grow until their rounding swamps the others.
        runs = dict(structure.one_sided) or ({0: structure.across} if structure.across else {})
        if self._start.requires_grad:
            runs.setdefault(0, detached(self._problem.equation))
        within = pinned(structure.within, None)
        across = tuple(pinned(equation, side) for side, equation in runs.items())
        return Route(within, fits, across, second_derivatives=structure.pure)
