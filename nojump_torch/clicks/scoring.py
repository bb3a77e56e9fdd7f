"""The log densities of many records at once, under one filter."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.batch import of_channels
from ..core.driver.march import march
from ..core.problems.base import Filter
from ..core.states.base import pseudo_noise
from ..core.steppers.base import Wait
from ..core.steppers.squaring import ragged_stepper
from .records import FlatRecords

# The steps of one block of the driver are built together, in about this much memory.
_BLOCK_BYTES = 2**23


class Score(NamedTuple):
    log_p: Tensor
    faintest: Tensor
    """The least intensity of any click, relative to its channel's scale."""


class Scorer:
    """Scores rows, each of which pairs a batch member with a record.

    Args:
        noise: By how many roundings every state is disturbed, beside the inputs. The difference
            from a plain run then estimates the rounding error of both.
    """

    def __init__(self, filter: Filter, records: FlatRecords, noise: float = 0.0) -> None:
        representation = filter.representation
        if noise:
            representation = replace(representation.perturbed(), start=representation.start)
        self._filter, self._records, self._representation = filter, records, representation
        self._lengths = records.waits()
        self._stepper = ragged_stepper(representation, self._lengths.max(), filter.steps_per_wait)
        self._factors = None
        if noise:
            # Entries shrink by a few ε, and populations less than coherences. That makes a pure
            # state slightly mixed, which is the kind of error that grows.
            populations = representation.populations()
            wobble, (rows, columns) = pseudo_noise(populations), populations.shape
            shrink = 6 - 3 * populations + wobble[:rows, None] + wobble[:columns]
            self._factors = 1 - noise * torch.finfo(shrink.dtype).eps * shrink

    def score(self, members: np.ndarray, records: np.ndarray) -> Score:
        # With the longest records first, the rows that still click are always the leading ones.
        clicks = self._records.counts[records]
        order = np.argsort(-clicks, kind="stable")
        parts, first = [], 0
        while first < len(order):
            row_bytes = self._stepper.row_bytes * math.isqrt(clicks[order[first]] + 1)
            rows = order[first : first + max(_BLOCK_BYTES // row_bytes, 1)]
            parts.append(self._chunk(members[rows], records[rows], len(order) / len(rows)))
            first += len(rows)
        back = self._tensor(np.argsort(order))
        return Score(*(torch.cat(field)[back] for field in zip(*parts, strict=True)))

    def _chunk(self, members: np.ndarray, records: np.ndarray, copies: float) -> Score:
        jumps, owners = self._filter.jumps, self._tensor(members)
        heights, rows, lengths, clicks = _by_column(self._records, self._lengths, records)
        waits = np.split(lengths, heights.cumsum()[:-1])
        clicked, channels = self._tensor(rows[len(records) :]), self._tensor(clicks)
        by_column = channels.split(heights[1:].tolist())
        at_column, possible = self._track_ranks(owners, by_column)

        def click(column: int, state: Tensor) -> tuple[Tensor, ...]:
            if column == len(by_column):
                return state, state.real.new_zeros(0)
            state, height = self._disturb(state, waits[column]), len(by_column[column])
            state, intensity = jumps.apply(state[:height], owners[:height], by_column[column])
            if self._filter.rank_changes is not None:
                state = at_column[column + 1].project(state)
            return self._disturb(state, waits[column + 1]), intensity

        start = self._representation.start[owners]
        _, changes, (intensities,) = march(
            self._stepper,
            self._disturb(start, waits[0]),
            [Wait(lengths) for lengths in waits],
            click,
            members=owners,
            project=lambda column, state: at_column[column].project(state),
            copies=copies,
        )
        intensities = intensities.abs() * possible
        seen, scales = (
            of_channels(x, owners[clicked], channels) for x in (jumps.seen, jumps.scales())
        )
        log_p = seen.new_zeros(len(owners)).index_add(0, self._tensor(rows), changes)
        log_p = log_p.index_add(0, clicked, seen.log() + intensities.log())
        relative = (intensities.detach() / scales).nan_to_num(1).where((seen > 0) & (scales > 0), 0)
        faintest = seen.new_ones(len(owners)).scatter_reduce(0, clicked, relative, "amin")
        if self._factors is not None and not lengths[len(records) :].all():
            # Two clicks at one time leave no wait to disturb, so rounding could pass for a rate.
            before = [wait[:height] for wait, height in zip(waits, heights[1:], strict=False)]
            at_once = self._tensor(np.concatenate([before[0] + 1, *before[1:]]) == 0)
            is_noise = at_once & (relative > 0) & (relative <= 64 * torch.finfo(seen.dtype).eps)
            log_p = log_p.index_fill(0, clicked[is_noise], math.nan)
        return Score(log_p, faintest)

    def _track_ranks(self, owners: Tensor, by_column: tuple[Tensor, ...]) -> tuple[list[Any], Any]:
        """The representation that projects each column, and which clicks the ranks allow."""
        representation: Any = self._representation
        if (changes := self._filter.rank_changes) is None:
            return [representation] * (len(by_column) + 1), 1
        size, ranks = representation.start.shape[-1], representation.ranks
        tracked, possible = [ranks[owners % len(ranks)]], [owners[:0] > 0]
        for channels in by_column:
            ranks = tracked[-1][: len(channels)] + changes[channels]
            possible.append((ranks >= 0) & ((ranks <= size) | (not representation.invariant.pure)))
            tracked.append(ranks.clamp(0, size))
        return [replace(representation, ranks=ranks) for ranks in tracked], torch.cat(possible)

    def _disturb(self, state: Tensor, lengths: np.ndarray) -> Tensor:
        """Stands in for the rounding of waits. One of length 0 has none."""
        if self._factors is None:
            return state
        if lengths.all():
            return state * self._factors
        return state * self._factors.where(self._tensor(lengths[:, None, None] > 0), 1)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self._representation.start.device)


def _by_column(flat: FlatRecords, waits: np.ndarray, records: np.ndarray) -> tuple[np.ndarray, ...]:
    """The waits of these records, which come longest first, listed column by column.

    Column k has wait k of every record with at least k clicks. For records with 2 and 0 clicks,
    the heights of the columns are [2, 1, 1], and the rows of their entries [0, 1, 0, 0].

    Returns:
        The heights, each entry's row and length, and the channel of the click before each entry
        outside column 0.
    """
    heights = np.bincount(flat.counts[records])[::-1].cumsum()[::-1]
    columns = np.repeat(np.arange(len(heights)), heights)
    rows = np.arange(len(columns)) - np.repeat(heights.cumsum() - heights, heights)
    next_click = (flat.counts.cumsum() - flat.counts)[records[rows]] + columns
    lengths = waits[next_click + records[rows]]  # each earlier record has one wait more than clicks
    return heights, rows, lengths, flat.channels[next_click[len(records) :] - 1]
