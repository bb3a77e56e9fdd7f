import numpy as np
import pytest

import nojump_torch as nj


class Trimer:
    """Three sites with a complex, non-uniform h, and curves measured on them."""

    hopping, onsite = (1.0, 0.7 + 0.3j), (0.2, -0.1, 0.4)
    rates = np.array([0.3, 0.1, 0.45])
    times = np.linspace(0, 6, 13)

    def model(self, rate=None, efficiency=0.6, h=None):
        h = nj.chain(3, self.hopping, self.onsite) if h is None else h
        loss = nj.Loss(self.rates if rate is None else rate, efficiency=efficiency)
        return nj.FermionNumberConserving(h, [nj.Gain(0.25, sites=[0], efficiency=0.9), loss])

    @property
    def state(self):
        return self.model().product_state([1, 0, 0.7])

    def curves(self, noise=None, seed=0, **model):
        wtd = nj.solve(self.model(**model), self.state, self.times).wtd.numpy()
        wtd = wtd + np.random.default_rng(seed).normal(0, noise or 0, wtd.shape)
        return nj.MeasuredCurves(self.times, wtd=wtd, errors=noise)

    def fit(self, data, **options):
        return nj.fit(self.model(nj.TrainableRate([0.2] * 3)), self.state, data, **options)


@pytest.fixture(scope="session")
def trimer():
    return Trimer()
