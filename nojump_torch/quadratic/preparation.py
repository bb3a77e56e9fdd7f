"""The states that a quadratic model can prepare."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..base.errors import InputError, NoSteadyStateError
from ..base.listing import which_model
from ..base.tensors import Numbers, as_tensor, broadcast_batch, cast, require, require_real
from ..model import Model
from ..riccati.equation import Equation
from ..riccati.linalg import identity, norm_bound
from ..riccati.lyapunov import solve_lyapunov
from .gibbs import gibbs_correlations
from .states import SIGNS, GaussianState, Statistics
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

    @abstractmethod
    def _equation(self, terms: Terms) -> Equation:
        """The Riccati equation of X."""

    @abstractmethod
    def _encode(self, state: GaussianState) -> Tensor:
        """X of a state."""

    @abstractmethod
    def _decode(self, X: Tensor) -> GaussianState:
        """The state of an X."""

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
        return GaussianState._unchecked(torch.diag_embed(occupations), None, self.statistics)

    def state(self, C: Numbers, S: Numbers | None = None) -> GaussianState:
        """The state with C_ij = <c†_j c_i> and S_ij = <c†_j c†_i>, each of shape (..., L, L)."""
        state = GaussianState(C, S, statistics=self.statistics).to(self.device, self.dtype)
        self._start(state)
        return state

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

    def steady_state(self) -> GaussianState:
        """The steady state of the unconditional dynamics, in which the efficiencies play no part.

        Raises:
            NoSteadyStateError: If a mode grows, or is not damped.
        """
        self._require_constant("steady_state")
        A, Q, _, _ = self._equation(self._terms()(0.0).unmonitored())
        scale = norm_bound(A).clamp_min(torch.finfo(self.dtype).tiny)
        rates = -torch.linalg.eigvals(A.detach()).real.amax(-1)
        slowest, index = (rates / scale).flatten().min(0)
        resolution = torch.finfo(self.dtype).eps ** 0.75
        if slowest <= resolution:
            subject = which_model(np.unravel_index(int(index), tuple(rates.shape)))
            raise NoSteadyStateError(
                f"{subject} has no steady state: it is unstable, with a mode that grows at the "
                f"rate {-2 * rates.flatten()[index].item():.3g}. Raise the loss, or lower the gain "
                "or the pairing."
                if slowest < -resolution
                else f"{subject} has no unique steady state: a dark mode is not damped, so it "
                "keeps its occupation, oscillates or heats forever. Add a loss that reaches it."
            )
        X = solve_lyapunov(A, Q, slowest.item())
        return self._decode(X.expand(*self.batch_shape, -1, -1))

    def _start(self, state: GaussianState) -> Tensor:
        """X of a state, after checking that the state fits this model."""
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
        if any(
            part is not None and part.is_leaf and part.requires_grad
            for part in (state._C, state._S)
        ):
            state._check()  # an optimiser may have moved it
        return self._encode(state.to(self.device, self.dtype))

    def _gibbs(self, beta: Tensor, mu: Numbers, *, ground: bool) -> GaussianState:
        terms, potential = self._terms()(0.0), self._real(mu, "mu")
        broadcast_batch({"beta": beta.shape, "mu": potential.shape, "the model": self.batch_shape})
        beta, potential = beta[..., None, None], potential[..., None, None]
        h = beta * (terms.h - potential * identity(terms.h))
        pairing = None if terms.pairing is None else beta * terms.pairing
        C, S = gibbs_correlations(h, pairing, self._sign, ground=ground)
        return GaussianState._unchecked(C, S, self.statistics, full_rank=not ground)

    def _real(self, value: Numbers, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_real(tensor, name)
        return cast(tensor, self.dtype, self.device)
