"""Samples that fail or warn, memory that runs out, and calls that are wrong."""

import re
import warnings

import pytest
import torch
from torch.distributions import Bernoulli, Uniform

import nojump_torch as nj
from nojump_torch.core.grid import Grid
from nojump_torch.ensemble import run, solver
from tests.ensemble.cases import DISORDER, TIMES, assert_same, assert_statistics_of, ring, rings
from tests.ensemble.rank import Recorder
from tests.support import assert_close


def laser(gain, pump=1.0):
    """A boson mode in its steady state, which it has only if the gain is below the loss."""
    model = nj.BosonNumberConserving([[0.0]], [nj.Gain(pump * gain), nj.Loss(1.0, efficiency=0.5)])
    return model, model.steady_state()


def test_a_failure_is_reported_and_left_out_at_its_point_alone(tmp_path):
    ensemble = nj.Ensemble(laser, {"gain": Uniform(0.0, 0.6)}, sweep={"pump": [1, 2]})
    gain = ensemble.draws(range(30))["gain"][:, None]
    stable = 2 * gain[:, 0] < 1
    unstable = (~stable).nonzero()[:, 0].tolist()
    with pytest.warns(nj.AccuracyWarning, match=f"leaves out samples {unstable[0]}, ") as seen:
        result = ensemble.solve(TIMES, samples=30, chunk_size=7, folder=tmp_path, save_samples=True)
    assert list(result.failed) == [index for (index,) in seen[0].message.members] == unstable
    assert "(at pump=2) " in result.failed[unstable[0]]
    assert "no steady state" in result.failed[unstable[0]]
    assert result.counts.tolist() == [30, stable.sum()]
    assert_statistics_of(result, nj.solve(*laser(gain), TIMES), point=0)
    batch = nj.solve(*laser(gain[stable], 2), TIMES)
    assert_statistics_of(result, batch, point=1)
    assert_close(result.quantile("log_p_no", 1)[1], batch.log_p_no.amax(0), 1e-13)
    saved = [nj.Result.load(file).p_no for file in sorted(tmp_path.glob("samples/*"))]
    assert torch.equal(torch.cat(saved)[:, 1, 0].isnan(), ~stable)
    assert nj.EnsembleResult.load(tmp_path / "ensemble.npz").failed == result.failed


def test_a_point_where_all_fail_is_nan():
    ensemble = nj.Ensemble(laser, {"gain": Uniform(0.3, 0.6)}, sweep={"pump": [1, 9]})
    with pytest.warns(nj.AccuracyWarning, match="leaves out"):
        result = ensemble.solve(TIMES, samples=3)
    for values in (result.p_no, result.log_p_no, result.error("wtd"), result.quantile("p_no", 0.5)):
        assert values[0].isfinite().all()
        assert values[1].isnan().all()


def test_nothing_but_failures_is_an_error():
    with pytest.raises(nj.InputError, match=r"all fail.*no steady state"):
        nj.Ensemble(laser, {"gain": Uniform(2.0, 3.0)}).solve(TIMES, samples=1000)


def test_an_overflow_is_a_failure():
    def amplifier(hot):
        jumps = [nj.Gain(0.1 + 9 * hot, efficiency=0), nj.Loss(1.0, efficiency=0)]
        model = nj.BosonNumberConserving([[0.0]], jumps)
        return model, model.vacuum()

    ensemble = nj.Ensemble(amplifier, {"hot": Bernoulli(0.2)})
    with pytest.warns(nj.AccuracyWarning, match="leaves out"):
        result = ensemble.solve([200.0], samples=12)
    assert list(result.failed) == ensemble.draws(range(12))["hot"].nonzero()[:, 0].tolist()
    assert_close(result.occupations, 1 / 9, 1e-12)


def test_doubtful_samples_are_reported_by_index_and_included():
    def nearly_pure(risky):
        efficiency = 0.5 + (0.5 - 1e-13) * risky
        jumps = [nj.Gain(1.0, sites=[0]), nj.Loss(1.0, sites=[1, 2], efficiency=efficiency)]
        model = nj.FermionNumberConserving(nj.chain(3), jumps)
        return model, model.product_state([1, 1 - 1e-13, 1e-13])

    ensemble, times = nj.Ensemble(nearly_pure, {"risky": Bernoulli(0.3)}), [1.0, 200.0]
    with pytest.warns(nj.AccuracyWarning) as alone:
        nj.solve(*nearly_pure(ensemble.draws(range(12))["risky"][:, None]), times)
    with pytest.warns(nj.AccuracyWarning, match="includes samples") as seen:
        result = ensemble.solve(times, samples=12, chunk_size=5)
    assert len(seen) == 1
    assert seen[0].message.members == alone[0].message.members
    assert result.doubtful == {index: 200.0 for (index,) in alone[0].message.members}
    assert 0 < len(result.doubtful) < result.counts == 12


def test_other_warnings_pass_through(monkeypatch):
    def solve(*args, **kwargs):
        warnings.warn("old habits", DeprecationWarning, stacklevel=1)
        return nj.solve(*args, **kwargs)

    monkeypatch.setattr(solver, "solve", solve)
    with pytest.warns(DeprecationWarning, match="old habits"):
        rings().solve(TIMES, samples=2)


@pytest.fixture
def sizes(monkeypatch):
    """The size of each solve, on a device that has room for 10 members."""
    sizes = []

    def solve(model, *args, **kwargs):
        sizes.append(model.batch_shape.numel())
        if sizes[-1] > 10:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return nj.solve(model, *args, **kwargs)

    monkeypatch.setattr(solver, "solve", solve)
    return sizes


def test_running_out_of_memory_halves_the_chunk_for_good(sizes):
    result = rings().solve(TIMES, samples=100, chunk_size=40)
    assert [size for size in sizes if size > 10] == [40, 20]
    assert_same(result, rings().solve(TIMES, samples=100, chunk_size=10))
    with pytest.raises(torch.OutOfMemoryError):
        rings(sweep={"efficiency": [0.5] * 11}).solve(TIMES, samples=4)


@pytest.mark.parametrize("spell", [float, "{} B".format])
def test_the_budget_sets_the_chunk(sizes, spell):
    model, state = rings().sample(0)
    member = model.problem(state).reduced().memory(Grid([float(t) for t in TIMES]))
    rings(sweep={"efficiency": [0.1, 0.2]}).solve(TIMES, samples=30, memory=spell(9 * member))
    assert max(sizes) == 8


def test_a_slow_run_reports_by_the_clock(monkeypatch):
    for name in ("_ROUND_SECONDS", "_REPORT_SECONDS", "_CURVES_SECONDS"):
        monkeypatch.setattr(run, name, 0)
    monkeypatch.setattr(run, "_REPORT_SHARE", float("inf"))
    rings().solve(TIMES, samples=6, chunk_size=2, logger=(recorder := Recorder()))
    assert recorder.samples[:5] == [2, "curves", 4, "curves", 6]


def test_the_bar_shows_the_rate_and_the_time_left(capsys):
    rings().solve(TIMES, samples=100, progress=True)
    assert re.search(r"100/100 \[[\d:]+<00:00, +[\d.]+ samples/s", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples must be a whole number"),
        ({"samples": 2.5}, "samples must be a whole number"),
        ({"logger": "runs"}, "logger must be a TensorBoardLogger"),
        ({"memory": 100}, "one sample needs about"),
        ({"memory": "plenty"}, "memory must be a number of bytes"),
        ({"memory": 1e9, "chunk_size": 3}, "Drop one"),
        ({"save_samples": True}, "Pass a folder"),
        ({"save_states": True}, "keeps no states"),
        ({"backend": "numba"}, "^backend must be one of"),
        ({"method": "euler2"}, "^method must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(nj.InputError, match=message):
        rings().solve(TIMES, **{"samples": 1e1} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed must be a whole number"),
        ({"sweep": {"efficiency": 0.5}}, "must be a list of values"),
        ({"sweep": {"loss": [1]}}, "in both disorder and sweep"),
        ({"sweep": {"efficency": [1]}}, "unexpected keyword argument 'efficency'"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_ensembles(options, message):
    with pytest.raises(nj.InputError, match=message):
        nj.Ensemble(ring, DISORDER, **options)


def test_bad_build_functions():
    with pytest.raises(nj.InputError, match="a model and its initial state"):
        rings(lambda loss, phase: ring(loss, phase)[0]).solve(TIMES, samples=5)
    with pytest.raises(nj.InputError, match="must keep the one batch axis"):
        rings(lambda loss, phase: ring(loss[:, None], phase)).solve(TIMES, samples=5)
    with pytest.raises(nj.InputError, match=r"another rate of Loss.*into disorder"):
        rings(lambda loss, phase: ring(torch.rand_like(loss), phase)).solve(TIMES, samples=5)
    with pytest.raises(TypeError, match="no argument 'seed'"):
        rings().solve(TIMES, samples=5, seed=1)


def lossy(rate, filling=(1, 0, 0)):
    model = nj.FermionNumberConserving(nj.chain(3), [nj.Loss(rate)])
    return model, model.product_state(filling)


@pytest.mark.parametrize("law", [Uniform(0.1, 0.5), Bernoulli(0.01)])
@pytest.mark.parametrize(
    "build",
    [
        lambda x: lossy((1 + x) / (1 + x).mean()),
        lambda x: lossy(x[0]),
        lambda x: lossy(x[:, 0]),
        lambda x: lossy(x.flip(0)),
        lambda x: lossy(lambda t: x + t * x.sum()),
        lambda x: lossy(0.3, x[0]),
    ],
)
def test_a_build_that_mixes_samples_is_refused(build, law):
    ensemble = nj.Ensemble(build, {"x": (law, 3)}, seed=1)
    with pytest.raises(nj.InputError, match="many samples along their first axis"):
        ensemble.solve(TIMES, samples=3)
    with pytest.raises(nj.InputError, match="many samples along their first axis"):
        ensemble.mean(lambda result: result.p_no, TIMES, samples=3)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: lossy(x / x.mean(-1, keepdim=True)),
        lambda x: lossy(x.mul_(2).squeeze()),
        lambda x: lossy(x.float().softmax(-1)),
        lambda x: lossy(x * (1 + 1e-7 * (len(x) > 1))),
        lambda x: lossy(0.3, x),
        lambda x: lossy(0.3),
    ],
)
def test_a_build_that_keeps_samples_apart_is_accepted(build):
    ensemble = nj.Ensemble(build, {"x": (Uniform(0.1, 0.5), 3)})
    alone = [nj.solve(*ensemble.sample(i), TIMES).p_no.flatten() for i in range(3)]
    assert_close(ensemble.solve(TIMES, samples=3).p_no, sum(alone) / 3, 1e-7)


def test_a_huge_draw_is_refused_with_its_size():
    with pytest.raises(nj.InputError, match=r"disorder.'x'.*would need about 48 TB"):
        nj.Ensemble(lambda x: lossy(x), {"x": (Uniform(0.1, 0.5), 10**12)})
