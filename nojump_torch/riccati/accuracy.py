"""Deciding whether a solution can be trusted.

A cheap bound clears most runs. The rest are solved a second time with other errors, and the
difference between the two is the estimate: it needs no calibration, and a bound that is merely
pessimistic costs time but never a false alarm.
"""

import math

import torch
from torch import Tensor

from .flow import Solution

# The estimated error above which an exact result is in doubt.
TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-3}


def amplification_bound(solution: Solution, growth: float) -> float:
    """How much an error can have grown, given ∫ pace.growth dt. Infinite after an overflow."""
    lowest, highest = solution.observed.detach().transpose(0, 1).aminmax()
    size = torch.maximum(highest, -lowest) + 0 * solution.log_p.detach()[:, -1].sum()
    squeezing = size.clamp_min(1).square().nan_to_num(math.inf, math.inf).item()
    return squeezing * math.exp(min(growth, 700))


def discrepancy(first: Solution, second: Solution, floor: Tensor | float = 0.0) -> Tensor:
    """The largest difference at each time: absolute for small values, relative for large ones.

    `floor` is an error in ln P_no that both may share.
    """
    with torch.no_grad():
        log_p = (first.log_p - second.log_p).abs() + floor
        log_p = log_p / (first.log_p.abs() / 100).clamp_min(1)
        observed = (first.observed - second.observed).abs() / first.observed.abs().clamp_min(1)
        return torch.maximum(log_p, observed.amax(-1)).nan_to_num(math.inf, math.inf)


def judged(solution: Solution, error: Tensor, tolerance: float) -> Solution:
    return solution._replace(doubt=error.where(error > tolerance, 0))
