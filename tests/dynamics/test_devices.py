"""GPU habits, checked on the CPU: every tensor has a device, and the host rarely waits."""

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import KINDS, HostSyncs, assert_close, double, random_case, strict_devices
from tests.support.gradient_cases import with_efficiencies
from tests.support.paper import paper_chain

PATHS = {
    **{kind: lambda kind=kind: random_case(kind) for kind in KINDS},
    "pure": lambda: with_efficiencies(random_case(KINDS[0], occupations=[1, 1, 0]), 1.0, 1.0),
    "pure, pairing": lambda: with_efficiencies(
        random_case(KINDS[2], occupations=[0] * 3), 1.0, 1.0
    ),
    "low rank": lambda: paper_chain(0.5, sites=3),
    "holes": lambda: with_efficiencies(random_case(KINDS[0], occupations=[1, 1, 0.3]), 1.0, 0.5),
}


@pytest.mark.parametrize(
    ("method", "times"), [("exact", [0.0, 0.1, 0.37, 30.0]), ("dopri5", [0.0, 0.02])]
)
@pytest.mark.parametrize("path", PATHS)
def test_no_tensor_is_made_without_a_device(path, method, times):
    case = PATHS[path]()
    leaves = [tensor.requires_grad_() for tensor in case.tensors().values()]
    with strict_devices():
        result = case.solve(times, method=method, save_states=True, backend="torch")
        (result.log_p_no.sum() + result.wtd.sum() + result.states.theta.real.sum()).backward()
    assert all(leaf.grad.isfinite().all() for leaf in leaves)


@pytest.mark.parametrize("kind", KINDS)
def test_states_and_tensors_of_a_model_have_a_device(kind):
    h, rate = nj.chain(2, onsite=3.0), double(0.5).requires_grad_()
    with strict_devices():
        model = getattr(nj, kind)(h, [nj.Loss(rate), nj.Gain(0.1, sites=[0], efficiency=0.5)])
        states = [
            model.vacuum(),
            model.thermal_state(1.0),
            model.ground_state(),
            model.steady_state(),
        ]
        total = sum(nj.solve(model, state, [1.0]).log_p_no for state in states)
        total.backward()
        tensors = model.W, model.F, model.Upsilon, model.Phi, model.effective_hamiltonian().matrix
    assert all(tensor.is_cpu for tensor in (*tensors, rate.grad))


def test_driven_model_makes_no_tensor_without_a_device():
    height = double(0.5).requires_grad_()
    with strict_devices():
        model = nj.FermionNumberConserving([[0.0]], [nj.Loss(lambda t: height * t)])
        nj.solve(
            model, model.product_state([1]), [1.0], rtol=0.1, method="adaptive_heun"
        ).log_p_no.backward()
    assert_close(height.grad, -0.5, 1e-3)


def host_syncs(case, samples, times, differentiate):
    scales = torch.linspace(1, 0.9, samples, dtype=torch.float64)[:, None]
    rates = (case.loss_rate * scales).requires_grad_(differentiate)
    model, state = case.replace(loss_rate=rates).model(), case.state()
    with HostSyncs() as syncs:
        result = nj.solve(model, state, times, backend="torch")
        if differentiate:
            result.wtd.sum().backward()
    return syncs.count


@pytest.mark.parametrize("differentiate", [False, True], ids=["value", "gradient"])
@pytest.mark.parametrize("path", PATHS)
def test_host_syncs_grow_with_neither_times_nor_samples(path, differentiate):
    case = PATHS[path]()
    few = host_syncs(case, 2, np.linspace(0, 2, 3), differentiate)
    assert 0 < host_syncs(case, 50, np.linspace(0, 2, 21), differentiate) <= few
