"""The paper's examples, and its Riccati equation solved in as many digits as one likes."""

import mpmath
import numpy as np
import torch

from .cases import FERMION_KINDS, Case
from .compare import double
from .fock import as_complex


def hopping_chain(sites):
    bonds = torch.diag(torch.ones(sites - 1, dtype=torch.float64), 1)
    return -(bonds + bonds.T)


def paper_chain(efficiency, *, sites=50, rate=0.1, kind="FermionNumberConserving"):
    """One particle on site 0, where the gain is; loss on every other site."""
    unit = torch.eye(sites, dtype=torch.float64)
    return Case(
        kind,
        hopping_chain(sites),
        torch.diag(unit[0]),
        loss_rate=double([rate] * (sites - 1)),
        loss_efficiency=double(efficiency),
        loss_modes=unit[:, 1:],
        gain_rate=double([rate]),
        gain_efficiency=double([1.0]),
        gain_modes=unit[:, :1],
    )


def paper_dimer(kind, efficiency):
    """Two sites with pairing g = 1, in the vacuum."""
    G = double([[0, -1], [1, 0]] if kind in FERMION_KINDS else [[0, 1], [1, 0]])
    chain = paper_chain(efficiency, sites=2, kind=kind)
    return chain.replace(h=-chain.h, G=G, C=0 * chain.C, S=0 * G)


def one_particle_log_p_no(chain, times):
    """ln P_no of a `paper_chain`, whose particle is either still there or was lost unseen."""
    t, gain = double(times)[:, None], chain.gain_rate
    damping = torch.cat([-gain, chain.loss_rate])
    missed = torch.cat([0 * gain, chain.loss_rate * (1 - chain.loss_efficiency)])
    exponents, modes = torch.linalg.eig(-1j * chain.h - torch.diag(damping) / 2)
    modes = modes * torch.linalg.inv(modes)[:, 0]
    survives = ((exponents * t).exp() @ modes.T).abs().square().sum(-1)
    pairs = exponents.conj()[:, None] + exponents
    weights = modes.mH @ (missed[:, None] * modes)
    lost = (weights * (pairs * t[..., None]).expm1() / pairs).sum((-2, -1)).real
    return (survives + lost).log() - gain * t[:, 0]


def _precise(tensor):
    return mpmath.matrix(as_complex(tensor).detach().tolist())


def _blocks(rows):
    return mpmath.matrix(np.block([[np.array(block.tolist()) for block in row] for row in rows]))


def _trace(matrix):
    return mpmath.re(sum(matrix[i, i] for i in range(matrix.rows)))


def _theta_equation(case):
    """Θ(0), then A, Q, R, b and κ of dΘ/dt = AΘ + ΘA† + Q − ΘRΘ and β = b − κ tr RΘ."""
    sign, L = (1 if case.kind in FERMION_KINDS else -1), len(case.C)
    one, zero = mpmath.eye(L), mpmath.zeros(L)
    h, C = _precise(case.h), _precise(case.C)
    G, S = (zero if part is None else _precise(part) for part in (case.G, case.S))
    to_quadratures = _blocks([[one, one], [-1j * one, 1j * one]])
    moments = to_quadratures * _blocks([[S.conjugate(), one - sign * C], [C.T, S.T]])
    moments = moments * to_quadratures.T
    K = to_quadratures * _blocks([[h, G / 2], [G.H / 2, zero]]) * to_quadratures.H
    T = (K - sign * K.T) / 2
    u, v, rates, efficiencies = case.channels()
    vectors = to_quadratures.conjugate() * _precise(torch.cat([u, v])) / 2
    rates, efficiencies = _precise(torch.diag(rates)), _precise(torch.diag(efficiencies))
    Upsilon, Phi = vectors * rates * vectors.H, vectors * rates * efficiencies * vectors.H
    J = mpmath.eye(2 * L) if sign == 1 else 1j * _blocks([[zero, one], [-one, zero]])
    W = J * (1j * T + sign * Upsilon + Upsilon.T)
    F = 2 * J * (Upsilon.T - sign * Upsilon) * J
    R = Phi.T - sign * Phi
    A = J * (Phi.T + sign * Phi) - W
    return (moments - sign * moments.T) / 2, A, F - J * R * J, R, _trace(Phi * J), sign / 2


def precise_log_p_no(case, times, digits=35):
    """ln P_no for any occupation. Sectors that compete need `digits` above their gap × t / 2."""
    with mpmath.workdps(digits):
        theta, A, Q, R, b, kappa = _theta_equation(case)
        M, n = _blocks([[A, Q], [R, -A.H]]), A.rows
        one, values = mpmath.eye(n), []
        for t in double(times).tolist():
            doublings = int(mpmath.log(1 + mpmath.mnorm(M, 1) * t, 2))
            P = mpmath.expm(M * t / 2**doublings)
            inverse = P[n:, n:] ** -1
            E, G, H = inverse.H, P[:n, n:] * inverse, inverse * P[n:, :n]
            log_det = mpmath.log(abs(mpmath.det(P[n:, n:])))
            for _ in range(doublings):
                D = one + G * H
                log_det, inverse = 2 * log_det + mpmath.log(abs(mpmath.det(D))), D**-1
                E, G, H = E * inverse * E, G + E * inverse * G * E.H, H + E.H * H * inverse * E
            log_det += mpmath.log(abs(mpmath.det(one + theta * H)))
            values.append(float(kappa * (log_det + t * _trace(A)) - b * t))
    return double(values)
