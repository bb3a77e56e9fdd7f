"""A look at the first samples: the shapes of the work, and what tells it from any other."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..base.errors import InputError, NoSteadyStateError
from ..dynamics.solvers import choose_solver
from ..model import Model
from .identity import CURVES, Identity
from .independence import require_independence
from .job import Job, Outcome
from .moments import aligned

MOST_TRIED = 64
_COMPARED_TIMES = 16


@dataclass(frozen=True)
class Probe:
    """The model and the curves of the first member that can be solved."""

    model: Model
    method: str
    sample: int
    curves: dict[str, Tensor]

    @classmethod
    def of(cls, job: Job, chunk_size: int | None) -> Self:
        is_unbatched = chunk_size == 1 and job.members.points == 1
        causes: list[str] = []
        for sample in range(MOST_TRIED):
            member = _one_member(job, sample)
            with suppress(NoSteadyStateError):
                # A fault of the whole job is raised as it is, not as a failure of each sample.
                model, _ = job.members.build(member)
                method = _checked_method(job, model)
                chosen = [member] if is_unbatched else _unlike_members(job, sample)
                require_independence(job.members, chosen, job.times.mean().item())
            if not (outcome := job.outcome(member)).failed:
                return cls(model, method, sample, outcome.curves)
            causes += outcome.failed.values()
        raise InputError(f"The first {MOST_TRIED} samples all fail. {causes[0]}")

    def identity(self, job: Job, **facts: Any) -> Identity:
        members = job.members
        tolerances = (job.options.get(name) for name in ("rtol", "atol"))
        facts |= {
            "seed": members.seed,
            "kind of model": type(self.model).__name__,
            "precision": str(self.model.dtype),
            "channels": self.model.channels,
            "method": self.method,
            "tolerances": [value and float(value) for value in tolerances],
            "decay_rates": job.decay_rates,
            "disorder": {draw.name: list(draw.shape) for draw in members.draws},
            "sweep": list(members.sweep),
        }
        numbers = {"times": job.times}
        numbers |= {f"sweep of {name}": values for name, values in members.sweep.items()}
        numbers |= {f"distribution of {draw.name}": draw.fingerprint() for draw in members.draws}
        # Extreme samples show what `build` does in rare events, such as the strength of a defect.
        extremes = (sample for draw in members.draws for sample in draw.extreme_samples())
        trusted = [self._trusted(job, sample) for sample in (self.sample, *extremes)]
        for name in self.curves:
            numbers[f"{CURVES}, as seen in {name}"] = torch.cat([t[name] for t in trusted])
        return Identity(facts, {name: x.numpy(force=True) for name, x in numbers.items()})

    def _trusted(self, job: Job, sample: int) -> dict[str, Tensor]:
        """Its curves at a few times, with NaN where another machine might disagree."""
        outcome, times = Outcome(_one_member(job, sample)), job.times
        with suppress(InputError):  # the run may never come to this sample
            outcome = job.outcome(outcome.members)
        chosen = np.unique(np.linspace(0, len(times) - 1, _COMPARED_TIMES).round().astype(int))
        is_safe = times[chosen] < min(outcome.doubtful.values(), default=torch.inf) / 2
        trusted = {}
        for name, values in outcome.padded(self.curves).items():
            kept, safe = (values[0, chosen], is_safe) if values.ndim > 1 else (values, is_safe[-1])
            trusted[name] = kept.cpu().where(aligned(safe, kept), torch.nan)
        return trusted


def _one_member(job: Job, sample: int) -> range:
    """Successive samples visit different points of the sweep."""
    points = job.members.points
    member = sample * points + (-1 - sample) % points
    return range(member, member + 1)


def _unlike_members(job: Job, first: int) -> list[range]:
    """A few members that differ, even if most samples are alike."""
    extremes = (sample for draw in job.members.draws for sample in draw.extreme_samples())
    samples = dict.fromkeys([first, first + 1, first + 2, *extremes])
    return [_one_member(job, sample) for sample in samples]


def _checked_method(job: Job, model: Model) -> str:
    if job.decay_rates:
        model._require_constant("decay_rates")
    names = ("method", "rtol", "atol", "breakpoints")
    options = {name: job.options[name] for name in names if name in job.options}
    return choose_solver(model, job.times.tolist(), **options)[0]
