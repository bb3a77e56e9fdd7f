"""The operations in which nearly all time is spent, behind one interface."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from . import riccati
from .riccati import Equation, Step
from .workarounds.expm import exponential


class Kernels(NamedTuple):
    """One implementation of each operation. `riccati.py` says what they compute."""

    exponential: Callable[[Tensor, float], Tensor]
    build: Callable[[Equation, Tensor, float | Tensor], Step]
    compose: Callable[[Step, Step], Step]
    apply: Callable[[Step, Tensor], tuple[Tensor, Tensor]]


TORCH = Kernels(exponential, riccati.build, riccati.compose, riccati.apply)
