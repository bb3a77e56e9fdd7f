"""What the Riccati problems of the four quadratic models share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..core.linalg import centred, diagonal, norm_bound
from ..core.multiprecision import Matrix
from ..core.problems.gaussian_jumps import GaussianJumps
from ..core.problems.riccati import RiccatiProblem
from ..core.riccati import Equation
from ..core.rotating_frame import find_frame, frame_phases, subtract_frame
from ..core.states.invariant import ANY, LOWERING, RAISING, InvariantSet
from ..core.states.readout import Readout
from ..core.states.substitution import Substitution
from .states import SIGNS, GaussianState, Statistics, unchecked_state
from .steady_state import quadratic_steady_state
from .terms import Channels, Kind, Terms, join_channels

# A missed loss can only empty a filled orbital, and a missed gain only fill an empty one.
_SIDES: dict[Kind, int] = {"loss": LOWERING, "gain": RAISING}


class Conserved(NamedTuple):
    """substitution.to_y(X) keeps its rank, or its purity, if no jump of these kinds is missed."""

    substitution: Substitution
    pure: bool
    kinds: tuple[Kind, ...]


@dataclass(frozen=True, kw_only=True)
class QuadraticProblem(RiccatiProblem):
    """A quadratic model's terms as a function of time, and the matrix X of a Gaussian state.

    Attributes:
        full_rank: Whether the state is known to have no mode that is exactly empty or full.
    """

    terms: Callable[[float], Terms]
    full_rank: bool

    statistics: ClassVar[Statistics]
    conserved: ClassVar[tuple[Conserved, ...]] = ()

    @classmethod
    @abstractmethod
    def encode(cls, state: GaussianState) -> Tensor:
        """The matrix X of a state."""

    @abstractmethod
    def equation_of(self, terms: Terms) -> Equation: ...

    @abstractmethod
    def jumps_of(self, group: Channels) -> GaussianJumps: ...

    @abstractmethod
    def site_entries(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The rows and columns of the entries of X that give the occupations."""

    @abstractmethod
    def occupations(self, entries: Tensor) -> Tensor: ...

    @abstractmethod
    def precise_moments(self, X: Matrix) -> tuple[Matrix, ...]:
        """C, and S if the state holds one, in multiple precision."""

    @property
    def sign(self) -> int:
        return SIGNS[self.statistics]

    def equation(self, t: float) -> Equation:
        return self.equation_of(self.terms(t))

    def unconditional(self) -> Self:
        return replace(self, terms=lambda t: self.terms(t).unmonitored())

    def mixed(self) -> Tensor:
        half = torch.eye(self._size, dtype=self.start.real.dtype, device=self.start.device) / 2
        return self.encode(unchecked_state(half, None, self.statistics))

    def populations(self, matrix: Tensor) -> Tensor:
        return self.decode(matrix).occupations

    def jumps(self) -> GaussianJumps:
        return self._join(self.terms(0.0).groups)

    def readout(self) -> Readout:
        """Channels on sites need nothing but the occupations."""
        jumps = self._join([group for group in self.terms(0.0).groups if group.sites is None])
        left, right = (part.transpose(-3, -2).flatten(-2) for part in (jumps.left, jumps.right))
        sites = torch.arange(self._size, device=self.start.device)
        return Readout(*self.site_entries(sites), left, right)

    def measure(self, observed: Tensor, times: list[float]) -> tuple[Tensor, Tensor]:
        groups, used = self.terms(0.0).groups, len(self.readout().rows)
        sources = occupations = self.occupations(observed[..., :used])
        if used < observed.shape[-1]:
            width = 1 if self.start.is_complex() else 2
            forms = observed[..., used:].unflatten(-1, (-1, width)).sum(-1)
            sources = torch.cat([occupations, forms], -1)

        # Each intensity is offset + slope · one source. As one matrix product over the driver's
        # time-major layout, that is several times faster than gathering and joining.
        one = torch.eye(sources.shape[-1], dtype=sources.dtype, device=sources.device)
        columns, offsets, next_form = [one[:, :0]], [], self._size
        for group in groups:
            count = group.seen.shape[-1]
            if group.sites is None:
                jumps = self.jumps_of(group)
                columns.append(one[:, next_form : next_form + count])
                offsets.append((jumps.left.conj() * jumps.offset).real.sum((-2, -1)))
                next_form += count
            else:
                gain = group.kind == "gain"
                columns.append(one[:, group.sites] * (-self.sign if gain else 1))
                offsets.append(one.new_full((count,), gain))
        intensities = sources.movedim(-2, 0) @ torch.cat(columns, -1)
        intensities = intensities.add_(join_channels(offsets, one)).movedim(0, -2)
        moments = map(self.terms, [0.0] if self.constant else times)
        seen = [join_channels([group.seen for group in now.groups], one) for now in moments]
        return intensities.mul_(torch.stack(seen, -2)), occupations

    def has_local_derivatives(self) -> bool:
        terms = self.terms(0.0)
        is_trainable = any(x is not None and x.requires_grad for x in (terms.h, terms.pairing))
        return not is_trainable and all(group.sites is not None for group in terms.groups)

    def invariants(self) -> list[InvariantSet]:
        return [] if self.full_rank else list(map(self._invariant, self.conserved))

    def rotating(self) -> Self:
        terms = self.terms(0.0)
        if not self.constant or (terms.h.requires_grad and torch.is_grad_enabled()):
            return self
        h = centred(terms.h) if self.start.is_complex() else terms.h
        others = norm_bound(h - torch.diag_embed(diagonal(h)))
        for part in (terms.pairing, *(g.rate[..., None] for g in terms.groups if g.rate.numel())):
            others = others if part is None else others + norm_bound(part)
        energies = diagonal(terms.h).real
        frame = find_frame(energies, diagonal(h).real, others, terms.frame_constraints)
        if frame is None:
            return self
        rotating = replace(terms, h=subtract_frame(terms.h, frame))
        return replace(self, terms=lambda t: rotating, frame=frame)

    def to_lab(self, matrices: Tensor, times: list[float]) -> Tensor:
        if self.frame is None:
            return matrices
        state = self.decode(matrices)
        phases = frame_phases(self.frame, times).to(state.C.dtype)[..., None]
        C, S = phases * state.C * phases.mH, phases.conj() * state.S * phases.mH
        return self.encode(unchecked_state(C, S, self.statistics))

    def steady_state(self) -> GaussianState:
        return quadratic_steady_state(self)

    @property
    def _size(self) -> int:
        return self.terms(0.0).size

    def _join(self, groups: "list[Channels] | tuple[Channels, ...]") -> GaussianJumps:
        none = self.start.real.new_zeros(0)
        groups = groups or [Channels("loss", none, none, sites=none.long())]
        seen, *fields = zip(*map(self.jumps_of, groups), strict=True)
        joined = (join_channels([x.movedim(-3, -1) for x in parts], none, 3) for parts in fields)
        return GaussianJumps(join_channels(list(seen), none), *(x.movedim(-1, -3) for x in joined))

    def _invariant(self, rule: Conserved) -> InvariantSet:
        groups = [group for group in self.terms(0.0).groups if group.kind in rule.kinds]
        holds = torch.ones((), dtype=torch.bool, device=self.start.device)
        for group in groups:
            holds = holds & group.never_missed()
        leaking = [group for group in groups if group.missed.requires_grad]
        kinds = sorted({group.kind for group in leaking})

        def missed_only(*kinds: Kind) -> Callable[[float], Equation]:
            return lambda t: self.equation_of(self.terms(t).detach_all_but_missed(kinds))

        transverse = {ANY: missed_only(*kinds)} if kinds else {}
        if rule.kinds == tuple(_SIDES):
            transverse = {_SIDES[kind]: missed_only(kind) for kind in kinds}
        return InvariantSet(
            rule.substitution,
            rule.pure,
            holds,
            tangent=lambda t: self.equation_of(self.terms(t).detach_missed(rule.kinds)),
            transverse=transverse,
            sources=tuple(group.missed for group in leaking if group.missed.numel()),
        )
