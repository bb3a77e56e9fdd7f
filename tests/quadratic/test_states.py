"""Every Gaussian state that a model prepares, against Fock space."""

import math

import pytest
import torch

import nojump_torch as nj
from tests.support import (
    FERMION_KINDS,
    KINDS,
    PAIRING_KINDS,
    assert_close,
    double,
    random_case,
    relative_error,
)
from tests.support.oracle import expm
from tests.support.paper import paper_dimer

pytestmark = pytest.mark.filterwarnings("error")
MU = {kind: 0.2 if kind in FERMION_KINDS else -3.0 for kind in KINDS}


def assert_state(state, space, rho, atol=1e-10):
    assert_close(state.C, space.C(rho), atol)
    assert_close(state.S, space.S(rho), atol)
    assert_close(state.theta, space.theta(rho), 4 * atol)
    assert_close(state.occupations, space.C(rho).diagonal().real, atol)


def grand_hamiltonian(case, mu):
    return case.space.hamiltonian(case.h - mu * torch.eye(len(case.C), dtype=torch.float64), case.G)


def gibbs(case, beta, mu):
    weights = expm(-beta * grand_hamiltonian(case, mu))
    return weights / weights.trace()


@pytest.mark.parametrize("kind", KINDS)
def test_vacuum_and_given_correlations(kind):
    case = random_case(kind)
    assert_state(case.model().vacuum(), case.space, case.space.number_state([0] * len(case.C)))
    assert_state(case.state(), case.space, case.rho())


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_fermion_product_state(kind):
    case = random_case(kind)
    assert_state(
        case.model().product_state([1, 0, 1]), case.space, case.space.number_state([1, 0, 1])
    )


@pytest.mark.parametrize("kind", KINDS[1::2])
def test_boson_product_state_is_thermal(kind):
    model = getattr(nj, kind)([[0.7]], [nj.Loss(0.5)])
    result = nj.solve(model, model.product_state([3]), [2.0])
    assert_close(result.p_no, 1 / (1 + 3 * (1 - math.exp(-1))), 1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_thermal_state(kind):
    case = random_case(kind)
    states = case.model().thermal_state([[1.5], [2.0]], [MU[kind], MU[kind] - 1, MU[kind] - 2])
    assert states.batch_shape == (2, 3)
    assert_state(states[1, 0], case.space, gibbs(case, 2.0, MU[kind]))


@pytest.mark.parametrize("kind", KINDS)
def test_ground_state_is_the_limit_of_thermal_ones(kind):
    case = random_case(kind)
    ket = torch.linalg.eigh(grand_hamiltonian(case, MU[kind])).eigenvectors[:, 0]
    model = case.model()
    cold = (model.thermal_state(beta, MU[kind]) for beta in (1e5, math.inf))
    for state in (model.ground_state(MU[kind]), *cold):
        assert_state(state, case.space, ket.outer(ket.conj()))


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_infinite_and_negative_temperature(kind):
    case = random_case(kind)
    for beta in (0.0, -1.0):
        assert_state(case.model().thermal_state(beta), case.space, gibbs(case, beta, 0.0))


@pytest.mark.parametrize("kind", KINDS)
def test_steady_state_is_the_unconditional_one(kind):
    case = random_case(kind, 2)
    case = case.replace(gain_rate=case.gain_rate / 5)
    state = case.model().steady_state()
    blind = case.replace(loss_efficiency=0.0, gain_efficiency=0.0, mixed_efficiency=0.0)
    assert_close(blind.oracle().no_jump(case.space.gaussian(state.C, state.S))[:8, :8], 0, 1e-12)


def test_steady_state_says_why_there_is_none():
    with pytest.raises(nj.InputError, match="unstable"):
        paper_dimer("BosonQuadrature", 0.5).model().steady_state()
    with pytest.raises(nj.InputError, match="dark"):
        nj.FermionNumberConserving(nj.chain(3), [nj.Loss(1.0, sites=[1])]).steady_state()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("temperature", ["finite", "zero"])
def test_gradient_of_a_gibbs_state_with_a_degenerate_spectrum(kind, temperature):
    case, mu = random_case(kind).replace(cutoff=8), MU[kind]
    x = double(0.0).requires_grad_()
    flat = torch.eye(len(case.C), dtype=torch.float64)
    flat[-1, -1] = -1 if kind in FERMION_KINDS else 1
    moved = case.replace(h=flat + x * case.h, G=None if case.G is None else x * case.G)
    model, beta = moved.model(), 1.0 if temperature == "finite" else 40.0
    state = model.thermal_state(beta, mu) if temperature == "finite" else model.ground_state(mu)
    rho, weights = gibbs(moved, beta, mu), random_case(kind, 1).h.triu()

    def gradient(C, S):
        return torch.autograd.grad(((C + S) * weights).sum().real, x, retain_graph=True)[0]

    assert_close(gradient(state.C, state.S), gradient(case.space.C(rho), case.space.S(rho)), 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_gradient_of_the_steady_state(kind):
    case = random_case(kind)

    def occupations(x):
        return (
            case.replace(h=x * case.h, gain_rate=x * case.gain_rate)
            .model()
            .steady_state()
            .occupations
        )

    x, step = double(1.0).requires_grad_(), 1e-5
    (gradient,) = torch.autograd.grad(occupations(x)[0], x)
    assert (
        relative_error(gradient, (occupations(1 + step) - occupations(1 - step))[0] / (2 * step))
        < 1e-7
    )


@pytest.mark.parametrize("kind", KINDS)
def test_saved_state_continues_the_evolution(kind):
    case = random_case(kind)
    whole = case.solve([1.0, 3.0], save_states=True)
    rest = nj.solve(case.model(), whole.states[0], [2.0])
    assert_close(whole.log_p_no[0] + rest.log_p_no[0], whole.log_p_no[1], 1e-12)
    assert case.solve([1.0]).states is None


@pytest.mark.parametrize(("kind", "pairing_kind"), [*zip(KINDS[:2], PAIRING_KINDS, strict=True)])
def test_state_passes_between_classes_of_the_same_statistics(kind, pairing_kind):
    case = random_case(kind)
    paired = case.replace(kind=pairing_kind).solve([1.0], save_states=True)
    rest = nj.solve(case.model(), paired.states[0], [1.0])
    assert_close(paired.log_p_no + rest.log_p_no, case.solve([2.0]).log_p_no, 1e-12)
