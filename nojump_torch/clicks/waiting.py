"""The wait from one click to the next."""

import operator
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..base.errors import AccuracyWarning, InputError
from ..base.tensors import Numbers, largest_entry, with_value
from ..base.times import as_times
from ..dynamics.conclusion import conclude
from ..dynamics.evolve import solve
from ..dynamics.expectations import checked_observables
from ..dynamics.result import Result
from ..dynamics.solvers import choose_solver
from ..fewlevel.model import LindbladModel
from ..files.text import suggestion
from ..model import Model
from ..quadratic.model import QuadraticModel
from ..quadratic.states import GaussianState
from ..quadratic.terms import join_channels
from ..riccati.accuracy import TOLERANCE
from ..riccati.linalg import trace
from ..riccati.structure import Structure
from .border import evolve_after_click
from .kicks import Kicks, kicks
from .pinning import purify, truncate


def waiting_times(
    model: Model,
    state: Any,
    times: Numbers,
    after: int | str,
    *,
    method: str = "auto",
    adjoint: bool = True,
    rtol: float | None = None,
    atol: float | None = None,
    breakpoints: Numbers = (),
    save_states: bool = False,
    observables: Mapping[str, Any] | Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """The wait that follows a click at t = 0 in channel k, exact for fermions and bosons:

        P_no(t) = tr[exp(𝓛₀t) J_k ρ] / tr[J_k ρ],    W_q(t) = tr[J_q exp(𝓛₀t) J_k ρ] / tr[J_k ρ].

    The options and the shapes of the result are those of `solve`. Bosons have no `save_states`,
    because a click leaves them in a state that is not Gaussian.

    Args:
        model: A `QuadraticModel` or a `LindbladModel`.
        state: ρ, the state just before the click, such as `model.steady_state()`.
        times: Since the click, of shape (T,).
        after: k, as an index or as a label in `model.channels`.
    """
    grid = as_times(times)
    options: dict[str, Any] = {
        "method": method,
        "adjoint": adjoint,
        "rtol": rtol,
        "atol": atol,
        "breakpoints": breakpoints,
        "progress": progress,
    }
    name, integrate = choose_solver(model, grid.tolist(), **options)
    channel = _channel_index(model.channels, after)
    clicked: Tensor | GaussianState
    if isinstance(model, LindbladModel):
        clicked = _few_levels_after(model, state, channel)
    else:
        assert isinstance(model, QuadraticModel)
        model = model._simplest(state)
        kick = _checked_kick(model, state, channel)
        if model.statistics == "boson":
            checked_observables(model, observables)
            if save_states:
                raise InputError(
                    "save_states is not available for bosons, because a click leaves them in a "
                    "state that is not Gaussian. Read result.occupations."
                )
            evolution = evolve_after_click(model, state, kick, grid.tolist(), integrate)
            return conclude(model, grid, evolution, name)
        clicked = _fermions_after(model, state, kick)
    return solve(model, clicked, grid, save_states=save_states, observables=observables, **options)


def _channel_index(labels: list[str], after: Any) -> int:
    if isinstance(after, str):
        if after in labels:
            return labels.index(after)
        raise InputError(f"after is {after!r}, which is no channel. {suggestion(after, labels)}")
    try:
        index = -1 if isinstance(after, bool) else operator.index(after)
    except TypeError:
        index = -1
    if not 0 <= index < len(labels):
        raise InputError(
            f"after must be a label in model.channels, or the index from 0 of one of its "
            f"{len(labels)} channels, but it is {after!r:.60}."
        )
    return index


def _require_click(label: str, seen: Tensor, intensity: Tensor, size: Tensor) -> None:
    """`size` is that of the terms whose rounding the intensity carries."""
    rounding = torch.finfo(intensity.dtype).eps * size
    never = (seen == 0) | (intensity <= 16 * rounding)
    if never.any():
        where = f" in batch member {never.nonzero()[0].tolist()}" if never.ndim else ""
        raise InputError(
            f"after is {label!r}, but that channel cannot click{where}: its rate or efficiency is "
            "0, or the state is dark to it. Choose another channel or state."
        )
    if (faint := rounding > TOLERANCE[intensity.dtype] * intensity).any():
        message = (
            f"The state after a click in {label!r} may err by {(rounding / intensity).max():.0e}, "
            "because the state is nearly dark to that channel. Choose another channel or state."
        )
        members = faint.expand_as(never).nonzero().tolist()
        warnings.warn(AccuracyWarning(message, list(map(tuple, members))), stacklevel=4)


def _few_levels_after(model: LindbladModel, state: Any, channel: int) -> Tensor:
    rho, now = model._density_matrix(state), model._lindbladian()(0.0)
    jump = now.operators[..., channel, :, :]
    jumped = jump @ rho @ jump.mH
    intensity, size = trace(jumped).real, largest_entry(jump).square()
    _require_click(model.channels[channel], now.seen[..., channel], intensity.detach(), size)
    jumped = (jumped + jumped.mH) / (2 * intensity[..., None, None])
    # After a faint click, rounding can leave a negative weight that `solve` would refuse.
    weights, vectors = torch.linalg.eigh(jumped.detach())
    negative = weights.where(weights < -16 * model.levels * torch.finfo(model.dtype).eps, 0)
    return jumped - (vectors * negative[..., None, :]) @ vectors.mH


def _checked_kick(model: QuadraticModel, state: GaussianState, channel: int) -> Kicks:
    read = model._terms()
    terms, X = read(0.0), model._problem(read, state, False).start.detach()
    kick = Kicks(*(part[..., channel, :, :] for part in kicks(model, terms)))
    seen = join_channels([group.seen for group in terms.groups], model._anchor)[..., channel]
    left, right, offset, _ = map(largest_entry, kick)
    size = left * (largest_entry(X) * right + offset)
    _require_click(model.channels[channel], seen, kick.factor(X)[1].detach(), size)
    return kick


def _fermions_after(model: QuadraticModel, state: GaussianState, kick: Kicks) -> GaussianState:
    problem = model._problem(model._terms(), state, False)
    X = kick.apply(problem.start)[0]
    before = problem.start.expand_as(X).reshape(-1, *X.shape[-2:])
    value = X.detach().reshape(before.shape)
    adds = kick.form[..., 0, 0].real.expand(X.shape[:-2]).flatten()
    for structure in problem.structures:
        value = _keep_structure(structure, before, value, adds)
    clicked = model._decode(with_value(X, value.view(X.shape)))
    clicked._full_rank = state._full_rank
    return clicked


def _keep_structure(structure: Structure, before: Tensor, X: Tensor, adds: Tensor) -> Tensor:
    """X without the rounding that would hide its purity or its rank from the solver."""
    frame, ranks = structure.frame, structure.factorise(before)[1]
    if structure.pure:
        fits, Y = ranks >= 0, purify(frame.enter(X))
    else:
        new_ranks = ranks.where(ranks >= 0, X.shape[-1]) + adds * frame.scale
        fits, Y = new_ranks < X.shape[-1], truncate(frame.enter(X), new_ranks)
    return torch.where(fits[:, None, None], frame.leave(Y), X)
