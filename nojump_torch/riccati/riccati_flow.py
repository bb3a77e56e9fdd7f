"""What the dense and the factored forms of the Riccati equation share."""

from dataclasses import dataclass

import torch

from .equation import Equation, Frame
from .flow import Flow, Pace, Step
from .linalg import diagonal, norm_bound, row_sums
from .readout import Readout


@dataclass(frozen=True, kw_only=True)
class RiccatiFlow(Flow[Equation, Step]):
    """A flow of Y, where X = frame.leave(Y). The coefficients are those of Y."""

    kappa: float
    frame: Frame
    readout: Readout
    radius: float | None
    """A bound on ‖Y‖; None where X, Q and R are positive, so that relative errors never grow."""

    def pace(self, coefficients: Equation) -> Pace:
        A, Q, R, _ = (part.detach() for part in coefficients)
        feedback = norm_bound(R)
        coupling = torch.maximum(norm_bound(Q), feedback)
        lossy = A + A.mH
        discs, centres = row_sums(lossy), diagonal(lossy).real
        # An error evolves under A − Y R. Gershgorin's discs bound the Hermitian part of A.
        growth = (discs - centres.abs() + centres).amax(-1) + 2 * (self.radius or 0) * feedback
        bounds = (norm_bound(A) + coupling, discs.amax(-1) / 2 + coupling, growth)
        speed, damping, fastest = torch.stack([bound.max() for bound in bounds]).tolist()
        return Pace(max(speed, damping), damping, 0.0 if self.radius is None else max(fastest, 0))
