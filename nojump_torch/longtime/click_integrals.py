"""Choosing how to integrate the waiting-time distributions: the cheapest way that is accurate."""

from typing import Any

import torch

from ..base.tensors import with_value
from ..core.problems.base import Problem, SingleParticle
from ..core.problems.linear import LinearProblem
from ..core.problems.linear_steady_state import MAX_PRECISE_ROWS
from .quadrature import integrate_clicks
from .reliability import warn_in_backward
from .resolvent import ClickIntegrals, resolve_clicks, resolve_precisely
from .single_particle import single_particle_clicks


def click_integrals(problem: Problem, tolerance: float, max_panels: int | None) -> ClickIntegrals:
    if isinstance(problem, LinearProblem):
        return _linear_clicks(problem, tolerance)
    return _riccati_clicks(problem, tolerance, max_panels)


def _riccati_clicks(problem: Any, tolerance: float, max_panels: int | None) -> ClickIntegrals:
    system = problem.single_particle()
    if system is not None and not (torch.is_grad_enabled() and _lacks_derivatives(problem, system)):
        differentiable = torch.is_grad_enabled() and any(x.requires_grad for x in system)
        found = _in_batch(single_particle_clicks(system, differentiable=differentiable), problem)
        if (found.error <= tolerance).all():
            return found
    return integrate_clicks(problem, max_panels)


def _lacks_derivatives(problem: Any, system: SingleParticle) -> bool:
    """Whether a derivative can add a second particle, or the first channel with a background."""
    opens = system.background.requires_grad and not system.background.any(-1).all()
    return bool(
        problem.start.requires_grad
        or (opens and (system.damping == 0).any())
        or any(x.transverse for x in problem.invariants() if x.holds.all() and not x.pure)
    )


def _linear_clicks(problem: LinearProblem, tolerance: float) -> ClickIntegrals:
    rough = resolve_clicks(problem)
    if (rough.error <= tolerance / 10).all():
        return rough
    with torch.no_grad():
        found = rough
        if (system := problem.single_particle()) is not None:
            closed = single_particle_clicks(system, differentiable=False)
            found = found.where_better(_in_batch(closed, problem))
        fields = (
            found.probabilities,
            found.never[..., None],
            found.moments,
            found.error[..., None],
        )
        rows = torch.cat(fields, -1).flatten(0, -2) if problem.batch else torch.cat(fields)[None]
        if len(problem.trace) <= MAX_PRECISE_ROWS:
            for member in (~(rows[:, -1] <= tolerance / 10)).nonzero()[:, 0].tolist():
                if (precise := resolve_precisely(problem, member)) is not None:
                    rows[member] = rows.new_tensor([*precise[-rows.shape[-1] + 1 :], 0])
                elif rows[member, -1].isinf():  # the state that seemed dark is so
                    rows[member, -1] = torch.finfo(rows.dtype).eps
        rows = rows.view(*problem.batch, -1)
        found = ClickIntegrals(rows[..., :-4], rows[..., -4], rows[..., -3:-1], rows[..., -1])
        missed = ~((found.moments - rough.moments).abs() <= 1e3 * tolerance * found.moments).all(-1)
    values = (
        warn_in_backward(with_value(old, new), missed, "first_click")
        for old, new in zip(rough[:3], found[:3], strict=True)
    )
    return ClickIntegrals._make([*values, found.error])


def _in_batch(flat: ClickIntegrals, problem: Problem) -> ClickIntegrals:
    return ClickIntegrals(*(x.view((*problem.batch, *x.shape[1:])) for x in flat))
