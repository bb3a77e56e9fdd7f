import numpy as np
import pytest
import scipy.stats
import torch
from torch.distributions import Bernoulli, Dirichlet, Gamma, Normal, Uniform

import nojump_torch as nj
from tests.ensemble.cases import DISORDER, TIMES, ring, rings
from tests.support import assert_close


def draws(law, samples=range(5), seed=0):
    return nj.Ensemble(lambda x: None, {"x": law}, seed=seed).draws(samples)["x"]


LAWS = [
    (Gamma(2.0, 3.0), ()),
    ((Bernoulli(0.5), (4, 5)), (4, 5)),
    (Uniform(torch.zeros(3), torch.arange(1.0, 4)), (3,)),
    ((Dirichlet(torch.ones(3)), (2, 3)), (2, 3)),
    ((torch.randn, 40), (40,)),
    (lambda shape: torch.randn(shape, dtype=torch.complex128), ()),
    ((lambda shape: scipy.stats.gamma(2).rvs(shape), 2), (2,)),
]


@pytest.mark.parametrize(("law", "shape"), LAWS)
def test_a_sample_depends_only_on_the_seed_and_its_index(law, shape):
    whole = draws(law, range(9000))
    assert whole.shape == (9000, *shape)
    assert whole.dtype.to_real() == torch.float64
    for part in (range(1), range(1630, 1650), range(4095, 8200)):
        assert torch.equal(draws(law, part), whole[part.start : part.stop])
    assert torch.equal(draws(law, 8191), whole[8191])
    assert not torch.equal(draws(law, range(9000), seed=1), whole)


def test_seeds_keep_their_samples_between_releases():
    assert_close(draws((torch.rand, 2), 10**6, seed=7), [0.2209152, 0.8590742], 1e-7)


def test_other_draws_and_their_order_play_no_part():
    backwards = nj.Ensemble(ring, dict(reversed(DISORDER.items())), seed=7)
    alone = nj.Ensemble(lambda phase: None, {"phase": DISORDER["phase"]}, seed=7)
    assert rings().draws(3)["phase"] == backwards.draws(3)["phase"] == alone.draws(3)["phase"]


def test_blocks_names_and_seeds_are_independent():
    laws = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
    first, second = (
        nj.Ensemble(lambda a, b: None, laws, seed=s).draws(range(8192)) for s in (0, 1)
    )
    blocks = torch.cat([*first.values(), *second.values()]).reshape(8, 4096)
    assert (torch.corrcoef(blocks) - torch.eye(8)).abs().max() < 4 / 4096**0.5
    assert scipy.stats.kstest(blocks.flatten(), "norm").pvalue > 0.01


def test_the_global_generators_are_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    draws(np.random.random_sample)
    rings().solve(TIMES, samples=3)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (np.random.default_rng(0).random, "gives other numbers each time"),
        (lambda shape: torch.rand(3), "Return the shape that is passed in"),
        (Uniform, "must be a torch distribution or a function"),
        ((0.05, 0.15), "must be a torch distribution or a function"),
        ((torch.rand, 0), "must be positive whole numbers"),
        ((Normal(torch.zeros(3), 1.0), 4), r"must end in the distribution's own shape, \(3,\)"),
    ],
)
def test_a_bad_law_is_named(law, message):
    with pytest.raises(nj.InputError, match=message) as error:
        draws(law)
    assert "disorder['x']" in str(error.value)


@pytest.mark.parametrize("chunk_size", [1, 50])
def test_a_draw_that_is_not_allowed_names_its_distribution_and_sample(chunk_size):
    ensemble = nj.Ensemble(ring, DISORDER | {"loss": (Normal(0.25, 0.125), 3)}, seed=3)
    first = int((ensemble.draws(range(200))["loss"] < 0).nonzero()[0, 0])
    assert first > 1
    with pytest.raises(nj.InputError) as error:
        ensemble.solve(TIMES, samples=200, chunk_size=chunk_size)
    message = str(error.value)
    assert f"Sample {first} has a draw that is not allowed" in message
    assert "from loss ~ Normal(loc: 0.25, scale: 0.125). " in message
    assert "must be non-negative" in message


def test_a_fault_of_the_fixed_numbers_is_not_blamed_on_a_draw():
    with pytest.raises(nj.InputError, match=r"^efficiency of Loss must lie in \[0, 1\]"):
        rings(lambda loss, phase: ring(loss, phase, 1.5)).solve(TIMES, samples=5)
