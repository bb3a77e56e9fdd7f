"""Choosing how to integrate the waiting-time distributions: the cheapest way that is accurate."""

import torch
from torch import Tensor

from ..base.tensors import with_value
from ..core.problems.base import Problem, SingleParticle
from ..core.problems.linear import LinearProblem
from ..core.problems.riccati import RiccatiProblem
from .free_particles import free_particle_clicks
from .quadrature import attempt_clicks, integrate_clicks, is_differentiated
from .reliability import GRADIENT_MARGIN, warn_in_backward
from .resolvent import ClickIntegrals, resolve_clicks, resolve_precisely
from .single_particle import outlasts_quadrature, single_particle_clicks

# A closed form with an error below this owes it to the problem, so a quadrature does no better.
_NO_BETTER_BELOW = 1e-2
# The panels that are tried where multiple precision is there to fall back on.
_TRIAL_PANELS = 512


def click_integrals(problem: Problem, tolerance: float, max_panels: int | None) -> ClickIntegrals:
    """The gradient comes from the first attempt, and the value from the best."""
    if isinstance(problem, LinearProblem):
        rough, wanted = resolve_clicks(problem), tolerance / 10
    else:
        assert isinstance(problem, RiccatiProblem)
        rough, wanted = _riccati_clicks(problem, tolerance, max_panels), tolerance
    if (rough.error <= wanted).all():
        return rough

    with torch.no_grad():
        found = rough
        if (system := problem.single_particle()) is not None:
            closed = single_particle_clicks(system, differentiable=False)
            found = found.where_better(_in_batch(closed, problem))
        is_capped = max_panels is not None and isinstance(problem, RiccatiProblem)
        if problem.has_small_master_equation and not is_capped:
            found = _with_more_digits(problem, found, ~(found.error <= wanted))
        change = (found.moments - rough.moments).abs()
        missed = ~(change <= GRADIENT_MARGIN * tolerance * found.moments).all(-1)
    values = (
        warn_in_backward(with_value(old.nan_to_num(0, 0, 0), new), missed, "first_click")
        for old, new in zip(rough[:3], found[:3], strict=True)
    )
    return ClickIntegrals._make([*values, found.error])


def _riccati_clicks(
    problem: RiccatiProblem, tolerance: float, max_panels: int | None
) -> ClickIntegrals:
    differentiated = is_differentiated(problem)
    system = problem.single_particle()
    if system is not None and not (differentiated and _lacks_derivatives(problem, system)):
        closed = single_particle_clicks(system, differentiable=differentiated)
        # Lyapunov equations fail on a nearly dark mode, but the quadrature cannot outlast one.
        if (closed.error <= _NO_BETTER_BELOW).all() or outlasts_quadrature(system):
            return _in_batch(closed, problem)
    if differentiated or max_panels is not None:
        return integrate_clicks(problem, max_panels)
    if (system := problem.free_particles()) is not None:
        found = free_particle_clicks(system, problem.equation(0.0).kappa, tolerance)
        if found is not None:
            bound = _NO_BETTER_BELOW if outlasts_quadrature(system) else tolerance
            if (found.error <= bound).all():
                return _in_batch(found, problem)
    if not problem.has_small_master_equation:
        return integrate_clicks(problem, None)
    found = attempt_clicks(problem, _TRIAL_PANELS)
    found = _with_more_digits(problem, found, ~(found.error <= tolerance))
    is_done = (found.error <= _NO_BETTER_BELOW).all()
    return found if is_done else found.where_better(integrate_clicks(problem, None))


def _lacks_derivatives(problem: RiccatiProblem, system: SingleParticle) -> bool:
    """Whether a derivative can add a second particle, or the first channel with a background."""
    opens = system.background.requires_grad and not system.background.any(-1).all()
    return bool(
        problem.start.requires_grad
        or (opens and (system.damping == 0).any())
        or any(x.transverse for x in problem.invariants() if x.holds.all() and not x.pure)
    )


def _with_more_digits(problem: Problem, found: ClickIntegrals, due: Tensor) -> ClickIntegrals:
    found = ClickIntegrals(*(field.clone() for field in found))
    for member in due.flatten().nonzero()[:, 0].tolist():
        index = problem.index_of(member)
        rough = ClickIntegrals(*(field[index] for field in found))
        for field, value in zip(found, resolve_precisely(problem, member, rough), strict=True):
            field[index] = value
    return found


def _in_batch(flat: ClickIntegrals, problem: Problem) -> ClickIntegrals:
    return ClickIntegrals(*(x.view((*problem.batch, *x.shape[1:])) for x in flat))
