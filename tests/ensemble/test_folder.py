import errno
import os
import shutil
from pathlib import Path

import pytest
import torch
from torch.distributions import Bernoulli, LogNormal

import nojump_torch as nj
from tests.ensemble.cases import DISORDER, SWEEP, TIMES, assert_same, batch_of, ring, rings
from tests.support import assert_close

SAMPLE = Path(__file__).parent / "samples/folder_v1"


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def saved_samples(folder):
    return torch.cat([nj.Result.load(file).wtd for file in sorted(folder.glob("samples/*"))])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    rings(sweep=SWEEP).solve(TIMES, samples=10, folder=folder)
    return folder


def test_more_samples_extend_a_run_without_solving_any_twice(tmp_path, monkeypatch):
    solved = []

    def solve(model, *args, **kwargs):
        solved.append(model.batch_shape.numel())
        return nj.solve(model, *args, **kwargs)

    rings().solve(TIMES, samples=70, folder=tmp_path, chunk_size=9)
    monkeypatch.setattr("nojump_torch.ensemble.solver.solve", solve)
    result = rings().solve(TIMES, samples=200, folder=tmp_path)
    assert sum(size for size in solved if size > 1) == 130
    assert_same(result, rings().solve(TIMES, samples=200))
    assert_same(result, rings().solve(TIMES, samples=200, folder=tmp_path))
    assert_same(result, nj.EnsembleResult.load(tmp_path / "ensemble.npz"))


@pytest.mark.parametrize("fatal", [1, 2, 4, 5, 6])
def test_a_run_resumes_whichever_write_fails(tmp_path, monkeypatch, fatal):
    options = {"samples": 130, "folder": tmp_path, "save_samples": True}
    writes = iter(range(1, 100))

    def fsync(descriptor):
        if next(writes) == fatal:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        rings().solve(TIMES, chunk_size=32, **options)
    assert_same(rings().solve(TIMES, chunk_size=50, **options), rings().solve(TIMES, samples=130))
    batch = nj.solve(*ring(**batch_of(130)), TIMES)
    assert_close(saved_samples(tmp_path), batch.wtd, 1e-13)


def other_state(**inputs):
    model, _ = ring(**inputs)
    return model, model.product_state([1, 0, 0.5001])


@pytest.mark.parametrize(
    ("ensemble", "options", "difference"),
    [
        ({"seed": 8}, {}, "seed: 7, not 8"),
        ({"sweep": {"efficiency": [0.3, 0.8]}}, {}, "sweep of efficiency"),
        ({"sweep": None}, {}, "sweep"),
        ({"build": other_state}, {}, "model or state"),
        ({"build": lambda loss, **others: ring(1.00001 * loss, **others)}, {}, "model or state"),
        ({"disorder": DISORDER | {"loss": (LogNormal(-1.5, 0.6), 3)}}, {}, "distribution of loss"),
        ({}, {"times": [0, 0.5, 1, 3]}, "times"),
        ({}, {"method": "dopri5"}, "method"),
        ({}, {"decay_rates": True}, "decay_rates"),
        ({}, {"save_samples": True}, "save_samples"),
    ],
)
def test_another_run_is_refused_and_left_alone(finished, ensemble, options, difference):
    before = contents(finished)
    same = {"build": ring, "disorder": DISORDER, "seed": 7, "sweep": SWEEP}
    with pytest.raises(nj.InputError, match=f"another ensemble's run.* in the {difference}"):
        nj.Ensemble(**same | ensemble).solve(
            **{"times": TIMES} | options, samples=20, folder=finished
        )
    assert contents(finished) == before


def test_distributions_that_differ_only_in_rare_events_are_told_apart(tmp_path):
    def solve(chance):
        ensemble = nj.Ensemble(ring, DISORDER | {"phase": Bernoulli(chance)})
        ensemble.solve(TIMES, samples=2, folder=tmp_path)

    solve(1e-6)
    with pytest.raises(nj.InputError, match="distribution of phase"):
        solve(2e-6)


def test_models_that_differ_only_in_rare_samples_are_told_apart(tmp_path):
    def solve(defect):
        disorder = DISORDER | {"phase": Bernoulli(0.002)}
        ensemble = nj.Ensemble(lambda loss, phase: ring(loss, defect * phase), disorder)
        ensemble.solve(TIMES, samples=2, folder=tmp_path)

    solve(1.0)
    with pytest.raises(nj.InputError, match="model or state"):
        solve(2.0)


def test_fewer_samples_than_the_folder_holds_are_refused(finished):
    with pytest.raises(nj.InputError, match="already holds 10 samples"):
        rings(sweep=SWEEP).solve(TIMES, samples=9, folder=finished)


def test_a_folder_in_use_is_refused(tmp_path):
    class Intruder:
        def log_convergence(self, result):
            rings().solve(TIMES, samples=5, folder=tmp_path)

        log_ensemble = log_convergence

    with pytest.raises(nj.InputError, match="in use by another run"):
        rings().solve(TIMES, samples=5, folder=tmp_path, logger=Intruder())


def test_what_is_not_a_checkpoint_is_not_overwritten(finished, tmp_path):
    file = tmp_path / "ensemble.npz"

    def refuses(message, folder=tmp_path):
        before = file.read_bytes()
        with pytest.raises(nj.InputError, match=message):
            rings(sweep=SWEEP).solve(TIMES, samples=20, folder=folder)
        assert file.read_bytes() == before

    nj.EnsembleResult.load(finished / file.name).save(file)
    refuses("a saved result, not a checkpoint")
    refuses("is a file, but a folder is needed", file)
    file.write_bytes((finished / file.name).read_bytes()[:-100])
    refuses("damaged or cut short")


@pytest.mark.parametrize("backends", [("torch", "compiled"), ("compiled", "torch")])
def test_a_run_resumes_with_the_other_backend(tmp_path, backends):
    for samples, backend in zip((40, 90), backends, strict=True):
        result = rings(sweep=SWEEP).solve(TIMES, samples=samples, folder=tmp_path, backend=backend)
    assert_same(result, rings(sweep=SWEEP).solve(TIMES, samples=90))


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_folder_of_version_1_opens_and_resumes(tmp_path, backend):
    stored = nj.EnsembleResult.load(SAMPLE / "ensemble.npz")
    assert_same(stored, rings().solve([2.0], samples=5))
    assert_close(saved_samples(SAMPLE).mean(0), stored.wtd, 1e-15)
    folder = shutil.copytree(SAMPLE, tmp_path / "copy")
    extended = rings().solve([2.0], samples=9, folder=folder, save_samples=True, backend=backend)
    assert_same(extended, rings().solve([2.0], samples=9))
