"""Models with pairing, which evolve the 2L×2L matrix Θ in real arithmetic."""

from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..base.coefficient import Source
from ..base.tensors import as_complex
from ..riccati.equation import Equation, Frame
from ..riccati.linalg import trace
from .conserved import Conserved
from .effective import EffectiveHamiltonian
from .jumps import Jump, MixedJump
from .model import QuadraticModel
from .nambu import bogoliubov_matrix, correlations, covariance, omega, to_quadratures
from .number_conserving import BosonNumberConserving, FermionNumberConserving
from .states import GaussianState
from .terms import Channels, Terms


class PairingModel(QuadraticModel):
    _unpaired: ClassVar[type[FermionNumberConserving | BosonNumberConserving]]

    def __init__(
        self,
        h: Source,
        jumps: Iterable[Jump],
        pairing: Source | None = None,
        *,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(h, jumps, pairing, dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "pairing":  # it may be, or become, None
            name, value = "_pairing", self._pairing_coefficient(value)
        super().__setattr__(name, value)

    def _simplest(self, state: GaussianState) -> QuadraticModel:
        """Without any pairing, the number-conserving twin: it is faster, and keeps the number."""
        S = getattr(state, "_S", None)
        if (
            self._pairing is not None
            or any(isinstance(jump, MixedJump) for jump in self._jumps)
            or (S is not None and (S.requires_grad or S.any()))
        ):
            return self
        twin = self._unpaired(self.h, self._jumps)
        twin._h, twin.sites, twin._anchor = self._h, self.sites, self._anchor
        return twin

    @property
    def _matrix_size(self) -> int:
        return 2 * self.sites

    def _hamiltonian(self, terms: Terms) -> Tensor:
        """The paper's 𝒯, with H = ¼ Y† 𝒯 Y + sign · tr h / 2."""
        return to_quadratures(bogoliubov_matrix(terms.h, terms.pairing, self._sign)) / 2

    @staticmethod
    def _seen_and_missed(terms: Terms) -> tuple[Tensor, Tensor]:
        """Φ and Υ − Φ."""
        return terms.quadrature_sum(lambda g: g.seen), terms.quadrature_sum(lambda g: g.missed)

    def _encode(self, state: GaussianState) -> Tensor:
        return covariance(state.C, state.S, self._sign)

    def _decode(self, X: Tensor) -> GaussianState:
        return GaussianState._unchecked(*correlations(X, self._sign), self.statistics)


class FermionMajorana(PairingModel):
    """Fermions with pairing, through Θ_ij = ½ <[Y_i, Y_j]> of the Majorana operators:

        dΘ/dt = −(W Θ + Θ W†) + F − (1 − Θ) Φᵀ (1 − Θ) + (1 + Θ) Φ (1 + Θ).

    Args:
        h: Hermitian, of shape (..., L, L), or a function of time that returns it.
        jumps: A list of `Loss`, `Gain` and `MixedJump`.
        pairing: G, antisymmetric, given like h. H holds ½ Σ (G_ij c†_i c†_j + h.c.).
        dtype: torch.float64 by default, or torch.float32.
    """

    statistics = "fermion"
    _unpaired = FermionNumberConserving
    _kappa, _radius = 0.5, 1.0
    # X = −iΘ, and a pure state has the projector (1 + Θ) / 2.
    _conserved = (Conserved(Frame(1j, -2j), pure=True, kinds=("loss", "gain", "mixed")),)

    @property
    def W(self) -> Tensor:
        return as_complex(2 * self.Upsilon.real - self._hamiltonian(self._terms()(0.0)).imag)

    @property
    def F(self) -> Tensor:
        return -4j * self.Upsilon.imag

    def effective_hamiltonian(self) -> EffectiveHamiltonian:
        terms, Upsilon = self._constant_terms("effective_hamiltonian"), self.Upsilon
        matrix = self._hamiltonian(terms) - 2 * Upsilon.imag
        constant = (trace(terms.h) - 1j * trace(Upsilon)) / 2
        return EffectiveHamiltonian(matrix, constant.expand(matrix.shape[:-2]), matrix)

    def _equation(self, terms: Terms) -> Equation:
        Phi, missed = self._seen_and_missed(terms)
        A = self._hamiltonian(terms).imag - 2 * missed.real
        return Equation(A, -2 * Phi.imag - 4 * missed.imag, 2 * Phi.imag, trace(Phi).real)

    def _site_entries(self) -> tuple[Tensor, Tensor]:
        sites = torch.arange(self.sites, device=self.device)
        return sites, sites + self.sites

    def _occupations(self, entries: Tensor) -> Tensor:
        return (1 - entries) / 2

    def _form(self, group: Channels) -> tuple[Tensor, Tensor, Tensor]:
        jumps = group.quadratures(self.sites)  # <Y Yᵀ> = 1 + iX
        return jumps, 1j * jumps, (jumps.conj() * jumps).real.sum(-2)


class BosonQuadrature(PairingModel):
    """Bosons with pairing, through Θ_ij = ½ <{R_i, R_j}> of the quadratures:

        dΘ/dt = −(W Θ + Θ W†) + F − (iΩ − Θ) Φᵀ (iΩ − Θ) − (iΩ + Θ) Φ (iΩ + Θ).

    The arguments are those of `FermionMajorana`, but `pairing` is symmetric.
    """

    statistics = "boson"
    _unpaired = BosonNumberConserving
    _kappa = -0.5

    @property
    def W(self) -> Tensor:
        generator = 2 * self.Upsilon.imag - self._hamiltonian(self._terms()(0.0)).real
        return as_complex(omega(generator) @ generator)

    @property
    def F(self) -> Tensor:
        Upsilon = self.Upsilon.real
        return as_complex(-4 * omega(Upsilon) @ Upsilon @ omega(Upsilon))

    def effective_hamiltonian(self) -> EffectiveHamiltonian:
        terms, Upsilon = self._constant_terms("effective_hamiltonian"), self.Upsilon
        matrix, Omega = self._hamiltonian(terms) - 2j * Upsilon.real, omega(Upsilon)
        constant = (trace(Upsilon @ Omega) - trace(terms.h)) / 2
        return EffectiveHamiltonian(matrix, constant.expand(matrix.shape[:-2]), 1j * Omega @ matrix)

    def _equation(self, terms: Terms) -> Equation:
        Phi, missed = self._seen_and_missed(terms)
        Omega = omega(Phi.real)
        A = Omega @ (self._hamiltonian(terms).real - 2 * missed.imag)
        Q = Omega @ (-2 * Phi.real - 4 * missed.real) @ Omega
        return Equation(A, Q, 2 * Phi.real, (Phi.imag * Omega).sum((-2, -1)))

    def _site_entries(self) -> tuple[Tensor, Tensor]:
        quadratures = torch.arange(2 * self.sites, device=self.device)
        return quadratures, quadratures

    def _occupations(self, entries: Tensor) -> Tensor:
        xx, pp = entries.chunk(2, -1)
        return (xx + pp - 2) / 4

    def _form(self, group: Channels) -> tuple[Tensor, Tensor, Tensor]:
        jumps = group.quadratures(self.sites)  # <R Rᵀ> = Θ + iΩ
        x, p = jumps.chunk(2, -2)
        return jumps, jumps, -2 * (x.conj() * p).imag.sum(-2)
