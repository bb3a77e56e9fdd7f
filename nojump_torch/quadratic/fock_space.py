"""A few fermion sites as a master equation in Fock space, in multiple precision.

That equation is linear, so its integrals over time have closed forms however long the wait.
"""

import itertools
from functools import reduce

import numpy as np
import torch

from ..core import multiprecision as mp
from ..core.multiprecision import Lift, Matrix, PreciseMasterEquation
from ..core.precise_lindblad import precise_column, precise_lindbladian
from .nambu import bogoliubov_matrix
from .states import GaussianState
from .terms import Terms

# The equation has 4^sites rows, and at this size takes up to about a second.
MAX_FOCK_SITES = 4


def fock_space_equation(terms: Terms, state: GaussianState, lift: Lift) -> PreciseMasterEquation:
    """For terms and a state without batch axes."""
    lowering = _lowering_operators(terms.size)
    nambu = [*lowering, *map(mp.dagger, lowering)]  # Ψ = (c, c†)
    bogoliubov = mp.entries(lift(bogoliubov_matrix(terms.h, terms.pairing, 1)))
    H = 0 * nambu[0]
    for operator, row in zip(nambu, bogoliubov, strict=True):
        H += mp.dagger(operator) * _combine(row, nambu) / 2
    jumps = [
        _combine(row, nambu)
        for group in terms.groups
        for row in mp.entries(lift(torch.cat(group.amplitudes(terms.size)).T))
    ]
    rates = [torch.stack(torch.broadcast_tensors(g.seen, g.missed)) for g in terms.groups]
    none = terms.h.real.new_zeros(2, 0)
    equation = precise_lindbladian(H, jumps, lift(torch.cat([none, *rates], 1)))
    trace = precise_column(mp.eye(2**terms.size)).transpose()
    start = precise_column(_density_matrix(state, lowering, lift))
    return PreciseMasterEquation(equation.A, equation.forms, trace, start)


def _lowering_operators(sites: int) -> list[Matrix]:
    """The c_j, by Jordan and Wigner's construction."""
    parity, lower = np.diag([1.0, -1.0]), np.eye(2, k=1)
    factors = ([parity] * j + [lower, np.eye(2 ** (sites - j - 1))] for j in range(sites))
    return [mp.matrix(reduce(np.kron, each)) for each in factors]


def _combine(weights: np.ndarray, operators: list[Matrix]) -> Matrix:
    return sum((x * M for x, M in zip(weights, operators, strict=True)), 0 * operators[0])


def _density_matrix(state: GaussianState, lowering: list[Matrix], lift: Lift) -> Matrix:
    """ρ as a sum over products of Majorana operators, whose means follow from Wick's theorem."""
    sites, C, S = len(lowering), lift(state.C), lift(state.S)
    majoranas = [mp.dagger(c) + c for c in lowering] + [1j * (mp.dagger(c) - c) for c in lowering]
    T = mp.matrix(np.kron([[1, 1], [-1j, 1j]], np.eye(sites)))
    ladder = mp.block([[S.conjugate(), mp.eye(sites) - C], [C.transpose(), S.transpose()]])
    pair, rho = T * ladder * T.transpose(), mp.eye(2**sites)
    means: dict[tuple[int, ...], Matrix] = {(): 1}
    products: dict[tuple[int, ...], Matrix] = {(): rho}
    for length in range(2, 2 * sites + 1, 2):
        for string in itertools.combinations(range(2 * sites), length):
            first, rest = string[0], string[1:]
            products[string] = majoranas[first] * majoranas[rest[0]] * products[rest[1:]]
            means[string] = sum(
                (-1) ** k * pair[first, partner] * means[rest[:k] + rest[k + 1 :]]
                for k, partner in enumerate(rest)
            )
            rho = rho + means[string] * mp.dagger(products[string])
    return rho / 2**sites
