"""Running a kernel on blocks of a batch, on as many threads as torch uses.

The threads are Python's own and last for one call, so a fork finds none. Calls of a kernel are
short where they can be, which lets Ctrl-C through and moves the progress bar.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import torch

from ...base.progress import with_progress

# Work is counted in multiply-adds of one lane. This many take about 50 ms, and 0.2 ms.
_LONGEST_CALL, _WORTH_A_THREAD = 1e9, 4e6


def run_blocks(
    call: Callable[[int, int, int], None],
    members: int,
    lanes: int,
    work: float,
    memory: int,
    progress: bool | None = False,
    *,
    share_blocks: bool = False,
) -> None:
    """call(first, last, address) for ranges that cover the members, in whole blocks of `lanes`.

    Args:
        work: That of one block.
        memory: The bytes of workspace that each thread has at `address`. The number just before
            it turns from 0 to 1 when a call should stop.
        share_blocks: Whether BLAS may use the threads that get no block. Otherwise the results do
            not depend on the number of threads.
    """
    blocks, threads = -(-members // lanes), torch.get_num_threads()
    count = max(1, min(threads, blocks, int(blocks * work / _WORTH_A_THREAD)))
    # Several calls for each thread even out their speeds.
    size = lanes * max(1, min(int(_LONGEST_CALL / work), math.ceil(blocks / (8 * count - 7))))
    starts = iter(range(0, members, size))
    spaces = [_aligned_space(memory) for _ in range(count)]

    def run(space: np.ndarray, own: Iterator[int]) -> None:
        for first in own:
            call(first, min(first + size, members), space[1:].ctypes.data)

    blas_threads = threads // count if share_blocks else 1
    limit = _blas().limit(limits=blas_threads) if lanes == 1 else nullcontext()
    with limit, ThreadPoolExecutor(count) as pool:
        try:
            others = [pool.submit(run, space, starts) for space in spaces[1:]]
            ticks = with_progress(range(-(-members // size) // count), "exact", progress)
            own = chain((first for _, first in zip(ticks, starts, strict=False)), starts)
            if work > 10 * _LONGEST_CALL:  # this thread only waits, so that it sees a Ctrl-C
                others.append(pool.submit(run, spaces[0], own))
            else:
                run(spaces[0], own)
            for other in others:
                other.result()
        finally:  # after an interruption, the others stop too
            list(starts)
            for space in spaces:
                space[0] = 1


def _aligned_space(nbytes: int) -> np.ndarray:
    """A 0, followed by that much memory from the start of a cache line on."""
    numbers = np.empty(nbytes // 8 + 40)
    numbers = numbers[(-8 - numbers.ctypes.data) % 64 // 8 :]
    numbers[0] = 0
    return numbers


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
