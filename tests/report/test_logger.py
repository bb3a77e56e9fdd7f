import json
import re
from dataclasses import replace

import markdown
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nojump_torch as nj
from nojump_torch.report.steps import time_steps


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def curves(folder):
    """Each curve's times and values, as someone would read them off the chart."""
    found, log = {}, events(folder)
    for tag in log.Tags()["scalars"]:
        group, factor, name = re.fullmatch(r"(\w+) \(step = (\S+) t\)/([^/]+)", tag).groups()
        points = log.Scalars(tag)
        found[group, name] = [p.step / float(factor) for p in points], [p.value for p in points]
    return found


def test_every_curve_reads_back_against_physical_time(tmp_path, solved):
    result = solved(sites=100)
    result = replace(result, expectations={"z": result.p_no * (1 + 2j)})
    with nj.TensorBoardLogger(tmp_path) as logger:
        logger.log_result(result)
    logged = curves(tmp_path)
    expected = {
        ("curves", "p_no"): result.p_no,
        ("curves", "log_p_no"): result.log_p_no,
        ("curves", "click_rate"): result.click_rate,
        ("curves", "total_wtd"): result.wtd.sum(-1),
        ("curves", "total_occupation"): result.occupations.sum(-1),
        ("observables", "Re z"): result.p_no,
        ("observables", "Im z"): 2 * result.p_no,
        **{("wtd", name): result.wtd[:, k] for k, name in enumerate(result.channels)},
    }
    assert logged.keys() == expected.keys()
    for key, values in expected.items():
        assert logged[key][0] == result.times.tolist()
        np.testing.assert_allclose(logged[key][1], values.detach(), rtol=1e-6, atol=1e-37)
    assert set(events(tmp_path).Tags()["images"]) == {"figures/overview", "figures/occupations"}


def test_log_p_no_survives_where_p_no_underflows(tmp_path):
    model = nj.FermionNumberConserving([[0]], [nj.Loss(1.0)])
    with nj.TensorBoardLogger(tmp_path) as logger:
        logger.log_result(nj.solve(model, model.product_state([1]), [5000]))
    assert curves(tmp_path)["curves", "log_p_no"] == ([5000], [-5000])


@pytest.mark.parametrize(
    "times",
    [np.linspace(0, 1, 7), np.linspace(0, 1e-9, 11), np.geomspace(1e-4, 1e5, 60), [0, 1e20], [0]],
)
def test_steps_resolve_any_grid(times):
    steps, rule = time_steps(np.asarray(times, dtype=float))
    assert len(set(steps)) == len(times)
    np.testing.assert_allclose(np.divide(steps, float(rule.split()[2])), times, rtol=0.01)


def test_a_very_long_curve_is_thinned_between_its_ends(tmp_path):
    times = np.arange(20_001)
    with nj.TensorBoardLogger(tmp_path) as logger:
        logger.log_curves(times, {"line": 2 * times})
    found, values = curves(tmp_path)["curves", "line"]
    assert (len(found), found[0], found[-1]) == (10_000, 0, 20_000)
    assert values == [2 * t for t in found]


def test_a_large_batch_gives_its_first_members_and_its_mean(tmp_path, solved):
    result = solved(batch=(2, 6))
    with nj.TensorBoardLogger(tmp_path) as logger:
        logger.log_result(result)
    assert len([run for run in tmp_path.iterdir() if run.is_dir()]) == 11
    p_no = result.p_no.detach()
    for run, values in [("member 1,2", p_no[1, 2]), ("mean of 12", p_no.mean((0, 1)))]:
        np.testing.assert_allclose(curves(tmp_path / run)["curves", "p_no"][1], values, rtol=1e-6)


def test_names_stay_text(tmp_path, solved):
    result = solved(batch=(3,), name=["a/b", "a∕b", "$\\bad{$\n"])
    settings = {"name": "```\n<b>*x*</b> [link](page)", "rates": np.ones(2)}
    with nj.TensorBoardLogger(tmp_path / "log") as logger:
        logger.log_result(result, labels=["../out", "..", "NUL"])
        logger.log_settings(settings)
        with pytest.raises(nj.InputError, match="labels must be a list of 3"):
            logger.log_result(result, labels=["one"])
        with pytest.raises(nj.InputError, match="curve 'x' must be real, with one value for each"):
            logger.log_curves([0, 1], {"x": [1, 2, 3]})
    assert [path.name for path in tmp_path.iterdir()] == ["log"]
    runs = [run for run in (tmp_path / "log").iterdir() if run.is_dir()]
    assert [sum(group == "wtd" for group, _ in curves(run)) for run in runs] == [3, 3, 3]
    (note,) = events(tmp_path / "log").Tensors("settings/text_summary")
    text = note.tensor_proto.string_val[0].decode()
    assert json.loads(text.strip("`")) == settings | {"rates": [1, 1]}
    html = markdown.markdown(text, extensions=["fenced_code"])
    assert set(re.findall(r"<(\w+)", html)) == {"pre", "code"}


def test_a_file_in_place_of_the_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "log").touch()
    with pytest.raises(nj.InputError, match="is a file, but a folder is needed"):
        nj.TensorBoardLogger(tmp_path / "log")
