"""GNU OpenMP hangs in a forked child at torch's first parallel operation, if the parent ran one.

The child waits for threads that only the parent has. So they are ended before each fork, and both
processes start new ones when they need them.
"""

import os
from functools import cache

from threadpoolctl import ThreadpoolController

_PAUSE_SOFT = 1


@cache
def guard_forks() -> None:
    """Let a child that is forked from now on use torch on several threads."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_end_threads)


def _end_threads() -> None:
    for library in ThreadpoolController().select(prefix="libgomp").lib_controllers:
        if hasattr(library.dynlib, "omp_pause_resource_all"):
            library.dynlib.omp_pause_resource_all(_PAUSE_SOFT)
