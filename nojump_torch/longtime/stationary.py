"""Stationary states, with and without the condition that nothing clicks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.errors import NoSteadyStateError
from ..base.listing import which_model
from ..base.tensors import as_complex, with_value
from ..model import Model, require_model
from .asymptote import Asymptote, Share
from .decay import follow
from .doubts import FAINT_OVERLAP, ILL_CONDITIONED, differentiable_once, warn_about
from .forms import LinearForm, linear_form
from .schur import Modes


def steady_state(model: Any) -> Any:
    """The steady state of the unconditional dynamics, in which the efficiencies play no part.

    Returns:
        A `GaussianState`, or for a `LindbladModel` density matrices of shape (..., D, D).

    Raises:
        NoSteadyStateError: If there is none, or it is not unique. The message says why.
    """
    require_model(model)
    return model.steady_state()


def no_jump_steady_state(model: Model, state: Any = None) -> Any:
    """The conditional state as t → ∞, from the invariant subspaces of a constant model.

    Args:
        model: A `QuadraticModel` or a `LindbladModel`.
        state: The state at t = 0. Without it, the result is the limit that all generic states
            share. A state that is confined to a sector may reach another.

    Returns:
        A `GaussianState`, or for a `LindbladModel` density matrices of shape (..., D, D).
        Gradients are those within the state's sector.

    Raises:
        NoSteadyStateError: If the state oscillates forever or grows without bound, or if none
            was given and the limit depends on it.

    Warns:
        AccuracyWarning: If rounding can change the answer.
    """
    form = linear_form(model, state, "no_jump_steady_state")
    starts = form.generic(0).expand_as(form.start) if state is None else form.start
    limits, flags = [], []
    for member, (generator, start) in enumerate(zip(form.generator, starts, strict=True)):
        spectrum = form.spectrum(member)
        fate, ambiguous = follow(form, spectrum, start)
        limit, error = _limit(form, fate, member)
        if state is None and not (fate.blurred or all(share.full for share in fate.shares)):
            other, _ = _limit(form, follow(form, spectrum, form.generic(1))[0], member)
            if (limit - other).abs().max() > max(100 * error, form.eps**0.5):
                raise NoSteadyStateError(
                    f"{_subject(form, member)} has no unique no-jump steady state: several modes "
                    "or sectors, such as dark ones, decay equally slowly, so the limit depends on "
                    "the initial state. Pass that state."
                )
        if torch.is_grad_enabled() and (generator.requires_grad or start.requires_grad):
            limit = _with_derivative(limit, form, fate, generator, start)
        limits.append(limit)
        flags.append((ambiguous, fate.blurred or error > 4 * form.eps**0.5, fate.defective))

    marks = form.start.new_tensor(flags, dtype=torch.bool).T.reshape(3, *form.batch)
    warn_about(marks[0], "The no-jump steady state", FAINT_OVERLAP)
    warn_about(marks[1], "The no-jump steady state", ILL_CONDITIONED)
    matrices = torch.stack(limits).view(*form.batch, *form.mixed.shape)
    return form.state(differentiable_once(matrices, marks[2], "no_jump_steady_state"))


def _limit(form: LinearForm, fate: Asymptote, member: int) -> tuple[Tensor, float]:
    """The limiting state's matrix, and its relative error."""
    basis = np.linalg.qr(np.hstack([share.settled.basis for share in fate.shares]))[0]
    weight = form.weight(basis)
    if weight < min(100 * fate.noise, form.eps**0.4):
        raise NoSteadyStateError(
            f"{_subject(form, member)} has no no-jump steady state: it is unstable, with a mode "
            "that grows without bound and that no detector sees. Add a loss that reaches it, or "
            "monitor it."
        )
    if fate.oscillates:
        raise NoSteadyStateError(
            f"{_subject(form, member)} has no no-jump steady state: modes of different frequencies "
            "decay equally slowly, so the conditional state oscillates forever. An efficiency "
            "below 1, or a loss on a dark mode, may damp it. decay_rate still applies."
        )
    return form.matrix(as_complex(form.mixed).new_tensor(basis)), fate.noise / weight


def _subject(form: LinearForm, member: int) -> str:
    return which_model(np.unravel_index(member, tuple(form.batch)))


def _with_derivative(
    limit: Tensor, form: LinearForm, fate: Asymptote, generator: Tensor, start: Tensor
) -> Tensor:
    """`limit`, once more from spectral projectors, which have derivatives in any degeneracy."""
    if fate.defective:
        return with_value(0 * (generator.sum() + start.sum()).real.expand_as(limit), limit)
    generator, left_over = as_complex(generator), as_complex(form.span(start))
    left_over = with_value(left_over, generator.new_tensor(fate.start))
    columns = []
    for share in fate.shares:
        projector = _Projector.apply(generator, fate.spectrum, share)
        right, taken, passed = map(
            generator.new_tensor, (share.modes.right, share.taken, share.passed)
        )
        inside = projector @ left_over
        reached = inside @ taken
        columns.append(projector @ right if share.full else reached)
        if passed.numel():
            pivots = reached.detach().mH
            excess = torch.linalg.solve(pivots @ reached, pivots @ inside @ passed)
            left_over = left_over @ (passed - taken @ excess)
    return with_value(form.matrix(torch.cat(columns, -1)), limit)


class _Projector(torch.autograd.Function):
    """The spectral projector of M on a share's modes."""

    @staticmethod
    def forward(ctx: Any, M: Tensor, spectrum: Modes, share: Share) -> Tensor:
        ctx.spectrum, ctx.share = spectrum, share
        return M.new_tensor(share.modes.right @ share.modes.left)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if ctx.share.chosen.all():
            return torch.zeros_like(gradient), None, None
        rest = ctx.spectrum.part(~ctx.share.chosen)
        # The derivative is its own transpose.
        change = ctx.share.modes.projector_change(rest, gradient.mH.numpy(force=True))
        return gradient.new_tensor(change).mH, None, None
