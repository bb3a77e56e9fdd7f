"""An ensemble that tests and their child processes share, and its statistics by brute force."""

import torch
from torch.distributions import LogNormal, Uniform

import nojump_torch as nj
from tests.support import assert_close

TIMES = [0.0, 0.5, 1.0, 2.0]
DISORDER = {"loss": (LogNormal(-1.5, 0.5), 3), "phase": Uniform(0.0, 3.0)}
SWEEP = {"efficiency": [0.3, 0.9]}
QUANTITIES = ("p_no", "log_p_no", "click_rate", "wtd", "total_wtd", "occupations")


def ring(loss, phase, efficiency=0.6):
    h = nj.chain(3, hopping=torch.exp(1j * phase), onsite=[0.3, 0, -0.2], periodic=True)
    jumps = [nj.Loss(loss, efficiency=efficiency), nj.Gain(0.2, sites=[1], efficiency=0.8)]
    model = nj.FermionNumberConserving(h, jumps)
    return model, model.product_state([1, 0, 0.5])


def rings(build=ring, **options):
    return nj.Ensemble(build, DISORDER, **{"seed": 7} | options)


def batch_of(samples):
    """The arguments of `ring` for the first samples of `rings`."""
    return {name: x.reshape(samples, -1) for name, x in rings().draws(range(samples)).items()}


def curve(result, name):
    """A quantity of each member of a plain `Result`."""
    totals = {"total_wtd": result.wtd, "total_occupation": result.occupations}
    return totals[name].sum(-1) if name in totals else getattr(result, name)


def assert_statistics_of(result, batch, kept=slice(None), point=()):
    for name in (*QUANTITIES, "total_occupation"):
        values = curve(batch, name)[kept]
        assert_close(result.mean(name)[point], values.mean(0), 1e-13)
        assert_close(result.variance(name)[point], values.var(0), 1e-13, rtol=1e-13)
        assert_close(result.error(name)[point], values.std(0) / len(values) ** 0.5, 1e-13)


def assert_same(result, other):
    assert (result.samples, result.counts.tolist()) == (other.samples, other.counts.tolist())
    assert (result.failed, result.doubtful) == (other.failed, other.doubtful)
    for name in QUANTITIES:
        assert_close(result.mean(name), other.mean(name), 1e-12)
        assert_close(result.error(name), other.error(name), 1e-12)
    levels = [0, 0.05, 0.5, 1]
    assert_close(result.quantile("log_p_no", levels), other.quantile("log_p_no", levels), 1e-12)
