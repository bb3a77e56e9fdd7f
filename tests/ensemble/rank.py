"""One rank of a job on loopback: ``python -m tests.ensemble.rank RANK SIZE SCRATCH``.

It runs the tasks that it reads from its standard input, and prints a line after each.
"""

import json
import os
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist

import nojump_torch as nj
from nojump_torch.ensemble import solver
from nojump_torch.ensemble.distributed import Communicator
from tests.ensemble.cases import SWEEP, TIMES, ring, rings
from tests.support import double


class Recorder:
    def __init__(self):
        self.samples = []

    def log_convergence(self, result):
        self.samples.append(result.samples)

    def log_ensemble(self, result):
        self.samples.append("curves")


def solve(samples, name, *, seeds=(7, 7, 7), victim=None, reports=0, fatal=True, **options):
    """The rank `victim` is killed, or raises, at its first chunk after logging so many reports."""
    solved, recorder = [], Recorder()

    def counting_solve(model, *args, **kwargs):
        members = model.batch_shape.numel()
        solved.extend([members] * (members > 1))
        if rank == victim and solved and len(recorder.samples) >= reports:
            if fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            raise KeyError("a slip")
        return nj.solve(model, *args, **kwargs)

    solver.solve = counting_solve
    ensemble = rings(sweep=SWEEP, seed=seeds[rank])
    try:
        result = ensemble.solve(TIMES, samples=samples, logger=recorder, **options)
    finally:
        solver.solve = nj.solve
    result.save(scratch / f"{name}{rank}.npz")
    return {"members": sum(solved), "logged": recorder.samples}


def claim(samples):
    """The samples that this rank gets, if rank 0 claims none until the others have finished."""
    ranks = Communicator.join(None)
    counted = ranks.run_on_root(lambda: ranks.count_up(0))
    claims = ranks.claims(range(samples), counted, lambda left: 1 + left // 9)
    early = [] if ranks.is_root else list(claims)
    ranks.run_on_all(lambda: None)
    return [sample for claimed in (*early, *claims) for sample in claimed]


def gradient(samples):
    profile = double([1.0, 0.5, 2.0]).requires_grad_()
    ensemble = rings(lambda loss, phase: ring(profile * loss, phase))
    mean = ensemble.mean(lambda result: result.wtd.mT, TIMES, samples=samples, chunk_size=2)
    return torch.autograd.grad(mean.square().sum(), profile)[0].tolist()


if __name__ == "__main__":
    rank, size, scratch = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store = (scratch / "store").as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=size)
    for line in sys.stdin:
        task, arguments = json.loads(line)
        try:
            reply = {"solve": solve, "claim": claim, "gradient": gradient}[task](**arguments)
        except (nj.InputError, OSError, KeyError) as error:
            reply = f"{type(error).__name__}: {error}"
        print("reply", json.dumps(reply), flush=True)
