"""The probability density of whole click records."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.derivatives import refuse_second_derivative
from ..base.errors import AccuracyWarning, InputError
from ..base.listing import listing
from ..base.memory import require_memory
from ..model import Model
from ..riccati.accuracy import TOLERANCE
from ..riccati.escapes import add_derivative, watch_amplification
from ..riccati.flow import Solution
from .monitor import Monitor, Route, Watch
from .records import ClickRecords
from .walk import Waits, Walk
from .watch import ONE_BOSON_CLICK, watch

# The first check overstates rounding by this factor, so that chance cannot hide an error.
_MARGIN = {torch.float64: 8.0, torch.float32: 1.0}


def log_likelihood(model: Model, state: Any, records: ClickRecords) -> Tensor:
    """The log density of each record, of shape (..., R): exact and differentiable.

    For clicks in the channels k_1 … k_n at the times t_1 … t_n of a record that lasts until T,

        ln tr[ exp(𝓛₀ (T − t_n)) J_kn ⋯ J_k1 exp(𝓛₀ t_1) ρ ],    J_k ρ = Λ_k L_k ρ L_k†.

    A record that cannot happen gets −inf, and passes on no gradient.

    Args:
        model: A constant `QuadraticModel` or `LindbladModel`. Its batch axes broadcast with the
            state's, and every member scores every record.
        state: The state at t = 0 of every record.
        records: R records. For bosons each holds at most one click.

    Warns:
        AccuracyWarning: If a value cannot be trusted. Its `members` index the result.
    """
    watched = watch(model, state, "log_likelihood")
    _check(records, model, watched)
    shape = (*watched.batch, len(records))
    if not len(records):
        return watched.monitor.seen.new_zeros(shape)
    rows = _Rows(Waits(records), *np.divmod(np.arange(math.prod(shape)), len(records)))
    log_p, error = rows.checked(watched.monitor, _MARGIN[model.dtype])
    tolerance = TOLERANCE[model.dtype]
    if not ((error <= tolerance / 10) & log_p.isfinite()).all():
        log_p, error = _rescore(watched, rows, log_p, error, tolerance / 10)
    if (error > tolerance).any():
        doubt = error.where(error > tolerance, 0).view(shape)
        warnings.warn(_accuracy_warning(doubt, log_p.view(shape)), stacklevel=2)
    return log_p.view(shape)


def _check(records: Any, model: Model, watched: Watch) -> None:
    if not isinstance(records, ClickRecords):
        raise InputError(
            f"records must be ClickRecords, but it is a {type(records).__name__}. "
            "Use ClickRecords(times, channels, duration), or ClickRecords.load(path)."
        )
    records._require_channels(len(model.channels), "the model has")
    if watched.single_click and (records._counts > 1).any():
        index = int(np.argmax(records._counts > 1))
        raise InputError(
            f"records[{index}] has {records._counts[index]} clicks. {ONE_BOSON_CLICK} End each "
            "record at its first click, or use a LindbladModel with a cutoff."
        )
    require_memory(
        128 * watched.batch.numel() * len(records),
        f"Scoring {len(records)} records under {watched.batch.numel()} models",
        "Score the batch in parts.",
    )


class _Rows(NamedTuple):
    """Pairs of a batch member and a record."""

    waits: Waits
    members: np.ndarray
    records: np.ndarray

    def where(self, chosen: Tensor) -> "_Rows":
        mask = chosen.numpy(force=True)
        return _Rows(self.waits, self.members[mask], self.records[mask])

    def checked(self, monitor: Monitor, margin: float = 1.0) -> tuple[Tensor, Tensor]:
        """The log densities, and an estimate of their errors."""
        log_p, faintest = Walk(monitor, self.waits).score(self.members, self.records)
        with torch.no_grad():
            twin = Walk(monitor, self.waits, shake=margin).score(self.members, self.records)
            error = (log_p - twin.log_p).abs() / (log_p.abs() / 100).clamp_min(1)
            error = error.nan_to_num(math.inf, math.inf)
            surely_zero = (faintest == 0) & (twin.faintest == 0)
            noise = 64 * torch.finfo(error.dtype).eps
            maybe_zero = (faintest.minimum(twin.faintest) <= noise) & (error > 1e-3)
        log_p = log_p.masked_fill(surely_zero | maybe_zero, -math.inf)
        return log_p, error.masked_fill(surely_zero, 0)

    def differentiable(self, route: Route) -> Tensor:
        log_p = Walk(route.monitor, self.waits).score(self.members, self.records).log_p
        for monitor in route.across:
            across = Walk(monitor, self.waits).score(self.members, self.records).log_p
            watch_amplification(monitor.flow.start, Solution(across, across, None, across))
            log_p = add_derivative(log_p, across)
        if route.second_derivatives:
            return log_p
        return refuse_second_derivative(
            log_p, "for a very unlikely record of a low-rank state. Take finite differences."
        )


def _rescore(
    watched: Watch, rows: _Rows, first: Tensor, error: Tensor, wanted: float
) -> tuple[Tensor, Tensor]:
    """Take the careful routes where they do better, and keep NaN out of the gradient."""
    members = torch.as_tensor(rows.members, device=first.device)
    routes = [Route(watched.monitor, torch.ones_like(error, dtype=torch.bool))]
    routes += watched.careful_routes() if (error > wanted).any() else []
    log_p, taken = first.detach().clone(), torch.zeros_like(members)
    for number, route in enumerate(routes[1:], 1):
        if (due := (error > wanted) & route.fits[members]).any():
            with torch.no_grad():
                new_log_p, new_error = rows.where(due).checked(route.monitor)
            better = new_error <= error[due]
            index = due.nonzero()[better, 0]
            log_p[index], error[index], taken[index] = new_log_p[better], new_error[better], number
    if not first.requires_grad:
        return log_p, error
    pending = log_p.isfinite()
    if first.isfinite().all():
        log_p, pending = first.where(taken == 0, log_p), pending & (taken > 0)
    else:  # even if no record is possible, backward() must work
        flow = watched.monitor.flow
        log_p = log_p + 0 * sum(part.real.sum() for part in (flow.start, *flow.coefficients(0.0)))
    for number, route in enumerate(routes):
        if (due := pending & (taken == number)).any():
            log_p = log_p.masked_scatter(due, rows.where(due).differentiable(route))
    return log_p, error


def _accuracy_warning(doubt: Tensor, log_p: Tensor) -> AccuracyWarning:
    members = [tuple(index) for index in doubt.nonzero().tolist()]
    indices = sorted({member[-1] for member in members})
    cause = (
        "A click is impossible, or so unlikely that rounding hides its rate, and gives −inf."
        if log_p[doubt > 0].isneginf().any()
        else f"The error reaches about {doubt.max().item():.0e}: rounding errors grow along a "
        "record that is very unlikely under the model, and at extreme rates × times."
    )
    return AccuracyWarning(
        f"The log-likelihood cannot be trusted for records {listing(indices)}. {cause} "
        "Check the state, the order of the channels and the unit of time.",
        members,
    )
