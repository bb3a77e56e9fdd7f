"""W, F, Υ, Φ and H_e against the paper's definitions, and against what they are said to do."""

import itertools

import pytest
import torch

from tests.support import FERMION_KINDS, KINDS, PAIRING_KINDS, assert_close, random_case


def blocks(a, b, c, d):
    return torch.cat([torch.cat([a, b], 1), torch.cat([c, d], 1)])


def unitary_case(kind):
    """The paper's setting: one unitary α for all channels. Returns γ± and λ± as well."""
    case = random_case(kind, sites=2)
    alpha = torch.linalg.qr(case.loss_modes).Q
    case = case.replace(
        loss_modes=alpha,
        gain_modes=alpha,
        gain_rate=case.loss_rate.flip(0) / 3,
        gain_efficiency=1 - case.loss_efficiency,
        mixed_rate=None,
    )
    diagonals = case.gain_rate, case.loss_rate, case.gain_efficiency, case.loss_efficiency
    return case, *((alpha * diagonal) @ alpha.mH for diagonal in diagonals)


def dissipation_matrix(plus, minus):
    total, difference = plus + minus.T, plus - minus.T
    return blocks(total, 1j * difference, -1j * difference, total) / 4


@pytest.mark.parametrize("kind", KINDS)
def test_upsilon_and_phi(kind):
    case, gain, loss, gain_efficiency, loss_efficiency = unitary_case(kind)
    model = case.model()
    assert_close(model.Upsilon, dissipation_matrix(gain, loss), 1e-14)
    assert_close(
        model.Phi, dissipation_matrix(gain @ gain_efficiency, loss @ loss_efficiency), 1e-14
    )


@pytest.mark.parametrize(("kind", "sign"), [(KINDS[0], 1), (KINDS[1], -1)])
def test_w_and_f_without_pairing(kind, sign):
    case, gain, loss, *_ = unitary_case(kind)
    assert_close(case.model().W, 1j * case.h + (loss + sign * gain) / 2, 1e-14)
    assert_close(case.model().F, gain, 1e-14)


@pytest.mark.parametrize("kind", PAIRING_KINDS)
def test_w_and_f_with_pairing(kind):
    case, gain, loss, *_ = unitary_case(kind)
    h, even, odd = case.h, (case.G + case.G.mH) / 2, (case.G - case.G.mH) / 2
    K = blocks(h + even, 1j * (h - odd), -1j * (h + odd), h - even)
    Upsilon = dissipation_matrix(gain, loss)
    if kind in FERMION_KINDS:
        W, F = 0.5j * (K - K.T) + Upsilon + Upsilon.T, 2 * (Upsilon.T - Upsilon)
    else:
        one = torch.eye(2, dtype=h.dtype)
        Omega = blocks(0 * one, one, -one, 0 * one)
        W = -Omega @ (K + K.T) / 2 - 1j * Omega @ (Upsilon - Upsilon.T)
        F = -2 * Omega @ (Upsilon.T + Upsilon) @ Omega
    assert_close(case.model().W, W, 1e-14)
    assert_close(case.model().F, F, 1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_w_and_f_give_the_unconditional_motion(kind):
    case = random_case(kind)
    blind = case.replace(loss_efficiency=0.0, gain_efficiency=0.0, mixed_efficiency=0.0)
    measure = case.space.theta if kind in PAIRING_KINDS else case.space.C
    X, model = measure(case.rho()), case.model()
    velocity = measure(blind.oracle().no_jump(case.rho()))
    assert_close(model.F - model.W @ X - X @ model.W.mH, velocity, 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_effective_hamiltonian_with_its_constant(kind):
    case = random_case(kind).replace(cutoff=4)
    space, effective = case.space, case.model().effective_hamiltonian()
    operators = space.quadratures / 2 if kind in PAIRING_KINDS else space.c
    H = torch.einsum("iab,ij,jbc->ac", operators.mH, effective.matrix, operators)
    inside = [row for row, n in enumerate(space.basis) if sum(n) < case.cutoff]
    error = H + effective.constant * space.identity - case.oracle().H_effective
    assert_close(error[inside][:, inside], 0, 1e-13)


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_spectrum_builds_the_many_body_spectrum(kind):
    case = random_case(kind)
    effective = case.model().effective_hamiltonian()
    fillings = torch.tensor(list(itertools.product([0, 1], repeat=3)), dtype=torch.complex128)
    fillings -= 0.5 * (kind in PAIRING_KINDS)
    levels = effective.constant + fillings @ effective.spectrum()[-3:]
    expected = torch.linalg.eigvals(case.oracle().H_effective)
    assert_close((expected[:, None] - levels).abs().amin(-1), 0, 1e-12)
