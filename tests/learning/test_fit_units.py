"""One problem gives one answer, in any unit of time, on any carrier and from a start of 0."""

from functools import cache

import numpy as np
import pytest
import torch
from torch import nn

import nojump_torch as nj
from tests.support import assert_close, double

TIMES = np.linspace(0, 8, 17)
ENERGY, RATE = -0.25, 0.5


def dimer(energy, rate, unit=1.0, carrier=0.0, few_level=False):
    """A particle on two sites, or a V-shaped atom. `energy()` is that of the first site."""

    def h():
        return nj.chain(2, unit, torch.stack([energy(), double(carrier + 0.5 * unit)]))

    if few_level:
        decay = [[0, 0, 1], [0, 0, 0], [0, 0, 0]]
        H = lambda: nn.functional.pad(h(), (1, 0, 1, 0))  # noqa: E731
        return nj.LindbladModel(H, [decay], 0.8, rates=rate), [0, 1, 0]
    model = nj.FermionNumberConserving(h, [nj.Loss(rate, sites=[1], efficiency=0.8)])
    return model, model.product_state([1, 0])


def measured(kind, unit):
    truth = dimer(lambda: double(ENERGY), RATE)
    if kind == "records":
        seen = nj.sample_clicks(*truth, 8.0, records=60, seed=0)
        return nj.ClickRecords([t / unit for t in seen.times], seen.channels, 8 / unit)
    exact, noise = nj.solve(*truth, TIMES), np.random.default_rng(0).normal(0, 1e-3, (2, 17))
    curves = {"wtd": {0: unit * (exact.wtd[:, 0].numpy() + noise[0])}}
    if kind != "wtd":
        curves["p_no"] = exact.p_no.numpy() + noise[1]
    errors = {"p_no": 1e-3, "wtd": 1e-3 * unit} if kind == "errors" else None
    return nj.MeasuredCurves(TIMES / unit, **curves, errors=errors)


@cache
def fitted(kind, unit=1.0, carrier=0.0, start=(-0.1, 0.4), few_level=False, detuning=False):
    """The energy, the rate and the gap, and their errors, in the unit and without the carrier."""
    offset = 0.0 if detuning else carrier
    e = nn.Parameter(double(offset + start[0] * unit))
    energy = lambda: e + (carrier - offset)  # noqa: E731
    result = nj.fit(
        *dimer(energy, nj.TrainableRate(start[1] * unit), unit, carrier, few_level),
        measured(kind, unit),
        parameters={"e": e},
        derived={"gap": lambda: carrier + 0.5 * unit - energy()},
    )
    assert result.converged
    errors = result.covariance.diagonal().sqrt().numpy()
    return (result.values.numpy() - [offset, 0, 0]) / unit, errors / unit


def assert_same(found, expected):
    assert_close((found[0] - expected[0]) / expected[1], np.zeros_like(found[0]), 0.02)
    assert_close(found[1] / expected[1], np.ones_like(found[1]), 0.01)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(["errors", "wtd", "both", "records"])))
def test_a_random_unit_and_carrier_change_nothing(seed, kind):
    random = np.random.default_rng(seed)
    unit = 10 ** ((-1) ** seed * random.uniform(10, 15))
    carrier = unit * 10 ** random.uniform(3, 8)
    assert_same(fitted(kind, unit, carrier, detuning=seed > 1), fitted(kind))


@pytest.mark.parametrize(
    ("kind", "unit", "few_level"),
    [("errors", 1e10, False), ("both", 1e-15, True), ("records", 1e15, False)],
)
def test_a_start_of_exactly_0(kind, unit, few_level):
    assert_same(fitted(kind, unit, start=(0, 0), few_level=few_level), fitted(kind))


@pytest.mark.parametrize(("unit", "carrier"), [(1e5, 3e10), (1e9, 2e15)])
def test_an_atom_in_the_lab_frame(unit, carrier):
    assert_same(fitted("errors", unit, carrier, few_level=True), fitted("errors"))


@pytest.mark.parametrize(("unit", "offset"), [(8.0, 2e15), (0.1, 0.0)])
def test_what_double_precision_cannot_resolve_is_named(unit, offset):
    e = nn.Parameter(double(offset))
    problem = dimer(lambda: e + (2e15 - offset), unit * RATE, unit, 2e15)
    with pytest.warns(nj.AccuracyWarning) as caught:
        nj.fit(*problem, measured("errors", unit), parameters={"e": e}, max_iterations=5)
    assert any("Double precision cannot resolve" in str(w.message) for w in caught)


def test_a_slow_rate_beside_a_fixed_optical_frequency():
    model = nj.FermionNumberConserving([[2.7e15]], [nj.Loss(nj.TrainableRate(0.0))])
    times, p_no = 100 * TIMES, np.exp(-0.6 * TIMES)
    result = nj.fit(
        model, model.product_state([1]), nj.MeasuredCurves(times, p_no=p_no, errors=1e-3)
    )
    assert_close(result.values, [6e-3], 0, 1e-5)
    assert_close(result.errors["jumps[0].rate"], 1e-3 / np.linalg.norm(times * p_no), 0, 1e-4)


def test_a_derived_value_may_add_the_carrier():
    e = nn.Parameter(double(0.0))
    options = {"parameters": {"e": e}, "derived": {"line": lambda: 2e15 + e}}
    result = nj.fit(*dimer(lambda: e, 1e5 * RATE, 1e5), measured("errors", 1e5), **options)
    assert_close(result.errors["line"], result.errors["e"], 0, 0.01)


def test_a_hermitian_matrix_on_a_carrier():
    truth = torch.tensor([[0.4, 0.5 - 0.3j], [0.5 + 0.3j, -0.4]], dtype=torch.complex128)
    kets, times = np.array([[[1], [0]], [[0.6], [0.8]], [[0.6], [0.8j]]]), np.linspace(0, 2, 5)

    def qubit(H, unit):
        return nj.LindbladModel(H, [[[0, 1], [0, 0]]], 0.7, rates=0.5 * unit)

    def learn(unit, carrier):
        H = nn.Parameter(unit * 0.8 * truth.real + carrier * torch.eye(2, dtype=truth.dtype))
        data = nj.MeasuredCurves(times / unit, wtd=unit * wtd, errors=1e-3 * unit)
        with pytest.warns(nj.AccuracyWarning, match="do not determine"):
            result = nj.fit(
                qubit(H, unit), kets, data, derived={"gap": lambda: H.real.diag().diff()}
            )
        assert result.undetermined == [pytest.approx({"Re H[0,0]": 1, "Re H[1,1]": 1}, rel=1e-3)]
        known = [1, 2, 4]
        errors = result.covariance.diagonal().sqrt()
        return result.values[known].numpy() / unit, errors[known].numpy() / unit

    wtd = nj.solve(qubit(truth, 1.0), kets, times).wtd
    assert_same(learn(1e9, 2e15), learn(1.0, 0.0))


def test_a_smooth_profile_from_0(trimer):
    def learn(unit, start):
        h = unit * nj.chain(3, trimer.hopping, trimer.onsite)
        loss = nj.Loss(nj.TrainableRate([start] * 3), efficiency=0.6)
        data = nj.MeasuredCurves(trimer.times / unit, occupations=occupations, errors=0.01)
        model = nj.FermionNumberConserving(
            h, [nj.Gain(0.25 * unit, sites=[0], efficiency=0.9), loss]
        )
        result = nj.fit(model, trimer.state, data, smoothness=30 / unit**2)
        return result.values.numpy() / unit, result.errors["jumps[1].rate"].numpy() / unit

    occupations = nj.solve(trimer.model(), trimer.state, trimer.times).occupations
    assert_same(learn(1e-12, 0.0), learn(1.0, 0.2))
