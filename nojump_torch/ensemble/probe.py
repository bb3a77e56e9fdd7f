"""A look at the first samples: the shapes of the work, and what tells it from any other."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..base.errors import InputError, NoSteadyStateError
from ..dynamics.solvers import choose_solver
from ..model import Model
from .identity import CURVES, Identity
from .job import Job, Outcome

_COMPARED_SAMPLES, _MOST_TRIED = 2, 64
_COMPARED_TIMES = 16


@dataclass(frozen=True)
class Probe:
    """The model of one member, and the outcomes of a few, of which at least one is solved."""

    model: Model
    method: str
    outcomes: list[Outcome]

    @classmethod
    def of(cls, job: Job) -> Self:
        points, outcomes = job.members.points, list[Outcome]()
        for sample in range(_MOST_TRIED):
            # One member at a time, since nothing is known yet of the memory that they take.
            member = sample * points + -sample % points
            outcomes.append(job.outcome(range(member, member + 1)))
            solved = [outcome for outcome in outcomes if not outcome.failed]
            if solved and len(outcomes) >= _COMPARED_SAMPLES:
                model, _ = job.members.build(solved[0].members)
                return cls(model, _method(job, model), outcomes)
            if not solved:
                _check_options(job, outcomes[-1].members)
        raise InputError(f"The first {_MOST_TRIED} samples all fail. {outcomes[0].failed[0]}")

    @property
    def curves(self) -> dict[str, Tensor]:
        """One member's curves, for their names and shapes."""
        return next(outcome.curves for outcome in self.outcomes if outcome.curves)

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
        trusted = [self._trusted(outcome, job.times) for outcome in self.outcomes]
        for name in self.curves:
            numbers[f"{CURVES}, as seen in {name}"] = torch.cat([t[name] for t in trusted])
        return Identity(facts, {name: x.numpy(force=True) for name, x in numbers.items()})

    def _trusted(self, outcome: Outcome, times: Tensor) -> dict[str, Tensor]:
        """The curves at a few times, with NaN where another machine might disagree."""
        onset = min(outcome.doubtful.values(), default=torch.inf)
        chosen = np.unique(np.linspace(0, len(times) - 1, _COMPARED_TIMES).round().astype(int))
        trusted = {}
        for name, values in outcome.padded(self.curves).items():
            values = values.cpu().clone()
            if values.ndim > 1:
                values[:, times >= onset / 2] = torch.nan
                values = values[:, chosen]
            trusted[name] = values
        return trusted


def _method(job: Job, model: Model) -> str:
    names = ("method", "rtol", "atol", "breakpoints")
    options = {name: job.options[name] for name in names if name in job.options}
    return choose_solver(model, job.times.tolist(), **options)[0]


def _check_options(job: Job, member: range) -> None:
    """A fault of the whole job is raised as it is, not as a failure of each sample."""
    try:
        model, _ = job.members.build(member)
    except NoSteadyStateError:
        return
    _method(job, model)
    if job.decay_rates:
        model._require_constant("decay_rates")
