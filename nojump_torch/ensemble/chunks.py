"""How many samples to solve at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import torch

from ..base.errors import InputError
from ..base.memory import available_memory, format_bytes
from ..core.workarounds.pages import keep_freed_memory

Solved = TypeVar("Solved")

# Larger chunks are no faster on a CPU, because they do not fit in its caches.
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
        """Solve and keep each chunk. If the device runs out of memory, halve `size` and retry."""
        keep_freed_memory()
        while samples:
            chunk = samples[: self.size]
            try:
                solved = solve(chunk)
            except torch.OutOfMemoryError:
                if len(chunk) == 1:
                    raise
                self.size = len(chunk) // 2
            else:
                keep(chunk, solved)
                del solved  # so that two chunks are never in memory at once
                samples = samples[len(chunk) :]
                continue
            torch.cuda.empty_cache()  # inside `except`, the traceback would still hold the tensors
