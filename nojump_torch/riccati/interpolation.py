"""Filling in outputs that are denser than the dynamics, with a checked error."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .flow import Solution
from .schedule import uniform_spacing

_WINDOW = 24
# Radians of the fastest oscillation between two solved times.
_MAX_PHASE = 0.5
_SPOTS = 6


@dataclass(frozen=True)
class Subgrid:
    """Every `stride`-th of `count` uniform times, and all those too near an end for a window."""

    count: int
    stride: int

    @classmethod
    def of(cls, times: list[float], speed: float) -> "Subgrid | None":
        """The subgrid worth solving on, if there is one."""
        spacing = uniform_spacing(times)
        if not spacing:
            return None
        # Beyond the square root, the ends cost more than the middle saves.
        limit = math.sqrt(len(times) / _WINDOW)
        limit = min(limit, _MAX_PHASE / (2 * speed * spacing)) if speed else limit
        if limit < 2 or len(times) < 8 * _WINDOW:
            return None
        return cls(len(times), 2 ** math.floor(math.log2(limit)))

    @property
    def _middle(self) -> range:
        """The indices that lie in the central cell of some window."""
        cells = (self.count - 1) // self.stride
        margin = _WINDOW // 2 - 1
        return range(margin * self.stride, (cells - margin) * self.stride)

    @cached_property
    def indices(self) -> list[int]:
        """A few lie off the stride, where they expose a drive that it would alias."""
        middle = self._middle
        spots = middle[1 :: len(middle) // (_SPOTS * self.stride) * self.stride + self.stride + 1]
        ends = (*range(middle.start), *range(middle.stop, self.count))
        return sorted({*ends, *middle[:: self.stride], *spots})

    def fill(self, solution: Solution, tolerance: float) -> Solution | None:
        """The solution at all times, or None if it cannot be interpolated to the tolerance."""
        # The check sees the values alone, not their derivatives.
        if solution.doubt.any() or solution.log_p.requires_grad:
            return None
        log_p = self._fill(solution.log_p[..., None], tolerance)
        observed = self._fill(solution.observed, tolerance)
        if log_p is None or observed is None:
            return None
        return Solution(log_p[..., 0], observed, None, log_p.new_zeros(()).expand(log_p.shape[:2]))

    def _fill(self, values: Tensor, tolerance: float) -> Tensor | None:
        middle, stride = self._middle, self.stride
        rows = values.transpose(0, 1).flatten(1)
        on_stride = [k for k, index in enumerate(self.indices) if index % stride == 0]
        coarse = rows[torch.tensor(on_stride, device=rows.device)]
        windows = coarse.unfold(0, _WINDOW, 1).mT
        inner = (rows.new_tensor(_lagrange_weights(stride)) @ windows).flatten(0, 1)
        whole = torch.cat([rows[: middle.start], inner, rows[middle.stop - self.count :]])

        next_newton_term = coarse.diff(_WINDOW, 0).abs().amax(0) * (0.2 / 2**_WINDOW)
        missed = (whole[torch.tensor(self.indices, device=rows.device)] - rows).abs().amax(0)
        allowed = tolerance * coarse.abs().amax(0).clamp_min(1)
        if not (torch.maximum(next_newton_term, missed) <= allowed).all():
            return None
        return whole.view(self.count, len(values), -1).transpose(0, 1)


def _lagrange_weights(stride: int) -> list[list[float]]:
    """The weights of a window's nodes, for each point of its central cell."""
    nodes = range(1 - _WINDOW // 2, 1 + _WINDOW // 2)
    return [
        [math.prod((k / stride - j) / (i - j) for j in nodes if j != i) for i in nodes]
        for k in range(stride)
    ]
