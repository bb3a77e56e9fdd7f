from math import inf, nan
from pathlib import Path

import numpy as np
import pytest

import nojump_torch as nj
from nojump_torch.report.tables import write_curves
from tests.support import assert_close

SAMPLE = Path(__file__).parent / "samples/curves.csv"


def contents(curves):
    def listed(values):
        return None if values is None else values.nan_to_num(-1).tolist()

    series = {(s.kind, s.column): (listed(s.values), listed(s.errors)) for s in curves._series}
    return curves.times.tolist(), series


def load(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "curves.csv").write_bytes(text.encode(encoding))
    return nj.MeasuredCurves.load(tmp_path / "curves.csv", **options)


def test_the_sample_file():
    times, series = contents(nj.MeasuredCurves.load(SAMPLE, errors=0.05))
    assert times == [0.5, 1.5, 2.5]
    assert series == {
        ("p_no", None): ([0.81, 0.52, 0.33], [0.01, 0.02, 0.015]),
        ("wtd", "loss[1]"): ([0.012, -1, 0.0041], [0.05] * 3),
        ("occupations", 2): ([0.61, 0.45, 0.38], [0.05] * 3),
    }


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Run 7\r\nTime (s);P_NO;p no err\r\n1,5;0,52;2,0D-02\r\n\r\n0,5;0,81;0,01\r\n", "utf-16"),
        ("# t p_no p_no_sigma\n0.5 0.81 1e-2\n1.5 0.52 0.02\n", "utf-8-sig"),
        (",t,p_no,p_no_error,Remarks\n0,0.5,0.81,0.01,trüb\n1,1.5,0.52,0.02,\n", "cp1252"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    expected = [0.5, 1.5], {("p_no", None): ([0.81, 0.52], [0.01, 0.02])}
    assert contents(load(tmp_path, text, encoding)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,pn0\n1,0.5\n", "line 1: the column 'pn0' is no curve"),
        ("t,p_no,P_no\n1,0.5,0.4\n", "line 1: the column 'P_no' comes twice"),
        ("t,p_no\n", "no measured value"),
        ("t,p_no\n1,\n", "no measured value"),
        ("t,p_no\n1,0.5\n-2,0.4\n", "line 3: this time is negative"),
        ("t,p_no\n1,half\n", "line 2: .*not a number"),
        ("t,p_no (%)\n1,50\n", "percent"),
        ("t,p_no,p_no_error\n1,0.5,0\n", "line 2: 'p_no' needs a positive error"),
        ("t,p_no,n_0_error\n1,0.5,0.1\n", "'n_0_error' has no curve"),
        ("t,p_no,p_no_error,n_0\n1,0.5,0.1,0.2\n", "'n_0' has none"),
    ],
)
def test_bad_file(tmp_path, text, message):
    with pytest.raises(nj.InputError, match=f"curves.csv.*{message}"):
        load(tmp_path, text)


def test_a_runs_own_curves_count_p_no_once(tmp_path, trimer):
    write_curves(tmp_path / "curves.csv", nj.solve(trimer.model(), trimer.state, trimer.times))
    curves = nj.MeasuredCurves.load(tmp_path / "curves.csv")
    assert len(curves) == 13 * 5
    assert_close(trimer.fit(curves).values, trimer.rates, 1e-10)


def test_gaps_shuffled_times_and_chosen_channels(trimer):
    order = np.random.default_rng(0).permutation(13)
    wtd = nj.solve(trimer.model(), trimer.state, trimer.times).wtd.numpy()[order]
    wtd[::3, 1] = nan
    curves = nj.MeasuredCurves(trimer.times[order], wtd={"LOSS[0]": wtd[:, 1], 3: wtd[:, 3]})
    assert len(curves) == 21
    assert_close(trimer.fit(curves).values, trimer.rates, 1e-9)


def test_errors_are_sorted_with_their_points():
    curves = nj.MeasuredCurves([2, 1], p_no=[0.2, 0.5], errors={"p_no": [0.02, 0.01]})
    assert contents(curves) == ([1, 2], {("p_no", None): ([0.5, 0.2], [0.01, 0.02])})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no measured value"),
        ({"p_no": [1, 1], "log_p_no": [0, 0]}, "twice"),
        ({"p_no": [1, 1, 1]}, r"p_no must have shape \(..., 2\)"),
        ({"wtd": [1, 1]}, r"wtd must have shape \(..., 2, columns\)"),
        ({"log_p_no": [0, -inf]}, "finite"),
        ({"p_no": [1, 1j]}, "real"),
        ({"occupations": {-1: [1, 1]}}, "the key -1"),
        ({"p_no": [1, 1], "errors": [0.1, 0]}, "errors of p_no must be positive"),
        ({"p_no": [1, 1], "errors": [0.1] * 3}, "broadcast"),
        ({"p_no": [1, 1], "errors": {"wtd": 0.1}}, "errors has the keys"),
    ],
)
def test_bad_curves(arguments, message):
    with pytest.raises(nj.InputError, match=message):
        nj.MeasuredCurves([0, 1], **arguments)
