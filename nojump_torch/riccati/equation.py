"""The one equation that every quadratic model obeys."""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import add_identity, trace


class Equation(NamedTuple):
    """dX/dt = A X + X A† + Q − X R X, with the click rate β = b − κ tr(R X).

    A, Q and R share a dtype and the shape (..., n, n); b is real, of shape (...).
    X, Q and R are all Hermitian, or all real and antisymmetric.
    """

    A: Tensor
    Q: Tensor
    R: Tensor
    b: Tensor

    def generator(self) -> Tensor:
        """M = [[A, Q], [R, −A†]]: if d[U; V]/dt = M [U; V], then X = U V⁻¹."""
        A, Q, R = torch.broadcast_tensors(self.A, self.Q, self.R)
        return torch.cat([torch.cat([A, Q], -1), torch.cat([R, -A.mH], -1)], -2)


class Frame(NamedTuple):
    """The change of variable X = offset + scale · Y, after which Y obeys an Equation too."""

    offset: complex = 0.0
    scale: complex = 1.0

    def equation(self, equation: Equation, kappa: float) -> Equation:
        A, Q, R, b = equation
        if c := self.offset:
            Q = Q + c * (A + A.mH - c * R)
            b = b - kappa * (c * trace(R)).real
            A = A - c * R
        if self.scale != 1:
            Q, R = Q / self.scale, R * self.scale
        return Equation(A, Q, R, b)

    def enter(self, X: Tensor) -> Tensor:
        """Y, given X."""
        Y = add_identity(X, -self.offset)
        return Y if self.scale == 1 else Y / self.scale

    def leave(self, Y: Tensor) -> Tensor:
        """X, given Y."""
        X = add_identity(Y if self.scale == 1 else Y * self.scale, self.offset)
        return X.real if isinstance(self.scale, complex) else X
