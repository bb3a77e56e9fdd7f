"""What the learning experiments share."""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nojump_torch as nj


def run(main, description):
    """Call `main(out)` with the folder of `--out`, and print the time it took."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/learning"), help="plot folder")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    wall, cpu = time.perf_counter(), time.process_time()
    main(out)
    print(f"Wall time {time.perf_counter() - wall:.1f} s, CPU {time.process_time() - cpu:.1f} s")
    print(f"Plots are in {out}")


def true_profile(sites):
    """Loss rates with a slope and a bump."""
    x = np.linspace(0, 1, sites)
    return 0.06 + 0.05 * x + 0.15 * np.exp(-(((x - 0.35) / 0.12) ** 2))


def leaky_chain(sites, loss_rate):
    """A chain with gain and loss on every site, and its state with every other site filled."""
    jumps = [nj.Gain(0.1, efficiency=0.8), nj.Loss(loss_rate, efficiency=0.7)]
    model = nj.FermionNumberConserving(nj.chain(sites), jumps)
    return model, model.product_state(np.arange(sites) % 2 == 0)


def plot_against_truth(path, truth, fit, names=None):
    """The estimates, with their standard errors."""
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(truth))
    axes.plot(places, truth, "k_" if names else "k-", markersize=30, linewidth=1, label="truth")
    errors = fit.covariance.diagonal().sqrt()
    axes.errorbar(places, fit.values, errors, fmt="o", markersize=4, label="fit")
    axes.set_xticks(places, names or places)
    axes.set(xlabel="" if names else "site", ylabel="estimate" if names else "loss rate")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def pulls(fit, truth):
    """(estimate − truth) / standard error."""
    return (fit.values.numpy() - truth) / fit.covariance.diagonal().sqrt().numpy()
