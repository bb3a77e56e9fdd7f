from dataclasses import replace
from pathlib import Path

import pytest
import torch

import nojump_torch as nj
from tests.support import KINDS, random_case

SAMPLE = Path(__file__).parents[1] / "cli/samples/run_v1/result.npz"
TIMES = [0, 0.5, 1]


def assert_identical(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def round_trip(result, folder):
    result.save(folder / "result.npz")
    loaded = nj.Result.load(folder / "result.npz")
    for name in ("times", "log_p_no", "wtd", "occupations", "expectations"):
        assert_identical(getattr(loaded, name), getattr(result, name))
    assert (loaded.channels, loaded.method) == (result.channels, result.method)
    return loaded


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_with_gradients_and_gaussian_states(tmp_path, kind):
    case = random_case(kind)
    rates = torch.stack([case.loss_rate, 2 * case.loss_rate]).requires_grad_()
    result = case.replace(loss_rate=rates).solve(TIMES, save_states=True)
    states = round_trip(result, tmp_path).states
    assert states.statistics == result.states.statistics
    assert_identical((states.C, states.S), (result.states.C, result.states.S))


def test_single_precision_without_states(tmp_path):
    case = random_case(KINDS[0])
    result = nj.solve(case.model(dtype=torch.float32), case.state(), TIMES)
    assert round_trip(result, tmp_path).states is None


def test_density_matrices_expectations_and_any_names(tmp_path):
    result = random_case(KINDS[0]).solve(TIMES, save_states=True)
    expectations = {"../σ": result.p_no, "times": (1j * result.p_no).conj()}
    result = replace(result, states=result.states.C, expectations=expectations)
    assert_identical(round_trip(result, tmp_path).states, result.states)


def test_arrays_that_do_not_fit_are_refused(tmp_path):
    result = random_case(KINDS[0]).solve(TIMES)
    replace(result, channels=[*result.channels, "extra"]).save(tmp_path / "result.npz")
    with pytest.raises(nj.InputError, match="damaged: 'channel_rates'"):
        nj.Result.load(tmp_path / "result.npz")


def test_the_committed_sample_opens():
    result = nj.Result.load(SAMPLE)
    assert result.channels == ["gain[0]", "loss[1]"]
    assert result.log_p_no[-1].item() == pytest.approx(-0.761688439136, abs=1e-11)
    torch.testing.assert_close(result.states.occupations, result.occupations)
