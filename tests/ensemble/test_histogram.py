import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nojump_torch.ensemble.histogram import Histogram
from tests.support import assert_close, double

LEVELS = double([0, 0.01, 0.25, 0.5, 0.9, 0.999, 1])


def histogram(*parts):
    counted = Histogram.empty(1, torch.device("cpu"))
    for part in parts:
        counted.add(double(part)[None].clone())
    return counted


def quantiles(values):
    return histogram(values).quantiles(LEVELS, torch.tensor([len(values)]))[0]


numbers = st.lists(st.floats(0, 1e308) | st.floats(1, 2) | st.just(-0.0), min_size=1, max_size=20)


@given(numbers, numbers, numbers)
def test_order_and_grouping_play_no_part(a, b, c):
    whole = histogram(a + b + c)
    assert whole.counts.sum() == np.count_nonzero(a + b + c)
    for other in (histogram(c, a, b), histogram(b).merged(histogram(c, a))):
        assert all(map(torch.equal, vars(whole).values(), vars(other).values()))
    found = quantiles(a + b + c)
    assert (found[0], found[-1]) == (min(a + b + c), max(a + b + c))
    assert (found.diff() >= 0).all()


@pytest.mark.parametrize("spread", [1e-10, 0.1, 5])
def test_narrow_and_heavy_tailed_samples_are_resolved_alike(spread):
    values = double(np.random.default_rng(0).lognormal(-3, spread, 100_000))
    assert_close(quantiles(values).log(), values.quantile(LEVELS).log(), 0.005 * spread)


def test_zeros_and_repeated_values():
    assert_close(quantiles([0.0] * 40 + [0.3] * 60), [0, 0, 0, 0.3, 0.3, 0.3, 0.3], 0)
