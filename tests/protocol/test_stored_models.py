"""Models, states and records that the first release saved with `torch.save` still work."""

from pathlib import Path

import pytest
import torch

import nojump_torch as nj
from tests.support import assert_close

SAMPLE = Path(__file__).parent / "samples" / "pickled_v1.pt"


def blank(kind):
    zero, column = torch.zeros(2, 2), torch.zeros(2, 1)
    if kind == "few-level":
        return nj.LindbladModel(zero, [zero])
    loss = nj.Loss(nj.TrainableRate([1.0, 1.0]))
    jumps = [loss, nj.Gain(1.0, modes=column), nj.MixedJump(1.0, u=column, v=column)]
    return nj.FermionMajorana(zero, jumps, zero)


@pytest.mark.parametrize("kind", ["quadratic", "few-level"])
def test_a_pickled_model_and_its_state_dict_give_the_same_records(kind):
    saved = torch.load(SAMPLE, weights_only=False)[kind]
    state, records, rebuilt = saved["state"], saved["records"], blank(kind)
    rebuilt.load_state_dict(saved["state_dict"])
    for model in (saved["model"], rebuilt):
        drawn = nj.sample_clicks(model, state, 9.0, records=2, seed=0)
        assert_close(torch.cat(drawn.times), torch.cat(records.times), 1e-11)
        assert torch.equal(torch.cat(drawn.channels), torch.cat(records.channels))
        assert_close(nj.log_likelihood(model, state, records), saved["log_likelihood"], 1e-12)
