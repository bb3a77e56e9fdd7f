"""A slow rate beside an optical frequency, in SI units."""

import mpmath
import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import assert_close, double

pytestmark = pytest.mark.filterwarnings("error::nojump_torch.AccuracyWarning")
OPTICAL, RATE = 2.7e15, 6e-3
LOWER = double([[0, 1], [0, 0]])


def test_a_clock_transition():
    model = nj.LindbladModel(np.diag([0, OPTICAL]), [LOWER], rates=RATE)
    assert_close(nj.decay_rate(model, [0, 1]), RATE, 0, 1e-12)
    assert_close(nj.first_click(model, [0, 1]).mean_time, 1 / RATE, 0, 1e-12)
    result = nj.solve(model, [0.6, 0.8], [50.1], observables=[LOWER], conditional=False)
    with mpmath.workdps(40):
        phase = complex(mpmath.expj(-mpmath.mpf(OPTICAL) * 50.1))
    assert_close(result.expectations["0"], [0.48 * phase * np.exp(-RATE * 50.1 / 2)], 1e-12)


def trainable_jump(frequency, x):
    return nj.LindbladModel(np.diag([0, frequency]), [x.sqrt() * LOWER]), [0, 1]


def trainable_hopping(frequency, x):
    h = double(np.diag([frequency / 2, frequency, frequency])) + x * nj.chain(3, [0, 1])
    model = nj.FermionNumberConserving(h, [nj.Loss(RATE, sites=[1])])
    return model, model.product_state([0, 0, 1])


def trainable_squeezing(frequency, x):
    h, jumps = np.diag([frequency, -frequency]), [nj.Loss(5 * RATE, efficiency=0.6)]
    model = nj.BosonQuadrature(h, jumps, pairing=x * (LOWER + LOWER.T))
    return model, model.vacuum()


@pytest.mark.parametrize("build", [trainable_jump, trainable_hopping, trainable_squeezing])
def test_values_and_gradients_are_those_of_the_rotating_frame(build):
    def measure(frequency):
        x = double(RATE).requires_grad_()
        model, state = build(frequency, x)
        values = [nj.solve(model, state, [50.0]).p_no[0], nj.decay_rate(model, state)]
        slopes = [torch.autograd.grad(value, x, retain_graph=True)[0] for value in values]
        return torch.stack([*values, *slopes]).detach()

    assert_close(measure(OPTICAL), measure(0.0), 1e-12, 1e-10)
