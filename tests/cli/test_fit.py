import csv
import json
from pathlib import Path

import pytest

import nojump_torch as nj
from nojump_torch.cli.main import main
from nojump_torch.learning.progress_log import ProgressLog
from nojump_torch.report.tables import write_curves
from tests.support import assert_close

MODELS = Path(__file__).parents[2] / "models"
SAMPLE = Path(__file__).parent / "samples/fit_v1"
DIMER = """
[model]
kind = "FermionNumberConserving"
sites = 2
hopping = {hopping}

[[jumps]]
kind = "loss"
rate = {rate}
efficiency = 0.6

[state]
occupations = {occupations}

[times]
stop = 3
points = 7
"""


def dimer(folder, name="fit.toml", **values):
    values = {"hopping": 0.9, "rate": [0.2, 0.5], "occupations": [1, 0.3]} | values
    (folder / name).write_text(DIMER.format(**values))
    return str(folder / name)


@pytest.fixture
def curves(tmp_path, monkeypatch):
    monkeypatch.setattr(ProgressLog, "log_figure", lambda *_: None)
    write_curves(tmp_path / "curves.csv", nj.load_model_file(dimer(tmp_path, "true.toml")).solve())
    return str(tmp_path / "curves.csv")


def estimates(folder):
    with (folder / "estimates.csv").open(newline="") as stream:
        return {row["parameter"]: row for row in csv.DictReader(stream)}


def test_the_example_learns_its_rates_from_clicks(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(ProgressLog, "log_figure", lambda *_: None)
    truth, start = (str(MODELS / f"leaky_chain{end}.toml") for end in ("", "_fit"))
    assert main(["sample", truth, "--records", "40", "--seed", "1", "--out", str(tmp_path)]) == 0
    assert main(["fit", start, str(tmp_path / "clicks.csv"), "--out", str(tmp_path)]) == 0
    rows = estimates(tmp_path)
    for row, truth in zip(rows.values(), [0.1, 0.15, 0.35, 0.25, 0, 0.2, 0.7], strict=True):
        assert abs(float(row["estimate"]) - truth) < 3 * float(row["error"]) < 0.5
    silent = rows["jumps[1].rate[4]"]
    assert (silent["channel"], silent["note"]) == ("loss[4]", "at bound")
    assert str(nj.FitResult.load(tmp_path / "fit.npz")) in capsys.readouterr().out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert list(tmp_path.glob("tensorboard/fit/events.*"))


def test_unknowns_anywhere_and_resuming(tmp_path, curves, capsys):
    (tmp_path / "start.csv").write_text("0.3\n0.4\n")
    file = dimer(
        tmp_path,
        hopping="{ unknown = 1.0, shared = true }",
        rate='{ unknown = { file = "start.csv" } }',
        occupations="{ unknown = [0.8, 0.5] }",
    )
    command = ["fit", file, curves, "--out", str(tmp_path), "--errors", "1e-6"]
    assert main([*command, "--max-iterations", "1"]) == 3
    assert "warning: The fit did not converge" in capsys.readouterr().err
    assert not json.loads((tmp_path / "fit.json").read_text())["converged"]
    assert main(command) == 0
    result = nj.FitResult.load(tmp_path / "fit.npz")
    assert list(result.estimates) == ["model.hopping", "jumps[0].rate", "state.occupations"]
    assert_close(result.values, [0.9, 0.2, 0.5, 1, 0.3], 1e-7)
    assert main([*command, "--smoothness", "5"]) == 2
    assert "holds a different fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        ({}, [], "has nothing to fit"),
        ({"rate": "{ unknown = -1 }"}, [], "line 9: jumps[0].rate: start of TrainableRate"),
        ({"rate": "{ unknown = [1, 2], shared = true }"}, [], "line 9"),
        ({"rate": "{ unknown = [1, 2, 3] }"}, [], "a list of 2 numbers"),
        ({"rate": "{ unknown = 1, shared = true }"}, ["--smoothness", "1"], "none is unknown"),
        ({"rate": "{ unknown = 1 }"}, ["--duration", "1"], "DATA holds none"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, curves, capsys, values, flags, message):
    out = tmp_path / "out"
    assert main(["fit", dimer(tmp_path, **values), curves, "--out", str(out), *flags]) == 2
    assert message in capsys.readouterr().err
    assert not out.exists()


def test_the_committed_folder_opens():
    result = nj.FitResult.load(SAMPLE / "fit.npz")
    assert_close(result.estimates["jumps[0].rate"], [0.2, 0.5], 1e-5)
    assert [float(row["estimate"]) for row in estimates(SAMPLE).values()] == result.values.tolist()
    assert json.loads((SAMPLE / "fit.json").read_text())["version"] == 1


def test_only_a_fit_needs_no_times(tmp_path, curves, capsys):
    file = Path(dimer(tmp_path, hopping="{ unknown = 0.8 }"))
    file.write_text(file.read_text().partition("[times]")[0])
    assert main(["fit", str(file), curves, "--out", str(tmp_path / "fit")]) == 0
    assert float(estimates(tmp_path / "fit")["model.hopping[0]"]["estimate"]) == pytest.approx(0.9)
    assert main(["run", str(file), "--out", str(tmp_path / "run")]) == 2
    assert "times: this table is missing" in capsys.readouterr().err


@pytest.mark.filterwarnings("always:Glyph")
def test_missing_glyphs_are_mentioned_once(tmp_path, capsys):
    file = dimer(tmp_path, rate='0.2\nname = ["\\u91cf\\u5b50", "b"]')
    assert main(["run", file, "--out", str(tmp_path / "run")]) == 0
    assert capsys.readouterr().err.count("warning:") == 1
