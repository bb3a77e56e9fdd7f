"""The accuracy warnings of an ensemble average."""

from collections.abc import Mapping

from ..base.errors import AccuracyWarning
from ..base.listing import listing
from .members import sweep_labels
from .result import EnsembleResult

# An effective sample size gets a warning if it is below both this number and this share.
_FEW_SAMPLES, _SMALL_SHARE = 100, 0.2
_SHOWN = 8


def accuracy_warnings(result: EnsembleResult) -> list[AccuracyWarning]:
    """The warnings about failed samples, inaccurate samples and a small effective sample size.

    The `members` of the first two index samples, and those of the last index sweep points.
    """
    found = [inaccuracy_warning(result.doubtful), _sample_size_warning(result)]
    if causes := result.failed:
        message = (
            f"The average leaves out {_name_samples(causes)}, which failed, so it may be biased. "
            f"Sample {min(causes)}: {causes[min(causes)]}"
        )
        found.insert(0, AccuracyWarning(message, [(sample,) for sample in causes]))
    return [warning for warning in found if warning]


def inaccuracy_warning(onsets: Mapping[int, float]) -> AccuracyWarning | None:
    if not onsets:
        return None
    return AccuracyWarning(
        f"The average includes {_name_samples(onsets)}, which cannot be trusted from "
        f"t = {min(onsets.values()):.6g} on. Solve ensemble.sample({min(onsets)}) to see why.",
        [(sample,) for sample in onsets],
        list(onsets.values()),
    )


def _sample_size_warning(result: EnsembleResult) -> AccuracyWarning | None:
    effective = result.effective_samples
    is_rare = effective < (_SMALL_SHARE * result.counts[..., None]).clamp_max(_FEW_SAMPLES)
    if not (affected := is_rare.any(-1)).any():
        return None
    onsets = result.times[is_rare.byte().argmax(-1)[affected]].tolist()
    labels = sweep_labels(result.sweep)
    points = [labels[point] for point in affected.flatten().nonzero()[:_SHOWN, 0]]
    where = f" at {'; '.join(points)}" + "; …" * (len(onsets) > _SHOWN) if result.sweep else ""
    return AccuracyWarning(
        f"A few rare samples dominate the mean P_no and WTDs from t = {min(onsets):.6g} on{where}: "
        f"the effective sample size falls to {effective[is_rare].min().item():.1f} of "
        f"{result.samples}. These means and their errors are probably too small there. "
        "Draw more samples, or use the mean of ln P_no, which is not affected.",
        [tuple(index) for index in affected.nonzero().tolist()],
        onsets,
    )


def _name_samples(samples: Mapping[int, object]) -> str:
    return f"sample{'s' * (len(samples) > 1)} {listing(samples)}"
