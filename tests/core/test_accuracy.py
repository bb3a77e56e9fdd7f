"""Never silently wrong: a hard problem is solved or warned about, and an easy one never warns.

An AccuracyWarning that a test does not expect fails it.
"""

import math
import warnings

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import FERMION_KINDS, KINDS, assert_close, double, random_case
from tests.support.gradient_cases import with_efficiencies
from tests.support.paper import one_particle_log_p_no, paper_chain, paper_dimer, precise_log_p_no

FERMIONS, BOSONS, MAJORANA, QUADRATURE = KINDS


def leaky_chain(efficiency=1.0, occupations=(1, 0, 0), kind=FERMIONS):
    """Three sites whose vacuum outlives one particle, by e^(0.2 t): any leak takes over."""
    chain = paper_chain(efficiency, sites=3, kind=kind)
    return chain.replace(loss_rate=5 * chain.loss_rate, C=torch.diag_embed(double(occupations)))


def solve_and_catch(case, times, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = case.solve(times, **options)
    return result, [w.message for w in caught if w.category is nj.AccuracyWarning]


def assert_right_until_warned(case, times, expected, atol, **options):
    result, alarms = solve_and_catch(case, times, **options)
    trusted = double(times) < min((t for alarm in alarms for t in alarm.times), default=math.inf)
    assert trusted[0]
    assert_close(result.log_p_no[trusted], expected[trusted], atol)


ILL_CONDITIONED = {
    **{f"efficiency 1 - {d}": {"efficiency": 1 - d} for d in (1e-6, 1e-10, 1e-16)},
    **{f"occupation 1 - {d}": {"occupations": [1 - d, 0, 0]} for d in (1e-6, 1e-10, 1e-13)},
    "one site full, one empty": {"occupations": [1, 0.5, 0]},
}


@pytest.mark.parametrize("kind", FERMION_KINDS)
@pytest.mark.parametrize("name", ILL_CONDITIONED)
def test_nearly_pure_state_is_right_until_the_warning(name, kind):
    case, times = leaky_chain(**ILL_CONDITIONED[name], kind=kind), np.linspace(10, 300, 6)
    case = case.replace(G=0 * case.h if kind == MAJORANA else None)
    assert_right_until_warned(case, times, case.reference(times).log_p_no, 1e-7)


def test_torchdiffeq_is_right_until_the_warning():
    case, times = leaky_chain(1 - 1e-10), [1.0, 10.0, 25.0]
    case = case.replace(loss_rate=4 * case.loss_rate)
    expected = case.reference(times).log_p_no
    assert_right_until_warned(case, times, expected, 1e-4, method="dopri8", rtol=1e-6)


def test_warning_names_the_time_and_the_members_and_spares_the_others():
    case, times = leaky_chain([[0.5], [1 - 1e-13], [1.0]]), [1.0, 300.0, 400.0]
    result, (alarm,) = solve_and_catch(case, times)
    assert (alarm.members, alarm.times) == ([(1,)], [300.0])
    assert "t = 300" in str(alarm)
    for member, efficiency in [(0, 0.5), (2, 1.0)]:
        expected = one_particle_log_p_no(leaky_chain(efficiency), times)
        assert_close(result.log_p_no[member], expected, 1e-9)


def test_overflow_in_one_member_is_a_warning_and_spares_the_others():
    laser = paper_chain(0.0, sites=2, kind=BOSONS).replace(gain_efficiency=0.0)
    batch = laser.replace(gain_rate=double([[0.01], [9.0]]), loss_efficiency=double([[0.5], [0.0]]))
    result, (alarm,) = solve_and_catch(batch, [1.0, 500.0])
    assert (alarm.members, alarm.times) == ([(1,)], [500.0])
    stable = laser.replace(gain_rate=double([0.01]), loss_efficiency=0.5)
    assert_close(result.log_p_no[0], precise_log_p_no(stable, [1.0, 500.0]), 1e-10)


def test_each_member_of_a_batch_keeps_its_own_structure():
    members = [
        (1.0, [1, 0, 0]),
        (0.5, [0.3, 0.4, 0.5]),
        (1.0, [1, 1, 0]),
        (0.5, [1, 0, 0]),
        (1.0, [0, 0, 0]),
        (1.0, [1, 1, 1]),
        (1.0, [1, 0.5, 0.2]),
        (0.0, [1, 0, 1]),
    ]
    efficiencies, occupations = zip(*members, strict=True)
    times = [5.0, 400.0]
    result = leaky_chain(double(efficiencies)[:, None], occupations).solve(times, save_states=True)
    for index, member in enumerate(members):
        reference = leaky_chain(*member).reference(times)
        assert_close(result.log_p_no[index], reference.log_p_no, 1e-9)
        assert_close(result.states.C[index], reference.C, 1e-9)


@pytest.mark.parametrize("occupations", [[0, 0, 0], [1, 0, 0]], ids=["even", "odd"])
def test_pure_state_with_pairing_keeps_its_parity(occupations):
    case = leaky_chain(1.0, occupations, MAJORANA).replace(G=nj.chain_pairing(3, [0.1j, 0.05]))
    assert_close(case.solve([10.0, 2e3]).log_p_no, case.reference([10.0, 2e3]).log_p_no, 1e-9)


@pytest.mark.parametrize("kind", FERMION_KINDS)
@pytest.mark.parametrize("occupations", [[0, 0, 0], [0.5, 0, 0], [1, 0, 0]], ids=str)
def test_monitored_gain_cannot_add_a_particle(kind, occupations):
    """Fuller sectors decay more slowly here, and are out of reach."""
    case = leaky_chain(0.5, occupations, kind).replace(gain_rate=double([3.0]))
    assert_close(case.solve([300.0]).log_p_no, case.reference([300.0]).log_p_no, 1e-9)


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_ground_state_keeps_its_particle_number(kind):
    model = paper_chain(1.0, sites=8, kind=kind).model()
    assert_close(nj.solve(model, model.ground_state(), [1000.0]).occupations.sum(), 4, 1e-9)


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_saved_pure_state_is_recognised_as_pure(kind):
    case = leaky_chain(kind=kind)
    first = case.solve([100.0], save_states=True)
    rest = nj.solve(case.model(), first.states[0], [400.0])
    assert_close(first.log_p_no + rest.log_p_no, one_particle_log_p_no(case, [500.0]), 1e-9)


def test_pure_state_at_a_time_too_late_to_walk_to():
    case = leaky_chain()
    early, late = one_particle_log_p_no(case, [1e3, 2e3])
    assert_close(case.solve([1e6]).log_p_no, early + 999 * (late - early), 0, 1e-10)


@pytest.mark.parametrize("method", ["exact", "dopri8"])
def test_probability_far_below_the_smallest_double(method):
    model = nj.FermionNumberConserving(nj.chain(100, 0.01), [nj.Loss(1.0), nj.Gain(1.0)])
    result = nj.solve(model, model.vacuum(), [50.0], method=method)
    assert_close(result.log_p_no, -5000, 1e-9)
    assert_close(result.click_rate, 100, 1e-9)
    assert_close(result.wtd, 0, 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("regime", ["late", "stiff", "weak", "perfect detectors", "blind gain"])
def test_well_conditioned_extremes_are_right_and_quiet(kind, regime):
    case = random_case(kind, sites=2)
    weak = {name: rate / 1e5 for name, rate in case.tensors().items() if name.endswith("rate")}
    case, time = {
        "late": (case, 1e9),
        "stiff": (case.replace(loss_rate=case.loss_rate * double([1e5, 1])), 10.0),
        "weak": (case.replace(G=None, **weak), 1e5),
        "perfect detectors": (with_efficiencies(case, 1.0, 1.0), 1e4),
        "blind gain": (with_efficiencies(case, 1.0, 0.0), 1e4),
    }[regime]
    assert_close(case.solve([time]).log_p_no, precise_log_p_no(case, [time]), 1e-9, 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_extreme_stiffness_is_right_until_the_warning(kind):
    case, times = random_case(kind, sites=2), [1e-6, 10.0]
    case = case.replace(loss_rate=case.loss_rate * double([1e9, 1]))
    assert_right_until_warned(case, times, precise_log_p_no(case, times), 1e-7)


@pytest.mark.parametrize("efficiency", [1e-8, 0.5])
def test_unstable_bosons_are_held_by_their_detectors(efficiency):
    dimer = paper_dimer(QUADRATURE, efficiency).replace(gain_efficiency=efficiency)
    laser = paper_chain(efficiency, sites=2, rate=2.0, kind=BOSONS).replace(gain_efficiency=0.0)
    for case in (dimer, laser):
        assert_close(case.solve([400.0]).log_p_no, precise_log_p_no(case, [400.0]), 1e-9)


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_dark_state_never_clicks(kind):
    model = getattr(nj, kind)(nj.chain(3), [nj.Loss(0.5, sites=[1], efficiency=0.7)])
    result = nj.solve(model, model.product_state([1, 0, 0]), [1e3, 1e5])
    assert_close(result.p_no, 0.5 + 0.5 * 0.3, 1e-9)


@pytest.mark.parametrize("rate", np.geomspace(1e-3, 1, 7))
def test_exponential_is_exact_at_the_norms_where_torch_errs(rate):
    model = nj.FermionNumberConserving([[0]], [nj.Loss(rate), nj.Gain(rate, efficiency=0)])
    found = nj.solve(model, model.product_state([0.5]), [0.1]).p_no
    assert_close(found, math.exp(-0.1 * rate) * (1 + 0.05 * rate), 1e-15)


def test_long_chain_in_single_precision():
    chain, times = paper_chain(0.5), np.linspace(0, 25, 11)
    result = nj.solve(chain.model(dtype=torch.float32), chain.state(), times)
    assert_close(result.log_p_no, one_particle_log_p_no(chain, times), 1e-4)


def test_state_with_full_and_empty_sites_takes_the_structure_that_it_needs():
    """Uniform monitored loss: P_no is a product over the initial occupations, whatever h is."""
    model = nj.FermionNumberConserving(nj.chain(3, [0.3, 0.5j], [0, 2, 0]), [nj.Loss(1.0)])
    result = nj.solve(model, model.product_state([0, 0.5, 1]), [60])
    assert_close(result.log_p_no, [-60 + math.log(0.5 + 0.5 * math.exp(-60))], 1e-10)


def test_lost_accuracy_on_a_dense_grid_warns_and_spares_the_early_times():
    """A nearly pure state under nearly perfect detectors amplifies every error."""
    jumps = [nj.Gain(0.1, sites=[0]), nj.Loss(0.1, sites=range(1, 8), efficiency=1 - 1e-14)]
    model = nj.FermionNumberConserving(nj.chain(8), jumps)
    state = model.product_state([1 - 1e-14] * 4 + [1e-14] * 4)
    times = np.linspace(0, 600, 2001)
    with pytest.warns(nj.AccuracyWarning):
        result = nj.solve(model, state, times)
    assert_close(result.log_p_no[:100], nj.solve(model, state, times[:100]).log_p_no, 1e-10)
