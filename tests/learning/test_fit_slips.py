"""Masked points are missing, likely slips in data are named, and good data raise no alarm."""

import numpy as np
import pytest

import nojump_torch as nj
from tests.support import assert_close

TIMES = np.linspace(0, 4, 9)
DECAY = np.exp(-0.5 * TIMES)
SPOILT = np.ma.masked_array(np.where(TIMES == 2, 99.0, DECAY), TIMES == 2)


def fit_decay(curves, unit=1.0):
    model = nj.FermionNumberConserving([[0.0]], [nj.Loss(nj.TrainableRate(unit), efficiency=1.0)])
    return nj.fit(model, model.product_state([1]), curves)


def trimer(rates, efficiency=0.7):
    model = nj.FermionNumberConserving(nj.chain(3), [nj.Loss(rates, efficiency=efficiency)])
    return model, model.product_state([1, 1, 0])


def warnings_of(*problem):
    with pytest.warns(nj.AccuracyWarning) as caught:
        nj.fit(*problem)
    (warning,) = caught
    return str(warning.message)


@pytest.mark.parametrize(
    "arguments",
    [
        {"p_no": SPOILT},
        {"p_no": list(SPOILT)},
        {"p_no": [SPOILT]},
        {"wtd": {0: SPOILT / 2}},
        {"wtd": SPOILT[:, None] / 2},
        {"p_no": SPOILT.data, "errors": {"p_no": SPOILT / 100}},
        {"p_no": SPOILT.data, "times": np.ma.masked_invalid(np.where(TIMES == 2, np.nan, TIMES))},
    ],
)
def test_a_masked_value_error_or_time_is_a_missing_point(arguments):
    curves = nj.MeasuredCurves(**{"times": TIMES} | arguments)
    assert len(curves) == 8
    assert_close(fit_decay(curves).values, [0.5], 1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        {"p_no": 100 * DECAY},
        {"p_no": np.round(40 * DECAY), "errors": np.sqrt(40 * DECAY)},
        {"log_p_no": np.log(100 * DECAY)},
        {"wtd": {0: 50 * DECAY}},
        {"wtd": {0: np.round(250 * DECAY)}, "errors": np.sqrt(250 * DECAY)},
    ],
)
def test_per_cent_and_counts_are_refused(arguments):
    with pytest.raises(nj.InputError, match=r"probability.*per cent"):
        fit_decay(nj.MeasuredCurves(TIMES, **arguments))


def test_noise_may_lift_a_probability_above_1():
    assert nj.MeasuredCurves([0, 1], p_no=[1.1, 0.5]).p_no[0] == 1.1
    assert nj.MeasuredCurves([0, 1], log_p_no=[1.0, -1.0], errors=0.5).log_p_no[0] == 1


def test_counts_at_short_times_are_named():
    counts = np.round(250 * DECAY)
    curves = nj.MeasuredCurves(1e-9 * TIMES, wtd={0: counts}, errors=np.sqrt(counts))
    with pytest.warns(nj.AccuracyWarning) as caught:
        fit_decay(curves, 1e9)
    assert "raw counts" in str(caught[0].message)


def test_occupations_in_per_cent_are_named():
    curves = nj.MeasuredCurves(TIMES, occupations=100 * nj.solve(*trimer(0.3), TIMES).occupations)
    assert "per cent" in warnings_of(*trimer(nj.TrainableRate(0.4)), curves)


def clicks(rates, first=0, efficiency=0.7):
    seen = nj.sample_clicks(*trimer(rates, efficiency), 5.0, records=30, seed=0)
    return nj.ClickRecords(seen.times, [channels + first for channels in seen.channels], 5.0)


def test_records_counted_from_1_are_named():
    rate = lambda: nj.TrainableRate([0.4] * 3)  # noqa: E731
    assert "counted from 1" in warnings_of(*trimer(rate()), clicks([0.6, 0.2, 0], 1))
    with pytest.raises(nj.InputError, match=r"must be below 3.*counted from 1"):
        nj.fit(*trimer(rate()), clicks(0.4, 1))
    with pytest.raises(nj.InputError, match=r"cannot give.*counted from 1"):
        nj.fit(*trimer(rate(), [0.7, 0.7, 0]), clicks(0.4, 1, [0.7, 0.7, 0]))


def test_a_silent_first_channel_is_no_slip():
    assert not nj.fit(*trimer(nj.TrainableRate([0.4] * 3)), clicks([0, 0.6, 0.2])).doubts


@pytest.mark.parametrize(
    ("kind", "key", "errors"),
    [("wtd", int, 1e-3), ("wtd", "loss[{}]".format, None), ("occupations", int, None)],
)
def test_keys_counted_from_1_are_named(kind, key, errors):
    table = getattr(nj.solve(*trimer(0.3), TIMES), kind).numpy()
    table = table + np.random.default_rng(0).normal(0, 1e-3, table.shape)

    def problem(columns, first):
        curves = {kind: {key(k + first): table[:, k] for k in columns}}
        return *trimer(nj.TrainableRate(0.4)), nj.MeasuredCurves(TIMES, **curves, errors=errors)

    assert "counted from 1" in warnings_of(*problem([0, 1], 1))
    with pytest.raises(nj.InputError, match="counted from 1"):
        nj.fit(*problem([0, 1, 2], 1))
    assert not nj.fit(*problem([1, 2], 0)).doubts
