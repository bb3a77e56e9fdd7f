import numpy as np
import pytest
import torch
from torch import nn

import nojump_torch as nj

HOPPING = nn.Parameter(torch.ones(()).double())
ONES = np.ones(13)


def rate():
    return nj.TrainableRate([0.2] * 3)


CASES = {
    "nothing to fit": lambda t: {"model": t.model()},
    "model must be": lambda t: {"model": "chain"},
    "double precision": lambda t: {"model": t.model(rate()).float()},
    "new parameters each time": lambda t: {"model": lambda: t.model(rate())},
    "h was computed once": lambda t: {"model": t.model(rate(), h=nj.chain(3, HOPPING))},
    "No gradient reaches J": lambda t: {"parameters": {"J": HOPPING}},
    r"parameters\['J'\] must be": lambda t: {"parameters": {"J": torch.ones(2)}},
    "parameters must be a dict": lambda t: {"parameters": [HOPPING]},
    r"derived\['x'\] must be a function": lambda t: {"derived": {"x": 1.0}},
    "are equal": lambda t: {"derived": {"jumps[1].rate": lambda: 1.0}},
    "must take the model": lambda t: {"state": t.model().steady_state},
    "state must be a GaussianState": lambda t: {"state": [1, 0, 0]},
    "data must be": lambda t: {"data": ONES},
    "no record": lambda t: {"data": nj.ClickRecords([], [], 1.0)},
    "state must be a list": lambda t: {"data": [t.curves()] * 2},
    "cannot be weighed": lambda t: {"data": [t.curves(), t.curves(0.1)], "state": [t.state] * 2},
    "Did you mean 'loss": lambda t: {"data": nj.MeasuredCurves(t.times, wtd={"los[1]": ONES})},
    "3 columns, but the model has 4": lambda t: {
        "data": nj.MeasuredCurves(t.times, wtd=np.ones((13, 3)))
    },
    "number 3, but the model has 3 sites": lambda t: {
        "data": nj.MeasuredCurves(t.times, occupations={3: ONES})
    },
    "a curve for each batch member": lambda t: {"state": t.model().product_state(np.eye(3))},
    "smoothness must be": lambda t: {"smoothness": -1},
    "none is fitted": lambda t: {"model": t.model(nj.TrainableRate(0.1)), "smoothness": 1},
    "smoothness names 'rate'": lambda t: {"smoothness": {"rate": 1}},
    "Did you mean 'rtol'": lambda t: {"solver": {"rtoll": 1e-6}},
    "logger must be": lambda t: {"logger": "runs"},
    "tolerance must be": lambda t: {"tolerance": float("nan")},
}


@pytest.mark.parametrize("message", CASES)
def test_bad_argument(trimer, message):
    good = {"model": trimer.model(rate()), "state": trimer.state, "data": trimer.curves()}
    with pytest.raises(nj.InputError, match=message):
        nj.fit(**good | CASES[message](trimer))


def test_a_frozen_parameter_is_left_alone(trimer):
    efficiency = nj.TrainableEfficiency(0.6).requires_grad_(False)
    result = nj.fit(trimer.model(rate(), efficiency), trimer.state, trimer.curves(0.01))
    assert list(result.estimates) == ["jumps[1].rate"]
    assert efficiency().item() == 0.6


def test_one_channel_under_two_names_does_not_count_twice():
    model = nj.FermionNumberConserving(nj.chain(2), [nj.Loss(nj.TrainableRate(0.5))])
    curves = nj.MeasuredCurves([1, 2], wtd={0: [0.2, 0.1], "loss[0]": [0.2, 0.1]}, errors=0.01)
    with pytest.raises(nj.InputError, match="one channel twice"):
        nj.fit(model, model.product_state([1, 0]), curves)
