"""Any time grid, and batch axes in any argument."""

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import KINDS, assert_close, assert_matches, double, random_case
from tests.support.gradient_cases import with_efficiencies
from tests.support.paper import one_particle_log_p_no, paper_chain

SOLVERS = pytest.mark.parametrize(("method", "atol"), [("exact", 1e-10), ("dopri8", 1e-6)])
CURVES = ("log_p_no", "p_no", "click_rate", "wtd", "occupations")
GRIDS = {
    "uniform": np.linspace(0, 3, 13),
    "late start": np.linspace(2.2, 3, 5),
    "logarithmic": np.geomspace(1e-9, 10, 11),
    "single": [1.7],
    "only zero": [0.0],
    "repeated": [0, 0, 1, 1, 1, 2.5],
    "integers": range(4),
    "almost uniform": [0, 1, 2 + 1e-7, 3],
    "almost repeated": [1, 1 + 1e-15, 1 + 1e-9, 2],
    "irregular": np.sort(np.random.default_rng(0).uniform(0, 4, 9)),
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    ("pure", "method", "atol"),
    [(False, "exact", 1e-10), (True, "exact", 1e-10), (False, "dopri8", 1e-6)],
)
def test_time_grid(pure, grid, method, atol):
    case = random_case("FermionMajorana", sites=2, occupations=[1, 0] if pure else None)
    case = with_efficiencies(case, 1.0, 1.0) if pure else case
    result = case.solve(GRIDS[grid], method=method)
    assert_close(result.times, GRIDS[grid], 0)
    assert_matches(result, case.reference(GRIDS[grid]), atol)


def test_single_precision_linspace_is_the_uniform_grid_that_it_means():
    case = random_case(KINDS[0])
    result = case.solve(torch.linspace(0, 7, 31))
    assert_close(result.times, np.linspace(0, 7, 31), 1e-14)
    assert_matches(result, case.reference(result.times), 1e-10)


@pytest.mark.parametrize("efficiency", [0.5, 1.0])
def test_dense_grid_gathers_no_error(efficiency):
    chain, times = paper_chain(efficiency, sites=6), np.linspace(0, 100, 2001)
    assert_close(chain.solve(times).log_p_no, one_particle_log_p_no(chain, times), 1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_outputs_do_not_depend_on_the_other_times(kind):
    case = random_case(kind, sites=5)
    alone, among = case.solve([1e4]), case.solve(np.geomspace(1e-2, 1e4, 25))
    assert_close(alone.log_p_no[-1], among.log_p_no[-1], 0, 1e-11)
    assert_close(alone.occupations[-1], among.occupations[-1], 1e-10)


def assert_member(batch, index, single, atol):
    for name in CURVES:
        assert_close(getattr(batch, name)[index], getattr(single, name), atol)


@pytest.mark.parametrize(
    ("kind", "field"),
    [(kind, field) for kind in (KINDS[0], KINDS[3]) for field in random_case(kind).tensors()],
)
def test_batch_axis_in_one_argument(kind, field):
    """The batch is as long as the matrices are wide, which `torch.linalg.solve` misreads."""
    case = random_case(kind, sites=3)
    width = len(case.model().W)
    values = [getattr(case, field) * (1 - 0.01 * n) for n in range(width)]
    batch = case.replace(**{field: torch.stack(values)}).solve([0.5, 1.0])
    assert batch.log_p_no.shape == (width, 2)
    for index in (0, width - 1):
        assert_member(batch, index, case.replace(**{field: values[index]}).solve([0.5, 1.0]), 1e-12)


@SOLVERS
@pytest.mark.parametrize("kind", KINDS)
def test_batch_axes_broadcast_against_each_other(kind, method, atol):
    case, times = random_case(kind, sites=3), [0.0, 0.4, 0.9, 1.0, 1.5]
    other = random_case(kind, 1, sites=3)
    h = torch.stack([case.h, other.h]).reshape(2, 1, 1, 3, 3)
    rates = case.loss_rate * double([1, 0, 2]).reshape(3, 1, 1)
    C = torch.stack([case.C, other.C] * 2)
    S = None if case.S is None else torch.stack([case.S, other.S] * 2)
    batch = case.replace(h=h, loss_rate=rates, C=C, S=S).solve(
        times, method=method, save_states=True
    )
    assert batch.wtd.shape == (2, 3, 4, 5, len(batch.channels))
    assert batch.states.C.shape == (2, 3, 4, 5, 3, 3)
    single = case.replace(h=other.h, loss_rate=rates[2, 0], C=other.C, S=other.S).solve(times)
    assert_member(batch, (1, 2, 3), single, atol)


def test_large_batch_of_small_models():
    case = random_case(KINDS[0], sites=2)
    rates = case.loss_rate * torch.linspace(0, 3, 3000, dtype=torch.float64)[:, None]
    batch = case.replace(loss_rate=rates).solve([0.5, 1.0, 30.0])
    for index in (0, 1234, 2999):
        single = case.replace(loss_rate=rates[index]).reference([0.5, 1.0, 30.0])
        assert_member(batch, index, single, 1e-10)


def test_batch_of_one_keeps_its_axes():
    model = nj.FermionNumberConserving(nj.chain(1), [nj.Loss([[[0.3]]])])
    assert nj.solve(model, model.product_state([1]), [1.0]).wtd.shape == (1, 1, 1, 1)
