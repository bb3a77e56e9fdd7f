"""Models without pairing, which evolve the L×L matrix C."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..base.coefficient import Source
from ..base.errors import InputError
from ..base.tensors import as_complex, largest_entry, rounding_tolerance
from ..riccati.equation import Equation, Frame
from ..riccati.flow import Integrator, Solution
from ..riccati.linalg import centred, trace
from ..riccati.problem import RiccatiProblem
from .conserved import Conserved
from .effective import EffectiveHamiltonian
from .gauge import gauge_phases, in_real_gauge
from .jumps import Jump, MixedJump
from .model import QuadraticModel
from .states import GaussianState
from .terms import Channels, Terms

_PAIRING_CLASS = {"fermion": "FermionMajorana", "boson": "BosonQuadrature"}
_PARTICLES = Conserved(Frame(), pure=False, kinds=("gain",))


class NumberConservingModel(QuadraticModel):
    def __init__(
        self, h: Source, jumps: Iterable[Jump], *, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(h, jumps, None, dtype)

    def _terms(self) -> Callable[[float], Terms]:
        for index, jump in enumerate(self._jumps):
            if isinstance(jump, MixedJump):
                raise InputError(
                    f"jumps[{index}] is a MixedJump, which creates pairing correlations that "
                    f"{type(self).__name__} cannot hold. Use {_PAIRING_CLASS[self.statistics]}."
                )
        return super()._terms()

    @property
    def W(self) -> Tensor:
        terms = self._constant_terms("W")
        return 1j * terms.h + terms.mode_sum(lambda g: self._by_kind(g, 1, self._sign) * g.rate / 2)

    @property
    def F(self) -> Tensor:
        return self._constant_terms("F").mode_sum(lambda g: g.rate if g.kind == "gain" else None)

    def effective_hamiltonian(self) -> EffectiveHamiltonian:
        terms = self._constant_terms("effective_hamiltonian")
        decay = terms.mode_sum(lambda g: self._by_kind(g, 1, -self._sign) * g.rate)
        matrix = terms.h - 0.5j * decay
        return EffectiveHamiltonian(
            matrix, (-0.5j * trace(self.F)).expand(matrix.shape[:-2]), matrix
        )

    @staticmethod
    def _by_kind(group: Channels, loss: int, gain: int) -> int:
        return loss if group.kind == "loss" else gain

    def _equation(self, terms: Terms) -> Equation:
        s = self._sign
        damping = terms.mode_sum(
            lambda g: -g.rate / 2 if g.kind == "loss" else s * (g.seen - g.missed) / 2
        )
        Q = terms.mode_sum(lambda g: g.missed if g.kind == "gain" else None)
        R = terms.mode_sum(lambda g: self._by_kind(g, -s, 1) * g.seen)
        gains = [group for group in terms.groups if group.kind == "gain"]
        b = sum(((g.seen * self._empty_rate(g)).sum(-1) for g in gains), self._anchor.new_zeros(()))
        return Equation(torch.add(damping, centred(terms.h), alpha=-1j), Q, R, b)

    def _empty_rate(self, gain: Channels) -> Tensor | float:
        """<X X†> in the vacuum."""
        return 1.0 if gain.v is None else (gain.v.conj() * gain.v).real.sum(-2)

    def _encode(self, state: GaussianState) -> Tensor:
        if state._S is not None:
            pairing = largest_entry(state._S).max().item()
            if pairing > rounding_tolerance(state._S):
                raise InputError(
                    f"state has pairing correlations (S reaches {pairing:.3g}), which "
                    f"{type(self).__name__} cannot hold. Use {_PAIRING_CLASS[self.statistics]}."
                )
        return (state.C + state.C.mH) / 2 if state.C.requires_grad else state.C

    def _decode(self, X: Tensor) -> GaussianState:
        return GaussianState._unchecked(as_complex(X), None, self.statistics)

    def _site_entries(self) -> tuple[Tensor, Tensor]:
        sites = torch.arange(self.sites, device=self.device)
        return sites, sites

    def _occupations(self, entries: Tensor) -> Tensor:
        return entries

    def _form(self, group: Channels) -> tuple[Tensor, Tensor, Tensor]:
        modes = group.modes(self.sites)
        norms = (modes.conj() * modes).real.sum(-2)
        return (
            modes,
            self._by_kind(group, 1, -self._sign) * modes,
            self._by_kind(group, 0, 1) * norms,
        )

    def _solve(self, problem: RiccatiProblem, integrate: Integrator, horizon: float) -> Solution:
        real = self._in_real_gauge(problem)
        solution = (real or problem).solve(integrate, horizon)
        if real is None or solution.states is None:
            return solution
        return solution._replace(states=solution.states * gauge_phases(problem.start).conj())

    def _in_real_gauge(self, problem: RiccatiProblem) -> RiccatiProblem | None:
        if problem.readout.left is not None or self._h.time_dependent:
            return None
        return in_real_gauge(problem, centred(self._h.reader(self.dtype, self.device)(0.0)))


class FermionNumberConserving(NumberConservingModel):
    """Fermions with H = Σ h_ij c†_i c_j, under loss and gain. With m± = γ± λ±,

        dC/dt = −(W C + C W†) + γ⁺ + C m⁻ C − (1 − C) m⁺ (1 − C).

    Args:
        h: Hermitian, of shape (..., L, L), or a function of time that returns it.
        jumps: A list of `Loss` and `Gain`.
        dtype: torch.float64 by default, or torch.float32.
    """

    statistics = "fermion"
    _kappa, _centre, _radius = 1.0, 0.5, 0.5
    _conserved = (
        Conserved(Frame(), pure=True, kinds=("loss", "gain")),
        _PARTICLES,
        Conserved(Frame(1.0, -1.0), pure=False, kinds=("loss",)),  # the holes, 1 − C
    )


class BosonNumberConserving(NumberConservingModel):
    """Bosons with H = Σ h_ij c†_i c_j, under loss and gain. With m± = γ± λ±,

        dC/dt = −(W C + C W†) + γ⁺ − C m⁻ C − (1 + C) m⁺ (1 + C).

    The arguments are those of `FermionNumberConserving`.
    """

    statistics = "boson"
    _kappa = -1.0
    _conserved = (_PARTICLES,)
