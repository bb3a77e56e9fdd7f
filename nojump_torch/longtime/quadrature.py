"""A quadratic model's waiting-time distributions, integrated over all time.

P_no is a determinant, so there is no closed form. Panels widen as fast modes die out, and the
spectrum says how slowly the rest can decay, and thus when to stop.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.progress import with_progress
from ..base.tensors import with_value
from ..quadratic.model import QuadraticModel
from ..quadratic.states import GaussianState
from ..riccati.linalg import norm_bound
from .decay import analyse_decay
from .doubts import warn_about
from .forms import QuadraticForm
from .panels import Panels, Stretch, Sums
from .resolvent import ClickIntegrals

_MAX_PANELS_AT_ONCE = 512
_MAX_ENTRIES_AT_ONCE = 2**19
_PILOT_ADMIXTURE = 1e-3
_LEAVES_SECTOR = (
    "A change of the state, or of an efficiency of 1, leads into a sector that outlasts the "
    "precision of this state. Detach them, or move them a little from their bounds."
)


def integrate_clicks(
    model: QuadraticModel, state: GaussianState, max_panels: int | None
) -> ClickIntegrals:
    model = model._simplest(state)
    form = QuadraticForm(model, state)
    tally = _Tally(model, state, form)
    budget = max_panels or min(max(2**21 // form.start.shape[-1] ** 2, 2**10), 2**14)
    inputs = (form.generator, form.start, form.offset)
    if not any(part.requires_grad for part in inputs) or not torch.is_grad_enabled():
        tally.march(budget)
        return tally.conclude()

    # A derivative excites modes and sectors that the state itself may lack. So the panels are
    # chosen for a pilot, which has a little of everything.
    with torch.no_grad():
        nearby = form.start.lerp(form.generic(0), _PILOT_ADMIXTURE)
        nearby = form.state(nearby.view(*form.batch, *form.mixed.shape))
        pilot = _Tally(model, nearby, QuadraticForm(model, nearby))
        pilot.march(budget)
    shaky = torch.zeros_like(tally.active)
    for stretch, active, survival in pilot.history:
        tally.active, sums = active, tally.panels.sum(stretch)
        tally.add(stretch, sums)
        shaky |= sums.shaky & active & (survival > form.eps**0.6)
    if tally.panels.can_leave_sector:
        warn_about(shaky, "The gradient of the first click", _LEAVES_SECTOR, stacklevel=4)
    return tally.conclude()


class _Step(NamedTuple):
    stretch: Stretch
    active: Tensor
    survival: Tensor


class _Tally:
    """The integrals so far, in the columns of `Sums`, for the members that are still active."""

    def __init__(self, model: QuadraticModel, state: GaussianState, form: QuadraticForm) -> None:
        decay, size = analyse_decay(form), form.start.shape[-1]
        rate, power, slowest, self.speed = (
            part.view(form.batch)
            for part in (decay.rate, decay.power, decay.slowest, norm_bound(form.generator))
        )
        self.eps, self.tolerance = form.eps, form.eps**0.64
        self.algebraic = (rate == 0) & (power < 0)
        self.dark, self.exponent = (rate == 0) & ~self.algebraic, -power
        self.lifetime = 1 / rate.where(rate > 0, slowest)
        # Every transient is over by then, even one that passes through all modes in turn.
        self.horizon = ((3 * size - 1.2 * math.log(form.eps)) / slowest).where(rate == 0, math.inf)

        _, _, R, b = form.equation
        floor = (8 * form.eps * (norm_bound(R) + b.detach().abs())).expand(form.batch)
        self.panels = Panels(model, state, floor.where(self.dark, 0))
        self.widest = min(max(_MAX_ENTRIES_AT_ONCE // form.start.numel(), 1), _MAX_PANELS_AT_ONCE)
        self.floor, self.orders = floor, rate.new_tensor([0] * len(model.channels) + [1, 2])

        self.totals = rate.new_zeros(*form.batch, len(self.orders))
        self.tail, self.survival = torch.zeros_like(self.totals), torch.ones_like(rate)
        self.error, self.drift = torch.zeros_like(rate), torch.zeros_like(rate)
        self.active = torch.ones_like(self.dark)
        self.history: list[_Step] = []

    def march(self, budget: int) -> None:
        """Once the budget of panels is spent, the rest is sampled coarsely, as the error shows."""
        time, width = 0.0, 4 / (self.speed.max().item() or 1)
        for _ in with_progress(iter(lambda: bool(self.active.any()), False), "first click", None):
            count = min(max(math.ceil(self._reach(time) / width), 4), self.widest)
            stretch = Stretch(time, width, count)
            sums = self.panels.sum(stretch)
            budget -= count
            excess = self._relative(stretch, sums, sums.residues).where(self.active, 0)
            unresolved, *coarser = (excess.reshape(3, -1).amax(-1) > self.tolerance).tolist()
            if unresolved and budget > 0:
                width /= 2
                continue
            self.add(stretch, sums)
            self._retire(time := stretch.end, sums.shaky & ((self.error > 1e-4) | (budget <= 0)))
            width = width * 2 ** coarser.count(False) if budget > 0 else time / 8

    def add(self, stretch: Stretch, sums: Sums) -> None:
        self.history.append(_Step(stretch, self.active, self.survival))
        before, active = (self.totals + self.tail).detach(), self.active
        missed = self._relative(stretch, sums, sums.residues[0] + sums.doubt)
        self.error = self.error + missed.where(active, 0)
        self.totals = self.totals + sums.integrals.where(active[..., None], 0)
        self.survival = sums.survival.where(active, self.survival)
        if (closing := active & self.algebraic).any():
            self.tail = self._power_law_tail(stretch.end, sums).where(closing[..., None], self.tail)
            after = (self.totals + self.tail).detach()
            change = (after - before).abs() / after.where(self.orders > 0, 1)
            self.drift = change.where(self._converges(), 0).amax(-1).where(closing, self.drift)

    def conclude(self) -> ClickIntegrals:
        totals = (self.totals + self.tail).where(self._converges(), math.inf)
        never = with_value(-totals[..., :-2].sum(-1), self.survival.where(self.dark, 0))
        return ClickIntegrals(totals[..., :-2], never, totals[..., -2:], self.error + self.drift)

    def _relative(self, stretch: Stretch, sums: Sums, errors: Tensor) -> Tensor:
        """The largest of the errors beyond rounding, relative to what the totals will be."""
        with torch.no_grad():
            powers = stretch.end**self.orders
            noise = 8 * self.eps * (1 + self.speed[..., None] * stretch.end) * sums.integrals.abs()
            rounding = self.floor * self.survival * (stretch.end - stretch.start)
            excess = (errors - noise - rounding[..., None] * powers).clamp_min(0)
            to_come = sums.survival.where(~self.dark, 0)[..., None] * powers
            scale = (self.totals + sums.integrals + to_come).where(self.orders > 0, 1)
            return (excess / scale.clamp_min(torch.finfo(scale.dtype).tiny)).amax(-1)

    def _reach(self, time: float) -> float:
        """How far to go next: to four times the time, or to where P_no should be negligible."""
        remaining = math.log(self.eps) / self.survival.log().clamp_max(-self.eps) - 1
        return time * remaining.where(self.active, 0).max().clamp(0.25, 3).item()

    def _retire(self, time: float, lost: Tensor) -> None:
        """Drop the members that are complete, and those that more time would not help."""
        remainder = self.survival * (time + 2 * self.lifetime) ** 2
        negligible = remainder <= self.eps**0.8 * self.totals[..., -1]
        settled = (time >= self.horizon) & (self.drift <= 30 * self.tolerance)
        self.active = self.active & ~settled & ~(negligible & ~self.algebraic)
        hopeless = lost | (self.speed * time * self.eps > 1)
        self.error = self.error + self.survival.where(self.active & hopeless, 0)
        self.active = self.active & ~hopeless

    def _converges(self) -> Tensor:
        return ~self.algebraic[..., None] | (self.orders < self.exponent[..., None])

    def _power_law_tail(self, time: float, sums: Sums) -> Tensor:
        """The integrals from `time` on, for P_no = (1 + (t − time) / s)^−exponent from there."""
        rate = sums.rates.sum(-1)
        rate = rate.where(self.algebraic, 1)
        # Each divisor is at least ½ wherever its moment converges.
        wait = self.exponent / rate / (self.exponent - 1).clamp_min(0.5)
        square = 2 * wait * self.exponent / rate / (self.exponent - 2).clamp_min(0.5)
        moments = torch.stack([time + wait, time**2 + 2 * time * wait + square], -1)
        return sums.survival[..., None] * torch.cat([sums.rates / rate[..., None], moments], -1)
