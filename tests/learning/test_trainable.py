import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nojump_torch as nj
from tests.support import assert_close, double


@given(st.floats(-1e6, 1e6))
def test_no_raw_value_leaves_the_range(raw):
    rate, efficiency = nj.TrainableRate(0.3), nj.TrainableEfficiency(0.3)
    for module in (rate, efficiency):
        module.raw.data.fill_(raw)
    assert rate() >= 0
    assert 0 <= efficiency() <= 1


@pytest.mark.parametrize("kind", [nj.TrainableRate, nj.TrainableEfficiency])
def test_the_start_is_exact_and_has_a_gradient_even_at_the_ends(kind):
    module = kind([0, 0.1, 1])
    assert module().tolist() == [0, 0.1, 1]
    module().sum().backward()
    assert (module.raw.grad > 0).all()


def test_a_state_dict_carries_the_value():
    source, target = nj.TrainableRate([0.3, 20]), nj.TrainableRate([1, 1])
    target.load_state_dict(copy.deepcopy(source).state_dict())
    assert target().tolist() == [0.3, 20]


@pytest.mark.parametrize(
    ("kind", "start", "message"),
    [
        (nj.TrainableRate, -0.1, "non-negative"),
        (nj.TrainableRate, float("nan"), "finite"),
        (nj.TrainableRate, [], "empty"),
        (nj.TrainableEfficiency, [0.5, 1.2], r"\[0, 1\]"),
    ],
)
def test_bad_start(kind, start, message):
    with pytest.raises(nj.InputError, match=f"start of {kind.__name__}.*{message}"):
        kind(start)


def test_a_users_own_optimiser(trimer):
    rate, efficiency = nj.TrainableRate([0.2] * 3), nj.TrainableEfficiency(0.95)
    model, times = trimer.model(rate, efficiency), trimer.times[:5]
    target = nj.solve(trimer.model(), trimer.state, times).wtd
    optimiser = torch.optim.LBFGS(
        model.parameters(), max_iter=60, tolerance_change=1e-12, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        loss = 100 * (nj.solve(model, trimer.state, times).wtd - target).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert_close(rate(), double(trimer.rates), 1e-4)
    assert_close(efficiency(), 0.6, 1e-4)
