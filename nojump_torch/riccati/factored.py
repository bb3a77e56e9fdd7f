"""Forms that carry a factor Z of Y = Z Z†, so that rounding cannot change the rank of Y.

Both need Q = 0. With perfect detectors a state keeps its particle number while rounding errors
do not, and they take over whenever another sector decays more slowly.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.tensors import largest_entry
from .equation import Equation
from .flow import Step
from .linalg import add_identity, diagonal, flush_denormals, trace
from .riccati_flow import RiccatiFlow

Action = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class FactoredFlow(RiccatiFlow[Step]):
    @abstractmethod
    def apply_action(
        self, coefficients: Equation, propagate: Action, dt: float, state: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Like `apply`, given only the action of exp(dt · generator) on columns."""

    def observe(self, state: Tensor) -> Tensor:
        return self.readout.of_factor(state, self.frame)

    def matrix(self, state: Tensor) -> Tensor:
        return self.frame.leave(state @ state.mH)


class LowRankStep(NamedTuple):
    """Z′ = E Z (1 + Z† H Z)^−½, which adds log_p + κ ln det(1 + Z† H Z) to ln P_no."""

    E: Tensor
    H: Tensor
    log_p: Tensor


@dataclass(frozen=True, kw_only=True)
class LowRankFlow(FactoredFlow[LowRankStep]):
    def generator(self, coefficients: Equation) -> Tensor:
        return coefficients._replace(Q=torch.zeros_like(coefficients.R)).generator()

    def step(self, coefficients: Equation, exponential: Tensor, dt: float) -> LowRankStep:
        E, P21 = exponential[..., : self.start.shape[-2]].chunk(2, -2)
        return LowRankStep(E, E.mH @ P21, -coefficients.b * dt)

    def double(self, step: LowRankStep, safe: bool) -> LowRankStep:
        E, H, log_p = step
        return LowRankStep(flush_denormals(E @ E), flush_denormals(H + E.mH @ H @ E), 2 * log_p)

    def apply(self, step: LowRankStep, state: Tensor) -> tuple[Tensor, Tensor]:
        state, log_p = self.normalise(step.E @ state, state.mH @ (step.H @ state))
        return state, step.log_p + log_p

    def apply_action(
        self, coefficients: Equation, propagate: Action, dt: float, state: Tensor
    ) -> tuple[Tensor, Tensor]:
        U, V = propagate(torch.cat([state, torch.zeros_like(state)], -2)).chunk(2, -2)
        state, log_p = self.normalise(U, U.mH @ V)
        return state, log_p - coefficients.b * dt

    def normalise(self, EZ: Tensor, ZHZ: Tensor) -> tuple[Tensor, Tensor]:
        root, failed = torch.linalg.cholesky_ex(add_identity(ZHZ), upper=True)
        log_p = 2 * self.kappa * diagonal(root).real.log().sum(-1)
        state = torch.linalg.solve_triangular(root, EZ, upper=True, left=False)
        return flush_denormals(state), log_p.masked_fill(failed > 0, torch.nan)

    def velocity(self, coefficients: Equation, state: Tensor) -> tuple[Tensor, Tensor]:
        A, _, R, b = coefficients
        ZRZ = state.mH @ (R @ state)
        return A @ state - state @ ZRZ / 2, self.kappa * trace(ZRZ).real - b


class OrbitalStep(NamedTuple):
    """Z′ T = E Z with T triangular, which adds log_p + 2κ ln|det T| to ln P_no."""

    E: Tensor
    log_p: Tensor


@dataclass(frozen=True, kw_only=True)
class OrbitalFlow(FactoredFlow[OrbitalStep]):
    """A pure state under perfect detectors: Y is a projector, and Z stays orthonormal."""

    def generator(self, coefficients: Equation) -> Tensor:
        return coefficients.A

    def step(self, coefficients: Equation, exponential: Tensor, dt: float) -> OrbitalStep:
        return OrbitalStep(exponential, -coefficients.b * dt)

    def double(self, step: OrbitalStep, safe: bool) -> OrbitalStep:
        E = step.E @ step.E
        size = largest_entry(E)  # kept in the logarithm, where it cannot overflow
        log_p = 2 * step.log_p + 2 * self.kappa * self.start.shape[-1] * size.log()
        return OrbitalStep(flush_denormals(E / size[:, None, None]), log_p)

    def apply(self, step: OrbitalStep, state: Tensor) -> tuple[Tensor, Tensor]:
        state, log_p = self.normalise(step.E @ state)
        return state, step.log_p + log_p

    def apply_action(
        self, coefficients: Equation, propagate: Action, dt: float, state: Tensor
    ) -> tuple[Tensor, Tensor]:
        state, log_p = self.normalise(propagate(state))
        return state, log_p - coefficients.b * dt

    def normalise(self, EZ: Tensor) -> tuple[Tensor, Tensor]:
        if EZ.shape[-1] == 1:  # keeps tiny amplitudes to full relative accuracy
            length = torch.linalg.vector_norm(EZ, dim=-2)
            state = EZ / length[:, None]
        else:
            state, triangle = torch.linalg.qr(EZ)
            length = diagonal(triangle).abs()
        return flush_denormals(state), 2 * self.kappa * length.log().sum(-1)

    def velocity(self, coefficients: Equation, state: Tensor) -> tuple[Tensor, Tensor]:
        AZ = coefficients.A @ state
        ZAZ = state.mH @ AZ
        return AZ - state @ ZAZ, 2 * self.kappa * trace(ZAZ).real - coefficients.b

    def restore(self, state: Tensor) -> Tensor:
        if isinstance(self.frame.scale, complex):
            # X is real only while Zᵀ Z = 0. Drifting from there would change the parity.
            state = state - state.conj() @ (state.mT @ state) / 2
        return self.normalise(state)[0]
