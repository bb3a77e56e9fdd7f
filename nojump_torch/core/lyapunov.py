"""The stationary solution of the Riccati equation without its quadratic term."""

import math

import torch
from torch import Tensor

from .linalg import identity, norm_bound
from .workarounds.lu import inverse


def solve_lyapunov(A: Tensor, Q: Tensor, slowest: float) -> Tensor:
    """X with A X + X A† + Q = 0, by Smith's doubling.

    Every eigenvalue of A must have a real part below −slowest · ‖A‖.
    """
    norm = norm_bound(A)[..., None, None]
    resolvent = inverse(identity(A) - A / norm)
    E = 2 * resolvent - identity(A)
    X = resolvent @ (2 * Q / norm) @ resolvent.mH
    # Twice the decay that rounding needs, for the transient growth of a non-normal A.
    decay = -2 * math.log(torch.finfo(A.dtype).eps)
    for _ in range(math.ceil(math.log2((decay + A.shape[-1]) / slowest))):
        X, E = X + E @ X @ E.mH, E @ E
    return X
