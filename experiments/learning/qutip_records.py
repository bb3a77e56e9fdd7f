"""Recover rates and an efficiency from QuTiP's trajectories, with some clicks dropped."""

import numpy as np
import qutip
from study import plot_against_truth, pulls, run

import nojump_torch as nj

GAIN, LOSS, EFFICIENCY, DURATION = 0.8, [0.2, 0.5, 0.35], 0.6, 15.0
TRUTH = np.array([GAIN, *LOSS, EFFICIENCY])
NAMES = ["gain", "loss 0", "loss 1", "loss 2", "efficiency"]


def qutip_records(count):
    """Three fermion sites in Fock space. The detectors miss losses, but no gain."""
    c = [qutip.fdestroy(3, site) for site in range(3)]
    hop = c[0].dag() * c[1] + c[1].dag() * c[2]
    jumps = [GAIN**0.5 * c[0].dag()] + [rate**0.5 * op for rate, op in zip(LOSS, c, strict=True)]
    start, options = qutip.basis([2] * 3, [1, 0, 0]), {"progress_bar": False}
    runs = qutip.mcsolve(
        -hop - hop.dag(), start, [0, DURATION], jumps, ntraj=count, seeds=1, options=options
    )
    random, times, channels = np.random.default_rng(2), [], []
    for when, which in zip(runs.col_times, runs.col_which, strict=True):
        seen = (np.array(which) == 0) | (random.random(len(which)) < EFFICIENCY)
        times.append(np.array(when)[seen])
        channels.append(np.array(which)[seen])
    return nj.ClickRecords(times, channels, DURATION)


def learn(count):
    records = qutip_records(count)
    print(records)
    gain = nj.Gain(nj.TrainableRate(0.3), sites=[0])
    loss = nj.Loss(nj.TrainableRate([0.3] * 3), efficiency=nj.TrainableEfficiency(0.9))
    model = nj.FermionNumberConserving(nj.chain(3), [gain, loss])
    return nj.fit(model, model.product_state([1, 0, 0]), records)


def main(out):
    fit = learn(1000)
    print(fit)
    print("Off the truth, in standard errors:", pulls(fit, TRUTH).round(2))
    plot_against_truth(out / "qutip_records.png", TRUTH, fit, NAMES)


if __name__ == "__main__":
    run(main, __doc__)
