"""Gauss–Legendre sums of the waiting-time distributions over a range of equal panels."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.tensors import with_value
from ..core.grid import Grid
from ..core.problems.riccati import RiccatiProblem

NODES = 32
ORDERS = (NODES, NODES // 2, NODES // 4)
# The relative accuracy that a difference of P_no must have, to stand in for an integral.
_RESOLUTION = 1e-8


class PanelRange(NamedTuple):
    start: float
    width: float
    panels: int

    @property
    def end(self) -> float:
        return self.start + self.panels * self.width


class Sums(NamedTuple):
    """Integrals over a range. Their columns are each W_k, then t Σ W_k and t² Σ W_k."""

    integrals: Tensor
    truncation_errors: Tensor
    """What polynomials of each of the `ORDERS` miss of the integrands, along a first axis."""
    solver_error: Tensor
    """What the solver's own errors may add."""
    unreliable: Tensor
    """Whether the solver reported an error anywhere, however small P_no was."""
    survival: Tensor
    """P_no at the end."""
    rates: Tensor
    """Each channel's click rate at the end."""


@cache
def gauss_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the rows that give the top two coefficients of an order."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    legendre = np.polynomial.legendre.legvander(nodes, NODES - 1).T * weights
    return (nodes + 1) / 2, weights / 2, np.stack([legendre[n - 2 : n] for n in ORDERS])


class Panels:
    """The integrands of one problem. A click rate below `floor` is rounding."""

    def __init__(self, problem: RiccatiProblem, floor: Tensor) -> None:
        self._problem, self._floor = problem, floor

    @property
    def can_leave_sector(self) -> bool:
        """Whether a derivative may lead into a sector that the state does not overlap."""
        problem = self._problem
        return problem.start.requires_grad or any(s.transverse for s in problem.invariants())

    def sum(self, interval: PanelRange) -> Sums:
        """Solve to the edges of the panels, and from there through all panels as one batch."""
        nodes, weights, rows = gauss_rule()
        edges = [interval.start + k * interval.width for k in range(interval.panels + 1)]
        offsets = (nodes * interval.width).tolist()
        coarse = self._problem.evolve(Grid(edges, keep_matrices=True))
        assert coarse.matrices is not None
        starts = coarse.matrices.where(coarse.matrices.isfinite(), 0).movedim(-3, 0)[:-1]
        fine = replace(self._problem, start=starts, batch=starts.shape[:-2]).evolve(Grid(offsets))
        rates = fine.rates

        as_tensor = fine.log_p.new_tensor
        log_p = coarse.log_p.movedim(-1, 0)[:-1, ..., None] + fine.log_p
        # Once P_no is down to rounding, the solver may fail. Were any probability lost with
        # those nodes, the total would show it.
        valid = log_p.isfinite() & rates.sum(-1).isfinite()
        p_no, rates = log_p.where(valid, -math.inf).exp(), rates.where(valid[..., None], 0)
        times = as_tensor(np.add.outer(edges[:-1], offsets))
        times = times.view(-1, *[1] * self._floor.ndim, NODES)
        rates = with_value(rates, rates.where(rates >= self._floor[..., None, None], 0))
        rate = rates.sum(-1).where(rates.any(-1), 0)
        moments = torch.stack([rate * times, rate * times**2], -1)
        integrands = interval.width * p_no[..., None] * torch.cat([rates, moments], -1)
        log_ends = coarse.log_p[..., [0, -1]]
        before, after = log_ends.where(log_ends.isfinite(), -math.inf).exp().unbind(-1)

        def quadrature(integrands: Tensor) -> tuple[Tensor, Tensor]:
            with torch.no_grad():
                tops = torch.einsum("ocn,p...nk->ocp...k", as_tensor(rows), integrands)
            return as_tensor(weights) @ integrands.sum(0), tops.abs().sum((1, 2))

        integrals, truncation_errors = quadrature(integrands)

        # By parts, the integrands hold P_no, which oscillates far less than its derivative does.
        total, direct = before - after, integrals[..., :-2].sum(-1, keepdim=True)
        shares = integrals[..., :-2] / direct.where(direct > 0, 1)
        to_come = (p_no - after[..., None])[..., None]
        uneven = p_no[..., None] * (rates - rate[..., None] * shares[..., None, :].detach())
        parts = torch.cat([uneven, to_come, 2 * times[..., None] * to_come], -1)
        by_parts, errors_by_parts = quadrature(interval.width * parts)
        moments = by_parts[..., -2:] + total[..., None] * as_tensor(
            [interval.start, interval.start**2]
        )
        by_parts = torch.cat([total[..., None] * shares, moments], -1)
        # But a difference of P_no cannot resolve a click that is very unlikely.
        rounding = torch.finfo(total.dtype).eps ** 0.75 * before
        resolves = (total * _RESOLUTION > rounding) | (
            truncation_errors[0, ..., :-2].sum(-1) > rounding
        )
        resolves = (resolves & (direct[..., 0] > 0) & (after > 0))[..., None]

        with torch.no_grad():
            reported = (coarse.error.movedim(-1, 0)[1:] + fine.error.amax(-1)).clamp_max(1)
            unreliable = (reported > 0).any(0) | ~valid.all(-1).all(0)
            solver_error = (reported[..., None] * integrands.abs().mean(-2)).sum(0)
        return Sums(
            by_parts.where(resolves, integrals),
            errors_by_parts.where(resolves, truncation_errors),
            solver_error,
            unreliable,
            after,
            coarse.rates[..., -1, :],
        )
