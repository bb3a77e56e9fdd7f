"""The paper's chain with disordered loss rates: the mean P_no against the typical one.

The model is models/disordered_chain.toml. The same command resumes or extends its run.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import nojump_torch as nj

MODEL = Path(__file__).parents[1] / "models" / "disordered_chain.toml"


def plot(result):
    strengths, t = result.sweep["strength"], result.times
    log_mean, log_typical = result.log_mean_p_no, result.log_p_no
    low, high = result.quantile("p_no", [0.05, 0.95])
    figure = Figure(figsize=(12.6, 3.6), layout="constrained")
    curves, final, ratio = figure.subplots(1, 3)

    for k, strength in enumerate(strengths):
        curves.semilogy(t, result.p_no[k], f"C{k}", label=f"σ = {strength:g}")
        curves.semilogy(t, result.typical_p_no[k], f"C{k}--")
        ratio.plot(t, log_mean[k] - log_typical[k], f"C{k}", label=f"σ = {strength:g}")
        ratio.plot(t, result.variance("log_p_no")[k] / 2, f"C{k}:")
    curves.set(xlabel="$t$", ylabel=r"$P_\mathrm{no}$", title="mean (solid) and typical (dashed)")
    ratio.set(xlabel="$t$", ylabel="ln (mean / typical)")
    ratio.set_title(r"dotted: ½ var ln $P_\mathrm{no}$, the log-normal value")

    typical = result.typical_p_no[:, -1]
    final.fill_between(strengths, low[:, -1], high[:, -1], color="0.9", label="5% to 95%")
    final.errorbar(strengths, result.p_no[:, -1], result.error("p_no")[:, -1], label="mean")
    error = typical * result.error("log_p_no")[:, -1]
    final.errorbar(strengths, typical, error, linestyle="--", label="typical")
    final.set(xlabel="disorder strength σ", ylabel=rf"$P_\mathrm{{no}}({t[-1]:g})$", yscale="log")
    for axes in (curves, final, ratio):
        axes.legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/disorder_study"))
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()

    job = nj.load_model_file(MODEL, device=arguments.device)
    with nj.TensorBoardLogger(arguments.out / "tensorboard") as logger:
        result = job.solve(samples=arguments.samples, folder=arguments.out, logger=logger)
    result.plot(arguments.out / "overview.png")
    plot(result).savefig(arguments.out / "mean_and_typical.png", dpi=130)

    print(f"At t = {result.times[-1]:g}, from {result.samples} samples:")
    print("strength  ln mean P_no  mean ln P_no  effective samples")
    curves = result.log_mean_p_no, result.log_p_no, result.effective_samples
    for row in zip(result.sweep["strength"], *(curve[:, -1] for curve in curves), strict=True):
        print("{:8.2f}  {:12.3f}  {:12.3f}  {:17.0f}".format(*row))
    print(f"Wrote overview.png and mean_and_typical.png to {arguments.out}")


if __name__ == "__main__":
    main()
