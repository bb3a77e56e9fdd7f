"""Where the time goes, and what each fast path gains. These reach into the library's internals."""

from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import torch

from nojump_torch.core.interpolation import Subgrid
from nojump_torch.core.steppers.taylor import SparseStepper

from .suites import MAIN, WORKLOADS, Row, long_chain
from .timing import best_time, ours

_KINDS = {
    "LU and its solves": ("linalg_lu",),
    "Matrix products": ("bmm", "baddbmm", "mm"),
    "Copies": ("copy_", "cat", "index_select"),
}


def profile(device: str) -> Iterator[Row]:
    """Shares of the time that torch's operations take on the host."""
    for name, (work, _) in WORKLOADS.items():
        (call := ours(work, device))()
        with torch.profiler.profile() as profiler:
            call()
        spent = {
            e.key.removeprefix("aten::"): e.self_cpu_time_total for e in profiler.key_averages()
        }
        shares = {
            kind: sum(t for key, t in spent.items() if key.startswith(names)) / sum(spent.values())
            for kind, names in _KINDS.items()
        }
        shares["Elementwise and other"] = 1 - sum(shares.values())
        yield {"Workload": name} | {kind: f"{share:.0%}" for kind, share in shares.items()}


def fast_paths(device: str) -> Iterator[Row]:
    """Seconds with and without each fast path, on a workload that takes it."""
    switches = {
        "Interpolation, 1001 times": (
            ours(replace(MAIN, points=1001), device),
            mock.patch.object(Subgrid, "of", return_value=None),
        ),
        "Sparse products, 2000 sites": (
            long_chain(device)[0],
            mock.patch.object(SparseStepper, "is_cheaper", return_value=False),
        ),
    }
    for name, (call, switched_off) in switches.items():
        fast = best_time(call)[0]
        with switched_off:
            plain = best_time(call, calls=1)[0]
        yield {"Path": name, "With": fast, "Without": plain, "Gain": plain / fast}
