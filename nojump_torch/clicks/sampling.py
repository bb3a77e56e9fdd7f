"""Drawing click records, with no time step."""

import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.memory import require_memory
from ..base.progress import with_progress
from ..base.tensors import Numbers
from ..model import Model
from ..riccati.stepper import of_entries, of_members
from .monitor import Monitor
from .records import ClickRecords, as_durations
from .watch import ONE_BOSON_CLICK, watch

_CHUNK_BYTES = 2**22
_BYTES_PER_RECORD = 64
_MAX_ITERATIONS = 400
# A search for the next click looks at most this many times further ahead than it has cleared.
_REACH = 4.0


def sample_clicks(
    model: Model,
    state: Any,
    duration: Numbers,
    *,
    records: int = 1,
    seed: int | None = None,
    max_clicks: int | None = None,
    progress: bool | None = None,
) -> ClickRecords:
    """Draw what the detectors report, at any efficiency.

    Each wait solves P_no(t) = u for a uniform random u, to rounding; the channel is then drawn
    in proportion to the click rates. A record depends only on the seed and its index.

    Args:
        model: A constant `QuadraticModel` or `LindbladModel`.
        state: The state at t = 0 of every record.
        duration: How long the detectors watch: a number, or one for each record, of shape (R,).
        records: R. With batch axes, each member gets R records in a row, in row-major order.
        seed: A non-negative integer. Without one, every call differs.
        max_clicks: A record ends early, at this click. For bosons it is 1 and cannot be more,
            because a click leaves them in a state that is not Gaussian.
        progress: Whether to show a bar. By default one appears on a terminal after two seconds.
    """
    count = _whole(records, "records", 1)
    entropy = np.random.SeedSequence(None if seed is None else _whole(seed, "seed", 0)).entropy
    limit = None if max_clicks is None else _whole(max_clicks, "max_clicks", 1)
    with torch.no_grad():
        watched = watch(model, state, "sample_clicks")
        if watched.single_click:
            if limit not in (None, 1):
                raise InputError(
                    f"max_clicks is {limit}. {ONE_BOSON_CLICK} For longer records, use a "
                    "LindbladModel with a cutoff."
                )
            limit = 1
        total = watched.batch.numel() * count
        require_memory(_BYTES_PER_RECORD * total, f"Drawing {total} records", "Draw fewer.")
        ends = np.tile(as_durations(duration, count), watched.batch.numel())
        sampler = _Sampler(watched.monitor, float(ends.max()), limit)
        clicks = []
        for first in with_progress(range(0, total, sampler.chunk), "sampling", progress):
            indices = np.arange(first, min(first + sampler.chunk, total))
            seeds = (np.random.SeedSequence(entropy, spawn_key=(i,)) for i in indices.tolist())
            clicks += sampler.draw(indices, count, list(map(np.random.default_rng, seeds)), ends)
    owners, times, channels = map(np.concatenate, zip(*clicks, strict=True))
    order = np.argsort(owners, kind="stable")
    counts = np.bincount(owners, minlength=total)
    return ClickRecords._from_flat(times[order], channels[order], counts, ends)


def _whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but it is {value!r}.")
    return operator.index(value)


class _Sampler:
    def __init__(self, monitor: Monitor, horizon: float, limit: int | None) -> None:
        self._monitor, self._stepper, self._limit = monitor, monitor.stepper(horizon), limit
        self.chunk = min(max(_CHUNK_BYTES // self._stepper.step_bytes, 1), 4096)
        self._eps = torch.finfo(monitor.seen.dtype).eps
        damping = monitor.flow.pace(monitor.flow.coefficients(0.0)).damping
        self._damping_time = 1 / damping if damping else np.inf

    def draw(
        self, indices: np.ndarray, count: int, streams: list[np.random.Generator], ends: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each round's records, times and channels. A record cut short has its end moved."""
        monitor, first = self._monitor, indices[0]
        members = torch.as_tensor(indices // count, device=monitor.seen.device)
        (state,), now = monitor.begin(members), np.zeros(len(indices))
        rounds = []
        while True:
            u, v = np.array([streams[i].random(2) for i in (indices - first).tolist()]).T
            waits, state = self._next_click(state, members, np.log1p(-u), ends[indices] - now)
            cumulative = self._rates(state, members).cumsum(-1)
            clicks = np.isfinite(waits) & cumulative.any(-1)
            indices, now = indices[clicks], (now + waits)[clicks]
            now = np.minimum(now, ends[indices])
            channels = (cumulative <= v[:, None] * cumulative[:, -1:]).sum(-1)[clicks]
            rounds.append((indices, now, channels))
            if len(rounds) == self._limit:
                ends[indices] = now
            if len(rounds) == self._limit or not len(indices):
                return rounds
            rows = members.new_tensor(clicks.nonzero()[0])
            members, chosen = members[rows], members.new_tensor(channels)
            detector = tuple(of_entries(table, members, chosen) for table in monitor.detectors)
            (state,), _ = monitor.click((state[rows],), detector)

    def _rates(self, state: Tensor, members: Tensor) -> np.ndarray:
        rates = of_members(self._monitor.seen, members) * self._monitor.intensities(state, members)
        return rates.clamp_min(0).numpy(force=True).astype(np.float64)

    def _next_click(
        self, start: Tensor, members: Tensor, target: np.ndarray, left: np.ndarray
    ) -> tuple[np.ndarray, Tensor]:
        """The waits at which ln P_no falls to `target` (inf if not within `left`), and the states.

        Newton's method, which falls back on bisection whenever it leaves its bracket or stalls.
        """
        waits, states = np.full(len(left), np.inf), start.clone()
        rows = np.arange(len(left))
        t, low, high = np.zeros(len(left)), np.zeros(len(left)), waits.copy()
        excess, rate = -target, self._rates(start, members).sum(-1)
        stalled = np.zeros(len(left), dtype=bool)
        for _ in range(_MAX_ITERATIONS):
            with np.errstate(all="ignore"):
                newton = t + excess / rate
            furthest = np.minimum(left[rows], np.maximum(_REACH * low, self._damping_time))
            inside = (newton >= low) & (newton <= high) & ~stalled
            bracketed = np.where(inside, newton, (low + high) / 2)
            t = np.where(high < np.inf, bracketed, np.fmin(bracketed, furthest))

            index = members.new_tensor(rows)
            whose = members[index]
            spans, rest = self._stepper.plan(t, whose)
            (state,), log_p = self._monitor.wait(self._stepper, spans, rest, (start[index],), whose)
            previous, excess = excess, log_p.numpy(force=True) - target[rows]
            rate = self._rates(state, whose).sum(-1)
            # NaN comes from a silence too improbable to represent, so it counts as too long.
            early = excess > 0
            low, high = np.where(early, t, low), np.where(early, high, t)
            stalled = ~stalled & ~(np.abs(excess) < np.abs(previous) / 2)

            close = np.abs(excess) <= 256 * self._eps * np.maximum(1, -target[rows])
            found = close | (high - low <= 4 * self._eps * low)
            if not np.isfinite(excess[found]).all():
                break
            waits[rows[found]] = t[found]
            done = members.new_tensor(found.nonzero()[0])
            states[index[done]] = state[done]
            going = ~found & (low < left[rows])
            if not going.any():
                return waits, states
            rows, t, low, high, excess, rate, stalled = (
                part[going] for part in (rows, t, low, high, excess, rate, stalled)
            )
        raise InputError(
            "sample_clicks cannot find the time of a click, because the state overflows. "
            "Use a shorter duration, or a model that is stable."
        )
