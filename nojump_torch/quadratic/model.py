"""What the four quadratic models share."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor, nn

from ..base.coefficient import Coefficient, Source
from ..base.errors import InputError
from ..base.listing import counted
from ..base.tensors import broadcast_batch, require_square, require_symmetry
from ..model import Evolution, distinct_labels
from ..riccati.flow import Integrator, Solution
from ..riccati.problem import RiccatiProblem
from ..riccati.readout import Readout
from ..riccati.schedule import is_even
from .conserved import Conserved
from .effective import EffectiveHamiltonian
from .jumps import Jump
from .preparation import GaussianPreparation
from .states import GaussianState
from .terms import Channels, Terms, join_channels

# The exact solver's peak, in complex n×n matrices per batch member.
_EVEN_GRID_MATRICES, _UNEVEN_GRID_MATRICES = 48, 200


class QuadraticModel(GaussianPreparation):
    """H = Σ h_ij c†_i c_j + ½ Σ (G_ij c†_i c†_j + h.c.), with jumps linear in c and c†.

    The abstract base of `FermionNumberConserving`, `BosonNumberConserving`, `FermionMajorana`
    and `BosonQuadrature`.

    Attributes:
        sites: The number of sites, L.
        statistics: "fermion" or "boson".
        jumps: The groups of channels.
    """

    _kappa: ClassVar[float]
    _centre: ClassVar[float] = 0.0
    _radius: ClassVar[float | None] = None
    _conserved: ClassVar[tuple[Conserved, ...]] = ()

    def __init__(
        self, h: Source, jumps: Iterable[Jump], pairing: Source | None, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self._h = Coefficient(h, "h", _check_hopping)
        self.sites = self._h.initial().shape[-1]
        self._h.check = partial(_check_hopping, size=self.sites)
        self._pairing = self._pairing_coefficient(pairing)
        self.jumps = nn.ModuleList(_as_jumps(jumps))
        self._place(dtype)
        with torch.no_grad():
            _ = self.channels, self._terms()(0.0)  # bad input fails here, not at the first solve

    @property
    def h(self) -> Any:
        """h as it was given: a tensor, a parameter or a function."""
        return self._h.source

    @property
    def pairing(self) -> Any:
        """G as it was given, or None."""
        return None if self._pairing is None else self._pairing.source

    @property
    def channels(self) -> list[str]:
        return distinct_labels(label for jump in self._jumps for label in jump._labels(self.sites))

    @property
    def batch_shape(self) -> torch.Size:
        matrices = (part for part in (self._h, self._pairing) if part is not None)
        shapes = {part.name: part.initial().shape[:-2] for part in matrices}
        for index, jump in enumerate(self._jumps):
            shapes |= {f"{name} (jumps[{index}])": s for name, s in jump._batch_shapes().items()}
        return broadcast_batch(shapes)

    @property
    @abstractmethod
    def W(self) -> Tensor:
        """The paper's W, of dΘ/dt = −(W Θ + Θ W†) + F: (..., 2L, 2L), or (..., L, L) for C."""

    @property
    @abstractmethod
    def F(self) -> Tensor:
        """The paper's F, in the shape of W. Without pairing it is γ⁺."""

    @property
    def Upsilon(self) -> Tensor:
        """The paper's Υ, of shape (..., 2L, 2L): all jumps, in the operators Y or R."""
        return self._constant_terms("Upsilon").quadrature_sum(lambda group: group.rate)

    @property
    def Phi(self) -> Tensor:
        """The paper's Φ: the part of Υ that the detectors see."""
        return self._constant_terms("Phi").quadrature_sum(lambda group: group.seen)

    @abstractmethod
    def effective_hamiltonian(self) -> EffectiveHamiltonian:
        """H_e = H − (i/2) Σ_k L_k† L_k, in which the efficiencies play no part."""

    def at(self, t: float) -> Self:
        """The constant model that this one is at time t."""

        def frozen(module: nn.Module, *names: str) -> dict[str, Any]:
            parts = {name: getattr(module, f"_{name}") for name in names}
            varying = {name: part for name, part in parts.items() if part and part.time_dependent}
            return {name: p.given(float(t), self.dtype, self.device) for name, p in varying.items()}

        jumps = [jump._with(**frozen(jump, "rate", "efficiency")) for jump in self._jumps]
        return self._with(jumps=nn.ModuleList(jumps), **frozen(self, "h", "pairing"))

    def extra_repr(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"{counted(self.sites, 'site')}, {counted(len(self.channels), 'channel')}{batch}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    @property
    def _jumps(self) -> list[Jump]:
        return cast(list[Jump], list(self.jumps))

    def _pairing_coefficient(self, pairing: Source | None) -> Coefficient | None:
        check = partial(_check_pairing, size=self.sites, statistics=self.statistics)
        return None if pairing is None else Coefficient(pairing, "pairing", check)

    def _terms(self) -> Callable[[float], Terms]:
        _ = self.batch_shape
        h = self._h.reader(self.dtype, self.device)
        pairing = self._pairing and self._pairing.reader(self.dtype, self.device)
        groups = [jump._reader(self.sites, self.dtype, self.device) for jump in self._jumps]

        def read(t: float) -> Terms:
            # Symmetrised, so that a gradient step keeps h Hermitian and G (anti)symmetric.
            hopping, G = h(t), pairing(t) if pairing else None
            G = None if G is None else (G - self._sign * G.mT) / 2
            return Terms((hopping + hopping.mH) / 2, G, tuple(group(t) for group in groups))

        return read if self.time_dependent else partial(_always, read(0.0))

    def _constant_terms(self, what: str) -> Terms:
        self._require_constant(what)
        return self._terms()(0.0)

    @abstractmethod
    def _site_entries(self) -> tuple[Tensor, Tensor]:
        """The rows and columns of the entries of X that give the occupations."""

    @abstractmethod
    def _occupations(self, entries: Tensor) -> Tensor: ...

    @abstractmethod
    def _form(self, group: Channels) -> tuple[Tensor, Tensor, Tensor]:
        """l, r and c of each channel, where <L† L> = rate · (c + Re l† X r)."""

    def _readout(self, terms: Terms) -> Readout:
        """What to record of X. Channels on sites need nothing but the occupations."""
        forms = [self._form(group) for group in terms.groups if group.sites is None]
        if not forms:
            return Readout(*self._site_entries())
        left, right = (join_channels([form[i] for form in forms], terms.h, 2) for i in (0, 1))
        return Readout(*self._site_entries(), left, right)

    def _measure(self, terms: Terms, observed: Tensor) -> tuple[Tensor, Tensor]:
        """<L† L> / rate of each channel, and the occupations, from readouts (..., times, m)."""
        used = len(self._site_entries()[0])
        occupations = self._occupations(observed[..., :used])
        sources = occupations
        if used < observed.shape[-1]:
            sources = torch.cat([occupations, observed[..., used:]], -1)

        # Each channel is offset + slope · one source. As one matrix product over the solver's
        # time-major layout, that is several times faster than gathering and joining.
        one = torch.eye(sources.shape[-1], dtype=self.dtype, device=self.device)
        columns, offsets, next_form = [one[:, :0]], [], self.sites
        for group in terms.groups:
            count = group.seen.shape[-1]
            if group.sites is None:
                columns.append(one[:, next_form : next_form + count])
                offsets.append(self._form(group)[2])
                next_form += count
            else:
                gain = group.kind == "gain"
                columns.append(one[:, group.sites] * (-self._sign if gain else 1))
                offsets.append(one.new_full((count,), gain))
        intensities = sources.movedim(-2, 0) @ torch.cat(columns, -1)
        return intensities.add_(join_channels(offsets, one)).movedim(0, -2), occupations

    def _problem(
        self, terms: Callable[[float], Terms], state: GaussianState, keep_states: bool
    ) -> RiccatiProblem:
        start, first = self._start(state), terms(0.0)
        conserved = () if state._full_rank else self._conserved
        return RiccatiProblem(
            equation=lambda t: self._equation(terms(t)),
            constant=not self.time_dependent,
            kappa=self._kappa,
            start=start,
            batch=self._batch_with(start),
            readout=self._readout(first),
            keep_states=keep_states,
            centre=self._centre,
            radius=self._radius,
            structures=tuple(
                rule.structure(self._jumps, terms, self._equation) for rule in conserved
            ),
        )

    def _evolve(
        self, state: GaussianState, times: list[float], integrate: Integrator, save_states: bool
    ) -> Evolution:
        if (simplest := self._simplest(state)) is not self:
            return simplest._evolve(state, times, integrate, save_states)
        terms = self._terms()
        problem = self._problem(terms, state, save_states)
        self._require_room(problem.batch, times, save_states)
        solution = self._solve(problem, integrate, times[-1])
        intensities, occupations = self._measure(terms(0.0), solution.observed)
        states = None if solution.states is None else self._decode(solution.states)
        rates = intensities.mul_(self._seen_rates(terms, times))
        return Evolution(solution.log_p, rates, occupations, states, solution.doubt)

    def _simplest(self, state: GaussianState) -> "QuadraticModel":
        """The cheapest model that evolves this state alike."""
        return self

    def _in_real_gauge(self, problem: RiccatiProblem) -> RiccatiProblem | None:
        """A real problem in place of a complex one, if a gauge gives one."""
        return None

    def _solve(self, problem: RiccatiProblem, integrate: Integrator, horizon: float) -> Solution:
        return problem.solve(integrate, horizon)

    def _seen_rates(self, terms: Callable[[float], Terms], times: list[float]) -> Tensor:
        """rate · efficiency, of shape (..., times or 1, K)."""
        moments = map(terms, times if self.time_dependent else [0.0])
        rates = [join_channels([g.seen for g in now.groups], self._anchor) for now in moments]
        return torch.stack(rates, -2)

    def _memory(self, times: list[float], save_states: bool) -> int:
        n = self._matrix_size
        outputs = 4 * (self.sites + len(self.channels) + 2) + 6 * n * n * save_states
        matrices = _EVEN_GRID_MATRICES if is_even(times) else _UNEVEN_GRID_MATRICES
        return self.dtype.itemsize * (2 * matrices * n * n + len(times) * outputs)

    @property
    def _matrix_size(self) -> int:
        return self.sites


def _always(terms: Terms, t: float) -> Terms:
    return terms


def _as_jumps(jumps: Any) -> list[Jump]:
    listed = list(jumps) if isinstance(jumps, Iterable) else [jumps]
    for index, jump in enumerate(listed):
        if not isinstance(jump, Jump):
            raise InputError(
                f"jumps[{index}] must be a Loss, Gain or MixedJump, but it is a "
                f"{type(jump).__name__}. For jump operators as matrices, use LindbladModel."
            )
    return listed


def _check_hopping(h: Tensor, name: str, size: int | None = None) -> None:
    require_square(h, name, size)
    require_symmetry(h, h.mH, name, "Hermitian", "Describe decay with a Loss, not within h.")


def _check_pairing(G: Tensor, name: str, size: int, statistics: str) -> None:
    require_square(G, name, size)
    kind, mirror = ("antisymmetric", -G.mT) if statistics == "fermion" else ("symmetric", G.mT)
    remedy = f"chain_pairing(..., statistics={statistics!r}) builds one."
    require_symmetry(G, mirror, name, f"{kind} for {statistics}s", remedy)
