import math

import numpy as np
import pytest
import torch

import nojump_torch as nj
from nojump_torch.base.counts import as_count


@pytest.mark.parametrize("value", [3, 3.0, np.int32(3), np.array([3]), torch.tensor(3.0)])
def test_a_whole_number_in_any_form(value):
    count = as_count(value, "n")
    assert count == 3
    assert type(count) is int


@pytest.mark.parametrize(
    "value",
    [0, 2.5, True, "3", None, 3j, math.inf, math.nan, torch.tensor(2.5), np.array([1, 2])],
)
def test_anything_else_is_refused(value):
    with pytest.raises(nj.InputError, match="n must be a whole number of at least 1"):
        as_count(value, "n")


def test_a_large_seed_keeps_every_digit():
    assert as_count(2**70 + 1, "seed", least=0) == 2**70 + 1
