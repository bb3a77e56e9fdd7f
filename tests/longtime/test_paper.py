"""The paper's closed forms and reference values."""

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import assert_close, double
from tests.support.paper import paper_chain, paper_dimer

LOWER, RAISE = double([[0, 1], [0, 0]]), double([[0, 0], [1, 0]])
GROUND = [1, 0]


def driven_qubit(r, efficiency):
    return nj.LindbladModel((LOWER + RAISE) / 2, [LOWER], efficiency, rates=double(r)[..., None])


def thermal_qubit(f, emission, absorption):
    rates = torch.stack([1 - f, f], -1)
    return nj.LindbladModel(RAISE @ LOWER, [LOWER, RAISE], [emission, absorption], rates=rates)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("FermionMajorana", [0.049968730469, 0.074972615296, 0.1]),
        ("BosonQuadrature", [0.318275466264, 0.441382938752, 0.452838260572]),
    ],
)
def test_decay_rates_of_the_dimers(kind, expected):
    case = paper_dimer(kind, [[0.0], [0.5], [1.0]])
    assert_close(nj.decay_rate(case.model()), expected, 1e-12)
    assert_close(nj.decay_rate(case.model(), case.state()), expected, 1e-12)
    click = nj.first_click(case.model(), case.state())
    assert_close(click.probabilities.sum(-1), 1.0, 1e-12)
    assert_close(click.never, 0.0, 0)


def test_the_fermion_dimer_settles_very_slowly_or_never():
    case = paper_dimer("FermionMajorana", 0.0)
    late = case.reference([1e6])
    assert_close(nj.no_jump_steady_state(case.model()).theta, late.theta[0], 1e-10)
    with pytest.raises(nj.NoSteadyStateError, match=r"member \[1\].*oscillates forever"):
        nj.no_jump_steady_state(paper_dimer("FermionMajorana", [[0.5], [1.0]]).model())


def test_the_perfectly_monitored_chain_keeps_its_particle():
    case = paper_chain(1.0)
    energies = np.linalg.eigvals(case.h.numpy() - 0.05j * np.diag([-1] + [1] * 49))
    assert_close(nj.decay_rate(case.model(), case.state()), 0.1 - 2 * energies.imag.max(), 1e-12)
    assert_close(nj.decay_rate(case.model()), 0.1, 1e-12)


@pytest.mark.parametrize("efficiency", [0.0, 0.3, 0.9])
def test_the_driven_qubit_solves_the_cubic(efficiency):
    r = double([0.1, 1.0, 2.0, 3.0])
    model = driven_qubit(r, efficiency)
    rho = nj.no_jump_steady_state(model)
    q, x = rho[:, 1, 1].real, efficiency
    assert_close(2 * r**2 * x**2 * q**3 - 3 * x * r**2 * q**2 + (r**2 + 2) * q, 1.0, 1e-12)
    assert_close(rho[:, 1, 0].abs(), r * q * (1 - x * q), 1e-12)
    assert_close(nj.decay_rate(model), x * r * q, 1e-13)
    assert_close(nj.steady_state(model)[:, 1, 1].real, 1 / (2 + r**2), 1e-14)


def test_the_transition_of_the_driven_qubit():
    r = double([0.1, 1.0, 1.9, 2.0, 2.01, 3.0])
    q = (1 - (1 - 4 / r**2).clamp_min(0).sqrt()) / 2
    assert_close(nj.decay_rate(driven_qubit(r, 1.0), GROUND), r * q, 1e-12)
    for state in (None, GROUND):
        rho = nj.no_jump_steady_state(driven_qubit(r[3:], 1.0), state)
        assert_close(rho[:, 1, 1].real, q[3:], 1e-12)
        assert_close(rho[:, 1, 0].abs(), (r * q * (1 - q))[3:], 1e-12)
        with pytest.raises(nj.NoSteadyStateError, match="oscillates forever"):
            nj.no_jump_steady_state(driven_qubit(1.9, 1.0), state)
    click = nj.first_click(driven_qubit(r, 1.0), GROUND)
    assert_close(click.mean_time, r + 2 / r, 1e-12)
    assert_close(click.variance, r**2 - 2 + 4 / r**2, 1e-10)


def test_the_slope_of_the_decay_rate_around_the_exceptional_point():
    r = double([1.0, 2.0, 2.5]).requires_grad_()
    rates = nj.decay_rate(driven_qubit(r, 1.0), GROUND)
    (slopes,) = torch.autograd.grad(rates[0] + rates[2], r, retain_graph=True)
    assert_close(slopes, [0.5, 0, -1 / 3], 1e-12)
    with pytest.warns(nj.AccuracyWarning, match="gradient.*members 1.*exceptional"):
        rates.sum().backward()


def test_the_one_sided_slope_in_a_perfect_efficiency_warns():
    rate = nj.decay_rate(driven_qubit(1.0, double(1.0).requires_grad_()), GROUND)
    with pytest.warns(nj.AccuracyWarning, match="efficiency of 1"):
        rate.backward()


@pytest.mark.parametrize("distance", [1e-12, 1e-10, 1e-8])
def test_just_beyond_the_exceptional_point(distance):
    r = 2 + distance
    model, q = driven_qubit(r, 1.0), (1 - ((r - 2) * (r + 2)) ** 0.5 / r) / 2
    assert_close(nj.decay_rate(model), r * q, 1e-10)
    assert_close(nj.no_jump_steady_state(model)[1, 1].real, q, 1e-12)
    with pytest.raises(nj.NoSteadyStateError, match="oscillates forever"):
        nj.no_jump_steady_state(driven_qubit(2 - distance, 1.0))


@pytest.mark.parametrize("efficiencies", [(0, 0), (1, 0), (0, 1), (0.3, 0.8), (1, 1)])
def test_the_incoherent_qubit_as_a_qubit_and_as_a_fermion(efficiencies):
    emission, absorption = efficiencies
    f = double([0.1, 0.3, 0.6, 0.9] + ([] if efficiencies == (1, 1) else [0.5]))
    a, b = f * (emission + absorption) - emission, 2 * f * absorption - 1
    q = (b + (b**2 + 4 * f * (1 - absorption) * a).sqrt()) / (2 * a) if any(efficiencies) else f
    qubit = thermal_qubit(f, emission, absorption)
    jumps = [
        nj.Loss(1 - f[:, None], efficiency=emission),
        nj.Gain(f[:, None], efficiency=absorption),
    ]
    assert_close(nj.no_jump_steady_state(qubit)[:, 1, 1].real, q, 1e-12)
    for site in (nj.FermionNumberConserving([[1]], jumps), nj.FermionMajorana([[1]], jumps)):
        assert_close(nj.no_jump_steady_state(site).occupations[:, 0], q, 1e-12)
        assert_close(nj.decay_rate(site), nj.decay_rate(qubit), 1e-13)
    assert_close(nj.decay_rate(qubit), (1 - f) * emission * q + f * absorption * (1 - q), 1e-12)
