"""What `solve` needs of any model."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .base.coefficient import Coefficient, PrecisionModule
from .base.errors import InputError
from .base.memory import require_memory
from .base.tensors import as_precision, broadcast_batch
from .riccati.flow import Integrator


class Evolution(NamedTuple):
    """A model's conditional evolution. Every tensor has the shape (..., times[, ·])."""

    log_p: Tensor
    rates: Tensor
    """The click rate of each channel."""
    occupations: Tensor
    states: Any
    doubt: Tensor


class Model(PrecisionModule, ABC):
    """A monitored system. It computes in `dtype` on `device`, whatever its inputs are in."""

    _anchor: Tensor

    def _place(self, dtype: torch.dtype | None) -> None:
        """Fix the precision and the device, once all coefficients are registered."""
        devices = [part.initial().device for part in self._coefficients()]
        device = next((d for d in devices if d.type != "cpu"), torch.device("cpu"))
        anchor = torch.empty(0, dtype=as_precision(dtype), device=device)
        self.register_buffer("_anchor", anchor, persistent=False)

    def _coefficients(self) -> list[Coefficient]:
        return [module for module in self.modules() if isinstance(module, Coefficient)]

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype of results: float64, unless single precision was asked for."""
        return as_precision(self._anchor.dtype)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @property
    def time_dependent(self) -> bool:
        return any(part.time_dependent for part in self._coefficients())

    @property
    @abstractmethod
    def channels(self) -> list[str]:
        """A distinct label for each channel, in the order of the WTDs."""

    @property
    @abstractmethod
    def batch_shape(self) -> torch.Size:
        """The broadcast batch axes of the model's inputs."""

    @abstractmethod
    def _evolve(
        self, state: Any, times: list[float], integrate: Integrator, save_states: bool
    ) -> Evolution:
        """Check the state, describe the evolution as flows, and have them integrated."""

    @abstractmethod
    def _memory(self, times: list[float], save_states: bool) -> int:
        """About the most bytes that solving one batch member takes."""

    def _require_room(self, batch: torch.Size, times: list[float], save_states: bool) -> None:
        require_memory(
            batch.numel() * self._memory(times, save_states),
            f"Solving {batch.numel()} × {self!r} at {len(times)} times",
            "Ask for fewer times or sites, leave out save_states, or solve the batch in parts.",
            self.device,
        )

    def _batch_with(self, matrices: Tensor) -> torch.Size:
        """The batch of a solve from the states of these matrices."""
        batch = broadcast_batch({"the model": self.batch_shape, "state": matrices.shape[:-2]})
        if not batch.numel():
            raise InputError(f"The batch is empty: its shape is {tuple(batch)}.")
        return batch

    def _require_constant(self, what: str) -> None:
        if self.time_dependent:
            names = ", ".join(part.name for part in self._coefficients() if part.time_dependent)
            raise InputError(
                f"{what} needs a constant model, but this one depends on time ({names}). "
                "Freeze it at one time with model.at(t)."
            )


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(
            "model must be a QuadraticModel or a LindbladModel, "
            f"but it is a {type(model).__name__}."
        )


def distinct_labels(labels: Iterable[str]) -> list[str]:
    """The labels, with ' #2', ' #3', ... after those that repeat."""
    uses: Counter[str] = Counter()
    distinct: dict[str, None] = {}
    for label in labels:
        candidate = label
        while candidate in distinct:
            uses[label] += 1
            candidate = f"{label} #{uses[label] + 1}"
        distinct[candidate] = None
    return list(distinct)
