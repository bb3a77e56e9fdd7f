"""The compiled statistics against their twin, and the way of `backend=` through an ensemble."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import nojump_torch as nj
from nojump_torch.ensemble import solver
from nojump_torch.ensemble.members import Members
from nojump_torch.ensemble.solver import BatchSolution
from nojump_torch.ensemble.statistics import RunningStatistics
from tests.ensemble.cases import TIMES, rings
from tests.support import assert_close


def random_curves(members, channels, spread, generator, dtype):
    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    rates = (spread * draw(5, members, channels)).exp().movedim(0, 1)
    rates[:, 1] = 0
    rates[::3, 2] *= -1e-20
    log_p_no = -(spread * draw(members, 5)).exp()
    log_p_no[:, 0] = 0
    return {
        "log_p_no": log_p_no,
        "channel_rates": rates,
        "occupations": draw(5, 3).expand(members, 5, 3) + spread * draw(members, 1, 1),
        "decay_rate": draw(members).exp(),
        "expectation x": torch.complex(draw(members, 5), draw(members, 5)),
    }


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("points", "channels"), [(1, 2), (3, 1), (2, 11), (1, 0)])
def test_the_kernel_agrees_with_tensor_operations(points, channels, dtype):
    members = Members(None, [], {"x": torch.zeros(points)}, 0, None)
    generator = torch.Generator().manual_seed(channels)
    like = random_curves(1, channels, 1, generator, dtype)
    found = {
        backend: RunningStatistics.empty(like, points, torch.device("cpu"))
        for backend in ("compiled", "torch")
    }
    # The spread grows, so that the histograms must merge their bins.
    for samples, spread in [(1, 1e-3), (37, 1e-3), (8, 0.1), (301, 2), (3, 1)]:
        curves = random_curves(samples * points, channels, spread, generator, dtype)
        before = {name: values.clone() for name, values in curves.items()}
        for backend, statistics in found.items():
            statistics.add(BatchSolution(range(samples * points), curves), members, backend)
        assert all(map(torch.equal, curves.values(), before.values()))
    ours, twin = found.values()
    assert torch.equal(ours.peak, twin.peak)
    for name, moments in twin.moments.items():
        for mine, theirs in zip(ours.moments[name], moments, strict=True):
            assert mine.shape == theirs.shape
            assert torch.allclose(mine, theirs, 1e-13, 1e-14)
    for name, histogram in twin.histograms.items():
        assert torch.equal(ours.histograms[name].counts, histogram.counts)
        assert torch.allclose(ours.histograms[name].low, histogram.low, 1e-14, 0)
        assert_close(ours.histograms[name].high, histogram.high, 0, rtol=1e-14)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_every_solve_gets_the_backend(monkeypatch, backend):
    seen = set()

    def solve(*args, **options):
        seen.add(options.get("backend"))
        return nj.solve(*args, **options)

    monkeypatch.setattr(solver, "solve", solve)
    result = rings().solve(TIMES, samples=5, backend=backend)
    mean = rings().mean(lambda one: one.p_no, TIMES, samples=5, backend=backend)
    assert seen == {backend}
    assert_close(mean, result.p_no, 1e-13)


def test_the_torch_backend_does_not_load_numba():
    script = (
        "import sys; from tests.ensemble.cases import TIMES, rings;"
        "rings().solve(TIMES, samples=3, backend='torch'); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
