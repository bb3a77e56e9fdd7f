"""Filling in outputs that are denser than the dynamics, with a checked error."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .flow import Solution
from .schedule import uniform_spacing

_WINDOW = 24
# Radians of the fastest oscillation between two solved times.
_MAX_PHASE = 0.5
_TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-6}


@dataclass(frozen=True)
class Subgrid:
    """Every `stride`-th of `count` uniform times, and all those too near an end for a window."""

    count: int
    stride: int

    @classmethod
    def of(cls, times: list[float], speed: float) -> "Subgrid | None":
        """The subgrid worth solving on, if there is one."""
        spacing = uniform_spacing(times)
        if not spacing or not speed:
            return None
        # Beyond the square root, the ends cost more than the middle saves.
        limit = min(_MAX_PHASE / (2 * speed * spacing), math.sqrt(len(times) / _WINDOW))
        if limit < 2 or len(times) < 8 * _WINDOW:
            return None
        return cls(len(times), 2 ** math.floor(math.log2(limit)))

    @property
    def _middle(self) -> range:
        """The indices that lie in the central cell of some window."""
        cells = (self.count - 1) // self.stride
        margin = _WINDOW // 2 - 1
        return range(margin * self.stride, (cells - margin) * self.stride)

    @property
    def indices(self) -> list[int]:
        middle = self._middle
        return [*range(middle.start), *middle[:: self.stride], *range(middle.stop, self.count)]

    def fill(self, solution: Solution) -> Solution | None:
        """The solution at all times, or None if it is not smooth enough to interpolate."""
        if solution.doubt.any():
            return None
        log_p, observed = self._fill(solution.log_p[..., None]), self._fill(solution.observed)
        if log_p is None or observed is None:
            return None
        return Solution(log_p[..., 0], observed, None, log_p.new_zeros(()).expand(log_p.shape[:2]))

    def _fill(self, values: Tensor) -> Tensor | None:
        middle, stride = self._middle, self.stride
        rows = values.transpose(0, 1).flatten(1)
        on_stride = [k for k, index in enumerate(self.indices) if index % stride == 0]
        coarse = rows[torch.tensor(on_stride, device=rows.device)]

        # The next term of Newton's series.
        error = coarse.diff(_WINDOW, 0).abs() * (0.2 / 2**_WINDOW)
        scale = coarse.abs().amax(0).clamp_min(1)
        if not (error <= _TOLERANCE[rows.dtype] * scale).all():
            return None

        windows = coarse.unfold(0, _WINDOW, 1).mT
        inner = (rows.new_tensor(_lagrange_weights(stride)) @ windows).flatten(0, 1)
        whole = torch.cat([rows[: middle.start], inner, rows[middle.stop - self.count :]])
        return whole.view(self.count, len(values), -1).transpose(0, 1)


def _lagrange_weights(stride: int) -> list[list[float]]:
    """The weights of a window's nodes, for each point of its central cell."""
    nodes = range(1 - _WINDOW // 2, 1 + _WINDOW // 2)
    return [
        [math.prod((k / stride - j) / (i - j) for j in nodes if j != i) for i in nodes]
        for k in range(stride)
    ]
