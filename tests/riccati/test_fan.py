"""Fans of outputs agree with Fock space and with single steps, up to the edge of their reach."""

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import nojump_torch as nj
from nojump_torch.riccati import exact, fan
from nojump_torch.riccati.sandwich import Sandwich
from tests.support import (
    FERMION_KINDS,
    assert_close,
    assert_matches,
    double,
    random_case,
    strict_devices,
)
from tests.support.gradient_cases import against_fock_space, objective

TIMES = np.linspace(0, 2, 48)


@pytest.fixture
def fans(spy):
    return spy(fan._Fan, "advance")


@pytest.fixture
def small_fans(fans, monkeypatch):
    """Fans at sizes that Fock space can check."""
    monkeypatch.setattr(fan, "_ROWS_FROM", 0)
    monkeypatch.setattr(fan, "_ENTRIES_FROM", 0)
    return fans


def on_sites(kind, seed=0, sites=3, **options):
    """A random case whose jumps act on single sites."""
    draws = double(np.random.default_rng(seed).uniform(0.1, 0.6, (4, sites)))
    names = ("loss_rate", "loss_efficiency", "gain_rate", "gain_efficiency")
    return random_case(kind, seed, sites=sites, **options).replace(
        loss_modes=None,
        gain_modes=None,
        mixed_rate=None,
        u=None,
        v=None,
        mixed_efficiency=1.0,
        **dict(zip(names, draws, strict=True)),
    )


def in_single_steps(compute):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fan, "pays", lambda flow: False)
        return compute()


@pytest.mark.parametrize("kind", FERMION_KINDS)
@pytest.mark.parametrize(
    "times",
    [TIMES, TIMES + 0.37, np.linspace(0, 2, 401)],
    ids=["from 0", "from later", "interpolated"],
)
def test_fans_match_fock_space(kind, times, small_fans):
    case = on_sites(kind)
    assert_matches(case.solve(times), case.reference(times), 1e-11)
    assert small_fans


@pytest.mark.parametrize("kind", FERMION_KINDS)
@pytest.mark.parametrize("recompute_from", [0, 2**60], ids=["recomputed", "kept"])
def test_gradients_match_fock_space(kind, recompute_from, small_fans, monkeypatch):
    monkeypatch.setattr(exact, "_RECOMPUTE_FROM", recompute_from)
    case = against_fock_space(on_sites(kind), TIMES)
    leaves = list(case.parameters.values())
    ours, theirs = (torch.autograd.grad(f(), leaves) for f in (case.solved, case.reference))
    for one, other in zip(ours, theirs, strict=True):
        assert_close(one, other, 1e-9)
    assert small_fans


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_second_derivatives_match_single_steps(kind, small_fans):
    case = on_sites(kind)
    leaves = [case.loss_rate.requires_grad_(), case.h.requires_grad_()]

    def second():
        (first,) = torch.autograd.grad(objective(case.solve(TIMES)), leaves[0], create_graph=True)
        return torch.autograd.grad(first.square().sum(), leaves)

    for ours, plain in zip(second(), in_single_steps(second), strict=True):
        assert_close(ours, plain, 1e-10 * plain.abs().max().item())
    assert small_fans


@pytest.mark.parametrize("kind", FERMION_KINDS)
@pytest.mark.parametrize("batched", ["loss_rate", "C"])
def test_large_batches_take_fans_and_keep_their_device(kind, batched, fans):
    case, scales = on_sites(kind, sites=12), torch.linspace(0.9, 1, 230, dtype=torch.float64)
    value = getattr(case, batched)
    value = (scales.view(-1, *[1] * value.ndim) * value).requires_grad_()
    case = case.replace(**{batched: value, "S": None})

    def solved():
        result = case.solve(TIMES)
        return result, torch.autograd.grad(result.wtd.sum(), value)[0]

    with strict_devices():
        result, gradient = solved()
    plain, plain_gradient = in_single_steps(solved)
    assert_matches(result, plain, 1e-12)
    assert_close(gradient, plain_gradient, 1e-11)
    assert fans


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-3)])
def test_long_chain_takes_fans(dtype, tolerance, fans):
    """Long enough for denormals, and for the factorisations to go one by one."""
    jumps = [nj.Loss(np.linspace(0.1, 0.2, 260).reshape(2, 130), efficiency=0.5), nj.Gain(0.03)]
    model = nj.FermionNumberConserving(nj.chain(130), jumps)
    filling = np.linspace(0.1, 0.9, 130)
    plain = in_single_steps(lambda: nj.solve(model, model.product_state(filling), TIMES))
    model = model.to(dtype)
    result = nj.solve(model, model.product_state(filling), TIMES)
    assert_close(result.log_p_no.double(), plain.log_p_no, tolerance)
    assert_close(result.occupations.double(), plain.occupations, tolerance)
    assert fans


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    kind=st.sampled_from(FERMION_KINDS),
    seed=st.integers(0, 10**6),
    hopping=st.sampled_from([0.0, 1.0, 30.0]),
    missed=st.sampled_from([0.01, 1.0, 5.0]),
)
def test_widest_fan_holds_for_extreme_states_and_rates(kind, seed, hopping, missed, small_fans):
    """Full and empty modes, and seen rates of either sign that use up the whole reach."""
    generator = np.random.default_rng(seed)
    case = on_sites(kind, seed, 4, occupations=[1e-6, 1 - 1e-6, 1e-6, 1 - 1e-6])
    lossy = double(generator.permutation([0, 1, 0, 1]))
    loss, gain = (seen + missed * double(generator.uniform(size=4)) for seen in (lossy, 1 - lossy))
    case = case.replace(
        h=hopping * case.h,
        loss_rate=loss,
        loss_efficiency=lossy / loss,
        gain_rate=gain,
        gain_efficiency=(1 - lossy) / gain,
    )
    times = np.arange(41) * (0.999 * 2 * fan._REACH / 4)
    small_fans.clear()
    assert_matches(case.solve(times), in_single_steps(lambda: case.solve(times)), 1e-12)
    assert len(small_fans) == 10


def test_strong_monitoring_takes_single_steps(small_fans):
    case, times = on_sites(FERMION_KINDS[0]), 20 * TIMES
    assert_matches(case.solve(times), case.reference(times), 1e-10)
    assert not small_fans


def test_unexpected_pivots_give_nan_rather_than_a_wrong_number():
    S = double([[[2, 1], [1, 2]], [[1, 2], [2, 9]]])
    inverse, log_det = Sandwich(S, skew=False).inverse(S, torch.zeros_like(S))
    assert_close(inverse[0], S[0].inverse(), 1e-15)
    assert log_det.isnan().tolist() == [False, True]


def test_lost_accuracy_warns_and_spares_the_early_times(small_fans):
    """A nearly pure state under nearly perfect detectors amplifies every error."""
    jumps = [nj.Gain(0.1, sites=[0]), nj.Loss(0.1, sites=range(1, 8), efficiency=1 - 1e-14)]
    model = nj.FermionNumberConserving(nj.chain(8), jumps)
    state = model.product_state([1 - 1e-14] * 4 + [1e-14] * 4)
    times = np.linspace(0, 600, 2001)
    with pytest.warns(nj.AccuracyWarning):
        result = nj.solve(model, state, times)
    assert small_fans
    early = in_single_steps(lambda: nj.solve(model, state, times[:100]))
    assert_close(result.log_p_no[:100], early.log_p_no, 1e-10)
