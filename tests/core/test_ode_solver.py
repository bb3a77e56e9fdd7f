"""The torchdiffeq solver: driven models, and the traps of torchdiffeq itself."""

import math

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import KINDS, assert_close, assert_matches, double, evolve_driven, random_case


def decay(rate, times, **options):
    """ln P_no of one particle under a perfect detector: minus the integral of the rate."""
    model = nj.FermionNumberConserving([[0.0]], [nj.Loss(rate)])
    return nj.solve(model, model.product_state([1]), times, **options).log_p_no


@pytest.mark.parametrize("kind", KINDS)
def test_everything_may_depend_on_time(kind):
    case, other = random_case(kind).replace(cutoff=7), random_case(kind, 1)
    drives = {
        "h": lambda t: case.h + other.h * math.sin(2 * t),
        "loss_rate": lambda t: case.loss_rate * (1 + t),
        "gain_efficiency": lambda t: case.gain_efficiency * math.exp(-t),
    }
    if case.G is not None:
        drives["G"] = lambda t: case.G * np.exp(1j * float(t))

    def oracle_at(t):
        return case.replace(**{name: drive(t) for name, drive in drives.items()}).oracle()

    reference = evolve_driven(oracle_at, case.rho(), [0.2, 0.6], 0.02)
    assert_matches(case.replace(**drives).solve([0.2, 0.6]), reference, 1e-6)


@pytest.mark.parametrize(
    "drives",
    [
        {"loss_efficiency": lambda t: 1 - t**2 / 2},
        {"gain_rate": lambda t: t**2, "gain_efficiency": 0.5},
    ],
    ids=["efficiency", "rate"],
)
def test_detectors_that_are_perfect_only_at_first(drives):
    case = random_case(KINDS[0], occupations=[1, 0, 0]).replace(
        loss_efficiency=1.0, gain_efficiency=1.0
    )

    def oracle_at(t):
        return case.replace(**{k: v(t) if callable(v) else v for k, v in drives.items()}).oracle()

    assert_matches(
        case.replace(**drives).solve([1.0]), evolve_driven(oracle_at, case.rho(), [1.0], 0.02), 1e-6
    )


@pytest.mark.parametrize("method", ["dopri8", "dopri5", "bosh3", "rk4"])
def test_methods_meet_the_tolerance_on_a_coarse_grid(method):
    case = random_case(KINDS[0])
    assert_matches(case.solve([2.0], method=method, rtol=1e-7), case.reference([2.0]), 1e-6)


def test_crude_method_is_right_or_warns():
    with pytest.warns(nj.AccuracyWarning):
        random_case(KINDS[0]).solve([0.3], method="euler")


def test_outputs_are_not_interpolated():
    case, times = random_case(KINDS[0]), np.linspace(0, 2, 14)
    assert_matches(case.solve(times, method="dopri8", rtol=1e-12), case.reference(times), 1e-10)


def test_hard_sample_cannot_hide_in_a_batch():
    frequency = torch.zeros(4096, 1, dtype=torch.float64)
    frequency[7] = 100.0
    found = decay(lambda t: 1 + torch.cos(frequency * t), [1.0], method="dopri5", rtol=1e-7)
    assert_close(found[7], -1 - math.sin(100) / 100, 1e-6)


def test_coefficients_are_never_read_outside_the_times():
    seen = []
    decay(lambda t: seen.append(float(t)) or 0.1, [0.3, 1.0], breakpoints=[-1.0, 0.5, 7.0])
    assert 0 <= min(seen) <= max(seen) <= 1


def test_every_pulse_between_breakpoints_counts():
    starts, width = [1.0, 30.0, 30.5, 90.0], 1e-4

    def rate(t):
        return 1e3 * any(start <= t < start + width for start in starts)

    edges = [edge for start in starts[::-1] for edge in (start, start + width)]
    assert_close(decay(rate, [1.0, 30.2, 100.0], breakpoints=edges), [0, -0.2, -0.4], 1e-8)


def test_smooth_pulse_is_found_without_breakpoints():
    found = decay(lambda t: torch.exp(-(((t - 61.3) / 0.2) ** 2)), [100.0])
    assert_close(found, -0.2 * math.sqrt(math.pi), 1e-6)


def test_step_that_was_not_declared():
    assert_close(
        decay(lambda t: 0.2 if t < 0.777 else 1.5, [1.0]), -0.2 * 0.777 - 1.5 * 0.223, 1e-6
    )


def test_single_precision_network_of_time():
    layer = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(layer.weight, 0.5)
    torch.nn.init.constant_(layer.bias, 0.25)
    value = decay(layer, [2.0], method="dopri5")
    value.backward()
    assert_close(value, -1.5, 1e-8)
    assert_close(torch.cat([layer.weight.grad[0], layer.bias.grad]), [-2, -2], 1e-6)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda t: 0.5 - t, r"rate.* at t = 0\.[5-9].*non-negative"),
        (lambda t: (0.5 - t).sqrt(), r"rate.* at t = 0\.[5-9].*finite"),
        (lambda t: double([0.1] if t < 0.5 else [[0.1], [0.1]]), "rate.*shape"),
    ],
)
def test_coefficient_that_goes_bad_is_named_with_the_time(rate, message):
    with pytest.raises(nj.InputError, match=message):
        decay(rate, [1.0])
