"""The loss of click records."""

import numpy as np
from torch import Tensor

from ..base.errors import InputError
from ..clicks import ClickRecords, log_likelihood
from .rivals import best_rival
from .terms import EXACT, Comparison, Setup, Term
from .unknowns import flatten

_PLOTTED_TIMES = 41


class RecordMisfit(Term):
    """−ln likelihood, summed over the records."""

    precision = EXACT

    def __init__(self, setup: Setup, records: ClickRecords) -> None:
        if not len(records):
            raise InputError("data holds no record. Give at least one, with or without clicks.")
        self.setup, self.records = setup, records
        self.count = int(records.counts.sum()) + len(records)

    def loss(self) -> tuple[Tensor, float]:
        log_densities = log_likelihood(*self.setup.build(), self.records)
        if log_densities.numel() != len(self.records):
            raise InputError(
                "Records are fitted with one model and one state, but these have the batch shape "
                f"{tuple(log_densities.shape[:-1])}. Pass lists of states and of data sets instead."
            )
        return -log_densities.sum(), EXACT * (log_densities.abs().sum().item() + self.count)

    def shortfall(self) -> tuple[str, float]:
        """The likeliest rival explanation, and by how much its log-likelihood is the greater."""
        model, state = self.setup.build()

        def score(records: ClickRecords) -> float:
            return log_likelihood(model, state, records).sum().item()

        rival, value = best_rival(self.records, score)
        return rival, value - score(self.records)

    def comparisons(self) -> list[Comparison]:
        """P_no, and Kaplan and Meier's estimate of it from the first click of each record."""
        clicks, _, counts, durations = self.records._flat()
        clicked, ends = counts > 0, durations.copy()
        ends[clicked] = clicks[(counts.cumsum() - counts)[clicked]]
        order = np.lexsort((~clicked, ends))
        survival = np.cumprod([1, *(1 - clicked[order] / np.arange(len(ends), 0, -1))])
        times = np.linspace(0, ends.max(), _PLOTTED_TIMES)
        measured = survival[np.searchsorted(ends[order], times, side="right")]
        fitted = flatten([self.setup.solve(times).p_no])
        return [Comparison("p_no of the first click", times, measured[None], fitted[None])]
