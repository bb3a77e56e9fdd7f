"""Walking along many records at once, click by click."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..riccati.linalg import identity
from ..riccati.recompute import recomputed
from ..riccati.stepper import of_entries
from .monitor import Carry, Monitor
from .records import ClickRecords

# The steps of one block are built together.
_BLOCK_BYTES = 2**22
_BLOCK_COLUMNS = 8
# Autograd keeps this many blocks, about 10 MB each. The backward pass computes the others again.
_BLOCKS_KEPT = 24


class Score(NamedTuple):
    log_p: Tensor
    faintest: Tensor
    """The least intensity of any click, relative to its channel's scale."""


class Waits:
    """The records as silent stretches: one before each click, and one at the end.

    Attributes:
        first: Where each record's stretches begin.
        after: The channel of the click that starts each stretch; 0 for a record's first.
    """

    def __init__(self, records: ClickRecords) -> None:
        self.clicks = records._counts
        ends = self.clicks.cumsum()
        starts = ends - self.clicks
        self.first = starts + np.arange(len(records))
        stops = np.insert(records._times, ends, records._durations)
        self.lengths = stops - np.insert(records._times, starts, 0.0)
        self.after = np.insert(records._channels, starts, 0)


@dataclass
class Walk:
    """Scores rows, each of which pairs a batch member with a record.

    With a `shake` of 1, it disturbs its inputs and every state in their last bits, so that its
    difference from a plain one estimates the rounding error of both.
    """

    monitor: Monitor
    waits: Waits
    shake: float = 0.0

    def __post_init__(self) -> None:
        flow = self.monitor.flow
        if self.shake:
            self.monitor = replace(self.monitor, flow=replace(flow.jittered(), start=flow.start))
        self._stepper = self.monitor.stepper(float(self.waits.lengths.max()))
        steps = self._stepper.repeats if torch.is_grad_enabled() else 1
        waits_per_block = _BLOCK_BYTES / (steps * self._stepper.row_bytes)
        self._capacity = max(int(waits_per_block), _BLOCK_COLUMNS)
        self._room = _BLOCKS_KEPT * waits_per_block
        # Shrinking all entries, and the diagonal least, lends weight to every other sector.
        one = identity(flow.start.real)
        ripple = (2.4 * one.sum(0).cumsum(0)).cos()
        pattern = 6 + ripple + ripple[:, None] - 3 * one
        self._factors = 1 - self.shake * torch.finfo(one.dtype).eps * pattern

    def score(self, members: np.ndarray, records: np.ndarray) -> Score:
        # With the longest records first, the rows that still click are always the leading ones.
        clicks = self.waits.clicks[records]
        order = np.argsort(-clicks, kind="stable")
        parts, first = [], 0
        while first < len(order):
            columns = min(clicks[order[first]] + 1, _BLOCK_COLUMNS)
            rows = order[first : first + self._capacity // columns]
            parts.append(self._chunk(members[rows], records[rows]))
            first += len(rows)
        back = self._tensor(np.argsort(order))
        return Score(*(torch.cat(field)[back] for field in zip(*parts, strict=True)))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.monitor.seen.device)

    def _disturb(self, carry: Carry, lengths: np.ndarray) -> Carry:
        """Stands in for the rounding of waits. One of length 0 has none."""
        if not self.shake:
            return carry
        factors = self._factors
        if not lengths.all():
            factors = factors.where(self._tensor(lengths[:, None, None] > 0), 1)
        return (carry[0] * factors, *carry[1:])

    def _chunk(self, members: np.ndarray, records: np.ndarray) -> Score:
        clicks, owners = self.waits.clicks[records], self._tensor(members)
        heights = np.bincount(clicks)[::-1].cumsum()[::-1]
        carry, width = self.monitor.begin(owners), self._capacity // len(records)
        log_p = self.monitor.seen.new_zeros(len(records))
        faintest = torch.ones_like(log_p)
        for column in range(0, len(heights), width):
            own = heights[column : column + width]
            block = self._block if self._room > 0 else self._recomputed_block
            carry, score = block(carry, owners, records, column, own)
            if score.log_p.requires_grad:
                self._room -= int(own.sum())
            log_p, faintest = log_p + score.log_p, faintest.minimum(score.faintest)
        return Score(log_p, faintest)

    def _recomputed_block(self, carry: Carry, *arguments: Any) -> tuple[Carry, Score]:
        def block(state: Tensor) -> tuple[Tensor, ...]:
            after, score = self._block((state, *carry[1:]), *arguments)
            return (*after, *score)

        *after, log_p, faintest = recomputed(block, carry[0])
        return tuple(after), Score(log_p, faintest.detach())

    def _block(
        self, carry: Carry, owners: Tensor, records: np.ndarray, column: int, heights: np.ndarray
    ) -> tuple[Carry, Score]:
        """Some columns, each a click and then a wait in its leading `heights` rows."""
        monitor, sizes = self.monitor, heights.tolist()
        ends = heights.cumsum()
        row_numbers = np.arange(ends[-1]) - np.repeat(ends - heights, heights)
        columns = np.repeat(column + np.arange(len(heights)), heights)
        stretches = self.waits.first[records[row_numbers]] + columns
        rows, lengths = self._tensor(row_numbers), self.waits.lengths[stretches]
        spans, rest = self._stepper.plan(lengths, owners[rows])
        rests = zip(*(part.split(sizes) for part in rest), strict=True)

        silent = 0 if column else sizes[0]  # no click precedes the first column
        clicked = rows[silent:]
        whose = owners[clicked], self._tensor(self.waits.after[stretches[silent:]])
        tables = (of_entries(table, *whose) for table in monitor.detectors)
        detectors = zip(*(table.split(sizes[silent > 0 :]) for table in tables), strict=True)

        silences, intensities = [], [monitor.seen.new_zeros(0)]
        for height, end, step in zip(sizes, ends.tolist(), rests, strict=True):
            if height < len(carry[0]):
                carry = tuple(part[:height] for part in carry)
            if end > silent:
                carry, intensity = monitor.click(carry, next(detectors))
                intensities.append(intensity)
            here = slice(end - height, end)
            carry = self._disturb(carry, lengths[here])
            carry, log_p = monitor.wait(self._stepper, spans[here], rest._make(step), carry, owners)
            carry = self._disturb(carry, lengths[here])
            silences.append(log_p)

        intensity, seen = torch.cat(intensities).abs(), of_entries(monitor.seen, *whose)
        log_p = seen.new_zeros(len(owners)).index_add(0, rows, torch.cat(silences))
        log_p = log_p.index_add(0, clicked, seen.log() + intensity.log())
        scales = of_entries(monitor.scales, *whose)
        relative = (intensity.detach() / scales).nan_to_num(1).where((seen > 0) & (scales > 0), 0)
        faintest = seen.new_ones(len(owners)).scatter_reduce(0, clicked, relative, "amin")
        return carry, Score(log_p, faintest)
