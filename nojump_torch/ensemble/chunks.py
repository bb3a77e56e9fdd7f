"""How many samples to solve at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import torch

from ..base.errors import InputError
from ..base.memory import available_memory, format_bytes

Solved = TypeVar("Solved")

# A CPU gains nothing from larger chunks: they leave its caches.
_CPU_BUDGET = 200e6


@dataclass
class Chunks:
    """Cuts ranges of samples into chunks of at most `size`."""

    size: int

    @classmethod
    def within(cls, budget: float | None, sample_bytes: int, device: torch.device) -> Self:
        if budget is None:
            half_of_free = available_memory(device) / 2
            budget = min(half_of_free, _CPU_BUDGET) if device.type == "cpu" else half_of_free
        elif budget < sample_bytes:
            raise InputError(
                f"memory is {format_bytes(budget)}, but one sample needs about "
                f"{format_bytes(sample_bytes)}. Raise it, or use fewer times or sweep points."
            )
        return cls(max(1, int(budget // sample_bytes)))

    def each(
        self,
        samples: range,
        solve: Callable[[range], Solved],
        keep: Callable[[range, Solved], None],
    ) -> None:
        """Solve and keep each chunk. If the device runs out of memory, halve the size for good."""
        while samples:
            chunk = samples[: self.size]
            if self._attempt(chunk, solve, keep):
                samples = samples[len(chunk) :]
            else:
                self.size = len(chunk) // 2
                torch.cuda.empty_cache()  # only now has the traceback let go of the tensors

    @staticmethod
    def _attempt(
        chunk: range, solve: Callable[[range], Solved], keep: Callable[[range, Solved], None]
    ) -> bool:
        try:
            solved = solve(chunk)
        except torch.OutOfMemoryError:
            if len(chunk) == 1:
                raise
            return False
        keep(chunk, solved)
        return True
