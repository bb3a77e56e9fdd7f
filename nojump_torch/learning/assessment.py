"""From the end of the search to a FitResult, with all that is doubtful about it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..base.listing import listing
from ..base.tensors import real_view
from .discovery import Quantity
from .optimiser import Optimiser
from .record_misfit import RecordMisfit
from .result import OPEN_NOTES, FitResult
from .terms import CurveMisfit
from .uncertainty import Spectrum, sparse_combinations
from .unknowns import flatten

_STEP = 1e-5
# A misfit that noise would exceed less often than this marks a poor fit.
_UNLIKELY = 1e-5


@torch.no_grad()
def snapshot(optimiser: Optimiser, quantities: Sequence[Quantity]) -> FitResult:
    """The fit as it stands, without errors."""
    terms, progress = optimiser.objective.terms, optimiser.progress
    estimates = {quantity.name: quantity.value().detach().clone() for quantity in quantities}
    labels = [label for quantity in quantities for label in quantity.labels()]
    values = read_all(quantities)
    bounds = [quantity.bounds for quantity in quantities for _ in quantity.entries.positions]
    channels = {
        label: channel
        for quantity in quantities
        for label, channel in zip(quantity.labels(), quantity.channels, strict=False)
    }
    is_joint = sum(term.count > 0 for term in terms) > 1
    comparisons = [
        part._replace(title=f"{part.title}, data set {k}" if is_joint else part.title)
        for k, term in enumerate(terms)
        for part in term.comparisons()
    ]
    return FitResult(
        estimates=estimates,
        errors={name: torch.full_like(value, math.nan) for name, value in estimates.items()},
        labels=labels,
        values=torch.from_numpy(values),
        covariance=torch.from_numpy(np.full((len(labels), len(labels)), math.nan)),
        at_bound=[name for name, x, ends in zip(labels, values, bounds, strict=True) if x in ends],
        losses=torch.from_numpy(np.array(progress.losses)),
        channels=channels,
        _comparisons=comparisons,
    )


def read_all(quantities: Sequence[Quantity]) -> np.ndarray:
    return flatten([quantity.read() for quantity in quantities])


@torch.no_grad()
def assess(optimiser: Optimiser, quantities: Sequence[Quantity]) -> FitResult:
    objective, point, curvature = optimiser.objective, optimiser.point, optimiser.curvature()
    differences = objective.differences(point)
    result = snapshot(optimiser, quantities)
    jacobian = differences.jacobian(
        lambda: read_all(quantities), result.values.numpy(), _STEP, order=2
    )
    noise, total = curvature.noise, curvature.data + curvature.penalty
    wall = _wall(optimiser, total, noise)
    spectrum = Spectrum.of(total + wall, noise)
    from_penalty = np.sum(spectrum.covariance(np.eye(len(noise))) * curvature.penalty)
    effective = float((spectrum.values > 1).sum() - from_penalty)

    curves = [k for k, term in enumerate(objective.terms) if isinstance(term, CurveMisfit)]
    chi_squared = 2 * float(point.losses[curves].sum())
    freedom = sum(objective.terms[k].count for k in curves) - effective * objective.is_least_squares
    variance = 1.0
    if not objective.knows_noise:
        variance = (chi_squared + 2 * point.noise) / freedom if freedom > 0.5 else math.nan

    covariance = variance * spectrum.covariance(jacobian)
    is_open = spectrum.loose_changes(jacobian, spectrum.values <= 1).any(-1) | math.isnan(variance)
    covariance[is_open], covariance[:, is_open] = math.nan, math.nan
    covariance[is_open, is_open] = math.inf
    unaided = Spectrum.of(curvature.data + wall, noise)
    # A penalty moves the fit off the data's optimum, where their curvature may be negative.
    levels = abs(unaided.values) if curvature.penalty.any() else unaided.values
    changes = unaided.loose_changes(jacobian, levels <= 1)

    result = replace(
        result,
        errors=_as_tensors(np.sqrt(covariance.diagonal()), quantities),
        covariance=torch.from_numpy(covariance),
        undetermined=sparse_combinations(changes, result.labels),
        converged=optimiser.outcome == "converged",
        effective_parameters=effective,
        chi_squared=chi_squared if curves and objective.knows_noise else None,
        degrees_of_freedom=freedom if curves else None,
        noise=None if objective.knows_noise else math.sqrt(variance),
    )
    return replace(result, doubts=_doubts(result, optimiser))


def _wall(optimiser: Optimiser, hessian: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The curvature that stands for the slopes at the bounds.

    Pressed against a bound with the slope g, the likelihood falls to 1/e within 1/g, however
    small its curvature. A slope that the search could not resolve does not count.
    """
    point, pinned = optimiser.point, optimiser.pinned()
    excess = point.gradient**2 - 200 * optimiser.resolution() * abs(hessian.diagonal())
    wall = np.diag(pinned * excess.clip(0) / optimiser.objective.variance(point))
    # At a bound even a minimum may curve downward, once the others follow. That counts as flat.
    inner, outer = np.ix_(~pinned, ~pinned), np.ix_(pinned, pinned)
    followed = Spectrum.of(hessian[inner], noise[~pinned]).covariance(hessian[pinned][:, ~pinned])
    profile = Spectrum.of(hessian[outer] - followed, noise[pinned])
    wall[outer] += profile.rebuilt((-profile.values).clip(0))
    return wall


def _as_tensors(errors: np.ndarray, quantities: Sequence[Quantity]) -> dict[str, Tensor]:
    """Each quantity's errors in its own shape."""
    tensors = {}
    for quantity in quantities:
        entries, value = quantity.entries, quantity.value()
        own, errors = np.split(errors, [len(entries.positions)])
        tensors[quantity.name] = value.new_zeros(value.shape)
        flat = real_view(tensors[quantity.name]).view(-1)
        flat[entries.positions] = flat[entries.mirrors] = flat.new_tensor(own)
    return tensors


def _doubts(result: FitResult, optimiser: Optimiser) -> list[str]:
    doubts = []
    if not result.converged:
        away = f"the optimum is expected {optimiser.distance():.2g} standard errors away"
        causes = {
            "exhausted": f"after {result.iterations} iterations {away}. Raise max_iterations.",
            "stalled": f"no step lowers the loss, though {away}. Try another start, and keep "
            "rates and efficiencies in range with TrainableRate and TrainableEfficiency.",
        }
        doubts.append(f"The fit did not converge: {causes[optimiser.outcome]}")
    if names := [label for label, *_, note in result._rows() if note.endswith(OPEN_NOTES)]:
        doubts.append(
            f"The data do not determine {listing(names, 6)}. "
            "Fix some parameters, or add other data."
        )
    if result.noise is not None and math.isnan(result.noise):
        doubts.append("No point is left over to tell the noise from. Give the curves errors.")
    chi_squared, freedom = result.chi_squared, result.degrees_of_freedom
    if result.converged and chi_squared and freedom and freedom > 0.5:
        halves = result.values.new_tensor([freedom / 2, chi_squared / 2])
        if torch.special.gammaincc(*halves) < _UNLIKELY:
            doubts.append(
                f"χ² is {chi_squared:.4g} for {freedom:.4g} degrees of freedom. The model is "
                "wrong, the errors are too small, a penalty is too strong, or this is a local "
                "minimum: try another start."
            )
    return doubts + (_record_doubts(optimiser) if result.converged else [])


def _record_doubts(optimiser: Optimiser) -> list[str]:
    optimiser.objective.unknowns.write(optimiser.point.x)
    terms = [term for term in optimiser.objective.terms if isinstance(term, RecordMisfit)]
    return [
        f"The records are far likelier {rival}: their log-likelihood rises by over {gain:.3g}. "
        "The model is wrong, a penalty is too strong, or this is a local minimum: "
        "try another start."
        for rival, gain in (term.shortfall() for term in terms)
        if gain > math.log(len(terms) / _UNLIKELY)
    ]
