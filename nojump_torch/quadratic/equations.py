"""The matrix X, the Riccati equation and the jumps of each of the four quadratic models."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.linalg import centred, trace
from ..core.problems.base import Problem
from ..core.problems.gaussian_jumps import GaussianJumps
from ..core.riccati import Equation
from ..core.states.substitution import Substitution
from .nambu import correlations, covariance, omega
from .problem import Conserved, QuadraticProblem
from .states import SIGNS, GaussianState, unchecked_state
from .terms import Channels, Terms

_PARTICLES = Conserved(Substitution(), pure=False, kinds=("gain",))


class CorrelationProblem(QuadraticProblem):
    """Without pairing, X is the complex L×L matrix C."""

    @classmethod
    def encode(cls, state: GaussianState) -> Tensor:
        return (state.C + state.C.mH) / 2 if state.C.requires_grad else state.C

    def decode(self, matrices: Tensor) -> GaussianState:
        return unchecked_state(matrices, None, self.statistics)

    def equation_of(self, terms: Terms) -> Equation:
        s = self.sign
        damping = terms.mode_sum(
            lambda g: -g.rate / 2 if g.kind == "loss" else s * (g.seen - g.missed) / 2
        )
        Q = terms.mode_sum(lambda g: g.missed if g.kind == "gain" else None)
        R = terms.mode_sum(lambda g: -s * g.seen if g.kind == "loss" else g.seen)
        b = terms.h.real.new_zeros(())
        for gain in (group for group in terms.groups if group.kind == "gain"):
            norms = 1.0 if gain.v is None else (gain.v.conj() * gain.v).real.sum(-2)
            b = b + (gain.seen * norms).sum(-1)
        return Equation(torch.add(damping, centred(terms.h), alpha=-1j), Q, R, b, s)

    def jumps_of(self, group: Channels) -> GaussianJumps:
        # A loss has w = C α, and a gain w = (1 ∓ C) α.
        alpha = group.modes(self.start.shape[-2]).mT[..., None]
        one = torch.ones_like(alpha[..., :1, :])
        if group.kind == "loss":
            return GaussianJumps(
                group.seen, alpha, alpha, torch.zeros_like(alpha), -self.sign * one
            )
        return GaussianJumps(group.seen, alpha, -self.sign * alpha, alpha, one)

    def site_entries(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        return sites, sites

    def occupations(self, entries: Tensor) -> Tensor:
        return entries


class FermionProblem(CorrelationProblem):
    statistics = "fermion"
    centre, radius = 0.5, 0.5
    conserved = (
        Conserved(Substitution(), pure=True, kinds=("loss", "gain")),
        _PARTICLES,
        Conserved(Substitution(1.0, -1.0), pure=False, kinds=("loss",)),  # the holes, 1 − C
    )


class BosonProblem(CorrelationProblem):
    statistics = "boson"
    single_click = True
    conserved = (_PARTICLES,)


@dataclass(frozen=True, kw_only=True)
class CovarianceProblem(QuadraticProblem):
    """With pairing, X is a real 2L×2L matrix.

    Attributes:
        unpaired: C, if neither the model nor the state has any pairing.
    """

    unpaired: Tensor | None = None

    without_pairing: ClassVar[type[FermionProblem | BosonProblem]]

    @classmethod
    def encode(cls, state: GaussianState) -> Tensor:
        return covariance(state.C, state.S, SIGNS[cls.statistics])

    def decode(self, matrices: Tensor) -> GaussianState:
        return unchecked_state(*correlations(matrices, self.sign), self.statistics)

    def reduced(self) -> Problem:
        """The problem of C alone, which is faster and keeps the particle number."""
        fields: dict[str, Any] = dict(vars(self), start=self.unpaired)
        return self if fields.pop("unpaired") is None else self.without_pairing(**fields)

    def _seen_and_missed(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """The paper's Φ and Υ − Φ."""
        return terms.quadrature_sum(lambda g: g.seen), terms.quadrature_sum(lambda g: g.missed)

    def _vectors(self, group: Channels) -> tuple[Tensor, Tensor]:
        """The real and imaginary part of each l as two columns, and the 2×2 identity for each."""
        jumps = group.quadratures(self.start.shape[-2] // 2).mT
        left = torch.stack([jumps.real, jumps.imag], -1)
        one = torch.eye(2, dtype=left.dtype, device=left.device)
        return left, one.expand(*left.shape[:-2], 2, 2)


class MajoranaProblem(CovarianceProblem):
    """X = −iΘ is antisymmetric, and a pure state has the projector (1 + Θ) / 2."""

    statistics = "fermion"
    without_pairing = FermionProblem
    radius, symmetry = 1.0, -1
    conserved = (Conserved(Substitution(1j, -2j), pure=True, kinds=("loss", "gain", "mixed")),)

    def equation_of(self, terms: Terms) -> Equation:
        Phi, missed = self._seen_and_missed(terms)
        A = terms.quadrature_hamiltonian(self.sign).imag - 2 * missed.real
        return Equation(A, -2 * Phi.imag - 4 * missed.imag, 2 * Phi.imag, trace(Phi).real, 0.5)

    def jumps_of(self, group: Channels) -> GaussianJumps:
        # w = <Y Yᵀ> l = (1 + iX) l, and δX ∝ −2 Im w w†. On the two columns, Ω multiplies by i.
        left, one = self._vectors(group)
        return GaussianJumps(group.seen, left, left @ omega(one), left, 2 * omega(one) @ one)

    def site_entries(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        return sites, sites + len(sites)

    def occupations(self, entries: Tensor) -> Tensor:
        return (1 - entries) / 2


class QuadratureProblem(CovarianceProblem):
    """X = Θ is symmetric."""

    statistics = "boson"
    without_pairing = BosonProblem
    single_click = True

    def equation_of(self, terms: Terms) -> Equation:
        Phi, missed = self._seen_and_missed(terms)
        Omega = omega(Phi.real)
        A = Omega @ (terms.quadrature_hamiltonian(self.sign).real - 2 * missed.imag)
        Q = Omega @ (-2 * Phi.real - 4 * missed.real) @ Omega
        return Equation(A, Q, 2 * Phi.real, (Phi.imag * Omega).sum((-2, -1)), -0.5)

    def jumps_of(self, group: Channels) -> GaussianJumps:
        # w = <R Rᵀ> l = (X + iΩ) l, and δX ∝ 2 Re w w†.
        left, one = self._vectors(group)
        return GaussianJumps(group.seen, left, left, omega(left) @ left @ omega(one), 2 * one)

    def site_entries(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        quadratures = torch.cat([sites, sites + len(sites)])
        return quadratures, quadratures

    def occupations(self, entries: Tensor) -> Tensor:
        xx, pp = entries.chunk(2, -1)
        return (xx + pp - 2) / 4
