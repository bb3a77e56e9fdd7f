"""Learn a 20-site loss profile from 10⁴ detector clicks, from a flat start."""

import numpy as np
from study import leaky_chain, plot_against_truth, pulls, run, true_profile

import nojump_torch as nj


def learn(sites, records):
    clicks = nj.sample_clicks(*leaky_chain(sites, true_profile(sites)), 12, records=records, seed=1)
    print(clicks)
    return nj.fit(*leaky_chain(sites, nj.TrainableRate([0.1] * sites)), clicks)


def main(out):
    fit, truth = learn(20, records=550), true_profile(20)
    print(fit)
    print(f"RMS relative error: {np.sqrt(np.mean((fit.values.numpy() / truth - 1) ** 2)):.3f}")
    z = pulls(fit, truth)
    print(f"In standard errors: RMS {np.sqrt(np.mean(z**2)):.2f}, largest {abs(z).max():.2f}")
    plot_against_truth(out / "profile_from_clicks.png", truth, fit)
    fit.plot(out / "profile_from_clicks_fit.png")


if __name__ == "__main__":
    run(main, __doc__)
