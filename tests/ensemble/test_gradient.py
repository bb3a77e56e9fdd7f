import weakref

import pytest
import torch
from torch.distributions import Uniform

import nojump_torch as nj
from tests.ensemble.cases import SWEEP, TIMES, batch_of, ring, rings
from tests.support import assert_close, double


def final(result):
    return result.p_no[:, -1]


def scaled(profile, **options):
    return rings(lambda loss, **others: ring(profile * loss, **others), **options)


@pytest.fixture
def profile():
    return double([1.0, 0.5, 2.0]).requires_grad_()


def test_a_function_of_the_mean_agrees_with_finite_differences(profile):
    def objective(profile):
        ensemble = scaled(profile.square(), sweep=SWEEP)  # its graph lies outside build
        wtd = ensemble.mean(lambda result: result.wtd, TIMES, samples=7, chunk_size=3)
        return wtd.sum((1, 2)).log() + profile.square().sum()

    assert torch.autograd.gradcheck(objective, profile, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("chunk_size", [1, 8])
def test_value_and_gradient_equal_those_of_one_batch(profile, chunk_size):
    mean = scaled(profile).mean(final, TIMES, samples=20, chunk_size=chunk_size)
    draws = batch_of(20)
    batch = final(nj.solve(*ring(profile * draws["loss"], draws["phase"]), TIMES)).mean()
    assert_close(mean, batch, 1e-14)
    assert_close(*(torch.autograd.grad(value, profile)[0] for value in (mean, batch)), 1e-13)


def test_the_gradient_reaches_the_distribution_and_the_sweep():
    width, time_scale = double(0.8).requires_grad_(), double([1, 3]).requires_grad_()

    def build(rate, scale):
        model = nj.FermionNumberConserving([[0.0]], [nj.Loss(rate * scale)])
        return model, model.product_state([1])

    ensemble = nj.Ensemble(build, {"rate": Uniform(0.0, width)}, sweep={"scale": time_scale})
    ensemble.mean(lambda r: r.log_p_no[:, 0], [1.0], samples=9, chunk_size=4).sum().backward()
    rate = ensemble.draws(range(9))["rate"].mean()
    assert_close(width.grad, -4 * rate / width, 1e-13)
    assert_close(time_scale.grad, -rate, 1e-13)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients_the_mean_is_that_of_solve(profile, mode):
    with mode():
        mean = scaled(profile).mean(final, TIMES, samples=5)
        assert_close(mean, scaled(profile).solve(TIMES, samples=5).p_no[-1], 1e-14)
    assert not mean.requires_grad


def test_the_gradient_passes_through_the_adjoint():
    slope = double(0.7).requires_grad_()

    def build(noise):
        model = nj.FermionNumberConserving([[0.0]], [nj.Loss(lambda t: slope * noise * t)])
        return model, model.product_state([1])

    ensemble = nj.Ensemble(build, {"noise": torch.rand})
    ensemble.mean(final, [1.0], samples=4, chunk_size=2).backward()
    half = ensemble.draws(range(4))["noise"] / 2
    assert_close(slope.grad, (-half * (-slope * half).exp()).mean(), 1e-7)


def test_only_one_chunk_is_alive_at_a_time(profile):
    earlier, alive = [], []

    def observable(result):
        alive.append(sum(reference() is not None for reference in earlier))
        p_no = result.log_p_no.exp()  # saved for the backward pass, so the graph keeps it
        earlier.append(weakref.ref(p_no))
        return p_no.square()

    scaled(profile).mean(observable, TIMES, samples=12, chunk_size=3).sum().backward()
    assert alive == [0] * 9


def test_a_change_before_backward_is_refused(profile):
    factor = 1.0
    mean = scaled(profile).mean(lambda result: factor * final(result), TIMES, samples=3)
    factor = 2.0
    with pytest.raises(nj.InputError, match="has changed since"):
        mean.backward(retain_graph=True)
    with torch.no_grad():
        profile += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        mean.backward()


def test_what_cannot_be_right_is_refused(profile):
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        torch.autograd.grad(
            scaled(profile).mean(final, TIMES, samples=2), profile, create_graph=True
        )
    with pytest.raises(nj.InputError, match="keeps the first axis"):
        scaled(profile).mean(lambda result: result.p_no.mean(0), TIMES, samples=2)
    with pytest.raises(nj.InputError, match="not finite for sample 0"):
        scaled(profile).mean(lambda result: 1 / result.log_p_no, TIMES, samples=2)
    fresh = rings(lambda loss, phase: ring(loss * double(1).requires_grad_(), phase))
    with pytest.raises(nj.InputError, match="Make the parameters once"):
        fresh.mean(final, TIMES, samples=2).backward()


@pytest.mark.parametrize("first_depends", [True, False])
def test_a_parameter_that_only_some_samples_use(first_depends):
    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)

    def build(x):
        depends = torch.equal(x[0], ensemble.draws(0)["x"][None]) == first_depends
        model = nj.FermionNumberConserving(x[..., None], [nj.Loss(rate if depends else 1.0)])
        return model, model.product_state([1])

    def mean():
        return ensemble.mean(lambda result: result.log_p_no[:, -1], [2.0], samples=4, chunk_size=1)

    ensemble = nj.Ensemble(build, {"x": torch.rand})
    if first_depends:
        assert_close(torch.autograd.grad(mean(), rate)[0], -2 / 4, 1e-12)
    else:
        with pytest.raises(nj.InputError, match="differ from one call of build"):
            mean()
