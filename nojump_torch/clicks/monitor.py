"""What following a record needs of a model: waiting, and what a click does to the state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..riccati.flow import Flow
from ..riccati.stepper import Stepper

# The states, then whatever else a monitor tracks. Each tensor has a row for each record.
Carry = tuple[Tensor, ...]


@dataclass(frozen=True, kw_only=True)
class Monitor(ABC):
    """A constant model under its detectors. Tensors lead with one batch axis, perhaps of size 1.

    A channel's click rate is `seen` times its intensity <L† L>.

    Attributes:
        seen: Rate × efficiency, of shape (batch, K).
        scales: The size of each channel's intensity where nothing suppresses it, (batch, K).
        detectors: What `click` needs to know of each channel, each of shape (batch, K, ...).
        max_steps: See `Stepper`.
    """

    flow: Flow[Any, Any]
    seen: Tensor
    scales: Tensor
    detectors: tuple[Tensor, ...]
    max_steps: int = 1

    @abstractmethod
    def intensities(self, state: Tensor, members: Tensor) -> Tensor:
        """Those of all channels, of shape (rows, K)."""

    @abstractmethod
    def click(self, carry: Carry, detector: tuple[Tensor, ...]) -> tuple[Carry, Tensor]:
        """The carry after a click in each row, and the intensity before it."""

    def begin(self, members: Tensor) -> Carry:
        return (self.flow.start[members % len(self.flow.start)],)

    def restore(self, state: Tensor, *tracked: Tensor) -> Tensor:
        """Undo the drift of rounding errors."""
        return state

    def stepper(self, horizon: float) -> Stepper:
        return Stepper(self.flow, horizon, self.max_steps)

    def wait(
        self, stepper: Stepper, spans: np.ndarray, rest: Any, carry: Carry, members: Tensor
    ) -> tuple[Carry, Tensor]:
        """The carry after a silence that `stepper` planned, and the silence's ln probability."""
        state, *tracked = carry

        def restore(some: Tensor, rows: Tensor) -> Tensor:
            return self.restore(some, *(part[rows] for part in tracked))

        state, log_p = stepper.advance(spans, rest, state, members, restore)
        return (self.restore(state, *tracked), *tracked), log_p


class Route(NamedTuple):
    """A way to follow the records of some batch members.

    Attributes:
        fits: Whether each member may take it.
        across: These supply the derivatives that lead out of a structure which `monitor` keeps.
        second_derivatives: Whether `monitor` gets them right.
    """

    monitor: Monitor
    fits: Tensor
    across: tuple[Monitor, ...] = ()
    second_derivatives: bool = True


class Watch(ABC):
    """A model and a state, ready to be followed."""

    batch: torch.Size
    monitor: Monitor
    """The fast way. Errors rarely grow along it on a record that the model could well produce."""
    single_click = False
    """Whether only one click can be followed."""

    @abstractmethod
    def careful_routes(self) -> list[Route]:
        """Slower ways, for records on which rounding errors grow."""


# On a careful route, the longest wait takes about this many steps at most.
CAREFUL_STEPS = 2**12
