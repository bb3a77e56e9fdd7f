"""Seeded batches of every kind of model, and a way to see that a kernel really served them."""

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import FERMION_KINDS, double, random_case


def quadratic(kind, sites, members, banded=False):
    case = random_case(kind, seed=sites, sites=sites)
    draws = double(np.random.default_rng(members).uniform(0.1, 0.5, (5, members, sites)))
    if banded:
        statistics = "fermion" if kind in FERMION_KINDS else "boson"
        pairing = nj.chain_pairing(sites, 0.02 + 0.01j, statistics=statistics)
        case = case.replace(
            h=nj.chain(sites, 0.5 + 0.3j, draws[4, 0]),
            G=None if case.G is None else pairing,
            **dict.fromkeys(["loss_modes", "gain_modes", "mixed_rate", "u", "v"]),
            mixed_efficiency=1.0,
            loss_rate=draws[0],
            loss_efficiency=draws[1],
            gain_rate=draws[2] / 8,
            gain_efficiency=draws[3],
        )
    else:
        case = case.replace(loss_rate=case.loss_rate * (0.7 + draws[0, :, :1]))
    leaves = {name: x.requires_grad_() for name, x in case.tensors().items()}
    return lambda: (case.model(), case.state()), leaves


def few_level(levels, members):
    generator = torch.Generator().manual_seed(levels)
    H, root, *jumps = torch.randn(4, levels, levels, dtype=torch.complex128, generator=generator)
    rates = 0.2 + torch.rand(members, 2, dtype=torch.float64, generator=generator) / levels
    leaves = {"H": H, "root": root, "loss_rate": rates, "efficiency": double([0.4, 0.9])}
    H, root, rates, efficiency = (x.detach().requires_grad_() for x in leaves.values())

    def build():
        model = nj.LindbladModel((H + H.mH) / 2, torch.stack(jumps), efficiency, rates=rates)
        return model, root @ root.mH / root.norm() ** 2

    return build, dict(zip(leaves, (H, root, rates, efficiency), strict=True))


@pytest.fixture
def problem():
    """`build, leaves = problem(kind, size, members)`, where `build()` gives a model and a state."""

    def make(kind, *sizes, **options):
        return few_level(*sizes) if kind == "LindbladModel" else quadratic(kind, *sizes, **options)

    return make


@pytest.fixture
def served(spy):
    """`served(name)` lists the calls of that operation which did not give way to the twin."""
    from nojump_torch.core.kernels import operations

    return lambda name: spy(operations, name)


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)
