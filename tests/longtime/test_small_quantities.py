"""Rates, populations and overlaps far below the other numbers of their model."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch

import nojump_torch as nj
from nojump_torch.core import multiprecision as mp
from tests.support import assert_close, double, random_case, survey
from tests.support.cases import FERMION_KINDS, KINDS

pytestmark = pytest.mark.filterwarnings("error::nojump_torch.AccuracyWarning")


def transition(levels, source, target):
    return np.outer(np.eye(levels)[target], np.eye(levels)[source])


def wire(sites, disorder=0.0, kind=nj.FermionNumberConserving, efficiency=1.0):
    """A chain with a detector on its last site, and the generator of one particle on it."""
    h = nj.chain(sites, onsite=np.random.default_rng(3).uniform(-disorder, disorder, sites))
    generator = -1j * h.numpy() - transition(sites, -1, -1) / 2
    return kind(h, [nj.Loss(1.0, sites=[sites - 1], efficiency=efficiency)]), generator


def filled(model, count):
    return model.product_state([1] * count + [0] * (model.sites - count))


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_localised_particles(kind):
    model, generator = wire(12, 12.0, getattr(nj, kind))
    with mpmath.workdps(50):
        values = mpmath.eig(mpmath.matrix(generator), right=False)
    rates = sorted(float(-2 * value.real) for value in values)
    assert rates[0] < 1e-14
    for count in (1, 2, 3):
        assert_close(nj.decay_rate(model, filled(model, count)), sum(rates[:count]), 0, 1e-7)


@pytest.mark.parametrize("detuning", [1e-4, 1e-9])
def test_a_subradiant_pair(detuning):
    h = [[detuning, 0.3], [0.3, -detuning]]
    model = nj.FermionNumberConserving(h, [nj.Loss(1.0, modes=np.ones((2, 1)))])
    rate = 2 * detuning**2 / (1 + 0.6**2)
    assert_close(nj.decay_rate(model, filled(model, 1)), rate, 0, 1e-6)
    assert_close(nj.first_click(model, filled(model, 1)).mean_time, 0.5 / rate, 0, 1e-3)


def test_shelving_eleven_orders_below_the_optical_pumping():
    rates = {(0, 1): 4e7, (1, 0): 1e8, (1, 2): 2e-3, (2, 0): 1e-3}
    jumps = [transition(3, *pair) for pair in rates]
    model = nj.LindbladModel(np.zeros((3, 3)), jumps, rates=list(rates.values()))
    weights = double([(1e8 + 2e-3) / 4e7, 1, 2])
    assert_close(nj.steady_state(model).diagonal().real, weights / weights.sum(), 0, 1e-9)


@pytest.mark.parametrize("levels", [5, 14])
@pytest.mark.parametrize("limit", [nj.steady_state, nj.no_jump_steady_state])
def test_photon_blockade(limit, levels):
    n, drive = np.arange(levels), 1e-5
    a = np.diag(n[1:] ** 0.5, 1)
    model = nj.LindbladModel(np.diag(2.0 * n * (n - 1)) + drive * (a + a.T), [a], 0.5)
    p = limit(model).diagonal().real.numpy()
    assert p @ (n * (n - 1)) / (p @ n) ** 2 == pytest.approx(1 / 17, rel=1e-6)
    assert_close(nj.decay_rate(model), 2 * drive**2, 0, 1e-6)


@pytest.mark.parametrize("sites", [50, 200])
def test_crossing_a_clean_chain(sites):
    model, _ = wire(sites)
    assert_close(nj.first_click(model, filled(model, 1)).mean_time, (5 * sites - 1) / 4, 0, 1e-8)


def test_crossing_a_disordered_chain():
    model, generator = wire(10, 2.0)
    expected = scipy.linalg.solve_continuous_lyapunov(generator, -transition(10, 0, 0) + 0j)
    assert_close(nj.first_click(model, filled(model, 1)).mean_time, expected.trace().real, 0, 1e-6)


@pytest.mark.parametrize("kind", [nj.FermionNumberConserving, nj.BosonNumberConserving])
@pytest.mark.parametrize("efficiency", [0.6, 1.0])
@pytest.mark.parametrize("n", [[1, 0, 1, 0, 0], [0.3, 1, 0, 0.5, 0]])
def test_free_particles_agree_with_the_general_quadrature(kind, efficiency, n):
    model, _ = wire(5, 0.3, kind, efficiency)
    found, general = (
        nj.first_click(model, model.product_state(n), max_panels=cap) for cap in (None, 10**4)
    )
    for name in ("probabilities", "never", "mean_time", "variance"):
        assert_close(getattr(found, name), getattr(general, name), 1e-9, 1e-7)


@pytest.mark.parametrize("hopping", [0.5, 0.499, 0.4])
@pytest.mark.parametrize("site", [0, -1])
def test_a_perfectly_monitored_one_way_chain(hopping, site):
    one = np.eye(16)
    modes = np.hstack([one[:, :-1] + 1j * one[:, 1:], one[:, [0, -1]]])
    model = nj.FermionNumberConserving(nj.chain(16, hopping), [nj.Loss(1.0, modes=modes)])
    expected = 2 - 4 * (0.25 - hopping**2) ** 0.5 * np.cos(np.pi / 17)
    assert_close(nj.decay_rate(model, model.product_state(one[site])), expected, 0, 1e-7)


def test_a_pure_state_with_pairing_and_slow_jumps():
    assert set(survey.verdicts(survey.draw("FermionMajorana", 4)).values()) == {"right"}


@pytest.mark.parametrize("kind", survey.KINDS)
def test_random_models_with_rates_twelve_orders_apart(kind):
    cases = (survey.draw(kind, seed) for seed in range(20))
    for case in [case for case in cases if len(case.h) == 2][:2]:
        assert set(survey.verdicts(case).values()) == {"right"}


@pytest.mark.parametrize("kind", KINDS)
def test_the_precise_riccati_equation_is_the_ordinary_one(kind):
    problem = random_case(kind).model().problem()
    equation = problem.equation(0.0)
    with mp.working_precision(mp.BITS):
        precise = problem.precise_equation(0, mp.lift)
        for name in "AQR":
            assert_close(getattr(equation, name) + 0j, mp.rounded(getattr(precise, name)), 1e-14)
        assert_close(equation.b, complex(precise.b).real, 1e-14)


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_the_precise_master_equations_are_the_ordinary_one(kind):
    case = random_case(kind, sites=2)
    u, v, rates, efficiencies = case.channels()
    H, jumps = case.space.hamiltonian(case.h, case.G), case.space.linear(u, v)
    few_level = nj.LindbladModel(H, list(jumps), efficiencies, rates=rates).problem(case.rho())
    generator, forms = few_level.equation(0.0).A, few_level.click_forms(0.0)
    # Click rates and their derivatives at t = 0 do not depend on the basis.
    expected = [forms @ generator.matrix_power(n) @ few_level.start for n in range(4)]
    for problem in (few_level, case.model().problem(case.state())):
        with mp.working_precision(mp.BITS):
            precise = problem.precise_master_equation(0, mp.lift)
            found = [
                mp.rounded(precise.forms * precise.generator**n * precise.start) for n in range(4)
            ]
        assert_close(torch.stack(expected), np.stack(found).real, 1e-12)


def test_a_cold_cavity_waits_long_for_a_thermal_photon():
    """Half of the gains are seen, and half of the photons that the others add."""
    gain = double(1e-10).requires_grad_()
    jumps = [nj.Loss(1.0, efficiency=0.5), nj.Gain(gain, efficiency=0.5)]
    model = nj.BosonNumberConserving([[1.0]], jumps)
    click = nj.first_click(model, model.vacuum())
    assert_close(click.probabilities, [1 / 3, 2 / 3], 1e-8)
    assert_close(click.mean_time * gain, 4 / 3, 1e-8)
    assert_close(torch.autograd.grad(click.mean_time, gain)[0] * gain**2, -4 / 3, 1e-5)
