"""The rate at which P_no decays in the end."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.rates import check_efficiency
from ..base.tensors import as_complex, with_value
from ..model import Model
from ..riccati.linalg import Divisor
from .asymptote import Asymptote
from .doubts import FAINT_OVERLAP, ILL_CONDITIONED, differentiable_once, warn_about
from .forms import LinearForm, QuadraticForm, linear_form
from .schur import Modes


def decay_rate(model: Model, state: Any = None) -> Tensor:
    """β∞ = −lim ln P_no(t) / t, from the spectrum of a constant model.

    It exists even where the conditional state oscillates forever. It is 0 if the state can end
    in a dark state. Gradients are those within the state's sector; where several modes tie for
    the slowest decay, they are a mean over those modes.

    Args:
        model: A `QuadraticModel` or a `LindbladModel`.
        state: The state at t = 0. Without it, the rate is that of a generic state, which is the
            lowest of all. A state that is confined to a sector may decay faster.

    Returns:
        Shape (...), the broadcast batch axes of the model and the state.

    Warns:
        AccuracyWarning: If rounding can change the answer.
    """
    form = linear_form(model, state, "decay_rate")
    decay = analyse_decay(form)
    warn_about(decay.ambiguous.view(form.batch), "The decay rate", FAINT_OVERLAP)
    warn_about(decay.sensitive.view(form.batch), "The decay rate", ILL_CONDITIONED)
    growth = (decay.weights.mT * form.generator).sum((-2, -1)).real
    growth = growth + 0 * form.start.real[:, 0, 0]  # within a sector, the state does not matter
    rate = with_value(form.offset - form.kappa * growth, decay.rate).view(form.batch)
    singular = decay.defective | (decay.oscillates & (decay.rate > 0) & _trains_a_bound(model))
    return differentiable_once(rate, singular.view(form.batch), "decay_rate")


def _trains_a_bound(model: Model) -> bool:
    """Whether an efficiency of 1 has a gradient, which a mean over tied modes would get wrong."""
    parts = (part for part in model._coefficients() if part.check is check_efficiency)
    values = (part.given(0.0, model.dtype, model.device) for part in parts)
    return any(value.requires_grad and (value == 1).any() for value in values)


class Decay(NamedTuple):
    """P_no ~ t^power · exp(−rate · t), for each member of a flat batch."""

    rate: Tensor
    weights: Tensor
    """W, such that the growth rate of the volume changes by Re tr(W δM)."""
    power: Tensor
    slowest: Tensor
    """The smallest real part of an eigenvalue of M, in size, that is not zero."""
    defective: Tensor
    oscillates: Tensor
    ambiguous: Tensor
    sensitive: Tensor


@torch.no_grad()
def analyse_decay(form: LinearForm) -> Decay:
    # Bosons forget their state, but it can grow without bound where no detector sees it, which
    # adds to the volume and not to P_no. The adjoint flow from [0; 1] leaves those modes alone.
    adjoint = isinstance(form, QuadraticForm) and form.bosons
    start = torch.zeros_like(form.start) if adjoint else form.start
    generator = form.generator.mH if adjoint else form.generator
    growth, weights, slowest, plain = _generic_growth(generator, form.span(start), form.eps)
    power = torch.zeros_like(growth)
    defective, oscillates, ambiguous, sensitive = plain.new_zeros(4, len(plain))

    for member in (~plain).nonzero()[:, 0].tolist():
        spectrum = form.spectrum(member, adjoint=adjoint)
        fate, ambiguous[member] = follow(form, spectrum, start[member])
        growth[member] = fate.growth
        defective[member], oscillates[member] = fate.defective, fate.oscillates
        weights[member] = weights.new_tensor(sum(s.settled.weights for s in fate.shares))
        power[member] = form.kappa * sum(share.settled.degree for share in fate.shares)
        slowest[member], sensitive[member] = _slowest(fate), fate.blurred

    sensitivity = torch.linalg.matrix_norm(weights)
    sensitive |= sensitivity > form.eps**-0.5
    rate = form.offset - form.kappa * growth
    rate = rate.where(rate > 2 * form.rounding * sensitivity, 0)
    weights = weights.mH if adjoint else weights
    return Decay(rate, weights, power, slowest, defective, oscillates, ambiguous, sensitive)


def follow(form: LinearForm, spectrum: Modes, start: Tensor) -> tuple[Asymptote, bool]:
    """The fate of one state, and whether it is in doubt.

    Overlaps that fade into rounding are rarely zero, so a doubtful state is taken to be a
    generic one of its sector.
    """
    fate = Asymptote(spectrum, form.span(start).numpy(force=True), form.eps)
    if not fate.ambiguous:
        return fate, False
    return Asymptote(spectrum, form.span(form.scrambled(start)).numpy(force=True), form.eps), True


def _generic_growth(M: Tensor, span: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The whole batch at once, if the fastest modes win: the growth rate, its weights, the
    slowest rate, and the members for which all this is beyond doubt."""
    size = span.shape[-1]
    values, vectors = torch.linalg.eig(M)
    rates, order = values.real.sort(descending=True)
    vectors = vectors.gather(-1, order[:, None, :].expand_as(vectors))
    duals = Divisor(vectors).inverse().nan_to_num(0, 0, 0)
    condition = torch.linalg.vector_norm(duals, dim=-1).amax(-1)
    basis = as_complex(torch.linalg.qr(span)[0])
    overlap = torch.linalg.svdvals(duals[:, :size] @ basis)[:, -1]
    gap = rates[:, size - 1] - rates[:, min(size, M.shape[-1] - 1)]
    clear = eps**0.25 * condition
    plain = (condition >= 0.5) & (clear < 1) & (overlap > clear)
    plain &= gap > eps**0.5 * condition * torch.linalg.matrix_norm(M, 1)
    weights = vectors[..., :size] @ duals[:, :size]
    return rates[:, :size].sum(-1), weights, rates.abs().amin(-1), plain


def _slowest(fate: Asymptote) -> float:
    rates = abs(fate.spectrum.values.real)
    for share in fate.shares:
        if abs(share.modes.values.real.mean()) <= share.modes.rounding and not share.full:
            rates[share.chosen] = math.inf
    return float(rates.min())
