"""What the solvers need to know of an evolution, and what they return."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

Coefficients = TypeVar("Coefficients", bound=tuple[Tensor, ...])
Step = TypeVar("Step")


class Pace(NamedTuple):
    """Upper bounds on a flow's rates, over its whole batch."""

    speed: float
    """Of any change. It limits the reach of a Taylor series or an ODE step."""
    damping: float
    """Of all but oscillation. It limits a step that is sure to be well conditioned."""
    growth: float
    """Of the growth of errors in the state."""


class Solution(NamedTuple):
    """A flow at the output times. Every field has the shape (batch, times, ...)."""

    log_p: Tensor
    observed: Tensor
    states: Tensor | None
    doubt: Tensor
    """The estimated error where it is more than the solver promises, and 0 elsewhere."""


@dataclass(frozen=True, kw_only=True)
class Flow(ABC, Generic[Coefficients, Step]):
    """One way to carry a normalised state and ln P_no through time.

    Every tensor has one leading batch axis; a coefficient's may have size 1.
    """

    coefficients: Callable[[float], Coefficients]
    constant: bool
    start: Tensor
    keep_states: bool

    max_steps = 2**17
    """The exact solver takes longer steps rather than more than this many."""

    @abstractmethod
    def pace(self, coefficients: Coefficients) -> Pace: ...

    @abstractmethod
    def generator(self, coefficients: Coefficients) -> Tensor:
        """The matrix whose exponential makes a step."""

    @abstractmethod
    def step(self, coefficients: Coefficients, exponential: Tensor, dt: float) -> Step:
        """The step of length dt, from exp(dt · generator)."""

    @abstractmethod
    def double(self, step: Step, safe: bool) -> Step:
        """The step of twice the length. `safe` says that damping over it is still moderate."""

    @abstractmethod
    def apply(self, step: Step, state: Tensor) -> tuple[Tensor, Tensor]:
        """The state after the step, and the change of ln P_no."""

    @abstractmethod
    def velocity(self, coefficients: Coefficients, state: Tensor) -> tuple[Tensor, Tensor]:
        """The time derivatives of the state and of ln P_no."""

    @abstractmethod
    def observe(self, state: Tensor) -> Tensor:
        """The real numbers to record, of shape (batch, m)."""

    @abstractmethod
    def matrix(self, state: Tensor) -> Tensor:
        """The state in the form in which it is kept."""

    def restore(self, state: Tensor) -> Tensor:
        """Undo drift away from the state's constraints. Called once per damping time."""
        return state

    def needs_gradient(self) -> bool:
        """Whether autograd follows the flow at t = 0, and so a constant one at all."""
        inputs = (self.start, *self.coefficients(0.0))
        return torch.is_grad_enabled() and any(part.requires_grad for part in inputs)

    def zero_log_p(self, state: Tensor) -> Tensor:
        """ln P_no before any step. Times of 0 alone take none, yet must be differentiable."""
        return state.real.new_zeros(len(state)) + 0 * self.coefficients(0.0)[0].real[:, 0, 0]

    def record(self, state: Tensor) -> tuple[Tensor, ...]:
        return (self.observe(state), *([self.matrix(state)] if self.keep_states else []))

    def jittered(self) -> Self:
        """The same flow with every input changed in its last bits."""

        def coefficients(t: float) -> Any:
            original: Any = self.coefficients(t)
            return original._make(jitter(part, seed) for seed, part in enumerate(original, 1))

        return replace(self, coefficients=coefficients, start=jitter(self.start, 0))


def collect(
    outputs: list[tuple[Tensor, ...]], join: Callable[..., Tensor] = torch.stack
) -> Solution:
    """Join (ln P_no, *flow.record(state)) of each output time, or with `cat` of each block."""
    # Stacked time-major, because interleaving a large batch of short rows is slow.
    columns = zip(*outputs, strict=True)
    log_p, observed, *states = (join(column).transpose(0, 1) for column in columns)
    doubt = log_p.new_zeros(()).expand_as(log_p)
    return Solution(log_p, observed, states[0] if states else None, doubt)


def jitter(tensor: Tensor, seed: int, size: float = 0.0) -> Tensor:
    """Scale entries by 1 ± a few (ε + size), keeping zeros and symmetries, in all members alike."""
    if tensor.ndim < 3:
        return tensor
    rows, columns = tensor.shape[-2:]
    index = torch.arange(max(rows, columns), dtype=tensor.dtype.to_real(), device=tensor.device)
    noise = (1.5 * torch.finfo(tensor.dtype).eps + size) * torch.cos(
        (2.4 + seed) * index + 2 * seed
    )
    return tensor + tensor * (noise[:rows, None] + noise[:columns])


Integrator = Callable[[Flow[Any, Any]], Solution]
