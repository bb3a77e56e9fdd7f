"""Bad models and states raise an error that names the argument and the cause."""

import math

import numpy as np
import pytest
import torch

import nojump_torch as nj
from tests.support import FERMION_KINDS, KINDS, PAIRING_KINDS

H = nj.chain(3)
COLUMN = np.ones((3, 1))
SKEW = np.array([[0, 1], [-1, 0]])


def build(kind, h=H, rate=0.1, **loss):
    return getattr(nj, kind)(h, [nj.Loss(rate, **loss)])


BAD_MODELS = [
    ({"h": [[0, 1], [2, 0]]}, "h must be Hermitian"),
    ({"h": [[0, 1j], [1j, 0]]}, "h must be Hermitian"),
    ({"h": [[-1e-6j, 1], [1, 0]]}, "h must be Hermitian"),
    ({"h": [1e9 * np.eye(2), [[0, 1e-3], [0, 0]]]}, r"h must be Hermitian.*\[1, 0, 1\]"),
    ({"h": [[math.nan]]}, "h must be finite"),
    ({"h": np.ones((2, 3))}, "h must be a square"),
    ({"h": 1.0}, "h must be a square"),
    ({"h": [[0, 1], [1]]}, "h must be a rectangular"),
    ({"h": "chain"}, "h must be a number"),
    ({"rate": [0.1, -0.2, 0.3]}, r"rate.*non-negative.*\[1\] is -0.2"),
    ({"rate": math.nan}, "rate.*finite"),
    ({"rate": math.inf}, "rate.*finite"),
    ({"rate": 1j}, "rate.*real"),
    ({"rate": None}, "rate"),
    ({"rate": [0.1, 0.2]}, "rate.*channel axis.*3"),
    ({"efficiency": 1 + 1e-15}, r"efficiency.*\[0, 1\].*1\.0+1"),
    ({"efficiency": -0.1}, r"efficiency.*\[0, 1\]"),
    ({"efficiency": math.nan}, "efficiency.*finite"),
    ({"sites": [3]}, "sites.*3.*out of range"),
    ({"sites": [-1]}, "sites.*-1.*out of range"),
    ({"sites": [0.5]}, "sites.*whole"),
    ({"sites": [True, False, True]}, "sites.*whole"),
    ({"sites": [0], "modes": COLUMN}, "sites or modes"),
    ({"modes": np.ones(3)}, "modes.*shape"),
    ({"modes": np.ones((2, 3))}, "modes.*shape"),
    ({"modes": math.nan * COLUMN}, "modes.*finite"),
    ({"name": ["a", "b"]}, "name.*3 channels"),
    ({"rate": np.ones((4, 3)), "efficiency": np.ones((5, 1))}, r"broadcast.*\(4,\).*\(5,\)"),
    ({"h": H.expand(2, 3, 3), "rate": np.ones((4, 3))}, r"broadcast.*h has \(2,\).*rate"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD_MODELS)
def test_bad_model(arguments, message):
    for kind in KINDS:
        with pytest.raises(nj.InputError, match=message):
            build(kind, **arguments)


@pytest.mark.parametrize(
    ("kind", "G", "message"),
    [
        ("FermionMajorana", abs(SKEW), "pairing must be antisymmetric"),
        ("FermionMajorana", np.eye(2), "pairing must be antisymmetric"),
        ("BosonQuadrature", 1j * SKEW, "pairing must be symmetric"),
        ("BosonQuadrature", np.eye(3), "pairing must be a square"),
    ],
)
def test_bad_pairing(kind, G, message):
    with pytest.raises(nj.InputError, match=message):
        getattr(nj, kind)(nj.chain(2), [], G)


@pytest.mark.parametrize(("kind", "remedy"), [*zip(KINDS[:2], PAIRING_KINDS, strict=True)])
def test_pairing_in_a_number_conserving_model_points_to_the_right_class(kind, remedy):
    with pytest.raises(nj.InputError, match=remedy):
        getattr(nj, kind)(H, [nj.MixedJump(0.1, u=COLUMN, v=COLUMN)])
    S = 0.1 * (SKEW if kind in FERMION_KINDS else abs(SKEW))
    with pytest.raises(nj.InputError, match=f"pairing correlations.*{remedy}"):
        build(kind, nj.chain(2)).state(np.eye(2) / 2, S)


@pytest.mark.parametrize(
    ("kinds", "method", "arguments", "message"),
    [
        (KINDS, "product_state", [[1, 0, 0]], "n must have shape"),
        (KINDS, "product_state", [[-0.1, 0]], "n must"),
        (FERMION_KINDS, "product_state", [[2, 0]], r"n must lie in \[0, 1\]"),
        (KINDS, "state", [[[0.1, 0.5], [0.5, 0.1]]], "unphysical"),
        (FERMION_KINDS, "state", [[[0.9, 0.5], [0.5, 0.9]]], "unphysical"),
        (KINDS, "state", [[[0.5, 0.1], [0, 0.5]]], "C must be Hermitian"),
        (KINDS, "state", [np.eye(3)], "3 .* sites.*model has 2"),
        (KINDS, "state", [math.nan * np.eye(2)], "C must be finite"),
        (["FermionMajorana"], "state", [0.1 * np.eye(2), 0.31 * SKEW], "unphysical"),
        (["BosonQuadrature"], "state", [np.eye(2), 1.42 * np.eye(2)], "unphysical"),
        (["BosonQuadrature"], "state", [np.eye(2), SKEW], "S must be symmetric"),
        (KINDS[1::2], "thermal_state", [1.0], "Lower mu"),
        (KINDS[1::2], "thermal_state", [0.0, -5.0], "beta"),
        (KINDS, "thermal_state", [math.nan], "beta"),
        (FERMION_KINDS, "ground_state", [1.0], "degenerate"),
    ],
)
def test_bad_state(kinds, method, arguments, message):
    for kind in kinds:
        with pytest.raises(nj.InputError, match=message):
            getattr(build(kind, nj.chain(2)), method)(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nj.chain(0), "L must"),
        (lambda: nj.chain(2.5), "L must"),
        (lambda: nj.chain(3, [1, 2, 3]), "hopping"),
        (lambda: nj.chain(3, onsite=1j), "onsite"),
        (lambda: nj.chain(10**6), "memory"),
        (lambda: nj.chain_pairing(3, statistics="anyon"), "statistics"),
        (lambda: nj.FermionMajorana(H, [np.eye(3)]), r"jumps\[0\]"),
        (lambda: nj.FermionMajorana(H, [], dtype=torch.float16), "dtype"),
        (lambda: nj.FermionMajorana(H, [nj.MixedJump(1, u=COLUMN, v=H)]), "v of MixedJump"),
        (lambda: build(KINDS[0]).to("cuda:99"), "device 'cuda:99'"),
        (lambda: build(KINDS[0], rate=lambda t: t).W, "time"),
    ],
)
def test_other_bad_input(call, message):
    with pytest.raises(nj.InputError, match=message):
        call()


@pytest.mark.parametrize("name", ["sites", "modes", "u", "v"])
def test_the_place_of_a_jump_cannot_be_reassigned(name):
    with pytest.raises(AttributeError, match="Make a new Loss"):
        setattr(nj.Loss(0.1), name, [0])


def test_assigned_matrices_take_effect_or_are_refused():
    model, pairing = nj.FermionMajorana(nj.chain(2), [nj.Loss(0.5)]), nj.chain_pairing(2)
    built = nj.FermionMajorana(nj.chain(2), [nj.Loss(0.5)], pairing)
    model.pairing = pairing
    assert nj.solve(model, model.vacuum(), 1).p_no == nj.solve(built, built.vacuum(), 1).p_no < 0.9
    model.pairing = None
    assert nj.solve(model, model.vacuum(), 1).p_no == 1
    model.h = nj.chain(3)
    with pytest.raises(nj.InputError, match=r"h must be a square matrix of shape \(..., 2, 2\)"):
        nj.solve(model, model.vacuum(), 1)


def test_a_function_with_further_arguments_is_refused():
    with pytest.raises(nj.InputError, match=r"time alone, but it takes \(t, args\)"):
        nj.Loss(lambda t, args: t)


def test_a_trainable_switching_time_is_refused():
    switch = torch.tensor(1.0, requires_grad=True)
    model = nj.FermionNumberConserving([[0.0]], [nj.Loss(lambda t: 0.5 * (t > switch))])
    with pytest.raises(nj.InputError, match="breakpoints must not require grad"):
        nj.solve(model, model.vacuum(), [2.0], breakpoints=[switch])


def test_a_mixed_jump_added_later_is_refused_too():
    model = nj.FermionNumberConserving(nj.chain(2), [])
    model.jumps.append(nj.MixedJump(0.1, u=[[1], [0]], v=[[0], [1]]))
    with pytest.raises(nj.InputError, match="Use FermionMajorana"):
        nj.solve(model, model.vacuum(), [1.0])


@pytest.mark.parametrize("sites", [slice(0, 9), slice(-9, None), slice(5, None)])
def test_a_slice_is_not_cut_short(sites):
    with pytest.raises(nj.InputError, match="out of range"):
        nj.FermionNumberConserving(nj.chain(2), [nj.Loss(0.1, sites=sites)])
    with pytest.raises(nj.InputError, match="out of range"):
        nj.FermionNumberConserving(nj.chain(2), []).vacuum().entropy(sites)
