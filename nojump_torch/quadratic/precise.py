"""The equations of `equations.py` once more, in multiple precision.

Summing the channels in double precision would give a dark mode a rate of ε, and lose any rate
that is ε times another. So these start from the model's own inputs.
"""

from collections.abc import Iterator

import numpy as np
import torch

from ..core import multiprecision as mp
from ..core.multiprecision import Lift, Matrix, PreciseEquation
from .nambu import bogoliubov_matrix
from .terms import Channels, Terms


def correlation_equation(terms: Terms, sign: int, lift: Lift) -> PreciseEquation:
    A, b = -1j * lift(terms.h), 0
    Q = R = 0 * A
    for group in terms.groups:
        seen, missed = _outer_sums(lift(group.modes(terms.size)), group, lift)
        if group.kind == "loss":
            A, R = A - (seen + missed) / 2, R - sign * seen
        else:
            A, Q, R, b = A + sign * (seen - missed) / 2, Q + missed, R + seen, b + seen.trace()
    return PreciseEquation(A, Q, R, b)


def covariance_equation(terms: Terms, sign: int, lift: Lift) -> PreciseEquation:
    T, Omega = _to_quadratures(terms.size), _omega(terms.size)
    hamiltonian = T * lift(bogoliubov_matrix(terms.h, terms.pairing, sign)) * mp.dagger(T) / 2
    Phi = missed = 0 * T
    for group in terms.groups:
        vectors = T.conjugate() * lift(torch.cat(group.amplitudes(terms.size))) / 2
        more_seen, more_missed = _outer_sums(vectors, group, lift)
        Phi, missed = Phi + more_seen, missed + more_missed
    if sign > 0:
        A, R = mp.imag(hamiltonian) - 2 * mp.real(missed), 2 * mp.imag(Phi)
        return PreciseEquation(A, -R - 4 * mp.imag(missed), R, Phi.trace())
    A, R = Omega * (mp.real(hamiltonian) - 2 * mp.imag(missed)), 2 * mp.real(Phi)
    Q = Omega * (-R - 4 * mp.real(missed)) * Omega
    return PreciseEquation(A, Q, R, -(mp.imag(Phi) * Omega).trace())


def correlations(X: Matrix, sign: int) -> tuple[Matrix, Matrix]:
    """C and S of a covariance matrix."""
    size = X.nrows() // 2
    products = mp.eye(2 * size) + 1j * X if sign > 0 else X + 1j * _omega(size)
    T = _to_quadratures(size)
    moments = mp.entries(mp.dagger(T) * products * T / 4)  # <Ψ Ψ†>
    return mp.matrix(moments[size:, size:].T), mp.matrix(moments[size:, :size].T)


def _outer_sums(vectors: Matrix, group: Channels, lift: Lift) -> Iterator[Matrix]:
    """Σ_k rate_k v_k v_k†, of the seen jumps and of the missed ones."""
    return (vectors * lift(x.diag()) * mp.dagger(vectors) for x in (group.seen, group.missed))


def _to_quadratures(size: int) -> Matrix:
    return mp.matrix(np.kron([[1, 1], [-1j, 1j]], np.eye(size)))


def _omega(size: int) -> Matrix:
    return mp.matrix(np.kron([[0, 1], [-1, 0]], np.eye(size)))
