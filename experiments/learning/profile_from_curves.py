"""Recover a 20-site loss profile from noiseless P_no and WTD curves, from a flat start."""

import numpy as np
from study import leaky_chain, plot_against_truth, run, true_profile

import nojump_torch as nj


def learn(sites):
    times = np.linspace(0, 5, 51)
    measured = nj.solve(*leaky_chain(sites, true_profile(sites)), times)
    curves = nj.MeasuredCurves(times, p_no=measured.p_no, wtd=measured.wtd)
    return nj.fit(*leaky_chain(sites, nj.TrainableRate([0.1] * sites)), curves)


def main(out):
    fit, truth = learn(20), true_profile(20)
    print(fit)
    print(f"Largest relative error: {abs(fit.values.numpy() / truth - 1).max():.1e}")
    plot_against_truth(out / "profile_from_curves.png", truth, fit)
    fit.plot(out / "profile_from_curves_fit.png")


if __name__ == "__main__":
    run(main, __doc__)
