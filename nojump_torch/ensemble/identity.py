"""What two runs must share for their samples to be pooled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from ..base.errors import InputError
from .team import Team

CURVES = "model or state"


@dataclass(frozen=True)
class Identity:
    """A function cannot be compared, so the curves of a few samples stand for it.

    Attributes:
        facts: What must be equal, by its name in a message.
        numbers: What must be equal up to rounding. NaN matches anything.
    """

    facts: dict[str, Any]
    numbers: dict[str, np.ndarray]

    def difference(self, other: Self) -> str | None:
        """The first thing in which this one differs from the other."""
        for name in self.facts | other.facts:
            if self.facts.get(name) != other.facts.get(name):
                return f"{name}: {self.facts.get(name)!s:.60}, not {other.facts.get(name)!s:.60}"
        tolerance = 1e-3 if self.facts["precision"] == str(torch.float32) else 1e-7
        for name in self.numbers | other.numbers:
            ours, theirs = self.numbers.get(name), other.numbers.get(name)
            if ours is None or theirs is None or ours.shape != theirs.shape:
                return name
            # Curves have absolute rounding errors, so those near 0 must not count as different.
            floor = 1e-3 if name.startswith(CURVES) else 0
            if (abs(ours - theirs) > tolerance * (abs(ours) + floor)).any():
                return name
        return None

    def pack(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays = {f"identity_{k}": values for k, values in enumerate(self.numbers.values())}
        return arrays, {"identity": {"facts": self.facts, "numbers": list(self.numbers)}}

    @classmethod
    def unpack(cls, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> Self:
        facts, names = metadata["identity"]["facts"], metadata["identity"]["numbers"]
        return cls(facts, {name: arrays[f"identity_{k}"] for k, name in enumerate(names)})


def require_agreement(team: Team, identify: Callable[[], Identity], samples: int) -> None:
    """Refuse ranks that were started with different ensembles."""
    if team.size == 1:
        return
    with team.together():
        identity = identify()
    ours = Identity(identity.facts | {"samples": samples}, identity.numbers)
    leaders = Identity.unpack(*team.broadcast(ours.pack()))
    for rank, difference in enumerate(team.each(lambda: ours.difference(leaders))):
        if difference:
            raise InputError(
                f"The ensemble of rank {rank} differs from that of rank 0 in the {difference}. "
                "Make the same call on every rank, or pass distributed=False."
            )
