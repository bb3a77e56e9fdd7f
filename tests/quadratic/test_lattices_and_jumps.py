"""Chains, and the ways to say where a jump acts."""

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import KINDS, assert_close, assert_matches, double, random_case

TIMES = [0.5, 1.5]


def test_open_chain():
    assert_close(nj.chain(3), [[0, -1, 0], [-1, 0, -1], [0, -1, 0]], 0)
    assert_close(nj.chain(3, [1j, 0.1], [1, 2, 3]), [[1, -1j, 0], [1j, 2, -0.1], [0, -0.1, 3]], 0)
    assert_close(nj.chain(1, onsite=0.1), [[0.1]], 0)


@pytest.mark.parametrize("sites", [1, 2, 3, 6])
def test_ring_with_a_flux_has_the_cosine_band(sites):
    band = -2 * np.cos(2 * np.pi * np.arange(sites) / sites + 0.3)
    h = nj.chain(sites, np.exp(0.3j), periodic=True)
    assert_close(torch.linalg.eigvalsh(h), np.sort(band), 1e-14)


def test_chain_is_batched_and_differentiable():
    hopping = double([[[1.0]], [[2.0]]]).requires_grad_()
    h = nj.chain(4, hopping, np.ones((5, 4)))
    assert h.shape == (2, 5, 4, 4)
    assert_close(torch.autograd.grad(h.sum(), hopping)[0], -30, 0)


@pytest.mark.parametrize(("statistics", "sign"), [("fermion", -1), ("boson", 1)])
def test_chain_pairing(statistics, sign):
    upper = double([[0, 1j, 0], [0, 0, 2], [3, 0, 0]])
    G = nj.chain_pairing(3, [1j, 2, 3], periodic=True, statistics=statistics)
    assert_close(G, upper + sign * upper.T, 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("sites", "listed"),
    [
        (None, [0, 1, 2]),
        ([2, 0], [2, 0]),
        ([1, 1], [1, 1]),
        (0, [0]),
        (range(1, 3), [1, 2]),
        (slice(None, None, 2), [0, 2]),
        (np.array([2]), [2]),
        (torch.tensor([0, 1]), [0, 1]),
    ],
    ids=str,
)
def test_sites_are_unit_modes_in_the_order_given(kind, sites, listed):
    case = random_case(kind, sites=3)
    rates = double([0.3, 0.5, 0.7])[: len(listed)]

    def solve(**place):
        jumps = [
            nj.Gain(rates / 9, efficiency=0.6, **place),
            nj.Loss(rates, efficiency=rates, **place),
        ]
        return nj.solve(getattr(nj, kind)(case.h, jumps), case.replace(S=None).state(), TIMES)

    assert_matches(solve(sites=sites), solve(modes=np.eye(3)[:, listed]), 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_channels_follow_the_order_of_their_groups(kind):
    case = random_case(kind)
    jumps = [nj.Loss(0.2, sites=[1], name="camera"), *case.jumps()[:2], nj.Gain(0.01, sites=[0])]
    forward, backward = (
        nj.solve(getattr(nj, kind)(case.h, order), case.state(), TIMES)
        for order in (jumps, jumps[::-1])
    )
    assert forward.channels[0] == "camera"
    assert len(set(forward.channels)) == forward.wtd.shape[-1]
    assert_close(
        forward.wtd, backward.wtd[:, [*map(backward.channels.index, forward.channels)]], 1e-13
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["exact", "dopri5"])
@pytest.mark.parametrize("jumps", [[], [nj.Loss(1.0, sites=[])]], ids=["no group", "no site"])
def test_closed_system_never_clicks(kind, method, jumps):
    model = getattr(nj, kind)(nj.chain(2), jumps)
    result = nj.solve(model, model.product_state([1, 0]), TIMES, method=method)
    assert result.wtd.shape == (2, 0)
    assert_close(result.p_no, 1, 1e-7)
    assert_close(result.occupations[:, 0], np.cos(TIMES) ** 2, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["exact", "dopri5"])
def test_nothing_happens_in_a_model_of_zeros(kind, method):
    model = getattr(nj, kind)([[0, 0], [0, 0]], [nj.Loss(0)])
    result = nj.solve(model, model.product_state([1, 0.3]), [0, 1e6], method=method)
    assert_close(result.log_p_no, 0, 0)
    assert_close(result.occupations[-1], [1, 0.3], 1e-15)
