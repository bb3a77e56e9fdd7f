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
from ..fewlevel import LindbladModel
from .chunks import Chunks
from .folder import Folder
from .identity import Identity, require_agreement
from .job import Job, Outcome, result_fields
from .probe import Probe
from .result import EnsembleResult
from .tally import Tally
from .team import Team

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
    job: Job
    probe: Probe
    chunks: Chunks
    team: Team
    path: Path | None
    save_samples: bool
    logger: Logger | None
    progress: bool | None

    def __post_init__(self) -> None:
        members = self.job.members
        self._folder = self.path and Folder(self.path, self._identity)
        self._unreported = self._empty_tally(self.probe.model.device)
        self._curves_logged = time.monotonic()
        self._total = EnsembleResult(
            times=self.job.times,
            samples=0,
            seed=members.seed,
            sweep={name: x.detach().to("cpu", copy=True) for name, x in members.sweep.items()},
            channels=self.probe.model.channels,
            method=self.probe.method,
            few_level=isinstance(self.probe.model, LindbladModel),
            _tally=self._empty_tally(torch.device("cpu")),
        )

    @cached_property
    def _identity(self) -> Identity:
        return self.probe.identity(self.job, save_samples=self.save_samples)

    def complete(self, samples: int) -> EnsembleResult:
        """Bring the run to this many samples. Every rank gets the result."""
        team = self.team
        require_agreement(team, lambda: self._identity, samples)
        with ExitStack() as stack:
            done = team.lead(lambda: self._open(stack, samples))
            self._stream(range(done, samples))
            team.lead(self._log_curves)
        return EnsembleResult._unpack(*team.broadcast(self._total._pack()))

    def _open(self, stack: ExitStack, samples: int) -> int:
        if self._folder:
            stack.enter_context(self._folder.locked())
            if earlier := self._folder.resume(samples):
                self._total = earlier
            else:
                self._folder.save(self._total)  # a disk that cannot be written shows at once
        return self._total.samples

    def _stream(self, waiting: range) -> None:
        team, reported = self.team, waiting.start
        shares = team.each(lambda: min(self.chunks.size, _FIRST_ROUND))
        is_watched = team.lead(lambda: bool(self._folder or self.logger))
        deadline = time.monotonic() + _REPORT_SECONDS
        with self._bar(waiting) as bar:
            while waiting:
                batch = waiting[: sum(shares)]
                if is_watched:  # early reports come whenever the samples have doubled
                    batch = batch[: max(waiting.start, _FIRST_ROUND * team.size)]
                replies = team.each(partial(self._work, team.part(batch, shares), deadline))
                speeds, sizes, overdue = zip(*replies, strict=True)
                shares, waiting = next_shares(speeds, sizes), waiting[len(batch) :]
                bar.update(len(batch))
                is_due = overdue[0] or batch.stop >= max(2 * reported, _FIRST_ROUND)
                if (is_watched and is_due) or not waiting:
                    began, reported = time.monotonic(), batch.stop
                    self._report(reported)
                    now = time.monotonic()
                    deadline = now + max(_REPORT_SECONDS, (now - began) / _REPORT_SHARE)

    def _work(self, samples: range, deadline: float) -> tuple[float, int, bool]:
        """Returns the samples per second, the size of a chunk, and whether a report is overdue."""
        began = time.perf_counter()
        self.chunks.each(samples, self._solve, self._keep)
        speed = len(samples) / max(time.perf_counter() - began, 1e-9)
        return speed, self.chunks.size, time.monotonic() > deadline

    def _solve(self, samples: range) -> Outcome:
        return self.job.outcome(self.job.members.of(samples))

    def _keep(self, samples: range, outcome: Outcome) -> None:
        members, total = self.job.members, self._total
        if self._folder and self.save_samples:
            shape, flat = (len(samples), *members.sweep_shape), outcome.padded(self.probe.curves)
            curves = {name: values.unflatten(0, shape) for name, values in flat.items()}
            shared = {k: getattr(total, k) for k in ("times", "channels", "method", "few_level")}
            self._folder.save_samples(samples, Result(**shared, **result_fields(curves)))
        self._unreported.add(outcome, members)

    def _report(self, done: int) -> None:
        """Pool the ranks' statistics, then write the checkpoint and log."""
        tally = self._total._tally
        for parcel in self.team.gather(self._unreported.pack()):
            tally = tally.merged(Tally.unpack(*parcel))
        self._unreported = self._empty_tally(self.probe.model.device)
        self._total = replace(self._total, samples=done, _tally=tally)
        self.team.lead(self._publish)

    def _publish(self) -> None:
        if self._folder:
            self._folder.save(self._total)
        if self.logger:
            self.logger.log_convergence(self._total)
        if time.monotonic() > self._curves_logged + _CURVES_SECONDS:
            self._log_curves()

    def _log_curves(self) -> None:
        if self.logger:
            self.logger.log_ensemble(self._total)
        self._curves_logged = time.monotonic()

    def _empty_tally(self, device: torch.device) -> Tally:
        return Tally.empty(self.probe.curves, self.job.members.points, device)

    def _bar(self, waiting: range) -> tqdm:
        show = self.progress if self.team.leads else False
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
    """Samples that keep all ranks busy equally long, and for at least one chunk each."""
    pairs = zip(speeds, sizes, strict=True)
    seconds = max(_ROUND_SECONDS, *(size / speed for speed, size in pairs if speed))
    return [max(1, round(speed * seconds)) for speed in speeds]
