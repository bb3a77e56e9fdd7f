"""Many-body operators and Gaussian density matrices, as dense matrices in Fock space."""

import itertools
import math

import torch

from .compare import double

COMPLEX = torch.complex128


def as_complex(values):
    return double(values).to(COMPLEX)


class FockSpace:
    """Fermions (Jordan-Wigner), or bosons with at most `cutoff` particles in all.

    Attributes:
        basis: The occupations of each basis state, the vacuum first.
        c: Annihilation operators, (L, D, D).
    """

    def __init__(self, sites, *, cutoff=None):
        self.sites = sites
        self.fermions = cutoff is None
        most = sites if self.fermions else cutoff
        levels = range(2 if self.fermions else cutoff + 1)
        self.basis = [n for n in itertools.product(levels, repeat=sites) if sum(n) <= most]
        self.index = {n: row for row, n in enumerate(self.basis)}
        self.size = len(self.basis)
        self.identity = torch.eye(self.size, dtype=COMPLEX)
        self.c = torch.zeros(sites, self.size, self.size, dtype=COMPLEX)
        for n, site in itertools.product(self.basis, range(sites)):
            if n[site]:
                amplitude = (-1) ** sum(n[:site]) if self.fermions else math.sqrt(n[site])
                self.c[site, self._without_one(n, site), self.index[n]] = amplitude

    def _without_one(self, n, site):
        return self.index[(*n[:site], n[site] - 1, *n[site + 1 :])]

    @property
    def quadratures(self):
        """Majorana operators or quadratures, (c† + c, i(c† − c)), of shape (2L, D, D)."""
        return torch.cat([self.c.mH + self.c, 1j * (self.c.mH - self.c)])

    def linear(self, u, v):
        """Σ_j u[j, k] c_j + v[j, k] c†_j for each column k, (K, D, D)."""
        coefficients = torch.cat([as_complex(u), as_complex(v)])
        return torch.einsum("jk,jab->kab", coefficients, torch.cat([self.c, self.c.mH]))

    def _pair_creation(self, G):
        return (self.c.mH @ self.linear(0 * G, G.T)).sum(0) / 2

    def hamiltonian(self, h, G=None):
        """Σ h_ij c†_i c_j + ½ Σ (G_ij c†_i c†_j + h.c.)."""
        h = as_complex(h)
        hopping = (self.c.mH @ self.linear(h.T, 0 * h)).sum(0)
        if G is None:
            return hopping
        pairs = self._pair_creation(as_complex(G))
        return hopping + pairs + pairs.mH

    def number_state(self, occupations):
        """The density matrix |n⟩⟨n|."""
        return torch.diag(self.identity[self.index[tuple(occupations)]])

    def C(self, rho):
        """⟨c†_j c_i⟩, (..., L, L)."""
        return torch.einsum("jab,...iab->...ij", self.c.conj(), self.c @ rho.unsqueeze(-3))

    def S(self, rho):
        """⟨c†_j c†_i⟩, (..., L, L)."""
        return torch.einsum("jab,...iab->...ij", self.c.conj(), self.c.mH @ rho.unsqueeze(-3))

    def theta(self, rho):
        """½⟨[Y_i, Y_j]⟩ for fermions and ½⟨{R_i, R_j}⟩ for bosons, (..., 2L, 2L)."""
        Y = self.quadratures
        moments = torch.einsum("iab,...jba->...ij", Y, Y @ rho.unsqueeze(-3))
        return (moments - moments.mT if self.fermions else moments + moments.mT) / 2

    def gaussian(self, C, S=None):
        """The Gaussian density matrix with these correlations; smooth even at pure states."""
        C = as_complex(C)
        S = torch.zeros_like(C) if S is None else as_complex(S)
        return self._from_wick(C, S) if self.fermions else self._from_husimi(C, S)

    def _from_wick(self, C, S):
        """Expand ρ in products of Majorana operators, whose means follow from Wick's theorem."""
        one = torch.eye(self.sites, dtype=COMPLEX)
        ladder = torch.cat([torch.cat([S.conj(), one - C], 1), torch.cat([C.T, S.T], 1)])
        to_majorana = torch.kron(as_complex([[1, 1], [-1j, 1j]]), one)
        pair = to_majorana @ ladder @ to_majorana.T
        Y = self.quadratures
        mean, product = {(): 1.0}, {(): self.identity}
        for length in range(2, 2 * self.sites + 1, 2):
            for string in itertools.combinations(range(2 * self.sites), length):
                first, rest = string[0], string[1:]
                product[string] = Y[first] @ Y[rest[0]] @ product[rest[1:]]
                mean[string] = sum(
                    (-1) ** place * pair[first, partner] * mean[rest[:place] + rest[place + 1 :]]
                    for place, partner in enumerate(rest)
                )
        return sum(mean[string] * product[string].mH for string in mean) / self.size

    def _from_husimi(self, C, S):
        """ρ is its own Husimi function, a Gaussian, in normal order."""
        L = self.sites
        one = torch.eye(L, dtype=COMPLEX)
        covariance = torch.cat([torch.cat([one + C, S.conj()], 1), torch.cat([S, one + C.T], 1)])
        precision = torch.linalg.inv(covariance)
        raised = self.linear(0 * one, one - precision[:L, :L])
        columns = [self.identity[0]]
        for n in self.basis[1:]:
            site = next(j for j in range(L) if n[j])
            columns.append(raised[site] @ columns[self._without_one(n, site)] / math.sqrt(n[site]))
        pairs = self._pair_creation(-precision[:L, L:])
        squeeze = term = self.identity
        for order in range(1, max(map(sum, self.basis)) // 2 + 1):
            term = pairs @ term / order
            squeeze = squeeze + term
        unnormalised = squeeze @ torch.stack(columns, 1) @ squeeze.mH
        return unnormalised / torch.linalg.det(covariance).real.sqrt()
