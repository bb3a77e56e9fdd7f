import pytest
import torch

import nojump_torch as nj


@pytest.fixture
def solved():
    def solved(sites=3, batch=(), times=(0, 0.5, 1, 1.5), name=None):
        count = torch.Size(batch).numel()
        rate = torch.linspace(0.5, 1, count, dtype=torch.float64).reshape(*batch, 1)
        loss = nj.Loss(rate.requires_grad_(), efficiency=0.6, name=name)
        model = nj.FermionNumberConserving(nj.chain(sites), [loss])
        return nj.solve(model, model.product_state([1] + [0] * (sites - 1)), times)

    return solved
