"""A driven qubit with monitored emission, and a qubit in a thermal bath. Ω = 1."""

import matplotlib.pyplot as plt
import numpy as np

import nojump_torch as nj

LOWER = np.array([[0, 1], [0, 0]])
GROUND = [1, 0]
RATIOS = [0.1, 1.0, 1.9, 2.0, 3.0]


def driven(ratios, efficiencies=1.0):
    rates = np.reshape(ratios, (-1, 1))
    return nj.LindbladModel((LOWER + LOWER.T) / 2, [LOWER], efficiencies, rates=rates)


def dynamics(logger):
    """The population and the coherence, with and without monitoring."""
    times, observables = np.linspace(0, 40, 801), {"q": LOWER.T @ LOWER, "c": LOWER}
    result = nj.solve(driven(RATIOS, [[[1.0]], [[0.0]]]), GROUND, times, observables=observables)
    logger.log_result(result, labels=[f"efficiency {e}, r {r}" for e in (1, 0) for r in RATIOS])

    figure, axes = plt.subplots(5, 2, sharex=True, sharey="col", figsize=(8, 7.5))
    for column, (name, title) in zip(axes.T, [("q", "$q$"), ("c", "$|c|$")], strict=True):
        curves = result.expectations[name].abs()
        for panel, r, monitored, unmonitored in zip(column, RATIOS, *curves, strict=True):
            panel.plot(times, monitored, "C0", label=r"$\Lambda^- = 1$")
            panel.plot(times, unmonitored, "C3", label=r"$\Lambda^- = 0$")
            panel.set_ylabel(f"{title},  $r = {r}$")
        column[-1].set_xlabel(r"$\Omega t$")
    axes[-1, 0].legend()
    return figure


def decay(logger):
    """P_no, its running exponent, and the limit of that across the transition at r = 2."""
    times, sweep = np.linspace(0, 100, 1001), np.linspace(0.02, 6, 300)
    result = nj.solve(driven(RATIOS), GROUND, times)
    alpha = nj.decay_rate(driven(sweep), GROUND).numpy()
    logger.log_result(result, labels=[f"r {r}" for r in RATIOS])
    for r, value in zip(sweep, alpha, strict=True):
        logger.log_scalars({"sweep (step = 100 r)/alpha": value}, step=round(100 * r))

    figure, (a, b, c) = plt.subplots(1, 3, figsize=(11, 3.3))
    for r, log_p in zip(RATIOS, result.log_p_no.numpy(), strict=True):
        a.plot(times, np.exp(log_p), label=f"$r = {r}$")
        b.plot(times[1:], -log_p[1:] / (r * times[1:]))
    c.plot(sweep, alpha / sweep, "k")
    c.axvline(2, color="grey", linestyle=":")
    a.set(xlabel=r"$\Omega t$", ylabel=r"$P_\mathrm{no}$", xlim=(0, 25))
    b.set(xlabel=r"$\Omega t$", ylabel=r"$-\ln P_\mathrm{no}\,/\,(r t)$", ylim=(0, 0.65))
    c.set(xlabel="$r$", ylabel=r"$\alpha(r)\,/\,r$", ylim=(0, 0.65))
    a.legend()
    return figure


def incoherent(logger):
    """The stationary population against the bath's occupation f."""
    f = np.linspace(0.001, 0.999, 500)  # without f = ½, where perfect detectors learn nothing
    colours = {(0, 0): "k", (0, 1): "C3", (1, 0): "C2", (1, 1): "C0"}
    efficiencies, rates = np.array(list(colours))[:, None], np.stack([f, 1 - f], -1)
    model = nj.LindbladModel(np.diag([-0.5, 0.5]), [LOWER.T, LOWER], efficiencies, rates=rates)
    populations = nj.no_jump_steady_state(model)[..., 1, 1].real

    figure, panel = plt.subplots(figsize=(5.5, 4))
    for (pair, colour), q in zip(colours.items(), populations, strict=True):
        panel.plot(f, q, colour, linestyle="--" if all(pair) else "-", label=str(pair))
        for x, value in zip(f, q, strict=True):
            logger.log_scalars({f"sweep (step = 1000 f)/q {pair}": value}, step=round(1000 * x))
    panel.set(xlabel="$f$", ylabel=r"$q^\infty$")
    panel.legend(title=r"$(\Lambda^+, \Lambda^-)$")
    return figure
