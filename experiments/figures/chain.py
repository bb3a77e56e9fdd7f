"""A particle injected at one end of 50 sites, with gain there and loss on all the others."""

import matplotlib.pyplot as plt
import numpy as np

import nojump_torch as nj

SITES, RATE = 50, 0.1
EFFICIENCIES = [0.0, 0.1, 0.5, 1.0]


def sweep(logger, efficiencies, stop=SITES / 2):
    loss = nj.Loss(RATE, sites=range(1, SITES), efficiency=np.reshape(efficiencies, (-1, 1)))
    model = nj.FermionNumberConserving(nj.chain(SITES), [nj.Gain(RATE, sites=[0]), loss])
    result = nj.solve(model, model.product_state(np.eye(SITES)[0]), np.linspace(0, stop, 251))
    logger.log_result(result, labels=[f"efficiency {e:.1f}" for e in efficiencies])
    return result


def waiting_time(logger):
    """P_no, and the wait for the next injection."""
    result, labels = sweep(logger, EFFICIENCIES), [rf"$\Lambda^- = {e:g}$" for e in EFFICIENCIES]
    figure, (a, b) = plt.subplots(1, 2, figsize=(9, 3.4))
    a.semilogy(result.times, result.p_no.T, label=labels)
    b.plot(result.times, result.wtd[..., 0].T)
    a.set(xlabel="$t$", ylabel=r"$P_\mathrm{no}$")
    b.set(xlabel="$t$", ylabel="$W_{(1,+)}$")
    a.legend()
    return figure


def particle_number(logger):
    """The number of particles, given that nothing has clicked."""
    efficiencies = np.linspace(0, 1, 11)
    result = sweep(logger, efficiencies, stop=45)
    figure, panel = plt.subplots(figsize=(6, 4))
    shades = plt.cm.ScalarMappable(plt.Normalize(0, 1), "viridis")
    panel.set_prop_cycle(color=shades.to_rgba(efficiencies))
    panel.semilogy(result.times, result.occupations.sum(-1).T)
    panel.semilogy(result.times, (-RATE * result.times).exp(), "k:", label=r"$e^{-\Gamma t}$")
    panel.set(xlabel="$t$", ylabel=r"$N_\mathrm{no}$")
    panel.legend()
    figure.colorbar(shades, ax=panel, label=r"$\Lambda^-$")
    return figure


def occupations(logger):
    """The wave packet, up to and past its reflection at t ≈ 25."""
    result = sweep(logger, EFFICIENCIES, stop=40)
    figure, axes = plt.subplots(2, 2, sharex=True, sharey=True, figsize=(8, 6))
    style = {"origin": "lower", "aspect": "auto", "norm": "log", "vmin": 1e-4, "vmax": 1}
    for panel, efficiency, n in zip(axes.flat, EFFICIENCIES, result.occupations, strict=True):
        image = panel.imshow(n.clamp_min(1e-4), extent=(0.5, SITES + 0.5, 0, 40), **style)
        panel.set(title=rf"$\Lambda^- = {efficiency:g}$", xlabel="site $i$", ylabel="$t$")
        panel.label_outer()
    figure.colorbar(image, ax=axes, label=r"$\langle c_i^\dagger c_i \rangle_\mathrm{no}$")
    return figure
