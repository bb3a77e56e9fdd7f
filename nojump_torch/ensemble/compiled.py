"""The compiled twin of a chunk's moments and histograms. Importing it loads numba.

It takes one time and one point of the sweep at once, so that every pass but the first stays in the
cache.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba.extending import register_jitable
from torch import Tensor

from ..core.kernels.compiled.jit import kernel, routine
from .histogram import BINS, Histogram
from .moments import Moments

_SCALARS = ("log_p_no", "p_no", "click_rate", "total_wtd", "total_occupation")
_COUNTED = ("log_p_no", "click_rate", "total_wtd")
_INFINITY = int(np.array(np.inf).view(np.int64))


def summarise(
    log_p_no: Tensor,
    channel_rates: Tensor,
    occupations: Tensor,
    points: int,
    histograms: Mapping[str, Histogram],
) -> tuple[Tensor, dict[str, Moments]]:
    """The peak and the moments of finite curves (members, T, ...). They join `histograms` too."""
    log_p, rates, filling = (
        x.movedim(1, 0).double().contiguous().unflatten(1, (-1, points))
        for x in (log_p_no, channel_rates, occupations)
    )
    times, samples, _ = log_p.shape
    peak = log_p.amax(1, keepdim=True)
    weight = (log_p - peak).exp_()
    peak = peak[:, 0].T.contiguous()
    widths = [len(_SCALARS), rates.shape[-1], filling.shape[-1]]
    found = log_p.new_empty(points, times, sum(widths), 2)
    _summarise(
        *(x.numpy() for x in (log_p, weight, rates, filling, peak.exp(), found)),
        *(_arrays(histograms[name]) for name in _COUNTED),
        np.empty((3, samples)),
        np.empty(BINS, np.int64),
    )
    scalars, wtd, occupied = found.split(widths, 2)
    named = dict(zip(_SCALARS, scalars.unbind(2), strict=True), wtd=wtd, occupations=occupied)
    return peak, {name: Moments(*pair.unbind(-1)) for name, pair in named.items()}


def _arrays(histogram: Histogram) -> tuple[np.ndarray, ...]:
    """The bits of its bounds, and its counts, in the memory of its tensors."""
    parts = (histogram.low, histogram.high, histogram.counts)
    return tuple(part.numpy().view(np.int64) for part in parts)


@kernel
def _summarise(
    log_p: Any,
    weight: Any,
    rates: Any,
    occupations: Any,
    unit: Any,
    found: Any,
    log_p_histogram: Any,
    rate_histogram: Any,
    wtd_histogram: Any,
    rows: Any,
    spare: Any,
) -> None:
    """Curves are (T, samples, points, ...). `found` gets `_SCALARS`, the WTDs and occupations."""
    times, samples, points, channels = rates.shape
    row, total, p_no = rows[0], rows[1], rows[2]
    for t in range(times):
        for point in range(points):
            out, column = found[point, t], point * times + t
            for s in range(samples):
                row[s], p_no[s], total[s] = log_p[t, s, point], weight[t, s, point], 0.0
            _moments(row, out[0])
            _moments(p_no, out[1])
            _scale(row, -1.0)
            _count(row, log_p_histogram, column, spare)

            for k in range(channels):
                for s in range(samples):
                    row[s] = rates[t, s, point, k]
                for s in range(samples):
                    total[s] += row[s]
                    row[s] *= p_no[s]
                _moments(row, out[len(_SCALARS) + k])
            for s in range(samples):
                row[s] = total[s] * p_no[s]
            _moments(total, out[2])
            _moments(row, out[3])
            _count(total, rate_histogram, column, spare)
            _scale(row, unit[point, t])
            _count(row, wtd_histogram, column, spare)

            for s in range(samples):
                total[s] = 0.0
            for k in range(occupations.shape[3]):
                for s in range(samples):
                    row[s] = occupations[t, s, point, k]
                for s in range(samples):
                    total[s] += row[s]
                _moments(row, out[len(_SCALARS) + channels + k])
            _moments(total, out[4])


@routine
def _scale(row: Any, factor: float) -> None:
    for s in range(len(row)):
        row[s] *= factor


# Sums fill the vector lanes only if their terms may be reordered.
@register_jitable(fastmath={"reassoc"}, error_model="numpy", _nrt=False)
def _moments(row: Any, out: Any) -> None:
    mean = squares = 0.0
    for s in range(len(row)):
        mean += row[s]
    mean /= len(row)
    for s in range(len(row)):
        gap = row[s] - mean
        squares += gap * gap
    out[0], out[1] = mean, squares


@routine
def _count(row: Any, histogram: Any, column: int, spare: Any) -> None:
    """`Histogram.add` for one column. Positive doubles are ordered as their bits are."""
    lows, highs, counts = histogram[0], histogram[1], histogram[2][column]
    bits, low, high = row.view(np.int64), lows[column], highs[column]
    for s in range(len(bits)):
        low = min(low, bits[s] if bits[s] > 0 else _INFINITY)
        high = max(high, bits[s])
    if high == 0:
        return
    shift, first = _binning(low, high)
    old_shift, old_first = _binning(lows[column], highs[column])
    if highs[column] > 0 and (shift != old_shift or first != old_first):
        for k in range(BINS):
            spare[k], counts[k] = counts[k], 0
        for k in range(BINS):
            if spare[k]:
                counts[((old_first + k) >> (shift - old_shift)) - first] += spare[k]
    lows[column], highs[column] = low, high
    for s in range(len(bits)):
        if bits[s] > 0:
            counts[np.uint64((bits[s] >> shift) - first)] += 1


@routine
def _binning(low: int, high: int) -> tuple[int, int]:
    shift = 0
    while (high >> shift) - (low >> shift) >= BINS - 1:
        shift += 1
    return shift, (low >> shift) - 1
