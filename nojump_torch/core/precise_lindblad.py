"""A Lindblad equation in multiple precision, for the real column that holds Re ρ + Im ρ."""

import itertools
from collections.abc import Sequence

import numpy as np

from . import multiprecision as mp
from .multiprecision import Matrix, PreciseEquation


def precise_lindbladian(H: Matrix, operators: Sequence[Matrix], rates: Matrix) -> PreciseEquation:
    """𝓛₀ and the click rates' forms. The two rows of `rates` are the seen and the missed ones."""
    levels, drift, pairs, forms = H.nrows(), -1j * H, [], []
    for operator, seen, missed in zip(operators, *mp.entries(rates), strict=True):
        intensity = mp.dagger(operator) * operator
        drift -= (seen + missed) / 2 * intensity
        pairs.append((missed * operator, operator))
        forms.append([precise_column(seen * intensity).transpose()])
    # Each pair adds first ρ second† to 𝓛₀ρ. Only their entries that are not 0 cost any time.
    whole = mp.matrix(np.zeros((levels**2, levels**2)))
    for pair in [*pairs, (drift, mp.eye(levels)), (mp.eye(levels), drift)]:
        first, second = ([x for x in np.ndenumerate(mp.entries(M)) if x[1] != 0] for M in pair)
        for ((a, c), x), ((b, d), y) in itertools.product(first, second):
            term = x * y.conjugate()
            whole[a * levels + b, c * levels + d] += term.real
            whole[a * levels + b, d * levels + c] += term.imag
    return PreciseEquation(whole, forms=mp.block(forms or [[mp.matrix([[0] * levels**2])]]))


def precise_column(rho: Matrix) -> Matrix:
    return mp.matrix(mp.entries(mp.real(rho) + mp.imag(rho)).reshape(-1, 1))
