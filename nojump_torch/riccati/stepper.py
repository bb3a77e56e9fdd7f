"""Exact steps for many states at once, each with a length of its own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.tensors import real_view
from .exponential import exponential, powers_of, taylor_order
from .flow import Flow
from .ladder import safe_step
from .linalg import identity

# A Taylor series goes this far, in units of 1 / speed. It is never more than a safe step.
_REACH = 2.0
_TABLE_BYTES = 2**22

Restore = Callable[[Tensor, Tensor], Tensor]


def of_members(shared: Tensor, members: Tensor) -> Tensor:
    """The entry of each row's batch member; one that all members share stays single."""
    return shared if len(shared) == 1 else shared.index_select(0, members)


def of_entries(table: Tensor, members: Tensor, index: Tensor) -> Tensor:
    """table[member, index] for each row, where all members may share a table of length 1."""
    return table.flatten(0, 1).index_select(0, members % len(table) * table.shape[1] + index)


class Stepper:
    """Steps of a constant flow. Each row of a state belongs to some member of its batch.

    A wait is a whole number of spans, taken from a ladder of doubled steps, and a rest. The
    rest is a single step: a tabulated exponential times a Taylor series.

    Args:
        horizon: No wait is longer.
        max_steps: Steps stay well conditioned unless a wait then needs more than this many.

    Attributes:
        repeats: How often the longest wait takes the longest step.
    """

    _table_rows = 64

    def __init__(self, flow: Flow[Any, Any], horizon: float, max_steps: int = 1) -> None:
        self._flow, self._coefficients = flow, flow.coefficients(0.0)
        pace = flow.pace(self._coefficients)
        safe, horizon = safe_step(pace), horizon or 1.0
        self._unit = min(_REACH / pace.speed if pace.speed else math.inf, 2 * horizon)
        self._generator = flow.generator(self._coefficients) * self._unit
        self._norm = pace.speed * self._unit
        self._order = taylor_order(self._norm, self._generator.dtype)

        table = [identity(self._generator).expand_as(self._generator)]
        stride = exponential(self._generator, self._norm)
        room = min(self._table_rows, _TABLE_BYTES / self._generator.nbytes, safe / self._unit)
        while 2 * len(table) <= room and len(table) * self._unit <= horizon:
            table += [entry @ stride for entry in table]
            stride = stride @ stride
        self._table, self._span = torch.stack(table, 1), len(table) * self._unit

        self._rungs = [flow.step(self._coefficients, stride, self._span)]
        longest = min(horizon, max(safe, horizon / max_steps))
        while (length := self._span * 2 ** len(self._rungs)) <= longest:
            self._rungs.append(flow.double(self._rungs[-1], safe=length <= safe))
        self.repeats = max(1, int(horizon / (self._span * 2 ** (len(self._rungs) - 1))))
        self._series = self._shared_series()

    def _shared_series(self) -> Tensor | None:
        """The terms of the Taylor series, if all rows share them."""
        if len(self._generator) > 1:
            return None
        powers = enumerate(powers_of(self._generator, self._order))
        return torch.cat([power * (1 / math.factorial(k)) for k, power in powers])

    @property
    def row_bytes(self) -> int:
        """The size of one row's step."""
        return self._generator[0].nbytes

    def plan(self, waits: np.ndarray, members: Tensor) -> tuple[np.ndarray, Any]:
        """The number of spans in each wait, and its rest: a named tuple of tensors, by row."""
        spans, rests = np.divmod(waits, self._span)
        return spans, self._rest(rests, members)

    def _rest(self, lengths: np.ndarray, members: Tensor) -> Any:
        units = np.minimum(lengths // self._unit, self._table.shape[1] - 1)
        real = self._generator.real
        propagator = self._within_unit(real.new_tensor(lengths / self._unit - units), members)
        if len(longer := units.nonzero()[0]):
            rows, index = members.new_tensor(longer), members.new_tensor(units[longer].astype(int))
            product = of_entries(self._table, members[rows], index) @ propagator[rows]
            propagator = propagator.index_copy(0, rows, product)
        parts = self._coefficients._make(of_members(part, members) for part in self._coefficients)
        dt: Any = real.new_tensor(lengths)
        return self._flow.step(parts, propagator, dt)

    def _within_unit(self, fractions: Tensor, members: Tensor) -> Tensor:
        if self._series is None:
            return exponential(self._generator[members] * fractions[:, None, None], self._norm)
        weights = fractions[:, None] ** torch.arange(len(self._series), device=fractions.device)
        total = torch.tensordot(weights, real_view(self._series), 1)
        return torch.view_as_complex(total) if self._series.is_complex() else total

    def _take_rest(self, rest: Any, state: Tensor) -> tuple[Tensor, Tensor]:
        return self._flow.apply(rest, state)

    def advance(
        self, spans: np.ndarray, rest: Any, state: Tensor, members: Tensor, restore: Restore
    ) -> tuple[Tensor, Tensor]:
        """The states after the planned waits, and the changes of ln P_no.

        `restore(states, rows)` is called before each step from the ladder.
        """
        state, log_p = self._take_rest(rest, state)
        while (most := spans.max()) >= 1:
            level = min(math.frexp(most)[1], len(self._rungs)) - 1
            due = spans >= 2.0**level
            spans = spans - due * 2.0**level
            rows, rung = members.new_tensor(due.nonzero()[0]), self._rungs[level]
            step = rung._make(of_members(part, members[rows]) for part in rung)
            moved, change = self._flow.apply(step, restore(state.index_select(0, rows), rows))
            state, log_p = state.index_copy(0, rows, moved), log_p.index_add(0, rows, change)
        return state, log_p
