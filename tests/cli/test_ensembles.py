import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.stats
import torch

import nojump_torch as nj
from nojump_torch.cli.main import main
from nojump_torch.ensemble.run import Run
from nojump_torch.report.tables import write_ensemble_curves
from tests.ensemble.cases import assert_same, assert_statistics_of, rings
from tests.support import assert_close, double

MODELS = Path(__file__).parents[2] / "models"
DEFAULTS = {
    "model": "",
    "rate": "{ uniform = [0.05, 0.15] }",
    "jump": "",
    "state": "occupied = [0]",
    "times": "stop = 2.0\npoints = 3",
    "ensemble": "[ensemble]\nsamples = 20\nseed = 7",
}
TEMPLATE = """[model]
kind = "FermionMajorana"
sites = 3
{model}
[[jumps]]
kind = "loss"
rate = {rate}
{jump}
[state]
{state}
[times]
{times}
{ensemble}
"""
SWEPT = 'efficiency = { sweep = [0.5, 1], name = "efficiency" }'


def write(folder, **parts):
    (folder / "model.toml").write_text(TEMPLATE.format(**DEFAULTS | parts))
    return folder / "model.toml"


def run(file, out, *flags):
    return main(["run", str(file), "--out", str(out), *flags])


def rates(folder, rate, samples=3000):
    """Shape (samples, points of the sweep, 3 or 1)."""
    members = nj.load_model_file(write(folder, rate=rate)).ensemble._members
    rate = members.build(members.of(range(samples)))[0].jumps[0].rate
    return rate.unflatten(0, (samples, -1))


@pytest.mark.parametrize(
    ("rate", "law"),
    [
        ("{ uniform = [1, 3] }", scipy.stats.uniform(1, 2)),
        ("{ Uniform = [1, 3], strength = 0.5 }", scipy.stats.uniform(1.5, 1)),
        ("{ normal = [9, 0.5], strength = 2 }", scipy.stats.norm(9, 1)),
        ("{ lognormal = [0, 0.5] }", scipy.stats.lognorm(0.5)),
    ],
)
def test_distributions(tmp_path, rate, law):
    drawn = rates(tmp_path, rate)[:, 0]
    assert scipy.stats.kstest(drawn.flatten(), law.cdf).pvalue > 0.001
    assert (torch.corrcoef(drawn.T) - torch.eye(3)).abs().max() < 0.08


def test_binary_values_are_exact_and_may_be_shared(tmp_path):
    drawn = rates(tmp_path, "{ binary = [0.3, 0], probability = 0.2, shared = true }")
    assert (drawn.shape[-1], drawn.unique().tolist()) == (1, [0, 0.3])
    assert (drawn == 0).double().mean() == pytest.approx(0.2, abs=0.025)


def test_parameters_may_be_profiles_and_sweeps(tmp_path):
    (tmp_path / "mean.csv").write_text("5\n6\n7\n")
    drawn = rates(tmp_path, '{ normal = [{ file = "mean.csv" }, { sweep = [0, 0.1, 0.3] }] }', 5)
    noise = drawn - double([5, 6, 7])
    assert_close(noise[:, 0], 0, 0)
    assert_close(noise[:, 2], 3 * noise[:, 1], 1e-14)
    assert noise[:, 1].abs().min() > 0


def test_everything_can_be_random(tmp_path):
    file = write(
        tmp_path,
        model="hopping = { normal = [1, 0.2] }\nonsite = { uniform = [-1, 1] }\n"
        'pairing = { binary = [0.5, "0.7j"] }',
        jump="efficiency = { uniform = [0.2, 1] }",
        state="beta = { lognormal = [0, 0.3] }",
    )
    job = nj.load_model_file(file)
    x = job.ensemble.draws(range(20))
    loss = nj.Loss(0.05 + 0.1 * x["jumps[0].rate"], efficiency=0.2 + 0.8 * x["jumps[0].efficiency"])
    h = nj.chain(3, 1 + 0.2 * x["model.hopping"], 2 * x["model.onsite"] - 1)
    G = nj.chain_pairing(3, double([0.5, 0.7j])[(x["model.pairing"] < 0.5).long()])
    model = nj.FermionMajorana(h, [loss], G)
    batch = nj.solve(model, model.thermal_state((0.3 * x["state.beta"]).exp()), job.times)
    assert_statistics_of(job.solve(), batch)
    assert_close(nj.solve(job.model, job.state, job.times).wtd, batch.wtd[:1], 1e-13)


def test_sweeps_of_one_name_move_together(tmp_path):
    both = '{ sweep = [0.5, 1], name = "efficiency" }'
    file = write(
        tmp_path, model="onsite = { sweep = [[0, 0, 1], [0, 2, 0]] }", rate=both, jump=SWEPT
    )
    model, _ = nj.load_model_file(file).ensemble.sample(0)
    assert model.jumps[0].rate.tolist() == model.jumps[0].efficiency.tolist() == [[0.5], [1]] * 2
    assert model.h[:, 1, 1].tolist() == [0, 0, 2, 2]


def test_a_sample_without_a_steady_state_fails_alone(tmp_path):
    file = write(tmp_path, rate="{ binary = [0, 1], shared = true }", state='kind = "steady"')
    with pytest.warns(nj.AccuracyWarning, match="leaves out.*no unique steady state"):
        assert 0 < len(nj.load_model_file(file).solve(samples=6).failed) < 6


def test_an_unknown_is_its_start(tmp_path):
    file = write(tmp_path, rate="{ unknown = [1, 2, 3], shared = true }", ensemble="")
    assert nj.load_model_file(file).model.jumps[0].rate.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"rate": "{ normal = [0.1, 0.1] }"},
            "not allowed, from jumps[0].rate ~ normal [0.1, 0.1]",
        ),
        ({"rate": "{ uniform = [2, 1] }"}, "line 7: jumps[0].rate: uniform must be [low, high]"),
        ({"rate": "{ uniform = [1] }"}, "a list of two: [low, high]"),
        ({"rate": "{ uniform = 1 }"}, "jumps[0].rate.uniform"),
        ({"rate": "{ log_normal = [0, 1] }"}, "Did you mean 'lognormal'"),
        ({"rate": "{ normal = [1, -1] }"}, "the deviation of normal must be non-negative"),
        ({"rate": "{ normal = [[1, 2], 1] }"}, "a list of 3 numbers"),
        ({"rate": "{ normal = [1, 1], uniform = [0, 1] }"}, "does not go with uniform"),
        ({"rate": "{ normal = [1, 1], probability = 0.5 }"}, "does not go with normal"),
        ({"rate": "{ binary = [0, 1], probability = 50 }"}, "probability must lie in [0, 1]"),
        ({"rate": "{ normal = [{ uniform = [0, 1] }, 1] }"}, "a parameter must be a number"),
        ({"rate": "{ unknown = { uniform = [0, 1] } }"}, "its start must be a number"),
        ({"rate": "{ sweep = 1 }"}, "must be a list of numbers"),
        ({"rate": "{ sweep = [1, -1] }"}, "must be non-negative"),
        ({"rate": '{ sweep = [1], name = "efficiency" }', "jump": SWEPT}, "lists other values"),
        ({"state": "C = { uniform = [0, 1] }"}, "a matrix cannot be drawn"),
        ({"times": "values = { uniform = [0, 1] }"}, "a fixed value is needed"),
        ({"ensemble": ""}, "with an [ensemble] table"),
        ({"ensemble": "[ensemble]\nsamples = 0"}, "ensemble.samples"),
        ({"ensemble": '[ensemble]\nsamples = 5\nmemory = "1,5 GB"'}, 'a size such as "2 GB"'),
        ({"ensemble": '[ensemble]\nsamples = 5\nmemory = "1 kB"'}, "memory is 1 kB, but one"),
        ({"ensemble": "[ensemble]\nsamples = 5\n[solver]\nsave_states = true"}, "keeps no states"),
    ],
)
def test_bad_files(tmp_path, capsys, parts, message):
    assert run(write(tmp_path, **parts), tmp_path / "out") == 2
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ensemble")
    file = write(folder, jump=SWEPT, ensemble=DEFAULTS["ensemble"] + "\ndecay_rates = true")
    nj.load_model_file(file).solve(folder=folder / "out")
    assert run(file, folder / "out", "--samples", "1e2") == 0
    return file, folder / "out"


def test_run_extends_an_ensemble_and_writes_everything(finished):
    file, out = finished
    result = nj.EnsembleResult.load(out / "ensemble.npz")
    assert_same(result, nj.load_model_file(file).solve(samples=100))
    with (out / "curves.csv").open(newline="") as stream:
        table = {
            name: list(map(float, cells)) for name, *cells in zip(*csv.reader(stream), strict=True)
        }
    assert list(table)[:4] == ["t", "log_p_no", "p_no", "wtd_loss[0]"]
    assert (table["t"], table["sweep_efficiency"]) == ([0, 1, 2] * 2, [0.5] * 3 + [1] * 3)
    assert table["p_no"] == result.p_no.flatten().tolist()
    assert table["log_p_no"] == result.log_p_no.flatten().tolist()
    assert table["wtd_loss[2]_error"] == result.error("wtd")[..., 2].flatten().tolist()
    record = json.loads((out / "settings.json").read_text())
    assert (record["kind"], record["settings"]["ensemble"]["samples"]) == ("ensemble run", 100)
    assert record["settings"]["jumps"][0]["rate"]["uniform"] == [0.05, 0.15]
    assert (out / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert list(out.glob("tensorboard/efficiency=0.5/mean/events.*"))


def test_folders_of_other_runs_are_refused(finished, tmp_path, capsys):
    file, out = finished
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    (tmp_path / "other.toml").write_text(file.read_text().replace("0.15", "0.16"))
    assert run(tmp_path / "other.toml", out, "--samples", "200") == 2
    assert "holds another ensemble's run" in capsys.readouterr().err
    assert run(MODELS / "fermion_dimer.toml", out) == 2
    assert "holds an ensemble's run" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in out.rglob("*") if path.is_file()} == before
    single = shutil.copytree(Path(__file__).parent / "samples/run_v1", tmp_path / "single")
    assert run(file, single) == 2
    assert "holds another model's run" in capsys.readouterr().err


def test_torchrun(finished, tmp_path):
    # torchrun's store listens on every interface, so it gets a network of its own.
    isolated = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("needs a network namespace")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--master-addr", "127.0.0.1"]
    job = ["-m", "nojump_torch", "run", finished[0], "--out", tmp_path, "--samples", "100"]
    done = subprocess.run(
        [*isolated, *torchrun, "--nproc-per-node", "2", *job],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("100 samples, 3 times: exact solver on 2 ranks") == 1
    assert_same(*(nj.EnsembleResult.load(out / "ensemble.npz") for out in (tmp_path, finished[1])))


def test_the_disordered_chain_is_the_papers_chain_without_disorder():
    result = nj.load_model_file(MODELS / "disordered_chain.toml").solve(samples=2)
    assert result.log_p_no[0, 50].item() == pytest.approx(-4.824367683380, abs=1e-11)
    assert (result.log_mean_p_no > result.log_p_no)[1:, 1:].all()


def test_the_curves_of_a_sweep_are_not_taken_for_one_measurement(finished):
    with pytest.raises(nj.InputError, match=r"line 5.*one point of the sweep"):
        nj.MeasuredCurves.load(finished[1] / "curves.csv")


def test_the_committed_curves_are_read_with_their_errors():
    sample = Path(__file__).parents[1] / "ensemble/samples/folder_v1"
    result = nj.EnsembleResult.load(sample / "ensemble.npz")
    curves = nj.MeasuredCurves.load(sample / "curves.csv")
    assert_close(curves.p_no, result.p_no, 0)
    assert_close(curves.errors["p_no"], result.error("p_no"), 0)
    assert_close(curves.errors["wtd"]["gain[1]"], result.error("wtd")[:, 3], 0)


def test_points_without_a_spread_are_read_only_with_errors(tmp_path):
    write_ensemble_curves(path := tmp_path / "curves.csv", rings().solve([0, 1], samples=5))
    curves = nj.MeasuredCurves.load(path)
    assert curves.p_no.isnan().tolist() == curves.wtd["gain[1]"].isnan().tolist() == [True, False]
    assert nj.MeasuredCurves.load(path, errors=0.1).p_no[0] == 1
    write_ensemble_curves(path, single := rings().solve([0, 1], samples=1))
    assert_close(nj.MeasuredCurves.load(path, errors=0.1).p_no, single.p_no, 0)


def test_one_sample_is_printed_without_errors(tmp_path, capsys):
    write(tmp_path, rate="{ sweep = [0.1, 1] }", ensemble="[ensemble]\nsamples = 1")
    assert run(tmp_path / "model.toml", tmp_path / "out") == 0
    printed = capsys.readouterr().out
    assert printed.startswith("1 sample, 3 times")
    assert "±" not in printed


def test_an_interrupted_run_says_what_is_safe(tmp_path, capsys, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Run, "_log_curves", interrupt)
    write(tmp_path)
    assert run(tmp_path / "model.toml", tmp_path / "out") == 130
    assert "holds 20 samples, and the same command resumes" in capsys.readouterr().err
