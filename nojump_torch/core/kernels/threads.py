"""Running a kernel on blocks of a batch, on as many threads as torch uses.

The threads are Python's own and last for one call, so a fork finds none. Each call of a kernel is
short, which lets Ctrl-C through and moves the progress bar.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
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
) -> None:
    """call(first, last, address) for ranges that cover the members, in whole blocks of `lanes`.

    Args:
        work: That of one block.
        memory: The bytes of workspace that each thread has at `address`.
    """
    blocks = -(-members // lanes)
    count = max(1, min(torch.get_num_threads(), blocks, int(blocks * work / _WORTH_A_THREAD)))
    # Several calls for each thread even out their speeds.
    size = lanes * max(1, min(int(_LONGEST_CALL / work), math.ceil(blocks / (8 * count - 7))))
    starts, errors = iter(range(0, members, size)), []

    def run(own: Iterator[int]) -> None:
        space = np.empty(memory + 256, np.uint8)
        for first in own:
            call(first, min(first + size, members), -(-space.ctypes.data // 64) * 64)

    def assist() -> None:
        try:
            run(starts)
        except Exception as error:
            errors.append(error)

    assistants = [threading.Thread(target=assist) for _ in range(count - 1)]
    with _one_blas_thread() if lanes == 1 else nullcontext():
        try:
            for thread in assistants:
                thread.start()
            ticks = with_progress(range(-(-members // size) // count), "exact", progress)
            run(first for _, first in zip(ticks, starts, strict=False))
            run(starts)
        finally:
            list(starts)  # after an interruption, the others stop too
            for thread in assistants:
                if thread.ident is not None:
                    thread.join()
    if errors:
        raise errors[0]


def _one_blas_thread() -> AbstractContextManager[Any]:
    """The results then do not depend on the number of threads, which do not compete either."""
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
