"""The problems that every contender solves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

import nojump_torch as nj

LOSS_EFFICIENCY, GAIN_EFFICIENCY = 0.5, 0.8


class Curves(NamedTuple):
    log_p_no: np.ndarray
    wtd: np.ndarray
    occupations: np.ndarray

    def error(self, reference: "Curves") -> float:
        """The largest absolute error, over the members that both have."""
        both = min(len(self.log_p_no), len(reference.log_p_no))
        pairs = zip(self, reference, strict=True)
        return max(float(np.abs(ours[:both] - theirs[:both]).max()) for ours, theirs in pairs)


@dataclass(frozen=True)
class Workload:
    """A chain with random loss and gain on every site, and every other site filled.

    Attributes:
        disorder: The width of random on-site energies. Without them a number-conserving chain
            is real in a suitable gauge, which nojump_torch finds and the peers are not given.
    """

    batch: int
    sites: int
    kind: str = "FermionNumberConserving"
    disorder: float = 0.0
    points: int = 101
    stop: float = 25.0
    logarithmic: bool = False

    @property
    def times(self) -> np.ndarray:
        if self.logarithmic:
            return np.geomspace(0.1, self.stop, self.points)
        return np.linspace(0, self.stop, self.points)

    @property
    def sign(self) -> int:
        return 1 if self.kind.startswith("Fermion") else -1

    @property
    def paired(self) -> bool:
        return not self.kind.endswith("NumberConserving")

    def first(self, members: int) -> "Workload":
        """The leading members of the batch."""
        return replace(self, batch=min(members, self.batch))

    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Loss and gain, each of shape (batch, sites)."""
        draws = np.random.default_rng(0).uniform(0, 0.1, (self.batch, 2, self.sites))
        return draws[:, 0] + 0.05, draws[:, 1]

    def h(self) -> torch.Tensor:
        onsite = self.disorder * np.random.default_rng(1).uniform(-0.5, 0.5, self.sites)
        return nj.chain(self.sites, onsite=onsite)

    def filling(self) -> np.ndarray:
        return 1.0 - np.arange(self.sites) % 2

    def model(self, loss=None, gain=None, dtype=None) -> nj.QuadraticModel:
        if loss is None:
            loss, gain = self.rates()
        jumps = [
            nj.Loss(loss, efficiency=LOSS_EFFICIENCY),
            nj.Gain(gain, efficiency=GAIN_EFFICIENCY),
        ]
        pairing = {
            "FermionMajorana": [nj.chain_pairing(self.sites, 0.5)],
            "BosonQuadrature": [nj.chain_pairing(self.sites, 0.1, statistics="boson")],
        }
        return getattr(nj, self.kind)(self.h(), jumps, *pairing.get(self.kind, []), dtype=dtype)

    def curves(self, log_p_no: np.ndarray, occupations: np.ndarray) -> Curves:
        loss, gain = (rate[:, None] for rate in self.rates())
        clicks = (
            LOSS_EFFICIENCY * loss * occupations,
            GAIN_EFFICIENCY * gain * (1 - self.sign * occupations),
        )
        wtd = np.exp(log_p_no)[..., None] * np.concatenate(clicks, -1)
        return Curves(log_p_no, wtd, occupations)
