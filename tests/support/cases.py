"""One set of numbers, from which both a model and its brute-force twin are built."""

import dataclasses
from functools import cache

import torch

import nojump_torch as nj

from .compare import double
from .fock import COMPLEX, FockSpace, as_complex
from .oracle import Oracle, expm

KINDS = ("FermionNumberConserving", "BosonNumberConserving", "FermionMajorana", "BosonQuadrature")
FERMION_KINDS = ("FermionNumberConserving", "FermionMajorana")
PAIRING_KINDS = ("FermionMajorana", "BosonQuadrature")

_space = cache(FockSpace)


@dataclasses.dataclass(frozen=True)
class Case:
    """A model and a state. Channels come in the order loss, gain, mixed.

    A group without a rate is left out. The brute-force side takes no batch axes.
    """

    kind: str
    h: torch.Tensor
    C: torch.Tensor
    G: torch.Tensor | None = None
    S: torch.Tensor | None = None
    loss_rate: torch.Tensor | None = None
    loss_efficiency: torch.Tensor | float = 1.0
    loss_modes: torch.Tensor | None = None
    gain_rate: torch.Tensor | None = None
    gain_efficiency: torch.Tensor | float = 1.0
    gain_modes: torch.Tensor | None = None
    mixed_rate: torch.Tensor | None = None
    mixed_efficiency: torch.Tensor | float = 1.0
    u: torch.Tensor | None = None
    v: torch.Tensor | None = None
    cutoff: int = 12

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def tensors(self):
        """Every field that holds a tensor, by name."""
        return {name: value for name, value in vars(self).items() if torch.is_tensor(value)}

    def jumps(self):
        groups = [
            (nj.Loss, self.loss_rate, self.loss_efficiency, {"modes": self.loss_modes}),
            (nj.Gain, self.gain_rate, self.gain_efficiency, {"modes": self.gain_modes}),
            (nj.MixedJump, self.mixed_rate, self.mixed_efficiency, {"u": self.u, "v": self.v}),
        ]
        return [
            group(rate, efficiency=efficiency, **operators)
            for group, rate, efficiency, operators in groups
            if rate is not None
        ]

    def model(self, **options):
        pairing = {} if self.G is None else {"pairing": self.G}
        return getattr(nj, self.kind)(self.h, self.jumps(), **pairing, **options)

    def state(self):
        return self.model().state(self.C, self.S)

    def solve(self, times, **options):
        model = self.model()
        return nj.solve(model, model.state(self.C, self.S), times, **options)

    @property
    def space(self):
        return _space(len(self.C), cutoff=None if self.kind in FERMION_KINDS else self.cutoff)

    def channels(self):
        """u and v (L, K), rates and efficiencies (K,) of all jumps Σ_j u c_j + v c†_j."""
        loss, gain = (
            torch.eye(len(self.C), dtype=COMPLEX) if modes is None else as_complex(modes)
            for modes in (self.loss_modes, self.gain_modes)
        )
        groups = [
            (loss.conj(), 0 * loss, self.loss_rate, self.loss_efficiency),
            (0 * gain, gain, self.gain_rate, self.gain_efficiency),
            (self.u, self.v, self.mixed_rate, self.mixed_efficiency),
        ]
        columns = [
            (u, v, double(rate).expand(u.shape[1]), double(efficiency).expand(u.shape[1]))
            for u, v, rate, efficiency in groups
            if rate is not None
        ]
        return [torch.cat(parts, -1) for parts in zip(*columns, strict=True)]

    def oracle(self):
        u, v, rates, efficiencies = self.channels()
        H = self.space.hamiltonian(self.h, self.G)
        return Oracle(H, self.space.linear(u, v), rates, efficiencies, self.space)

    def rho(self):
        return self.space.gaussian(self.C, self.S)

    def reference(self, times):
        return self.oracle().evolve(self.rho(), times)


def random_case(kind, seed=0, *, sites=None, occupations=None):
    """Complex, non-commuting and non-uniform, with skew modes and partial efficiencies.

    There are three fermion sites or two boson sites by default. Bosons are kept so dilute that
    the default cutoff is good to 1e-11 up to t = 2. `occupations` are those of the state's
    normal modes: zeros and, for fermions, ones give a pure state.
    """
    generator = torch.Generator().manual_seed(seed)
    fermions, pairing = kind in FERMION_KINDS, kind in PAIRING_KINDS
    L = sites or (3 if fermions else 2)
    sign, dilute = (1, 1.0) if fermions else (-1, 0.06)

    def normal(*shape):
        return torch.randn(shape, dtype=COMPLEX, generator=generator)

    def uniform(count, low, high):
        return low + (high - low) * torch.rand(count, dtype=torch.float64, generator=generator)

    def modes(count):
        columns = normal(L, count)
        return columns / columns.norm(dim=0) * uniform(count, 0.8, 1.2)

    def quadratic_form():
        h, G = normal(L, L), normal(L, L)
        h, G = h + h.mH, G - sign * G.T
        return h / h.abs().max(), pairing * 0.7 * dilute * G / G.abs().max().clamp(min=1)

    h, G = quadratic_form()
    n = uniform(L, 0.1, 0.9) * dilute if occupations is None else double(occupations)
    C, S = _rotated_product_state(n, *quadratic_form(), sign)
    gains = 2 if fermions else 1
    case = Case(
        kind,
        h,
        C,
        loss_rate=uniform(2, 0.3, 0.9),
        loss_efficiency=uniform(2, 0.2, 0.9),
        loss_modes=modes(2),
        gain_rate=uniform(gains, 0.2, 0.6) * dilute,
        gain_efficiency=uniform(gains, 0.2, 0.9),
        gain_modes=modes(gains),
    )
    if not pairing:
        return case
    mixed = {"mixed_rate": uniform(1, 0.2, 0.5), "mixed_efficiency": uniform(1, 0.2, 0.9)}
    return case.replace(G=G, S=S, u=modes(1), v=modes(1) * dilute, **mixed)


def _rotated_product_state(n, h, G, sign):
    """C and S of a product state after unit time under the Hamiltonian (h, G)."""
    L = len(n)
    rotation = expm(-1j * torch.cat([torch.cat([h, G], 1), -torch.cat([G, h], 1).conj()]))
    moments = rotation @ torch.diag(as_complex(torch.cat([1 - sign * n, n]))) @ rotation.mH
    C, S = moments[L:, L:].T, moments[L:, :L].T
    return ((C + C.mH) / 2).contiguous(), ((S - sign * S.T) / 2).contiguous()
