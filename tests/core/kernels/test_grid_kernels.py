"""The compiled march on a grid agrees with its twin, at sizes that do not fill the lanes."""

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import KINDS, assert_close, assert_matches, double, random_case

ALL_KINDS = (*KINDS, "LindbladModel")
GRIDS = {"uniform": np.linspace(0, 3, 41), "uneven": [0.1, 0.1, 0.77, 3, 12]}


def objective(result):
    curves = (result.log_p_no, result.wtd, result.occupations)
    return sum(x.flatten() @ double(range(x.numel())).cos() for x in curves)


def assert_agree(ours, theirs, tolerance):
    for x, y in zip(ours, theirs, strict=True):
        assert_close(x, y, tolerance * max(1, y.abs().max().item()))


def compare(build, leaves, times, **options):
    results = [nj.solve(*build(), times, backend=b, **options) for b in ("compiled", "torch")]
    assert_matches(*results, 1e-11)
    assert_agree(*(torch.autograd.grad(objective(x), list(leaves)) for x in results), 1e-9)
    return results


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    ("sites", "members", "banded"), [(1, 3, True), (3, 1, False), (5, 11, True), (7, 9, False)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_gradients(kind, sites, members, banded, grid, problem, served):
    (build, leaves), calls = problem(kind, sites, members, banded=banded), served("solve_grid")
    compare(build, leaves.values(), GRIDS[grid])
    assert calls


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("kind", KINDS)
def test_large_matrices_in_a_small_batch(kind, grid, problem, spy):
    from nojump_torch.core.kernels.riccati_grid import _Solver

    (build, leaves), jobs = problem(kind, 35, 2, banded=True), spy(_Solver, "job")
    compare(build, [leaves["loss_rate"], leaves["gain_efficiency"]], GRIDS[grid])
    assert {job.lanes for job, _ in jobs} == {1}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("levels", "members"), [(2, 11), (3, 1), (5, 3)])
def test_few_level_models(levels, members, grid, problem, served):
    (build, leaves), calls = problem("LindbladModel", levels, members), served("solve_grid")
    compare(build, leaves.values(), GRIDS[grid])
    assert calls


@pytest.mark.parametrize("save_states", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_grid_in_segments(kind, save_states, problem, spy, monkeypatch):
    from nojump_torch.core.kernels import riccati_grid

    monkeypatch.setattr(riccati_grid, "_SEGMENT_BYTES", 0)
    (build, leaves), jobs = problem(kind, 3, 3, banded=True), spy(riccati_grid._Solver, "job")
    ours, twin = compare(build, leaves.values(), GRIDS["uniform"], save_states=save_states)
    assert len(jobs) >= 6
    if save_states:
        assert_close(ours.states.C, twin.states.C, 1e-11)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_second_derivatives(kind, problem, served):
    (build, leaves), calls = problem(kind, 3, 2), served("solve_grid")

    def curvature(backend):
        value = objective(nj.solve(*build(), [0.3, 0.6, 2.0], backend=backend))
        (slope,) = torch.autograd.grad(value, leaves["loss_rate"], create_graph=True)
        return torch.autograd.grad(slope.square().sum(), list(leaves.values()))

    assert_agree(curvature("compiled"), curvature("torch"), 1e-9)
    assert calls


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_any_number_of_threads_gives_the_same_bits(kind, problem, threads, monkeypatch):
    monkeypatch.setattr("nojump_torch.core.kernels.threads._WORTH_A_THREAD", 1)
    (build, leaves), found = problem(kind, 4, 37), []
    for count in (1, 3):
        if kind in KINDS:
            threads(count)
        else:  # torch builds these steps, and its own last bit depends on its threads
            monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        result = nj.solve(*build(), GRIDS["uniform"])
        found.append([result.wtd, *torch.autograd.grad(objective(result), leaves["loss_rate"])])
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("kind", KINDS)
def test_any_place_in_the_batch_gives_the_same_bits(kind):
    case = random_case(kind, sites=4)
    rates = case.loss_rate * double(np.linspace(0.5, 1.5, 19))[:, None]
    plain, rolled = (
        case.replace(loss_rate=rates.roll(by, 0)).solve(GRIDS["uniform"]) for by in (0, 5)
    )
    assert torch.equal(plain.log_p_no.roll(5, 0), rolled.log_p_no)
    assert torch.equal(plain.occupations.roll(5, 0), rolled.occupations)


@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_stays_in_its_lane(kind, problem, monkeypatch):
    from nojump_torch.core.kernels.riccati_grid import _March

    (build, _), apply, found = problem(kind, 3, 11), _March.apply, []

    def also_with_nan(*arguments):
        *rest, start, rate = arguments
        spoilt = start.index_fill(0, torch.tensor(4), torch.nan)
        found.extend(apply(*rest, x, rate) for x in (start, spoilt))
        return found[0]

    monkeypatch.setattr(_March, "apply", also_with_nan)
    nj.solve(*build(), GRIDS["uniform"])
    others = torch.arange(11) != 4
    for clean, spoilt in zip(found[0][1:], found[1][1:], strict=True):
        assert spoilt[-1, 4].isnan().all()
        assert torch.equal(clean[:, others], spoilt[:, others])


@pytest.mark.parametrize("kind", KINDS)
def test_single_precision(kind, served):
    case, calls = random_case(kind), served("solve_grid")
    model = case.model(dtype=torch.float32)
    result = nj.solve(model, model.state(case.C, case.S), [0.5, 2.0])
    assert calls and result.wtd.dtype == torch.float32
    assert_matches(result, case.reference([0.5, 2.0]), 1e-5)
