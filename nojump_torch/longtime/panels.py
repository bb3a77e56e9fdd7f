"""Gauss–Legendre sums of the waiting-time distributions over a stretch of equal panels."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.tensors import with_value
from ..quadratic.model import QuadraticModel
from ..quadratic.states import GaussianState
from ..riccati.exact import ExactSolver
from ..riccati.flow import Solution
from ..riccati.problem import RiccatiProblem

NODES = 32
ORDERS = (NODES, NODES // 2, NODES // 4)


class Stretch(NamedTuple):
    start: float
    width: float
    panels: int

    @property
    def end(self) -> float:
        return self.start + self.panels * self.width


class Sums(NamedTuple):
    """Integrals over a stretch. Their columns are each W_k, then t Σ W_k and t² Σ W_k."""

    integrals: Tensor
    residues: Tensor
    """What polynomials of each of the `ORDERS` miss of the integrands, along a first axis."""
    doubt: Tensor
    """What the solver's own errors may add."""
    shaky: Tensor
    """Whether the solver was in doubt anywhere, however small P_no was."""
    survival: Tensor
    """P_no at the end."""
    rates: Tensor
    """Each channel's click rate at the end."""


@cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the rows that give the top two coefficients of an order."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    legendre = np.polynomial.legendre.legvander(nodes, NODES - 1).T * weights
    return (nodes + 1) / 2, weights / 2, np.stack([legendre[n - 2 : n] for n in ORDERS])


class Panels:
    """The integrands of one model and state. A click rate below `floor` is rounding."""

    def __init__(self, model: QuadraticModel, state: GaussianState, floor: Tensor) -> None:
        self._model, self._terms, self._floor = model, model._terms(), floor
        self._problem = model._problem(self._terms, state, keep_states=True)

    @property
    def can_leave_sector(self) -> bool:
        """Whether a derivative may lead into a sector that the state does not overlap."""
        problem = self._problem
        return problem.start.requires_grad or any(s.across for s in problem.structures)

    def sum(self, stretch: Stretch) -> Sums:
        """Solve to the edges of the panels, and from there through all panels as one batch."""
        nodes, weights, rows = _rule()
        edges = [stretch.start + k * stretch.width for k in range(stretch.panels + 1)]
        offsets = (nodes * stretch.width).tolist()
        coarse, edge_rates = self._solve(self._problem, edges)
        assert coarse.states is not None
        starts = coarse.states.where(coarse.states.isfinite(), 0).movedim(-3, 0)[:-1]
        inner = replace(self._problem, start=starts, batch=starts.shape[:-2], keep_states=False)
        fine, rates = self._solve(inner, offsets)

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
        integrands = stretch.width * p_no[..., None] * torch.cat([rates, moments], -1)
        integrals = as_tensor(weights) @ integrands.sum(0)

        with torch.no_grad():
            coefficients = torch.einsum("ocn,p...nk->ocp...k", as_tensor(rows), integrands)
            doubt = (coarse.doubt.movedim(-1, 0)[1:] + fine.doubt.amax(-1)).clamp_max(1)
            shaky = (doubt > 0).any(0) | ~valid.all(-1).all(0)
            doubt = (doubt[..., None] * integrands.abs().mean(-2)).sum(0)
        residues, survival = coefficients.abs().sum((1, 2)), coarse.log_p[..., -1]
        survival = survival.where(survival.isfinite(), -math.inf).exp()
        return Sums(integrals, residues, doubt, shaky, survival, edge_rates[..., -1, :])

    def _solve(self, problem: RiccatiProblem, times: list[float]) -> tuple[Solution, Tensor]:
        """The solution, and each channel's click rate."""
        solution = self._model._solve(problem, ExactSolver(times), times[-1])
        intensities, _ = self._model._measure(self._terms(0.0), solution.observed)
        return solution, self._model._seen_rates(self._terms, times) * intensities
