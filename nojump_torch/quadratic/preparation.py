"""The states that a quadratic model can prepare."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.tensors import Numbers, as_tensor, broadcast_batch, cast, require, require_real
from ..core.linalg import identity
from ..model import Model
from .gibbs import gibbs_correlations
from .states import SIGNS, GaussianState, Statistics, stored_moments, unchecked_state
from .terms import Terms


class GaussianPreparation(Model):
    """The methods of `QuadraticModel` that return a `GaussianState`."""

    statistics: ClassVar[Statistics]
    sites: int

    @property
    def _sign(self) -> int:
        return SIGNS[self.statistics]

    @abstractmethod
    def _terms(self) -> Callable[[float], Terms]:
        """The model's checked numbers as a function of time. Constants are read once, now."""

    def _check_pairing_of(self, state: GaussianState) -> None:
        """Refuse pairing correlations that the model cannot hold."""

    def vacuum(self) -> GaussianState:
        """The state without particles."""
        return self.product_state([0] * self.sites)

    def product_state(self, n: Numbers) -> GaussianState:
        """Uncorrelated sites with mean occupations `n`, of shape (..., L).

        For bosons each site is thermal, because a Fock state is not Gaussian.
        """
        occupations = self._real(n, "n")
        if occupations.shape[-1:] != (self.sites,):
            raise InputError(
                f"n must have shape (..., {self.sites}), an occupation for each site, "
                f"but its shape is {tuple(occupations.shape)}."
            )
        valid = (occupations >= 0) & (self._sign * occupations <= 1)
        demand = "lie in [0, 1] for fermions" if self._sign > 0 else "be non-negative"
        require(valid, occupations, "n", demand, "List the occupation of every site.")
        return unchecked_state(torch.diag_embed(occupations), None, self.statistics)

    def state(self, C: Numbers, S: Numbers | None = None) -> GaussianState:
        """The state with C_ij = <c†_j c_i> and S_ij = <c†_j c†_i>, each of shape (..., L, L)."""
        return self._checked(GaussianState(C, S, statistics=self.statistics))

    def thermal_state(self, beta: Numbers, mu: Numbers = 0.0) -> GaussianState:
        """exp(−beta (H − mu N)) / Z, with H at t = 0. `beta` and `mu` may be batches (...)."""
        if isinstance(beta, float) and beta == float("inf"):
            return self.ground_state(mu)
        inverse_temperature = self._real(beta, "beta")
        if self._sign < 0:
            require(inverse_temperature > 0, inverse_temperature, "beta", "be positive for bosons")
        return self._gibbs(inverse_temperature, mu, ground=False)

    def ground_state(self, mu: Numbers = 0.0) -> GaussianState:
        """The lowest state of H − mu N, with H at t = 0. It must be unique."""
        return self._gibbs(self._real(1.0, "beta"), mu, ground=True)

    def _checked(self, state: GaussianState) -> GaussianState:
        """The state in the model's precision and on its device, if it fits the model."""
        if not isinstance(state, GaussianState):
            raise InputError(
                f"state must be a GaussianState, but it is a {type(state).__name__}. "
                "Make one with model.product_state(n), model.state(C) or their like."
            )
        if (state.statistics, state.sites) != (self.statistics, self.sites):
            raise InputError(
                f"state has {state.sites} {state.statistics} sites, but the model has "
                f"{self.sites} {self.statistics} sites. Make the state with this model."
            )
        C, S, _ = stored_moments(state)
        if any(part is not None and part.is_leaf and part.requires_grad for part in (C, S)):
            GaussianState(C, S, statistics=self.statistics)  # an optimiser may have moved it
        state = state.to(self.device, self.dtype)
        self._check_pairing_of(state)
        return state

    def _gibbs(self, beta: Tensor, mu: Numbers, *, ground: bool) -> GaussianState:
        terms, potential = self._terms()(0.0), self._real(mu, "mu")
        broadcast_batch({"beta": beta.shape, "mu": potential.shape, "the model": self.batch_shape})
        beta, potential = beta[..., None, None], potential[..., None, None]
        h = beta * (terms.h - potential * identity(terms.h))
        pairing = None if terms.pairing is None else beta * terms.pairing
        C, S = gibbs_correlations(h, pairing, self._sign, ground=ground)
        return unchecked_state(C, S, self.statistics, full_rank=not ground)

    def _real(self, value: Numbers, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_real(tensor, name)
        return cast(tensor, self.dtype, self.device)
