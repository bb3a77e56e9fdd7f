"""Quadratic models, their jumps and states: from physics to a Riccati equation."""

from .effective import EffectiveHamiltonian
from .jumps import Gain, Loss, MixedJump
from .lattices import chain, chain_pairing
from .model import QuadraticModel
from .number_conserving import BosonNumberConserving, FermionNumberConserving
from .pairing import BosonQuadrature, FermionMajorana
from .states import GaussianState

__all__ = [
    "BosonNumberConserving",
    "BosonQuadrature",
    "EffectiveHamiltonian",
    "FermionMajorana",
    "FermionNumberConserving",
    "Gain",
    "GaussianState",
    "Loss",
    "MixedJump",
    "QuadraticModel",
    "chain",
    "chain_pairing",
]
