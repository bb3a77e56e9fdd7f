import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nojump_torch as nj
from tests.ensemble.cases import TIMES, rings
from tests.support import assert_close

CURVES = "curves (step = 1000 t)"


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0}).Reload()


def test_a_run_and_its_extension_are_logged(tmp_path):
    for samples in (150, 200):
        with nj.TensorBoardLogger(tmp_path / "log") as logger:
            result = rings().solve(TIMES, samples=samples, folder=tmp_path, logger=logger)
    root, mean = events(tmp_path / "log"), events(tmp_path / "log/mean")
    convergence = root.Scalars("ensemble convergence (step = samples)/final log_p_no")
    assert [point.step for point in convergence] == [64, 128, 150, 200]
    assert_close(convergence[0].value, rings().solve(TIMES, samples=64).log_p_no[-1], 1e-6)
    assert root.Tags()["images"] == ["figures/overview"]

    expected = {
        (mean, f"{CURVES}/p_no"): result.p_no,
        (mean, "wtd (step = 1000 t)/gain[1]"): result.wtd[:, 3],
        (mean, "ensemble statistics (step = 1000 t)/error of p_no"): result.error("p_no"),
        (events(tmp_path / "log/quantile 0.05"), f"{CURVES}/p_no"): result.quantile("p_no", 0.05),
    }
    for (run, tag), values in expected.items():
        assert [point.step for point in run.Scalars(tag)] == [0, 500, 1000, 2000]
        assert_close([point.value for point in run.Scalars(tag)], values, 1e-7)
    histograms = mean.Histograms("histograms (step = 1000 t)/log_p_no")
    assert [histogram.step for histogram in histograms] == [500, 1000, 2000]
    last = histograms[-1].histogram_value
    assert_close([last.min, last.max], result.quantile("log_p_no", [0, 1])[:, -1], 1e-12)
    assert_close(last.sum / last.num, result.log_p_no[-1], 1e-3)


def test_the_figure_shows_mean_and_typical_for_a_long_sweep():
    result = rings(sweep={"efficiency": np.linspace(0, 1, 21)}).solve(TIMES, samples=3)
    p_no, log_p_no = result.plot().axes[:2]
    assert len(p_no.lines) == 20
    assert_close(p_no.lines[9].get_ydata(), result.p_no[-1], 0)
    assert_close(p_no.lines[19].get_ydata(), result.typical_p_no[-1], 0)
    assert log_p_no.get_legend().get_texts()[-1].get_text() == "efficiency=1"


def test_a_point_where_every_sample_failed_does_not_stop_the_log(tmp_path):
    def laser(gain):
        model = nj.BosonNumberConserving([[0.0]], [nj.Gain(gain), nj.Loss(1.0)])
        return model, model.steady_state()

    ensemble = nj.Ensemble(laser, {}, sweep={"gain": [0.5, 2]})
    with nj.TensorBoardLogger(tmp_path) as logger, pytest.warns(nj.AccuracyWarning):
        ensemble.solve([1.0], samples=1, logger=logger)
    assert np.isnan(events(tmp_path / "gain=2/mean").Scalars(f"{CURVES}/p_no")[0].value)


def test_the_map_of_few_level_samples_shows_levels(tmp_path):
    def build(rate):
        return nj.LindbladModel([[0, 1], [1, 0.0]], [[[0, 1], [0, 0.0]]], rates=rate), [1.0, 0]

    ensemble = nj.Ensemble(build, {"rate": torch.rand})
    result = ensemble.solve([0, 1], samples=3, observables={"z": [[1, 0], [0, -1.0]]})
    assert_close(result.plot().axes[6].lines[0].get_ydata(), result.mean("z").real, 0)
    ensemble.solve([0, 1], samples=3, folder=tmp_path, save_samples=True)
    assert nj.EnsembleResult.load(tmp_path / "ensemble.npz").plot().axes[4].get_ylabel() == "level"
    assert nj.Result.load(next(tmp_path.glob("samples/*"))).few_level
