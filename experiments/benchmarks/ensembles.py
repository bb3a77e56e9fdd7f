"""The memory, overhead, scaling and throughput of ensembles. Run it on an idle machine.

Each measurement runs in fresh one-thread processes, and ranks talk over loopback alone.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import harmonic_mean, median

import torch
import torch.distributed as dist
from torch.distributions import Uniform

import nojump_torch as nj

warnings.filterwarnings("ignore", "A few rare samples")

TIMES = torch.linspace(0, 25, 101, dtype=torch.float64)


def chain(sites, loss, gain):
    jumps = [nj.Loss(loss, efficiency=0.5), nj.Gain(gain, efficiency=0.8)]
    model = nj.FermionNumberConserving(nj.chain(sites), jumps)
    return model, model.product_state([1, 0] * (sites // 2))


def paired_dimer(loss, gain):
    """The paper's fermion dimer, with random rates."""
    jumps = [nj.Loss(loss, sites=[1], efficiency=0.5), nj.Gain(gain, sites=[0])]
    model = nj.FermionMajorana(nj.chain(2), jumps, nj.chain_pairing(2))
    return model, model.vacuum()


# The build function, the rates of each kind, and a chunk size within the default budget.
WORKLOADS = {
    "50-site chains": (partial(chain, 50), 50, 64),
    "8-site chains": (partial(chain, 8), 8, 1024),
    "dimers": (paired_dimer, 1, 4096),
    "2-site chains": (partial(chain, 2), 2, 4096),
}


def ensemble_of(workload):
    build, rates, _ = WORKLOADS[workload]
    disorder = {"loss": (Uniform(0.05, 0.15), rates), "gain": (Uniform(0.0, 0.1), rates)}
    return nj.Ensemble(build, disorder)


def timed(call, *args, **kwargs):
    began = time.perf_counter()
    call(*args, **kwargs)
    return time.perf_counter() - began


def checkpointed(workload, samples, scratch, rank=0, ranks=1):
    """The seconds and the peak bytes of one rank of a whole run."""
    if ranks > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
        store = (scratch / "store").as_uri()
        dist.init_process_group("gloo", init_method=store, rank=rank, world_size=ranks)
    ensemble = ensemble_of(workload)
    ensemble.solve(TIMES, samples=2)  # loads the modules, and has the ranks start together
    seconds = timed(ensemble.solve, TIMES, samples=samples, folder=scratch / "run", progress=False)
    if ranks > 1:
        dist.destroy_process_group()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024)


def against_bare_solve(workload, samples):
    """The best of six times of an ensemble, and of `solve` alone on the same chunks."""
    (build, _, size), ensemble = WORKLOADS[workload], ensemble_of(workload)
    chunks = [range(first, min(first + size, samples)) for first in range(0, samples, size)]

    def bare():
        models = (build(**ensemble.draws(chunk)) for chunk in chunks)
        return sum(timed(nj.solve, *model, TIMES, progress=False) for model in models)

    def streamed():
        return timed(ensemble.solve, TIMES, samples=samples, chunk_size=size, progress=False)

    return list(map(min, zip(*((streamed(), bare()) for _ in range(6)), strict=True)))


def in_processes(*calls):
    with ProcessPoolExecutor(len(calls), multiprocessing.get_context("spawn")) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


def whole_run(workload, samples, ranks=1):
    with tempfile.TemporaryDirectory() as scratch:
        run = partial(checkpointed, workload, samples, Path(scratch), ranks=ranks)
        return in_processes(*(partial(run, rank=rank) for rank in range(ranks)))[0]


def independent_runs(workload, samples):
    """The seconds that two unconnected processes would take, if they shared the work ideally."""
    with tempfile.TemporaryDirectory() as scratch:
        run = partial(checkpointed, workload, samples // 2)
        halves = in_processes(*(partial(run, Path(scratch) / name) for name in "ab"))
    return harmonic_mean(seconds for seconds, _ in halves)


def row(figure, measured, target, met):
    print(f"| {figure} | {measured} | {target} | {'yes' if met else 'no'} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="a factor on all sample counts")
    scale = parser.parse_args().scale
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

    def count(samples):
        return max(2, round(scale * samples))

    print("| Figure | Measured | Target | Met |\n|---|---|---|---|")
    few, many = count(1e4), count(1e5)
    low, high = (whole_run("8-site chains", samples)[1] for samples in (few, many))
    measured = f"{high / low - 1:+.1%} ({low / 1e6:.0f} to {high / 1e6:.0f} MB)"
    row(f"Peak memory, {few} to {many} 8-site chains", measured, "10%", high < 1.1 * low)

    for workload, samples in zip(WORKLOADS, map(count, (192, 8192, 2e4, 8e4)), strict=True):
        ((ours, bare),) = in_processes(partial(against_bare_solve, workload, samples))
        each = f"{1e6 * ours / samples:.0f} against {1e6 * bare / samples:.0f} µs each"
        figure = f"Overhead over `solve`, {samples} {workload}"
        row(figure, f"{ours / bare - 1:+.0%} ({each})", "15%", ours < 1.15 * bare)

    chains = ("50-site chains", samples := count(2048))
    # The median of five turns, because a shared machine's speed drifts between two runs.
    turns = [
        (whole_run(*chains)[0], whole_run(*chains, ranks=2)[0], independent_runs(*chains))
        for _ in range(5)
    ]
    least, _, gain, _, most = sorted(one / two for one, two, _ in turns)
    share = median(apart / two for _, two, apart in turns)
    measured = f"{gain:.2f}× ({least:.2f} to {most:.2f}), {share:.0%} of independent processes"
    figure = f"Two ranks against one, {samples} 50-site chains"
    row(figure, measured, "1.8×, or 90%", gain > 1.8 or share > 0.9)

    seconds, _ = whole_run("dimers", samples := count(1e6))
    row(f"{samples} dimers", f"{seconds:.1f} s", f"{12.8 * scale:g} s", seconds < 12.8 * scale)


if __name__ == "__main__":
    main()
