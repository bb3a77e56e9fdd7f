"""Where the time goes, and what each fast path gains. These reach into the library's internals."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from unittest import mock

import nojump_torch as nj
from nojump_torch.core.interpolation import Subgrid
from nojump_torch.core.kernels.threads import run_blocks
from nojump_torch.core.steppers.taylor import SparseStepper

from .suites import MAIN, WORKLOADS, Row, long_chain
from .timing import best_time, ours, side_by_side
from .workloads import Workload

_RUN_BLOCKS = "nojump_torch.core.kernels.riccati_grid.run_blocks"


def profile(device: str) -> Iterator[Row]:
    """Seconds with each backend, and the share of a call that is spent in the kernel."""
    for name, (work, _) in WORKLOADS.items():
        call, inside = ours(work, device), []
        seconds, twin = side_by_side(call, ours(work, device, backend="torch"), rounds=2)
        with mock.patch(_RUN_BLOCKS, partial(_timed_blocks, inside)):
            total, _ = best_time(lambda call=call: [call() and None for _ in range(5)], 0, calls=1)
        yield {
            "Workload": name,
            "auto": seconds,
            "torch": twin,
            "Gain": twin / seconds,
            "In the kernel": f"{sum(inside) / total:.0%}",
        }


def _timed_blocks(spent: list[float], *arguments, **options) -> None:
    spent.append(best_time(partial(run_blocks, *arguments, **options), 0, calls=1)[0])


def real_chain(device: str) -> Callable[[], nj.Result]:
    work = Workload(1, 400)
    model = nj.FermionNumberConserving(nj.chain(400), list(work.model().jumps)).to(device)
    return lambda: nj.solve(model, model.product_state(work.filling()), work.times, progress=False)


def fast_paths(device: str) -> Iterator[Row]:
    """Seconds with and without each fast path, on a workload that takes it."""
    switches = {
        "Interpolation, 1001 times": (
            ours(replace(MAIN, points=1001), device),
            mock.patch.object(Subgrid, "of", return_value=None),
        ),
        "Real gauge, 1 × 400": (
            real_chain(device),
            mock.patch("nojump_torch.core.grid.in_real_gauge", lambda given: given),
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
