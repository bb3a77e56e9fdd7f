"""Two sites with pairing g = 1, gain on the first and loss on the second, from the vacuum."""

import matplotlib.pyplot as plt
import numpy as np

import nojump_torch as nj

RATE = 0.1


def dimers(efficiencies):
    loss = nj.Loss(RATE, sites=[1], efficiency=np.reshape(efficiencies, (-1, 1)))
    h, jumps = [[0, 1], [1, 0]], [nj.Gain(RATE, sites=[0]), loss]
    return {
        "fermions": nj.FermionMajorana(h, jumps, pairing=[[0, -1], [1, 0]]),
        "bosons": nj.BosonQuadrature(h, jumps, pairing=[[0, 1], [1, 0]]),
    }


def waiting_times(logger):
    """P_no and both waiting-time distributions."""
    efficiencies = [0, 0.25, 0.5, 0.75, 1]
    names = [r"$P_\mathrm{no}$", "$W_{(1,+)}$", "$W_{(2,-)}$"]
    figure, axes = plt.subplots(3, 2, sharex="col", figsize=(9, 7))
    columns = zip(axes.T, dimers(efficiencies).items(), (30, 15), strict=True)
    for column, (kind, model), stop in columns:
        result = nj.solve(model, model.vacuum(), np.linspace(0, stop, 601))
        logger.log_result(result, labels=[f"{kind}, efficiency {e}" for e in efficiencies])
        curves = (result.p_no, *result.wtd.unbind(-1))
        for panel, name, values in zip(column, names, curves, strict=True):
            panel.plot(result.times, values.T, label=[rf"$\Lambda^- = {e}$" for e in efficiencies])
            panel.set_ylabel(name)
        column[0].set(title=kind, yscale="log")
        column[-1].set_xlabel("$t$")
    axes[0, 1].legend()
    return figure


def decay_rate(logger):
    """β∞ against the efficiency."""
    efficiencies = np.linspace(0, 1, 201)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.3))
    for panel, (kind, model) in zip(axes, dimers(efficiencies).items(), strict=True):
        rates = nj.decay_rate(model, model.vacuum())
        panel.plot(efficiencies, rates)
        panel.set(title=kind, xlabel=r"$\Lambda^-$", ylabel=r"$\beta^\infty$")
        for e, rate in zip(efficiencies, rates, strict=True):
            logger.log_scalars({f"sweep (step = 1000 Λ)/{kind}": rate}, step=round(1000 * e))
    return figure
