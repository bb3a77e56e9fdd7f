"""From a model's evolution to a Result, with a warning where it is in doubt."""

import warnings

from torch import Tensor

from ..base.errors import AccuracyWarning
from ..base.listing import listing
from ..base.tensors import with_value
from ..fewlevel.model import LindbladModel
from ..model import Evolution, Model
from .result import Result


def conclude(model: Model, times: Tensor, evolution: Evolution, method: str) -> Result:
    """To be called directly by a public function, whose caller gets the warning."""
    if evolution.doubt.any():
        warnings.warn(_accuracy_warning(evolution.doubt, times.tolist(), method), stacklevel=3)
    log_p, rates, occupations = evolution[:3]
    return Result(
        times=times.to(model.device),
        log_p_no=_tidied(log_p, max=0),
        channel_rates=_tidied(rates, min=0),
        occupations=_tidied(occupations, min=0),
        states=evolution.states,
        channels=model.channels,
        method=method,
        few_level=isinstance(model, LindbladModel),
    )


def name_members(affected: Tensor) -> tuple[list[tuple[int, ...]], str]:
    """The indices of the marked batch members, and a phrase for them; none without a batch."""
    members = [tuple(index) for index in affected.nonzero().tolist()]
    if not affected.ndim:
        return members, ""
    return members, f" in batch members {listing([m[0] if len(m) == 1 else m for m in members])}"


def _tidied(values: Tensor, **bound: float) -> Tensor:
    """Rounding can leave a probability of 1 + 1e-16 or a rate of -1e-17."""
    if values.requires_grad:
        return with_value(values, values.clamp(**bound))
    return values.clamp_(**bound)  # a copy would cost small models a fifth of their time


def _accuracy_warning(doubt: Tensor, times: list[float], method: str) -> AccuracyWarning:
    affected = (doubt > 0).any(-1)
    members, whose = name_members(affected)
    onsets = [times[i] for i in (doubt > 0).byte().argmax(-1)[affected].tolist()]
    worst = doubt.max().item()
    cause = (
        "The state overflows, or its rounding errors do."
        if worst == float("inf")
        else f"The error reaches about {worst:.0e}: the dynamics amplifies small errors, as it "
        "does in a nearly pure state under nearly perfect detectors, or at extreme rates × times."
    )
    remedy = "" if method == "exact" else "a smaller rtol, method='exact', "
    return AccuracyWarning(
        f"The result cannot be trusted from t = {min(onsets):.6g} on{whose}. {cause} "
        f"Use {remedy}earlier times, or efficiencies and occupations that are exactly 0 or 1 "
        "where they are meant to be.",
        members,
        onsets,
    )
