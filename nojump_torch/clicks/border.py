"""The tangent that carries a boson state through a click.

A click leaves bosons in a state that is not Gaussian, but every unnormalised output O of the next
wait is exactly O(X) + ∂O/∂X · δX. Border X with rows and columns on which the equation does
not act, [[X, w], [w†, s]]. Then w evolves as the factor of the tangent δX = w w†, and
δ ln P_no = −κ tr s.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..riccati.equation import Equation
from ..riccati.linalg import trace
from .kicks import Kicks


def widen(matrix: Tensor, width: int) -> Tensor:
    """The matrix with a border of zeros."""
    return pad(matrix, (0, width, 0, width))


def widen_equation(equation: Equation, width: int) -> Equation:
    A, Q, R, b = equation
    return Equation(widen(A, width), widen(Q, width), widen(R, width), b)


def border(X: Tensor, kick: Kicks) -> tuple[Tensor, Tensor]:
    """X with the tangent of a click in its border, and the click's intensity."""
    w, intensity = kick.factor(X)
    # For bosons the form is a positive multiple of 1.
    w = w * (kick.form[..., 0, 0].real / intensity).sqrt()[..., None, None]
    top = torch.cat([X.expand(*w.shape[:-1], -1), w], -1)
    return torch.cat([top, pad(w.mH, (0, w.shape[-1]))], -2), intensity


def relative_change(bordered: Tensor, width: int, kappa: float) -> Tensor:
    """δ ln P_no."""
    return -kappa * trace(bordered[..., -width:, -width:]).real
