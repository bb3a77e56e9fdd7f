"""Inputs as people write them in Python, NumPy and QuTiP."""

import math
from functools import partial

import numpy as np
import pytest
import qutip
import torch

import nojump_torch as nj
from tests.support import assert_close, double

pytestmark = pytest.mark.filterwarnings("error")
FLIP = np.array([[0.0, 1.0], [1.0, 0.0]])
X, LOWER = double(FLIP), qutip.destroy(2)


def rate_of(function):
    model = nj.FermionNumberConserving([[0]], [nj.Loss(function)])
    return model.time_dependent, float(nj.decay_rate(model.at(2.0), model.product_state([1])))


def test_a_default_binds_a_value_unless_it_is_the_time():
    def rate(t=0.0):
        return t

    for bound in (lambda J=0.7: J, lambda *, t=0.7: t, partial(lambda a, J=0.7: a * J, 1)):
        assert rate_of(bound) == (False, pytest.approx(0.7))
    for timed in (rate, lambda t, k=1: k * t, partial(lambda t, k: k * t, k=1), lambda *t: t[0]):
        assert rate_of(timed) == (True, pytest.approx(2))
    assert not nj.LindbladModel(lambda J=0.0: J * qutip.sigmax(), [LOWER]).time_dependent


def test_an_argument_that_could_be_either_is_pointed_out():
    for unclear in (lambda t=0.7: t, lambda tau=0.0: tau):
        with pytest.warns(UserWarning, match="taken as a function of the time"):
            assert rate_of(unclear) == (True, pytest.approx(2))
    with pytest.warns(UserWarning, match="taken as a constant"):
        rate_of(lambda J=0.7, t=0.0: J + t)
    with pytest.raises(nj.InputError, match="time first"):
        nj.Loss(partial(lambda J, t: J * t, J=1))


@pytest.mark.parametrize(
    "H",
    [
        lambda t: FLIP * np.cos(t),
        lambda t: FLIP * torch.cos(t),
        lambda t: torch.cos(t) * FLIP,
        lambda t: np.cos(t) * X,
        lambda t: FLIP * math.cos(t) + 0 * X,
        lambda t: qutip.sigmax() * np.cos(t),
        lambda t: np.cos(t) * qutip.sigmax(),
        lambda t: qutip.sigmax() * np.where(t < 1, 0, np.cos(t)),
        lambda t: qutip.Qobj(FLIP * np.cos(t)),
        lambda t: np.array([[0, np.real(np.exp(1j * t))], [np.cos(t), 0]]),
        lambda t: np.heaviside(t - 1, 0) * X * np.cos(np.interp(t, [0, 4], [0, 4])),
        lambda t: FLIP * torch.cos(np.clip(t, 0, 5)),
    ],
)
def test_arrays_mix_with_tensors(H):
    assert_close(nj.LindbladModel(H, [LOWER]).at(2.0).H.real, math.cos(2) * X, 1e-15)
    assert not hasattr(torch.Tensor, "__array_ufunc__")


def accumulated(a, t):
    h = np.zeros((2, 2))
    h += a * FLIP * t
    return h


@pytest.mark.parametrize(
    ("h", "adjoint"),
    [
        (lambda a, t: FLIP * a * math.fabs(t), False),
        (lambda a, t: FLIP * a * np.abs(t), False),
        (lambda a, t: np.sqrt(a**2) * t * np.eye(2) @ FLIP, False),
        (lambda a, t: np.where(t < 0, 0, a * t) * np.heaviside(t, 1) * FLIP, False),
        (lambda a, t: np.interp(t, [0, 2], [0, 2 * a]) * FLIP, True),
        (accumulated, False),
    ],
)
def test_gradients_survive_numpy(h, adjoint):
    a = double(0.8).requires_grad_()
    model = nj.FermionNumberConserving(lambda t: h(a, t), [nj.Loss(0.3)])
    options = {"adjoint": adjoint, "method": "dopri5"}
    moved = nj.solve(model, model.product_state([1, 0]), [1.0], **options).occupations[0, 1]
    assert_close(moved, math.sin(0.4) ** 2, 1e-7)
    assert_close(torch.autograd.grad(moved, a)[0], math.sin(0.8) / 2, 1e-6)


@pytest.mark.parametrize("rate", [lambda a: np.cbrt(a), lambda a: np.array([a])])
def test_a_gradient_that_numpy_would_lose_is_an_error(rate):
    a = double(0.8).requires_grad_()
    with pytest.raises(nj.InputError, match="trainable tensor"):
        model = nj.FermionNumberConserving([[0]], [nj.Loss(lambda t: rate(a * t))])
        nj.solve(model, model.product_state([1]), [1.0])
    assert not hasattr(torch.Tensor, "__array_ufunc__")


def test_a_gradient_that_qutip_loses_is_warned_of():
    a = double(0.8).requires_grad_()
    with pytest.warns(nj.AccuracyWarning, match="operator.full"):
        nj.LindbladModel(lambda t: qutip.sigmax() * a * t, [LOWER]).at(1.0)


def test_subsystems_in_another_order():
    right, wrong = qutip.qeye([2, 3]), qutip.qeye([3, 2])
    model, ket = nj.LindbladModel(right, [right, np.eye(6)]), qutip.basis([2, 3], [0, 0])
    nj.solve(model, ket, [0], observables=[right])
    for slip in (
        lambda: nj.LindbladModel(right, [wrong]),
        lambda: nj.LindbladModel(np.eye(6), [right, lambda t: wrong]),
        lambda: nj.LindbladModel(qutip.QobjEvo([[right, math.cos]]), wrong),
        lambda: nj.LindbladModel(lambda t: wrong if t else right, []).at(1),
        lambda: nj.solve(model, qutip.basis([3, 2], [0, 0]), [0]),
        lambda: nj.solve(model, [right / 6, wrong / 6], [0]),
        lambda: nj.solve(model, ket, [0], observables=[wrong]),
        lambda: setattr(model, "H", wrong),
    ):
        with pytest.raises(nj.InputError, match="dims"):
            slip()


def test_a_masked_entry_is_no_value():
    gappy = np.ma.masked_array([0, 1], [False, True])
    model = nj.FermionNumberConserving(np.ma.masked_array(FLIP), [nj.Loss(1.0)])
    for slip in (
        lambda: nj.Loss(gappy),
        lambda: nj.Loss([[1.0, np.ma.masked]]),
        lambda: nj.Loss(lambda t: gappy * math.cos(t)),
        lambda: nj.Loss(1.0, sites=gappy),
        lambda: nj.Loss(1.0, sites=list(gappy)),
        lambda: nj.chain(np.ma.masked_array(3, True)),
        lambda: model.product_state([gappy]),
        lambda: nj.solve(model, model.vacuum(), gappy),
        lambda: nj.ClickRecords([[0.1, 0.2]], [gappy], 1.0),
        lambda: nj.ClickRecords([[], []], [[], []], gappy),
    ):
        with pytest.raises(nj.InputError, match="masked"):
            slip()


def test_records_may_be_padded_with_masks():
    times = np.ma.masked_invalid([[0.1, 0.4], [0.2, np.nan], [np.nan, np.nan]])
    padded, ragged = [[0, 1], [1, -1], [-1, -1]], [[0, 1], [1], []]
    expected = nj.ClickRecords([[0.1, 0.4], [0.2], []], ragged, 1.0)
    for channels in (padded, ragged, np.ma.masked_less(padded, 0)):
        assert nj.ClickRecords(times, channels, 1.0) == expected
    assert nj.ClickRecords([list(row) for row in times], padded, 1.0) == expected
