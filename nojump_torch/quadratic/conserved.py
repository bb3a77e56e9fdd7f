"""What perfect detectors conserve, as structures for the Riccati solvers."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from ..riccati.equation import Equation, Frame
from ..riccati.structure import Structure
from .jumps import Jump
from .terms import Kind, Terms

# A missed loss can only empty a filled orbital, and a missed gain only fill an empty one.
_SIDES: dict[Kind, int] = {"loss": -1, "gain": 1}


class Conserved(NamedTuple):
    """frame.enter(X) keeps its rank, or its purity, if no jump of these kinds is missed."""

    frame: Frame
    pure: bool
    kinds: tuple[Kind, ...]

    def structure(
        self,
        jumps: list[Jump],
        terms: Callable[[float], Terms],
        equation: Callable[[Terms], Equation],
    ) -> Structure:
        first = terms(0.0)
        holds = torch.ones((), dtype=torch.bool, device=first.h.device)
        leaking = [g for g in first.groups if g.kind in self.kinds and g.missed.requires_grad]
        trainable = {group.kind for group in leaking}
        for jump, group in zip(jumps, first.groups, strict=True):
            if group.kind in self.kinds:
                holds = holds & jump._never_missed(group)

        def across(*kinds: Kind) -> Callable[[float], Equation]:
            return lambda t: equation(terms(t).only_leaks(kinds))

        sided = self.kinds == tuple(_SIDES)
        return Structure(
            self.frame,
            self.pure,
            holds,
            within=lambda t: equation(terms(t).without_leaks(self.kinds)),
            across=across(*trainable) if trainable else None,
            one_sided={_SIDES[kind]: across(kind) for kind in sorted(trainable) if sided},
            leaks=tuple(group.missed for group in leaking if group.missed.numel()),
        )
