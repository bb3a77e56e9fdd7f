"""The command that draws the paper's figures."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments.figures.__main__ import main
from tests.support import assert_close


def test_a_figure_is_saved_and_logged_once(tmp_path):
    run = tmp_path / "tensorboard" / "dimers-decay-rate"
    run.mkdir(parents=True)
    (run / "events.out.tfevents.earlier").touch()
    main(["--out", str(tmp_path), "--only", "dimers-decay-rate"])
    assert (tmp_path / "dimers-decay-rate.png").read_bytes().startswith(b"\x89PNG")
    (events,) = run.iterdir()
    curve = EventAccumulator(str(events)).Reload().Scalars("sweep (step = 1000 Λ)/bosons")
    assert_close({point.step: point.value for point in curve}[500], 0.441382938752, 1e-7)
