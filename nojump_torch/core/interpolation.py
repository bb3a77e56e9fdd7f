"""Polynomial interpolation of outputs that are denser than the dynamics, with a checked error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# The number of solved times through which each polynomial passes.
_WINDOW = 24
# Radians of the fastest oscillation between two solved times.
_MAX_PHASE = 0.5
_CHECKS = 6


@dataclass(frozen=True)
class Subgrid:
    """Every `stride`-th of `count` uniform times, and all those too near an end for a window."""

    count: int
    stride: int

    @classmethod
    def of(cls, count: int, norm_time: Callable[[], float]) -> "Subgrid | None":
        """The subgrid worth solving on, if there is one.

        `norm_time` gives the norm of the generator times the spacing.
        """
        if count < 8 * _WINDOW:
            return None
        # Beyond the square root, the ends cost more than the middle saves.
        limit = min(math.sqrt(count / _WINDOW), _MAX_PHASE / max(2 * norm_time(), 1e-9))
        return cls(count, 2 ** math.floor(math.log2(limit))) if limit >= 2 else None

    @property
    def _middle(self) -> range:
        """The indices that lie in the central cell of some window."""
        cells = (self.count - 1) // self.stride
        margin = _WINDOW // 2 - 1
        return range(margin * self.stride, (cells - margin) * self.stride)

    @cached_property
    def indices(self) -> list[int]:
        """The times to solve at. A few lie off the stride, to expose a drive that it aliases."""
        middle = self._middle
        checks = middle[1 :: len(middle) // (_CHECKS * self.stride) * self.stride + self.stride + 1]
        ends = (*range(middle.start), *range(middle.stop, self.count))
        return sorted({*ends, *middle[:: self.stride], *checks})

    def fill(self, values: Tensor, tolerance: float) -> Tensor | None:
        """Values (times, ...) at all times, or None if the error would exceed the tolerance."""
        middle, stride = self._middle, self.stride
        rows = values.flatten(1)
        on_stride = [k for k, index in enumerate(self.indices) if index % stride == 0]
        coarse = rows[torch.tensor(on_stride, device=rows.device)]
        windows = coarse.unfold(0, _WINDOW, 1).mT
        inner = (rows.new_tensor(_lagrange_weights(stride)) @ windows).flatten(0, 1)
        whole = torch.cat([rows[: middle.start], inner, rows[middle.stop - self.count :]])

        # In the central cell, the next term of Newton's formula weighs this difference by less.
        next_newton_term = coarse.diff(_WINDOW, 0).abs().amax(0) * (0.2 / 2**_WINDOW)
        missed = (whole[torch.tensor(self.indices, device=rows.device)] - rows).abs().amax(0)
        allowed = tolerance * coarse.abs().amax(0).clamp_min(1)
        if not (torch.maximum(next_newton_term, missed) <= allowed).all():
            return None
        return whole.view(self.count, *values.shape[1:])


def _lagrange_weights(stride: int) -> list[list[float]]:
    """The weights of a window's nodes, for each point of its central cell."""
    nodes = range(1 - _WINDOW // 2, 1 + _WINDOW // 2)
    return [
        [math.prod((k / stride - j) / (i - j) for j in nodes if j != i) for i in nodes]
        for k in range(stride)
    ]
