"""Deciding whether a solution can be trusted.

A cheap bound clears most runs. The rest are solved a second time with other errors, and the
difference between the two is the estimate: it needs no calibration, and a bound that is merely
pessimistic costs time but never a false alarm.
"""

import math

import torch
from torch import Tensor

from .flow import Solution


def amplification_bound(solution: Solution, growth: float) -> float:
    """How much an error can have grown, given ∫ pace.growth dt. Infinite after an overflow."""
    observed = solution.observed.detach()
    size = torch.maximum(observed.max(), -observed.min()) + 0 * solution.log_p.detach().sum()
    squeezing = size.clamp_min(1).square().nan_to_num(math.inf, math.inf).item()
    return squeezing * math.exp(min(growth, 700))


def discrepancy(first: Solution, second: Solution) -> Tensor:
    """The largest difference at each time: absolute for small values, relative for large ones."""
    with torch.no_grad():
        log_p = (first.log_p - second.log_p).abs() / (first.log_p.abs() / 100).clamp_min(1)
        observed = (first.observed - second.observed).abs() / first.observed.abs().clamp_min(1)
        return torch.maximum(log_p, observed.amax(-1)).nan_to_num(math.inf, math.inf)


def judged(solution: Solution, error: Tensor, tolerance: float) -> Solution:
    return solution._replace(doubt=error.where(error > tolerance, 0))
