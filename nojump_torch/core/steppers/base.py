"""What the driver needs of a way to take steps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..states.base import Representation

Advance = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps a state to the state after some time, and to the change of ln P."""


class Wait(NamedTuple):
    """An interval of time.

    On a grid, `length` is end − start, with the rounding of evenly spaced times removed. For
    ragged waits it is an array, with an entry for each of the leading rows of the state. The
    other rows have ended.
    """

    length: Any
    start: float = 0.0
    end: float = 0.0


class Stepper(Protocol):
    """Takes the states of one representation through waits.

    Attributes:
        repeatable: Whether the backward pass may take steps again, in place of keeping them.
    """

    representation: Representation[Any]
    repeatable: bool

    def build(self) -> None:
        """Make what all steps share. The driver calls it before any gradient checkpoint."""

    def split(self, wait: Wait) -> Sequence[Any]:
        """The parts in which the wait is taken, at least one.

        Each has a flag `project`, which asks for the state to be projected after that part.
        """

    def prepare(self, parts: Sequence[Any], members: Tensor | None) -> Iterable[Advance]:
        """A function for each part. `members` has the batch member of each row of ragged waits."""


class Settings(NamedTuple):
    """The user's choices. The tolerances, `adjoint` and `breakpoints` are torchdiffeq's alone."""

    method: str = "exact"
    rtol: float = 0.0
    atol: float = 0.0
    adjoint: bool = True
    breakpoints: tuple[float, ...] = ()
    progress: bool | None = False
    compiled: bool = False


class Trial(NamedTuple):
    """One attempt at a grid of times, and the rules by which its error is judged.

    Attributes:
        make_check: Makes a stepper with other errors. The difference estimates the error of both.
        max_amplification: If errors can have grown by less, no second run is needed.
        target: An estimated error below this ends the attempts.
        tolerance: An estimated error above this is reported.
        shared_error_rate: An error in ln P per unit of time that the second run may share.
        safety_factor: The factor by which the difference understates the error.
    """

    stepper: Stepper
    make_check: Callable[[], Stepper]
    max_amplification: float
    target: float
    tolerance: float
    shared_error_rate: float = 0.0
    safety_factor: float = 1.0


Method = Callable[[Representation[Any], list[Wait], Settings], Iterator[Trial]]
"""Gives the attempts at a grid, the cheapest first."""
