"""Stationary states, with and without the condition that nothing clicks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.errors import NoSteadyStateError
from ..base.listing import which_model
from ..base.tensors import as_complex, with_value
from ..model import Model, require_constant, require_model
from .asymptote import Asymptote, Cluster
from .decay import asymptote_of
from .reliability import FAINT_OVERLAP, ILL_CONDITIONED, differentiable_once, warn_about
from .schur import Modes
from .subspace import SubspaceDynamics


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
            cluster. A state that is confined to a sector may reach another.

    Returns:
        A `GaussianState`, or for a `LindbladModel` density matrices of shape (..., D, D).
        Gradients are those within the state's sector.

    Raises:
        NoSteadyStateError: If the state oscillates forever or grows without bound, or if none
            was given and the limit depends on it.

    Warns:
        AccuracyWarning: If rounding can change the answer.
    """
    require_constant(model, "no_jump_steady_state")
    dynamics = SubspaceDynamics(problem := model.problem(state))
    starts = problem.generic(0).expand_as(dynamics.start) if state is None else dynamics.start
    limits, flags = [], []
    for member, (generator, start) in enumerate(zip(dynamics.generator, starts, strict=True)):
        spectrum = dynamics.spectrum(member)
        asymptote, ambiguous = asymptote_of(dynamics, spectrum, start)
        limit, error = _limit(dynamics, asymptote, member)
        if state is None and not (
            asymptote.near_defective or all(cluster.full for cluster in asymptote.clusters)
        ):
            other, _ = _limit(
                dynamics, asymptote_of(dynamics, spectrum, problem.generic(1))[0], member
            )
            if (limit - other).abs().max() > max(100 * error, dynamics.eps**0.5):
                raise NoSteadyStateError(
                    f"{_subject(dynamics, member)} has no unique no-jump steady state: several "
                    "modes or sectors, such as dark ones, decay equally slowly, so the limit "
                    "depends on the initial state. Pass that state."
                )
        if torch.is_grad_enabled() and (generator.requires_grad or start.requires_grad):
            limit = _with_derivative(limit, dynamics, asymptote, generator, start)
        limits.append(limit)
        flags.append(
            (
                ambiguous,
                asymptote.near_defective or error > 4 * dynamics.eps**0.5,
                asymptote.defective,
            )
        )

    marks = dynamics.start.new_tensor(flags, dtype=torch.bool).T.reshape(3, *dynamics.batch)
    warn_about(marks[0], "The no-jump steady state", FAINT_OVERLAP)
    warn_about(marks[1], "The no-jump steady state", ILL_CONDITIONED)
    matrices = torch.stack(limits).view(*dynamics.batch, *dynamics.start.shape[1:])
    return problem.decode(differentiable_once(matrices, marks[2], "no_jump_steady_state"))


def _limit(dynamics: SubspaceDynamics, asymptote: Asymptote, member: int) -> tuple[Tensor, float]:
    """The limiting state's matrix, and its relative error."""
    basis = np.linalg.qr(np.hstack([cluster.limit.basis for cluster in asymptote.clusters]))[0]
    weight = dynamics.problem.denominator(basis)
    if weight < min(100 * asymptote.noise, dynamics.eps**0.4):
        raise NoSteadyStateError(
            f"{_subject(dynamics, member)} has no no-jump steady state: it is unstable, with a "
            "mode that grows without bound and that no detector sees. Add a loss that reaches it, "
            "or monitor it."
        )
    if asymptote.oscillates:
        raise NoSteadyStateError(
            f"{_subject(dynamics, member)} has no no-jump steady state: modes of different "
            "frequencies decay equally slowly, so the conditional state oscillates forever. An "
            "efficiency below 1, or a loss on a dark mode, may damp it. decay_rate still applies."
        )
    return dynamics.problem.from_span(
        as_complex(dynamics.start[:0]).new_tensor(basis)
    ), asymptote.noise / weight


def _subject(dynamics: SubspaceDynamics, member: int) -> str:
    return which_model(np.unravel_index(member, tuple(dynamics.batch)))


def _with_derivative(
    limit: Tensor,
    dynamics: SubspaceDynamics,
    asymptote: Asymptote,
    generator: Tensor,
    start: Tensor,
) -> Tensor:
    """`limit` with a gradient. It comes from spectral projectors, which survive degeneracy."""
    if asymptote.defective:
        return with_value(0 * (generator.sum() + start.sum()).real.expand_as(limit), limit)
    generator, left_over = as_complex(generator), as_complex(dynamics.problem.span(start))
    left_over = with_value(left_over, generator.new_tensor(asymptote.start))
    columns = []
    for cluster in asymptote.clusters:
        projector = _Projector.apply(generator, asymptote.spectrum, cluster)
        right, into_cluster, remainder = map(
            generator.new_tensor, (cluster.modes.right, cluster.into_cluster, cluster.remainder)
        )
        inside = projector @ left_over
        reached = inside @ into_cluster
        columns.append(projector @ right if cluster.full else reached)
        if remainder.numel():
            pivots = reached.detach().mH
            excess = torch.linalg.solve(pivots @ reached, pivots @ inside @ remainder)
            left_over = left_over @ (remainder - into_cluster @ excess)
    return with_value(dynamics.problem.from_span(torch.cat(columns, -1)), limit)


class _Projector(torch.autograd.Function):
    """The spectral projector of M on a cluster's modes."""

    @staticmethod
    def forward(ctx: Any, M: Tensor, spectrum: Modes, cluster: Cluster) -> Tensor:
        ctx.spectrum, ctx.cluster = spectrum, cluster
        return M.new_tensor(cluster.modes.right @ cluster.modes.left)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if ctx.cluster.chosen.all():
            return torch.zeros_like(gradient), None, None
        rest = ctx.spectrum.part(~ctx.cluster.chosen)
        # The derivative is its own transpose.
        change = ctx.cluster.modes.projector_change(rest, gradient.mH.numpy(force=True))
        return gradient.new_tensor(change).mH, None, None
