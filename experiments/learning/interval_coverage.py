"""Check over 100 small fits to clicks that 68% intervals cover the truth 68% of the time."""

import numpy as np
from matplotlib.figure import Figure
from study import pulls, run

import nojump_torch as nj

TRUTH = np.array([0.8, 0.3, 0.6, 0.7])
NAMES = ["gain", "loss 0", "loss 1", "efficiency"]


def dimer(gain, loss, efficiency):
    jumps = [nj.Gain(gain, sites=[0]), nj.Loss(loss, efficiency=efficiency)]
    model = nj.FermionNumberConserving(nj.chain(2), jumps)
    return model, model.product_state([1, 0])


def repeated_pulls(fits, records=100):
    """(estimate − truth) / standard error, of shape (fits, 4). Each fit has its own records."""
    clicks = nj.sample_clicks(
        *dimer(TRUTH[0], TRUTH[1:3], TRUTH[3]), 8.0, records=fits * records, seed=1
    )
    rows = []
    for k in range(fits):
        start = nj.TrainableRate(0.5), nj.TrainableRate([0.5, 0.5]), nj.TrainableEfficiency(0.5)
        rows.append(pulls(nj.fit(*dimer(*start), clicks[k::fits]), TRUTH))
    return np.array(rows)


def main(out):
    z = repeated_pulls(100)
    for name, column in [*zip(NAMES, z.T, strict=True), ("all", z)]:
        shares = [f"{np.mean(abs(column) < width):.1%}" for width in (1, 2)]
        print(f"{name:<11} within 1 error {shares[0]}, within 2 {shares[1]}")
    print("Expected: 68.3% and 95.4%, give or take 4.7% and 2.1% for one parameter")

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes, grid = figure.subplots(), np.linspace(-4, 4, 161)
    axes.hist(z, np.linspace(-4, 4, 17), density=True, stacked=True, label=NAMES)
    axes.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "k", label="standard normal")
    axes.set(xlabel="(estimate − truth) / standard error", ylabel="density")
    axes.legend(frameon=False)
    figure.savefig(out / "coverage.png", dpi=130)


if __name__ == "__main__":
    run(main, __doc__)
