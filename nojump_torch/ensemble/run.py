"""The loop of a run. Ranks work in rounds, so the finished samples are always 0, 1, ..., n − 1."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Protocol, runtime_checkable

import torch
from tqdm import tqdm

from ..dynamics import Result
from .checkpoint import Checkpoint
from .chunks import Chunks
from .distributed import Communicator
from .fingerprint import Fingerprint, require_agreement
from .pilot import PilotRun
from .result import EnsembleResult, pack_result, statistics_of, unpack_fields
from .solver import BatchSolution, BatchSolver, result_fields
from .statistics import RunningStatistics

_FIRST_ROUND = 64
_ROUND_SECONDS, _REPORT_SECONDS, _CURVES_SECONDS = 2.0, 10.0, 300.0
# On a slow disk or network, reports are spaced so that they take at most this share of the time.
_REPORT_SHARE = 0.03


@runtime_checkable
class Logger(Protocol):
    """What a run needs of a logger such as `TensorBoardLogger`."""

    def log_convergence(self, result: EnsembleResult) -> None:
        """Called with the statistics so far, as samples arrive."""

    def log_ensemble(self, result: EnsembleResult) -> None:
        """Called at the end, and every few minutes of a long run."""


@dataclass(kw_only=True)
class Run:
    solver: BatchSolver
    pilot: PilotRun
    chunks: Chunks
    ranks: Communicator
    path: Path | None
    save_samples: bool
    logger: Logger | None
    progress: bool | None

    def __post_init__(self) -> None:
        members = self.solver.members
        self._checkpoint = self.path and Checkpoint(self.path, self._fingerprint)
        self._unreported = self._empty_statistics(self.pilot.model.device)
        self._curves_logged = time.monotonic()
        self._total = EnsembleResult(
            times=self.solver.times,
            samples=0,
            seed=members.seed,
            sweep={name: x.detach().to("cpu", copy=True) for name, x in members.sweep.items()},
            channels=self.pilot.model.channels,
            method=self.pilot.method,
            few_level=self.pilot.model.few_level,
            _statistics=self._empty_statistics(torch.device("cpu")),
        )

    @cached_property
    def _fingerprint(self) -> Fingerprint:
        return self.pilot.fingerprint(self.solver, save_samples=self.save_samples)

    def complete(self, samples: int) -> EnsembleResult:
        """The result, on every rank, once this many samples are solved."""
        ranks = self.ranks
        require_agreement(ranks, lambda: self._fingerprint, samples)
        with ExitStack() as stack:
            done = ranks.run_on_root(lambda: self._open(stack, samples))
            self._stream(range(done, samples))
            ranks.run_on_root(self._log_curves)
        return EnsembleResult(**unpack_fields(*ranks.broadcast(pack_result(self._total))))

    def _open(self, stack: ExitStack, samples: int) -> int:
        if self._checkpoint:
            stack.enter_context(self._checkpoint.locked())
            if earlier := self._checkpoint.resume(samples):
                self._total = earlier
            else:
                self._checkpoint.save(self._total)  # fail now if the disk cannot be written
        return self._total.samples

    def _stream(self, waiting: range) -> None:
        ranks, reported = self.ranks, waiting.start
        shares = ranks.run_on_all(lambda: min(self.chunks.size, _FIRST_ROUND))
        has_output = ranks.run_on_root(lambda: bool(self._checkpoint or self.logger))
        deadline = time.monotonic() + _REPORT_SECONDS
        with self._bar(waiting) as bar:
            while waiting:
                batch = waiting[: sum(shares)]
                if has_output:  # early reports come whenever the samples have doubled
                    batch = batch[: max(waiting.start, _FIRST_ROUND * ranks.size)]
                replies = ranks.run_on_all(
                    partial(self._work, ranks.local_range(batch, shares), deadline)
                )
                speeds, sizes, overdue = zip(*replies, strict=True)
                shares, waiting = next_shares(speeds, sizes), waiting[len(batch) :]
                bar.update(len(batch))
                is_due = overdue[0] or batch.stop >= max(2 * reported, _FIRST_ROUND)
                if (has_output and is_due) or not waiting:
                    began, reported = time.monotonic(), batch.stop
                    self._report(reported)
                    now = time.monotonic()
                    deadline = now + max(_REPORT_SECONDS, (now - began) / _REPORT_SHARE)

    def _work(self, samples: range, deadline: float) -> tuple[float, int, bool]:
        """Solve these. Returns samples per second, the chunk size, and whether a report is due."""
        began = time.perf_counter()
        self.chunks.each(samples, self.solver.solve_samples, self._keep)
        speed = len(samples) / max(time.perf_counter() - began, 1e-9)
        return speed, self.chunks.size, time.monotonic() > deadline

    def _keep(self, samples: range, solution: BatchSolution) -> None:
        members, total = self.solver.members, self._total
        if self._checkpoint and self.save_samples:
            shape, flat = (len(samples), *members.sweep_shape), solution.padded(self.pilot.curves)
            curves = {name: values.unflatten(0, shape) for name, values in flat.items()}
            shared = {k: getattr(total, k) for k in ("times", "channels", "method", "few_level")}
            self._checkpoint.save_samples(samples, Result(**shared, **result_fields(curves)))
        self._unreported.add(solution, members)

    def _report(self, done: int) -> None:
        """Pool the ranks' statistics, then write the checkpoint and log."""
        statistics = statistics_of(self._total)
        for packed in self.ranks.gather(self._unreported.pack()):
            statistics = statistics.merged(RunningStatistics.unpack(*packed))
        self._unreported = self._empty_statistics(self.pilot.model.device)
        self._total = replace(self._total, samples=done, _statistics=statistics)
        self.ranks.run_on_root(self._publish)

    def _publish(self) -> None:
        if self._checkpoint:
            self._checkpoint.save(self._total)
        if self.logger:
            self.logger.log_convergence(self._total)
        if time.monotonic() > self._curves_logged + _CURVES_SECONDS:
            self._log_curves()

    def _log_curves(self) -> None:
        if self.logger:
            self.logger.log_ensemble(self._total)
        self._curves_logged = time.monotonic()

    def _empty_statistics(self, device: torch.device) -> RunningStatistics:
        return RunningStatistics.empty(self.pilot.curves, self.solver.members.points, device)

    def _bar(self, waiting: range) -> tqdm:
        show = self.progress if self.ranks.is_root else False
        return tqdm(
            desc="ensemble",
            initial=waiting.start,
            total=waiting.stop,
            unit=" samples",
            disable=None if show is None else not show,
            delay=0 if show else 2,
            leave=bool(show),
        )


def next_shares(speeds: Sequence[float], sizes: Sequence[int]) -> list[int]:
    """How many samples each rank takes next: equally long work, and at least one chunk."""
    pairs = zip(speeds, sizes, strict=True)
    seconds = max(_ROUND_SECONDS, *(size / speed for speed, size in pairs if speed))
    return [max(1, round(speed * seconds)) for speed in speeds]
