"""The tangent that carries a boson state through a click.

A click leaves bosons in a state that is not Gaussian, but every unnormalised output O of the next
wait is exactly O(X) + ∂O/∂X · δX. Border X with rows and columns on which the equation does
not act, [[X, w], [w†, s]]. Then w evolves as the factor of the tangent δX = w w†, and
δ ln P_no = −κ tr s.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base.tensors import with_value
from ..model import Evolution
from ..quadratic.model import QuadraticModel
from ..quadratic.states import GaussianState
from ..riccati.accuracy import TOLERANCE
from ..riccati.equation import Equation, Frame
from ..riccati.flow import Integrator
from ..riccati.linalg import trace
from ..riccati.ode import OdeSolver
from ..riccati.readout import Readout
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


def silence_ratio(bordered: Tensor, width: int, kappa: float) -> Tensor:
    """P_no after the click, over P_no without it: 1 + δ ln P_no."""
    return 1 - kappa * trace(bordered[..., -width:, -width:]).real


def evolve_after_click(
    model: QuadraticModel,
    state: GaussianState,
    kick: Kicks,
    times: list[float],
    integrate: Integrator,
) -> Evolution:
    terms = model._terms()
    plain = model._problem(terms, state, keep_states=True)
    model._require_room(plain.batch, times, save_states=True)
    n, width = kick.left.shape[-2:]
    everything = torch.arange(n + width, device=model.device)
    solution = replace(
        plain,
        equation=lambda t: widen_equation(plain.equation(t), width),
        start=border(plain.start, kick)[0],
        readout=Readout(everything, everything),
        structures=(),
    ).solve(integrate, times[-1])
    bordered = solution.states
    assert bordered is not None

    # The ratio is a difference, and loses digits where the click makes a silence much rarer.
    ratio, eps = silence_ratio(bordered, width, plain.kappa), torch.finfo(model.dtype).eps
    ratio = with_value(ratio, ratio.clamp_min(eps))
    noise, tolerance = 16 * eps, TOLERANCE[model.dtype]
    if isinstance(integrate, OdeSolver):
        noise = max(noise, integrate.rtol, integrate.atol)
        tolerance = min(100 * max(noise, tolerance), 1e-2)
    error = noise / ratio.detach()
    doubt = torch.maximum(solution.doubt, error.where(error > tolerance, 0))

    w = bordered[..., :n, n:]
    covariance = bordered[..., :n, :n] + w @ w.mH / ratio[..., None, None]
    readout = plain.readout
    if readout.left is not None and readout.right is not None:
        left, right = readout.left.unsqueeze(-3), readout.right.unsqueeze(-3)
        readout = replace(readout, left=left, right=right)
    intensities, occupations = model._measure(terms(0.0), readout.of_matrix(covariance, Frame()))
    rates = intensities * model._seen_rates(terms, times)
    return Evolution(solution.log_p + ratio.log(), rates, occupations, None, doubt)
