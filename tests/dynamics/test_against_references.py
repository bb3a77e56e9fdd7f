"""`solve` against Fock space, QuTiP, closed forms and the paper's examples."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nojump_torch as nj
from tests.support import (
    FERMION_KINDS,
    KINDS,
    PAIRING_KINDS,
    assert_close,
    assert_matches,
    double,
    random_case,
)
from tests.support.gradient_cases import with_efficiencies
from tests.support.paper import paper_chain, paper_dimer, precise_log_p_no

TIMES = [0.0, 0.3, 1.1, 2.0]
SOLVERS = pytest.mark.parametrize(("method", "atol"), [("exact", 1e-10), ("dopri8", 1e-6)])


@cache
def fock_space_curves(kind):
    return random_case(kind).reference(TIMES)


@cache
def qutip_curves(kind):
    """ln P_no, WTDs, C and S from QuTiP's own operators, superoperators and integrator."""
    import qutip

    case = random_case(kind, 1).replace(cutoff=11)
    L, basis = len(case.C), case.space.basis
    if kind in FERMION_KINDS:
        c = [qutip.fdestroy(L, site) for site in range(L)]
    else:
        c = qutip.enr_destroy([case.cutoff + 1] * L, case.cutoff)
        assert list(qutip.state_number_enumerate([case.cutoff + 1] * L, case.cutoff)) == basis
    c = [qutip.Qobj(operator.full()).to("csr") for operator in c]
    pairs = [(i, j) for i in range(L) for j in range(L)]
    H = sum(case.h[i, j].item() * c[i].dag() * c[j] for i, j in pairs)
    if case.G is not None:
        creation = sum(case.G[i, j].item() * c[i].dag() * c[j].dag() for i, j in pairs)
        H += (creation + creation.dag()) / 2
    u, v, rates, efficiencies = (tensor.numpy() for tensor in case.channels())
    jumps = [
        sum(u[j, k] * c[j] + v[j, k] * c[j].dag() for j in range(L)) * np.sqrt(rate)
        for k, rate in enumerate(rates)
    ]
    seen = [
        np.sqrt(efficiency) * jump for efficiency, jump in zip(efficiencies, jumps, strict=True)
    ]
    no_jump = qutip.liouvillian(H, jumps) - sum(qutip.sprepost(jump, jump.dag()) for jump in seen)
    options = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "normalize_output": False}
    states = qutip.mesolve(no_jump, qutip.Qobj(case.rho().numpy()), TIMES, options=options).states

    def means(operators):
        return double([[(operator * rho).tr() for operator in operators] for rho in states]) + 0j

    p_no = double([rho.tr().real for rho in states])
    C = means([c[j].dag() * c[i] for i, j in pairs]) / p_no[:, None]
    S = means([c[j].dag() * c[i].dag() for i, j in pairs]) / p_no[:, None]
    wtd = means([jump.dag() * jump for jump in seen]).real
    return p_no.log(), wtd, C.reshape(-1, L, L), S.reshape(-1, L, L)


@SOLVERS
@pytest.mark.parametrize("kind", KINDS)
def test_random_complex_model_matches_fock_space(kind, method, atol):
    result = random_case(kind).solve(TIMES, method=method, save_states=True)
    reference = fock_space_curves(kind)
    assert_matches(result, reference, atol)
    assert_close(result.states.C, reference.C, atol)
    assert_close(result.states.S, reference.S, atol)
    assert_close(result.states.theta, reference.theta, 4 * atol)


@SOLVERS
@pytest.mark.parametrize("kind", KINDS)
def test_random_complex_model_matches_qutip(kind, method, atol):
    result = random_case(kind, 1).solve(TIMES, method=method, save_states=True)
    found = result.log_p_no, result.wtd, result.states.C, result.states.S
    for actual, expected in zip(found, qutip_curves(kind), strict=True):
        assert_close(actual, expected, atol)


EDGES = st.sampled_from([0.0, 1.0, 1.0, 0.4])


@pytest.mark.parametrize("kind", FERMION_KINDS)
@given(
    seed=st.integers(0, 1000),
    occupations=st.lists(EDGES, min_size=1, max_size=3),
    efficiencies=st.tuples(EDGES, EDGES, EDGES),
)
def test_every_structure_of_state_and_detectors(kind, seed, occupations, efficiencies):
    case = random_case(kind, seed, sites=len(occupations), occupations=occupations)
    case, times = with_efficiencies(case, *efficiencies), [0.0, 0.5, 7.0]
    result, reference = case.solve(times, save_states=True), case.reference(times)
    assert_matches(result, reference, 1e-10)
    assert_close(result.states.theta, reference.theta, 1e-10)


@SOLVERS
@pytest.mark.parametrize("kind", KINDS[1::2])
def test_bosons_far_above_any_fock_cutoff(kind, method, atol):
    case = random_case(kind, 2, occupations=[40.0, 3.0])
    case, times = case.replace(gain_rate=10 * case.gain_rate), [0.1, 20.0]
    assert_close(case.solve(times, method=method).log_p_no, precise_log_p_no(case, times), atol)


@SOLVERS
@pytest.mark.parametrize(("kind", "pairing_kind"), [KINDS[::2], KINDS[1::2]])
def test_number_conserving_model_in_its_pairing_class(kind, pairing_kind, method, atol):
    case = random_case(kind, 3, sites=6)
    for G in (None, 0 * case.h):
        paired = case.replace(kind=pairing_kind, G=G)
        assert_matches(paired.solve(TIMES, method=method), case.solve(TIMES), atol)


@pytest.mark.parametrize(
    ("efficiency", "log_p_no", "particles"),
    [
        (0.0, -2.413397152758, 0.089728168365),
        (0.1, -2.508837242480, 0.098713808271),
        (0.5, -3.020616055000, 0.164679910035),
        (1.0, -4.824367683380, 1.0),
    ],
)
def test_paper_chain(efficiency, log_p_no, particles):
    result = paper_chain(efficiency).solve(torch.linspace(0, 25, 11))
    assert_close(result.log_p_no[-1], log_p_no, 1e-10)
    assert_close(result.occupations[-1].sum(), particles, 1e-10)


@pytest.mark.parametrize(("efficiency", "log_p_no"), [(0.5, -3.020616055), (1.0, -4.824367683)])
def test_paper_chain_on_torchdiffeq(efficiency, log_p_no):
    assert_close(paper_chain(efficiency).solve([25], method="dopri8").log_p_no, log_p_no, 1e-6)


@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_paper_chain_with_perfect_detectors_stays_in_its_sector(kind):
    chain = paper_chain(1.0, kind=kind)
    result = chain.replace(G=0 * chain.h if kind in PAIRING_KINDS else None).solve([200, 400, 1000])
    assert_close(result.log_p_no, [-38.817161895364, -77.439753897656, -193.073388985628], 1e-8)
    assert_close(result.occupations.sum(-1), 1, 1e-8)


@SOLVERS
@pytest.mark.parametrize(
    ("kind", "log_p_no"),
    [("FermionMajorana", -0.761688439136), ("BosonQuadrature", -4.592257649238)],
)
def test_paper_dimers(kind, log_p_no, method, atol):
    assert_close(paper_dimer(kind, 0.5).solve([10], method=method).log_p_no, log_p_no, atol)


def test_zeno_dimer():
    model = nj.FermionNumberConserving(
        [[0, 1], [1, 0.3]],
        [nj.Gain(1e-3, sites=[0], efficiency=0.7), nj.Loss(1e3, sites=[1], efficiency=0.4)],
    )
    result = nj.solve(model, model.product_state([1, 0]), [1000])
    assert_close(result.log_p_no, -1.039652125757, 1e-8)


@SOLVERS
@pytest.mark.parametrize("kind", FERMION_KINDS)
def test_equal_monitored_gain_and_loss_hide_the_state_and_hamiltonian(kind, method, atol):
    case = random_case(kind, 4, sites=5)
    jumps = [nj.Loss(0.8, efficiency=0.25), nj.Gain(0.4, efficiency=0.5)]
    result = nj.solve(getattr(nj, kind)(case.h, jumps), case.state(), TIMES, method=method)
    assert_close(result.log_p_no, -double(TIMES), atol)
