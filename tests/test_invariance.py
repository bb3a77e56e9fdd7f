"""No result depends on the unit of time, the zero of energy or the order of the sites."""

from functools import cache

import pytest
import torch

import nojump_torch as nj
from tests.support import assert_close, double, random_case
from tests.support.cases import KINDS

pytestmark = pytest.mark.filterwarnings("error::nojump_torch.AccuracyWarning")
ALL_KINDS = (*KINDS, "LindbladModel")
TIMES = double([0, 0.4, 1.5])


def build(kind, unit, shift, order):
    """A seeded model and state. Site k is the one that `order` names."""
    if kind == "LindbladModel":
        generator = torch.Generator().manual_seed(0)
        drawn = torch.randn(4, 3, 3, dtype=torch.complex128, generator=generator)
        H, root, *jumps = drawn[:, order][:, :, order]
        H, rho = H + H.mH + shift * torch.eye(3), root @ root.mH
        model = nj.LindbladModel(unit * H, jumps, [0.7, 0.4], rates=[0.5 * unit, 0.2 * unit])
        return model, rho / rho.trace()
    case, changes = random_case(kind, seed=1, sites=3), {}
    for name, value in case.tensors().items():
        value = value[order] if value.ndim == 2 else value
        value = value[:, order] if name in ("h", "G", "C", "S") else value
        value = value + shift * torch.eye(3) if name == "h" else value
        changes[name] = unit * value if name in ("h", "G") or name.endswith("rate") else value
    if kind.startswith("Boson"):  # every mode is damped, and the Hamiltonian is positive
        changes["h"] = changes["h"] + 4 * unit * torch.eye(3, dtype=torch.float64)
        changes["loss_modes"] = torch.eye(3, dtype=torch.complex128)[order]
        changes["loss_rate"], changes["loss_efficiency"] = unit * double([0.9, 0.7, 0.8]), 0.6
    case = case.replace(**changes)
    return case.model(), case.state()


@cache
def measure(kind, unit=1.0, shift=0.0, order=(0, 1, 2)):
    """The outputs of every function, as pure numbers and in the original order of the sites."""
    model, state = build(kind, unit, shift, list(order))
    back, times = torch.tensor(order).argsort(), TIMES / unit

    def occupations(state):
        return (state.diagonal().real if model.few_level else state.occupations)[back]

    click = nj.first_click(model, state)
    records = nj.sample_clicks(model, state, 3 / unit, records=4, seed=0, **one_click(kind))
    found = {
        "decay_rate": nj.decay_rate(model, state) / unit,
        "steady_state": occupations(nj.steady_state(model)),
        "no_jump_steady_state": occupations(nj.no_jump_steady_state(model, state)),
        "probabilities": click.probabilities,
        "moments": torch.stack([click.mean_time * unit, click.variance * unit**2]),
        "click times": torch.cat([torch.as_tensor(x) for x in records.times]) * unit,
        "log_likelihood": nj.log_likelihood(model, state, records)
        - records.counts * double(unit).log(),
    }
    results = {
        "exact": nj.solve(model, state, times),
        "dopri8": nj.solve(model, state, times, method="dopri8", rtol=1e-10),
        "waiting_times": nj.waiting_times(model, state, times, after=0),
    }
    for name, result in results.items():
        parts = (result.log_p_no[:, None], result.wtd / unit, result.occupations[:, back])
        found[name] = torch.cat(parts, -1)
    if not model.few_level:
        found["thermal_state"] = occupations(model.thermal_state(0.7 / unit, shift * unit))
        found["ground_state"] = occupations(model.ground_state(shift * unit))
    return found


def one_click(kind):
    return {"max_clicks": 1} if kind.startswith("Boson") else {}


def assert_unchanged(kind, **change):
    expected, found = measure(kind), measure(kind, **change)
    for name, value in expected.items():
        torch.testing.assert_close(found[name], value, atol=1e-8, rtol=1e-8, msg=name)


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_the_unit_of_time(kind, unit):
    assert_unchanged(kind, unit=unit)


@pytest.mark.parametrize("kind", [*KINDS[:2], "LindbladModel"])
def test_the_zero_of_energy(kind):
    assert_unchanged(kind, shift=2.0**16)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_the_order_of_the_sites(kind):
    assert_unchanged(kind, order=(2, 0, 1))


@pytest.mark.parametrize("unit", [1e-15, 1e15])
@pytest.mark.parametrize("filling", [[1, 0, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0], [1, 1, 0]])
def test_the_unit_of_time_in_the_closed_forms(unit, filling):
    """Weak bonds make the wait long, and the end of a short chain is watched twice."""

    def numbers(unit):
        sites = len(filling)
        h = unit * nj.chain(sites, 1e-3, torch.arange(sites))
        jumps = [nj.Loss(unit, sites=[sites - 1])] * (1 + (sites < 4))
        model = nj.FermionNumberConserving(h, jumps)
        state = model.product_state(filling)
        click, rate = nj.first_click(model, state), nj.decay_rate(model, state)
        return torch.stack([rate / unit, click.mean_time * unit, click.variance * unit**2])

    assert_close(numbers(unit), numbers(1.0), 0, 1e-7)
