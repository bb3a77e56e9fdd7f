"""The general form: the whole matrix is carried."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .equation import Equation
from .linalg import Divisor, add_identity, flush_denormals, identity, trace
from .mobius import mobius, packed
from .riccati_flow import RiccatiFlow


class ShortStep(NamedTuple):
    """X′ = U V⁻¹ with [U; V] = P [X; 1], which adds log_p + κ ln|det V| to ln P_no.

    `linear` and `constant` are the two block columns of P = exp(M Δt).
    """

    linear: Tensor
    constant: Tensor
    log_p: Tensor

    @classmethod
    def of(cls, P: Tensor, log_p: Tensor) -> "ShortStep":
        # By block rows, because the state's size decides whether denormals arise, not that of P.
        block_rows = flush_denormals(P.unflatten(-2, (2, -1)))
        linear, constant = block_rows.flatten(-3, -2).chunk(2, -1)
        return cls(packed(linear), packed(constant), log_p)


class LongStep(NamedTuple):
    """X′ = G + E X (1 + H X)⁻¹ E†, which adds log_p + κ ln|det(1 + H X)| to ln P_no.

    Unlike P, these matrices stay bounded however long the step.
    """

    E: Tensor
    G: Tensor
    H: Tensor
    log_p: Tensor


DenseStep = ShortStep | LongStep


@dataclass(frozen=True, kw_only=True)
class DenseFlow(RiccatiFlow[DenseStep]):
    # Where long steps fail, the problem itself is ill conditioned and short ones will not help.
    max_steps = 2**10

    def generator(self, coefficients: Equation) -> Tensor:
        return coefficients.generator()

    def step(self, coefficients: Equation, exponential: Tensor, dt: float) -> DenseStep:
        rate = self.kappa * trace(coefficients.A).real - coefficients.b
        return ShortStep.of(exponential, rate * dt)

    def double(self, step: DenseStep, safe: bool) -> DenseStep:
        if isinstance(step, ShortStep):
            if safe:
                P = torch.cat([step.linear, step.constant], -1)
                return ShortStep.of(P @ P, 2 * step.log_p)
            step = self._lengthen(step)
        E, G, H, log_p = step
        divisor = Divisor(add_identity(G @ H))
        E_over_D, H_over_D = divisor.divide(torch.cat([E, H], -2)).chunk(2, -2)
        return LongStep(
            flush_denormals(E_over_D @ E),
            flush_denormals(G + E_over_D @ G @ E.mH),
            flush_denormals(H + E.mH @ H_over_D @ E),
            2 * log_p + self.kappa * divisor.log_abs_det(),
        )

    def _lengthen(self, step: ShortStep) -> LongStep:
        (_, P21), (P12, P22) = step.linear.chunk(2, -2), step.constant.chunk(2, -2)
        divisor = Divisor(P22)
        inverse = divisor.inverse()
        log_p = step.log_p + self.kappa * divisor.log_abs_det()
        return LongStep(inverse.mH, P12 @ inverse, inverse @ P21, log_p)

    def apply(self, step: DenseStep, state: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(step, ShortStep):
            state, log_det = mobius(step.linear, step.constant, state)
        else:
            one = identity(state)
            constant = torch.cat([torch.zeros_like(one), one])[None]
            state, log_det = mobius(torch.cat([step.E, step.H], -2), constant, state)
            state = step.G + state @ step.E.mH
        return state, torch.add(step.log_p, log_det, alpha=self.kappa)

    def velocity(self, coefficients: Equation, state: Tensor) -> tuple[Tensor, Tensor]:
        A, Q, R, b = coefficients
        XR = state @ R
        change = torch.add(A, XR, alpha=-1) @ state + state @ A.mH + Q
        return change, self.kappa * trace(XR).real - b

    def observe(self, state: Tensor) -> Tensor:
        return self.readout.of_matrix(state, self.frame)

    def matrix(self, state: Tensor) -> Tensor:
        return self.frame.leave(state)
