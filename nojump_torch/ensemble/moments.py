"""Means and variances that merge without cancellation."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Moments(NamedTuple):
    """The mean and the sum of squared deviations from it, each of shape (points, ...)."""

    mean: Tensor
    squares: Tensor

    @classmethod
    def consume(cls, values: Tensor, count: Tensor, failed: Tensor | None) -> Self:
        """The moments along the last axis of `values` (points, ..., samples). Overwrites them.

        Args:
            count: The samples that are left at each point.
            failed: Shape (points, samples). These values are 0, and do not count.
        """
        mean = values.sum(-1)
        mean /= aligned(count.clamp_min(1), mean)
        values -= mean[..., None]
        if failed is not None:
            values.movedim(-1, 1)[failed] = 0
        return cls(mean, torch.linalg.vector_norm(values, dim=-1).square())

    def merged(self, other: Self, count: Tensor, other_count: Tensor) -> Self:
        """The pairwise update of Chan, Golub and LeVeque."""
        share = aligned(other_count.double() / (count + other_count).clamp_min(1), self.mean)
        gap = other.mean - self.mean
        between = gap.abs().square() * share * aligned(count, gap)
        return type(self)(self.mean + share * gap, self.squares + other.squares + between)

    def scaled(self, factor: Tensor) -> Self:
        factor = aligned(factor, self.mean)
        return type(self)(self.mean * factor, self.squares * factor.square())


def aligned(leading: Tensor, like: Tensor) -> Tensor:
    """`leading`, with last axes of size 1 added so that it broadcasts with `like`."""
    return leading.reshape(*leading.shape, *[1] * (like.ndim - leading.ndim))
