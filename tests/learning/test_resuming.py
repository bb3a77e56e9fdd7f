import shutil
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nojump_torch as nj
from nojump_torch.learning.progress_log import ProgressLog
from tests.support import assert_close

SAMPLES = Path(__file__).parent / "samples"


class Interrupter:
    """A logger that presses Ctrl-C at one step."""

    def __init__(self, stop=None):
        self.stop, self.steps = stop, []

    def log_scalars(self, values, *, step):
        self.steps.append(step)
        if step == self.stop:
            raise KeyboardInterrupt

    def log_figure(self, tag, figure, *, step=0):
        raise AssertionError("figures are switched off")


@pytest.mark.parametrize(("kind", "same_model"), [("curves", True), ("records", False)])
def test_an_interrupted_fit_takes_the_same_steps(trimer, tmp_path, monkeypatch, kind, same_model):
    monkeypatch.setattr(ProgressLog, "log_figure", lambda *_: None)
    data = trimer.curves(2e-3)
    if kind == "records":
        data = nj.sample_clicks(trimer.model(), trimer.state, 3.0, records=40, seed=0)
    whole, model = trimer.fit(data), trimer.model(nj.TrainableRate([0.2] * 3))
    with pytest.raises(KeyboardInterrupt):
        nj.fit(model, trimer.state, data, checkpoint=tmp_path, logger=Interrupter(stop=2))
    model, logger = (
        model if same_model else trimer.model(nj.TrainableRate([0.2] * 3)),
        Interrupter(),
    )
    resumed = nj.fit(model, trimer.state, data, checkpoint=tmp_path, logger=logger)
    assert logger.steps == list(range(3, whole.iterations + 1))
    assert_close(resumed.losses, whole.losses, 0)
    assert_close(resumed.covariance, whole.covariance, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": [0.3] * 3}, "other starting values"),
        ({"rate": 0.2}, "other parameters"),
        ({"efficiency": 0.61}, "another model"),
        ({"seed": 1}, "other data"),
        ({"smoothness": 1.0}, "another penalty"),
    ],
)
def test_another_fits_folder_is_refused_and_kept(trimer, tmp_path, change, message):
    def run(rate=(0.2,) * 3, efficiency=0.6, seed=0, smoothness=0.0):
        model, data = trimer.model(nj.TrainableRate(rate), efficiency), trimer.curves(0.02, seed)
        nj.fit(model, trimer.state, data, smoothness=smoothness, checkpoint=tmp_path, tolerance=1)

    run()
    before = (tmp_path / "fit-checkpoint.npz").read_bytes()
    with pytest.raises(nj.InputError, match=f"holds a different fit, with .*{message}"):
        run(**change)
    assert (tmp_path / "fit-checkpoint.npz").read_bytes() == before


def test_the_penalty_is_recognised_even_at_a_flat_start(trimer, tmp_path):
    trimer.fit(trimer.curves(0.02), smoothness=1.0, checkpoint=tmp_path, tolerance=1)
    with pytest.raises(nj.InputError, match="another penalty"):
        trimer.fit(trimer.curves(0.02), smoothness=2.0, checkpoint=tmp_path)


def test_the_committed_checkpoint_resumes(trimer, tmp_path):
    shutil.copy(SAMPLES / "checkpoint_v1/fit-checkpoint.npz", tmp_path)
    with pytest.warns(nj.AccuracyWarning, match="after 1 iterations"):
        trimer.fit(trimer.curves(), checkpoint=tmp_path, max_iterations=0)
    assert_close(trimer.fit(trimer.curves(), checkpoint=tmp_path).values, trimer.rates, 1e-10)


def test_a_result_survives_its_file(trimer, tmp_path):
    result = trimer.fit(trimer.curves(2e-3))
    result.save(tmp_path / "fit.npz")
    loaded = nj.FitResult.load(tmp_path / "fit.npz")
    assert str(loaded) == str(result)
    assert_close(loaded.errors["jumps[1].rate"], result.errors["jumps[1].rate"], 0)
    assert_close(loaded._comparisons[0].fitted, result._comparisons[0].fitted, 0)


def test_tensorboard_gets_the_loss_the_profile_and_figures(trimer, tmp_path):
    with nj.TensorBoardLogger(tmp_path) as logger:
        result = trimer.fit(trimer.curves(2e-3), logger=logger)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert_close([event.value for event in events.Scalars("fit/loss")], result.losses, 0, 1e-6)
    profile = events.Scalars("parameters/jumps[1].rate[2]")
    assert_close([profile[0].value, profile[-1].value], [0.2, result.values[2].item()], 1e-7)
    steps = [event.step for event in events.Images("fit/figure")]
    assert (steps[0], steps[-1]) == (0, result.iterations)
