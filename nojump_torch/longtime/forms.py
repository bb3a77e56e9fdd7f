"""Every constant model as a subspace that moves under exp(M t).

For a few-level model it is the line through ρ, and M is 𝓛₀. For a quadratic one it is the span
of [X; 1], and M is the generator of the Riccati equation. Either way the subspace gives the
conditional state, and the growth of its volume gives P_no.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.memory import require_memory
from ..fewlevel.liouville import from_real, to_real
from ..fewlevel.model import LindbladModel
from ..model import Model, require_model
from ..quadratic.model import QuadraticModel
from ..riccati.linalg import identity, norm_bound, trace
from .schur import Modes

_WORKING_MATRICES = 12


class LinearForm(ABC):
    """A model and a state. Tensors have one batch axis, the flattened `batch`.

    Attributes:
        generator: M.
        start: The state as a matrix, or `mixed` if none was given.
        mixed: A featureless state, which overlaps every sector.
        offset, kappa: β∞ = offset − kappa · (the growth rate of the volume).
        rounding: The error with which each M is known.
    """

    mixed: Tensor

    def __init__(
        self, model: Model, generator: Tensor, start: Tensor, offset: Tensor, kappa: float
    ) -> None:
        self.batch = model._batch_with(start)
        members = self.batch.numel()
        require_memory(
            _WORKING_MATRICES * 16 * members * generator.shape[-1] ** 2,
            f"The long-time limit of {members} models",
            "Take the batch in parts.",
            model.device,
        )
        self.generator, self.start = (
            matrix.expand(*self.batch, -1, -1).reshape(members, *matrix.shape[-2:])
            for matrix in (generator, start)
        )
        self.offset, self.kappa = offset.expand(self.batch).reshape(members), kappa
        self.eps = torch.finfo(model.dtype).eps
        self.rounding = 8 * self.eps * norm_bound(self.generator)

    @abstractmethod
    def span(self, matrix: Tensor) -> Tensor:
        """A basis of the subspace of a state's matrix."""

    @abstractmethod
    def matrix(self, basis: Tensor) -> Tensor:
        """The state's matrix, from any complex basis of its subspace."""

    @abstractmethod
    def weight(self, basis: np.ndarray) -> float:
        """The least that `matrix` divides by, given orthonormal columns."""

    @abstractmethod
    def state(self, matrix: Tensor) -> Any:
        """The states as the user gets them."""

    def spectrum(self, member: int, *, adjoint: bool = False) -> Modes:
        generator = self.generator[member].mH if adjoint else self.generator[member]
        return Modes.of(generator.numpy(force=True), self.rounding[member].item())

    def generic(self, seed: int) -> Tensor:
        """A state without any symmetry."""
        noise = self._symmetrised(self._random(seed, self.mixed.is_complex()))
        return self.mixed + noise * (0.3 / len(noise))

    def scrambled(self, matrix: Tensor) -> Tensor:
        """A state that shares with this one only what the dynamics may always conserve."""
        return matrix

    def _symmetrised(self, matrix: Tensor) -> Tensor:
        return matrix

    def _random(self, seed: int, is_complex: bool) -> Tensor:
        real, imaginary = np.random.default_rng(seed).uniform(-1, 1, (2, *self.mixed.shape))
        return self.mixed.new_tensor(real + 1j * imaginary if is_complex else real)


class FewLevelForm(LinearForm):
    def __init__(self, model: LindbladModel, state: Any) -> None:
        generator = model._lindbladian()(0.0).no_jump_matrix()
        self.mixed = torch.eye(model.levels, dtype=model.dtype, device=model.device)
        start = self.mixed if state is None else to_real(model._density_matrix(state))
        super().__init__(model, generator, start, start.new_zeros(()), 1.0)

    def span(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2)[..., None]

    def matrix(self, basis: Tensor) -> Tensor:
        matrix = basis.reshape(self.mixed.shape)
        return (matrix / trace(matrix)).real

    def weight(self, basis: np.ndarray) -> float:
        return abs(basis.reshape(self.mixed.shape).trace())

    def state(self, matrix: Tensor) -> Tensor:
        return from_real(matrix)


class QuadraticForm(LinearForm):
    def __init__(self, model: QuadraticModel, state: Any) -> None:
        self._model, self.bosons = model, model.statistics == "boson"
        self.equation = model._equation(model._terms()(0.0))
        self.mixed = model._start(model.product_state([0.5] * model.sites))
        start = self.mixed if state is None else model._start(state)
        offset = self.equation.b - model._kappa * trace(self.equation.A).real
        super().__init__(model, self.equation.generator(), start, offset, model._kappa)

    def span(self, matrix: Tensor) -> Tensor:
        return torch.cat([matrix, identity(matrix).expand_as(matrix)], -2)

    def matrix(self, basis: Tensor) -> Tensor:
        U, V = basis.chunk(2)
        X = torch.linalg.solve(V, U, left=False)
        return self._symmetrised(X if self.mixed.is_complex() else X.real)

    def weight(self, basis: np.ndarray) -> float:
        return np.linalg.svd(basis[len(basis) // 2 :], compute_uv=False)[-1]

    def state(self, matrix: Tensor) -> Any:
        return self._model._decode(matrix)

    def scrambled(self, matrix: Tensor) -> Tensor:
        """Ranks, purity and parity all survive a rotation."""
        if self.bosons:
            return matrix
        noise = self._random(0, is_complex=False)
        rotation = torch.linalg.matrix_exp(noise - noise.mT)
        return rotation @ matrix @ rotation.mH

    def _symmetrised(self, matrix: Tensor) -> Tensor:
        antisymmetric = not (self.bosons or matrix.is_complex())
        return (matrix - matrix.mH if antisymmetric else matrix + matrix.mH) / 2


def linear_form(model: Any, state: Any, what: str) -> LinearForm:
    require_model(model)
    model._require_constant(what)
    return (FewLevelForm if isinstance(model, LindbladModel) else QuadraticForm)(model, state)
