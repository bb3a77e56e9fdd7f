"""Likelihoods, two-click waiting times and sampled records, against Fock space.

python experiments/click_statistics.py --out runs/clicks
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.stats import kstest, kstwo

import nojump_torch as nj
from nojump_torch.plotting.canvas import panels, save_figure

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support import FERMION_KINDS, KINDS, random_case
from tests.support.oracle import trace
from tests.support.records import as_lindblad, log_densities, rescale

TOLERANCE, LEVEL = 1e-8, 0.01
CLICKS_PER_RECORD = 20
FLOOR = 1e-17  # where an error of exactly 0 is drawn


def systems():
    """Each class's name, random case, model and state."""
    for kind in KINDS:
        case = random_case(kind)
        yield kind, case, case.model(), case.state()
    case = random_case("FermionMajorana", seed=1)
    yield "LindbladModel", case, as_lindblad(case), case.rho()


def likelihoods(axes):
    worst = {}
    for name, case, model, state in systems():
        if case.kind in FERMION_KINDS:
            records = nj.sample_clicks(model, state, np.linspace(1, 60, 30), records=30, seed=0)
        else:  # with a silence after the click
            first = nj.sample_clicks(model, state, 2.0, records=200, seed=0)
            first = first[first.counts > 0][:6] + first[first.counts == 0][:1]
            records = nj.ClickRecords(first.times, first.channels, 2.0)
        values = nj.log_likelihood(model, state, records)
        errors = (values - log_densities(case.oracle(), case.rho(), records)).abs()
        axes.semilogy(values, errors.clamp_min(FLOOR), ".", label=name)
        worst[name] = errors.max().item()
    axes.set(title="Log-likelihood of sampled records", xlabel="log-likelihood")
    return worst


def two_clicks(curve_axes, error_axes):
    times, worst = np.linspace(0, 2, 21), {}
    for name, case, model, state in systems():
        oracle, errors = case.oracle(), []
        for channel in range(len(model.channels)):
            jumped = oracle.jump(channel, case.rho())
            expected = oracle.evolve(jumped / trace(jumped), times).wtd
            wtd = nj.waiting_times(model, state, times, after=channel).wtd
            errors.append((wtd - expected).abs().amax(-1))
            if channel == 0:
                (line,) = curve_axes.plot(times, wtd[:, 0])
                curve_axes.plot(times, expected[:, 0], ".", color=line.get_color())
        error = torch.stack(errors).amax(0)
        error_axes.semilogy(times, error.clamp_min(FLOOR))
        worst[name] = error.max().item()
    curve_axes.set(title="Channel 0 after 0 (dots: Fock space)", xlabel="$t$", ylabel="WTD")
    error_axes.set(title="Two-click WTDs, worst pair of channels", xlabel="$t$")
    return worst


def time_rescaling(count, wait_axes, channel_axes):
    p_values = {}
    quantiles = np.arange(0.5, count * CLICKS_PER_RECORD) / (count * CLICKS_PER_RECORD)
    for index, (name, case, model, state) in enumerate(systems()):
        if case.kind not in FERMION_KINDS:
            continue
        # Records that end at a click, not at a time, have no wait cut short.
        options = {"records": count, "seed": index, "max_clicks": CLICKS_PER_RECORD}
        records = nj.sample_clicks(model, state, 1e6, **options)
        uniforms = rescale(case.oracle(), case.rho(), records, seed=index)
        p_values[name] = [kstest(values, "uniform").pvalue for values in uniforms]
        for axes, values in zip((wait_axes, channel_axes), uniforms, strict=True):
            axes.plot(quantiles, np.sort(values.numpy()) - quantiles, color=f"C{index}")
    limit = kstwo.isf(LEVEL, len(quantiles))
    for axes, title in ((wait_axes, "Rescaled waits"), (channel_axes, "Rescaled channels")):
        axes.axhspan(-limit, limit, color="0.92")
        axes.set(title=f"{title} (grey: {1 - LEVEL:.0%} band)", xlabel="quantile")
        axes.set(ylabel="departure from uniform", xlim=(0, 1), ylim=(-1.5 * limit, 1.5 * limit))
    return p_values


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, default=Path("runs/clicks"))
    parser.add_argument("--records", type=int, default=500, help="for each time-rescaling test")
    arguments = parser.parse_args()

    figure, axes = panels(2, 3)
    likelihood, wtd = likelihoods(axes[0]), two_clicks(axes[1], axes[2])
    p_values = time_rescaling(arguments.records, axes[3], axes[4])
    for error_axes in (axes[0], axes[2]):
        error_axes.axhline(TOLERANCE, color="k", linestyle="--", label="limit")
        error_axes.set_ylabel("error against Fock space")
    axes[5].axis("off")
    axes[5].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    save_figure(figure, arguments.out / "click_statistics.png")

    print(f"{'':<25}{'likelihood':>12}{'two-click WTD':>15}{'p, waits':>13}{'p, channels':>13}")
    for name in likelihood:
        tests = "".join(f"{p:>13.2f}" for p in p_values.get(name, ()))
        print(f"{name:<25}{likelihood[name]:>12.0e}{wtd[name]:>15.0e}{tests}")
    accurate = all(error <= TOLERANCE for error in (*likelihood.values(), *wtd.values()))
    return 0 if accurate and np.min(list(p_values.values())) > LEVEL else 1


if __name__ == "__main__":
    sys.exit(main())
