"""The terms of a fit's loss: χ² of curves, −ln likelihood of records, and penalties."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.errors import InputError
from ..clicks import ClickRecords, log_likelihood
from ..clicks.records import flat_records
from ..dynamics import Result, solve
from ..model import Model
from .curves import MeasuredCurves, checked_series
from .differences import FiniteDifferences
from .parameters import Quantity
from .unknowns import flatten

# The relative error of the exact solver, with a margin, and that of an ODE solver by default.
EXACT, ADAPTIVE = 1e-13, 1e-8
_PLOTTED_TIMES = 41


class Comparison(NamedTuple):
    """Curves to draw: `measured` and `fitted` have the shape (curves, T)."""

    title: str
    times: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray


@dataclass(frozen=True)
class Experiment:
    """The model, state and solver options of one data set. `build` uses the current unknowns."""

    build: Callable[[], tuple[Model, Any]]
    options: Mapping[str, Any]

    def solve(self, times: Any) -> Result:
        return solve(*self.build(), times, **{"progress": False, **self.options})

    def precision(self) -> float:
        method, model = self.options.get("method", "auto"), self.build()[0]
        is_exact = method == "exact" or (method == "auto" and not model.time_dependent)
        return EXACT if is_exact else max(self.options.get("rtol") or ADAPTIVE, EXACT)


class Term(ABC):
    """One term of the loss, evaluated at the current values of the unknowns.

    Attributes:
        count: The number of measured points, or of waits in the records.
        precision: The relative error of what the solver computes for it.
    """

    count: int
    precision: float

    @abstractmethod
    def loss(self) -> tuple[Tensor, float]:
        """The value, and a bound on its numerical error."""

    def value(self) -> Tensor:
        return self.loss()[0]

    def comparisons(self) -> list[Comparison]:
        return []


class SumOfSquares(Term):
    """½ Σ (left − right)²."""

    @abstractmethod
    def sides(self) -> tuple[Tensor, Tensor]:
        """The vectors `left` and `right`, in units of the standard error."""

    def loss(self) -> tuple[Tensor, float]:
        residuals, rounding = self.residuals()
        noise = (residuals.detach() * rounding).norm() + rounding.square().sum() / 2
        return residuals.square().sum() / 2, noise.item()

    @torch.no_grad()
    def gauss_newton(
        self, differences: FiniteDifferences, order: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ for the Jacobian J of the residuals, and its numerical error as a diagonal."""
        step = self.precision ** (1 / (order + 1)) / order**3
        residuals, rounding = self.residuals()
        J = differences.jacobian(
            lambda: flatten([self.residuals()[0]]), flatten([residuals]), step, order
        )
        hessian = J.T @ J
        noise = (rounding.norm().item() / (step * differences.sizes)) ** 2
        return hessian, noise + 10 * self.precision * hessian.diagonal()

    @torch.enable_grad()  # without gradients the solver may interpolate, and round differently
    def linearised(self) -> Callable[[], Tensor]:
        """Σ r₀ r, with the present residuals r₀. Its Hessian is what JᵀJ lacks."""
        present = self.residuals()[0].detach()
        return lambda: present @ self.residuals()[0]

    def residuals(self) -> tuple[Tensor, Tensor]:
        """left − right, and a bound on the error of each."""
        left, right = self.sides()
        return left - right, self.precision * torch.maximum(left.abs(), right.abs()).detach()


class ChiSquared(SumOfSquares):
    """½ χ² of measured curves."""

    def __init__(self, experiment: Experiment, curves: MeasuredCurves) -> None:
        model, self.experiment, self.times = experiment.build()[0], experiment, curves.times
        self.series, device = checked_series(curves, model.channels), model.device
        self.count, self.precision = len(curves), experiment.precision()
        self.has_errors = all(series.errors is not None for series in self.series)
        measured = torch.cat([series.values.flatten() for series in self.series]).to(device)
        errors = [
            torch.ones_like(series.values) if series.errors is None else series.errors
            for series in self.series
        ]
        self._present = (~measured.isnan()).nonzero()[:, 0]
        self._errors = torch.cat([part.flatten() for part in errors]).to(device)[self._present]
        self._measured = measured[self._present] / self._errors

    def sides(self) -> tuple[Tensor, Tensor]:
        predicted = torch.cat([curve.flatten() for curve in self._predict()])
        return predicted[self._present] / self._errors, self._measured

    def comparisons(self) -> list[Comparison]:
        def rows(curves: list[Tensor]) -> np.ndarray:
            return flatten(curves).reshape(-1, len(self.times))

        pairs = list(zip(self.series, self._predict(), strict=True))
        return [
            Comparison(
                kind,
                self.times.numpy(),
                rows([series.values for series, _ in pairs if series.kind == kind]),
                rows([fitted for series, fitted in pairs if series.kind == kind]),
            )
            for kind in dict.fromkeys(series.kind for series in self.series)
        ]

    def _predict(self) -> list[Tensor]:
        result = self.experiment.solve(self.times)
        curves = {kind: getattr(result, kind) for kind in {series.kind for series in self.series}}
        return [series.select(curves[series.kind], result.channels) for series in self.series]


class NegativeLogLikelihood(Term):
    """−ln likelihood, summed over the records."""

    precision = EXACT

    def __init__(self, experiment: Experiment, records: ClickRecords) -> None:
        if not len(records):
            raise InputError("data holds no record. Give at least one, with or without clicks.")
        self.experiment, self.records = experiment, records
        self.count = int(records.counts.sum()) + len(records)

    def loss(self) -> tuple[Tensor, float]:
        log_densities = log_likelihood(*self.experiment.build(), self.records)
        if log_densities.numel() != len(self.records):
            raise InputError(
                "Records are fitted with one model and one state, but these have the batch shape "
                f"{tuple(log_densities.shape[:-1])}. Pass lists of states and of data sets instead."
            )
        return -log_densities.sum(), EXACT * (log_densities.abs().sum().item() + self.count)

    def scorer(self) -> Callable[[ClickRecords], float]:
        """A function that gives the log-likelihood of any records, at the current unknowns."""
        model, state = self.experiment.build()
        return lambda records: log_likelihood(model, state, records).sum().item()

    def comparisons(self) -> list[Comparison]:
        """P_no, and Kaplan and Meier's estimate of it from the first click of each record."""
        clicks, _, counts, durations = flat_records(self.records)
        clicked, ends = counts > 0, durations.copy()
        ends[clicked] = clicks[(counts.cumsum() - counts)[clicked]]
        order = np.lexsort((~clicked, ends))
        survival = np.cumprod([1, *(1 - clicked[order] / np.arange(len(ends), 0, -1))])
        times = np.linspace(0, ends.max(), _PLOTTED_TIMES)
        measured = survival[np.searchsorted(ends[order], times, side="right")]
        fitted = flatten([self.experiment.solve(times).p_no])
        return [Comparison("p_no of the first click", times, measured[None], fitted[None])]


class RoughnessPenalty(SumOfSquares):
    """½ strength · Σ_j (value_{j+1} − value_j)², along the last axis of a quantity."""

    count, precision = 0, EXACT

    def __init__(self, quantity: Quantity, strength: float) -> None:
        self.quantity, self.strength = quantity, strength
        value = quantity.value()
        if not is_profile(value) or len(quantity.entries.positions) != value.numel():
            raise InputError(
                f"smoothness needs a real profile of two or more free entries, but {quantity.name} "
                f"is {value.dtype} of shape {tuple(value.shape)}. Start it from a list."
            )

    def sides(self) -> tuple[Tensor, Tensor]:
        value = math.sqrt(self.strength) * self.quantity.value()
        return value[..., 1:].flatten(), value[..., :-1].flatten()


def is_profile(value: Tensor) -> bool:
    return value.ndim > 0 and value.shape[-1] > 1 and not value.is_complex()
