"""What is measured on Gaussian states, and H_e, against matrices in Fock space."""

import itertools
import math

import pytest
import torch

import nojump_torch as nj
from tests.support import FERMION_KINDS, KINDS, PAIRING_KINDS, assert_close, double, random_case
from tests.support.oracle import Oracle, expm


def von_neumann(rho):
    weights = torch.linalg.eigvalsh(rho).clamp_min(0)
    return -torch.xlogy(weights, weights).sum()


def quadratic_form(matrix, operators):
    """Σ_ij matrix_ij O_i† O_j."""
    return (operators.mH @ torch.einsum("ij,jab->iab", matrix, operators)).sum(0)


@pytest.mark.parametrize("kind", KINDS)
def test_purity_and_entropy(kind):
    case = random_case(kind)
    state, rho = case.state(), case.rho()
    assert_close(state.purity(), (rho @ rho).trace().real, 1e-11)
    assert_close(state.entropy(), von_neumann(rho), 1e-10)
    sites = [2, 0] if kind in FERMION_KINDS else [1]
    C, S = (matrix[sites][:, sites] for matrix in (state.C, state.S))
    part = case.replace(C=C, S=S).rho()
    assert_close(state.entropy(sites), von_neumann(part), 1e-10)
    assert_close(state.purity(sites), (part @ part).trace().real, 1e-11)
    assert state.entropy([]) == 0


def test_entanglement_of_a_pure_state_has_a_gradient():
    angle = double(0.4).requires_grad_()
    orbital = torch.stack([angle.cos(), 0 * angle, 1j * angle.sin()])
    state = nj.GaussianState(torch.outer(orbital, orbital.conj()), statistics="fermion")
    p = angle.cos() ** 2
    expected = -p * p.log() - (1 - p) * (1 - p).log()
    assert_close(state.entropy(range(2)), expected, 1e-14)
    assert state.entropy() == 0
    slopes = [torch.autograd.grad(x, angle)[0] for x in (state.entropy(range(2)), expected)]
    assert_close(*slopes, 1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_exponent_and_partition_function_rebuild_the_state(kind):
    case = random_case(kind, 1)
    state, space = case.state(), case.space
    if kind not in PAIRING_KINDS:
        exponent = -quadratic_form(state.exponent(pairing=False), space.c)
    elif kind in FERMION_KINDS:
        exponent = quadratic_form(state.exponent(), space.quadratures) / 4
    else:
        form = torch.kron(double([[0, 1j], [-1j, 0]]), torch.eye(2)) @ state.exponent()
        exponent = quadratic_form(form, space.quadratures) / 4
    rho = expm(exponent) / state.log_partition(pairing=kind in PAIRING_KINDS).exp()
    few = double(space.basis).sum(-1) <= 3  # far from the boson cutoff
    assert_close(rho[few][:, few], case.rho()[few][:, few], 1e-9)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_zeta_is_the_inverse_weight_of_the_vacuum(kind):
    case, times = random_case(kind), [0.0, 0.5]
    reference = case.reference(times)
    expected = -reference.rho[:, 0, 0].real.log() - reference.log_p_no
    assert_close(case.solve(times, save_states=True).log_zeta(), expected, 1e-10)
    with pytest.raises(nj.InputError, match="save_states=True"):
        case.solve(times).log_zeta()


def test_exponent_of_a_degenerate_thermal_state_and_its_gradient():
    h = nj.chain(4, periodic=True)
    beta = double(0.7).requires_grad_()
    exponent = nj.FermionNumberConserving(h, []).thermal_state(beta).exponent()
    assert_close(exponent, beta * h + 0j, 1e-14)
    assert_close(torch.autograd.grad(exponent[0, 1].real, beta)[0], -1.0, 1e-12)


def test_a_pure_mode_has_no_exponent():
    states = nj.FermionNumberConserving(nj.chain(2), []).product_state([[0.5, 0], [0.5, 1]])
    assert states.log_partition().tolist() == [pytest.approx(math.log(2)), math.inf]
    with pytest.raises(nj.InputError, match=r"state \[0\] is infinite"):
        states.exponent()


def test_currents_obey_continuity():
    case = random_case("FermionNumberConserving")
    rho, space = case.rho(), case.space
    H = space.hamiltonian(case.h)
    change = space.C(-1j * (H @ rho - rho @ H)).diagonal().real
    currents = case.state().currents(case.h)
    assert_close(currents.sum(0), change, 1e-14)
    assert_close(currents, -currents.T, 1e-15)


def test_bad_sites_and_batches_are_named():
    state = random_case("FermionMajorana").state()
    for sites, cause in (([0, 0], "distinct"), ([3], "out of range"), ([-1], "out of range")):
        with pytest.raises(nj.InputError, match=f"sites .*{cause}"):
            state.entropy(sites)
    with pytest.raises(nj.InputError, match="pairing correlations"):
        state.exponent(pairing=False)
    with pytest.raises(nj.InputError, match="Insert axes"):
        nj.GaussianState(state.C[None, None], statistics="fermion").currents(nj.chain(3)[None])


@pytest.mark.parametrize("kind", KINDS)
def test_effective_hamiltonian_and_its_spectrum(kind):
    case = random_case(kind, 2)
    space, expected = case.space, case.oracle().H_effective
    effective = case.model().effective_hamiltonian()
    paired = kind in PAIRING_KINDS
    operators = space.quadratures / 2 if paired else space.c
    rebuilt = quadratic_form(effective.matrix, operators) + effective.constant * space.identity
    few = double(space.basis).sum(-1) <= 8
    assert_close(rebuilt[few][:, few], expected[few][:, few], 1e-13)

    energies, zero_point = effective.spectrum(), 0.0
    if paired:
        energies, zero_point = energies[energies.imag < 0], -0.5 if space.fermions else 0.5
    exact = torch.linalg.eigvals(expected)
    for n in itertools.product([0, 1], repeat=space.sites):
        level = effective.constant + ((double(n) + zero_point) * energies).sum()
        assert (exact - level).abs().min() < 1e-8


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_unconditional_dynamics(kind):
    case, times = random_case(kind, 3), [0.4, 2.0]
    oracle = case.oracle()
    blind = Oracle(oracle.H, oracle.jumps, oracle.rates, 0.0, case.space).evolve(case.rho(), times)
    result = case.solve(times, conditional=False, save_states=True)
    assert_close(result.states.C, blind.C, 1e-12)
    assert_close(result.log_p_no, 0.0, 1e-13)
