"""Simple rival explanations of click records, none of which should beat a good fit by much."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..clicks import ClickRecords

_SPEEDS = (0.67, 0.8, 0.87, 0.94, 1.06, 1.15, 1.25, 1.5)
# In units of the mean wait.
_WAIT_EDGES = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, np.inf])


def best_rival(records: ClickRecords, score: Callable[[ClickRecords], float]) -> tuple[str, float]:
    """The description of the likeliest rival, and a log-likelihood that allows for the choice.

    By Markov's inequality, any other law beats the true one by ln(1/p) with a probability of at
    most p. A fit is at least as likely as the truth, which only makes that rarer.

    Args:
        score: The log-likelihood of any records under the fitted model.
    """
    rivals = dict(_rivals(records, score))
    best = max(rivals, key=rivals.__getitem__)
    return best, rivals[best] - math.log(len(rivals))


def _rivals(
    records: ClickRecords, score: Callable[[ClickRecords], float]
) -> Iterator[tuple[str, float]]:
    times, channels, counts, durations = records._flat()
    yield "with click rates that depend only on the time since the last click", _renewal(records)
    # A false minimum in a frequency has its neighbours along this line.
    for speed in _SPEEDS:
        stretched = ClickRecords._from_flat(speed * times, channels, counts, speed * durations)
        value = score(stretched) + len(times) * math.log(speed)
        yield f"with all energies and rates {speed:g} times as large", value


def _renewal(records: ClickRecords) -> float:
    """The likelihood of a rate for each channel and range of waits, under exponential priors."""
    times, channels, counts, durations = records._flat()
    if not len(times) or not durations.any():
        return 0.0
    ends = counts.cumsum()
    waits = np.insert(times, ends, durations) - np.insert(times, ends - counts, 0)
    clicked = np.insert(np.ones(len(times), bool), ends, False)
    mean = durations.sum() / len(times)
    edges = mean * _WAIT_EDGES
    exposures = np.diff([np.minimum(waits, edge).sum() for edge in edges])
    clicks = np.zeros((channels.max() + 1, len(exposures)))
    np.add.at(clicks, (channels, np.searchsorted(edges, waits[clicked], "right") - 1), 1)
    prior, log_factorials = mean * len(clicks), np.vectorize(math.lgamma)(clicks + 1)
    return float(np.sum(np.log(prior) + log_factorials - (clicks + 1) * np.log(prior + exposures)))
