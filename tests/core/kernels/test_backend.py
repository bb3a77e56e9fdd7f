"""The kernels in practice: choosing them, their cache, other CPUs, forks and interruptions."""

import ctypes
import json
import os
import subprocess
import sys
from textwrap import dedent

import pytest

import nojump_torch as nj
from tests.support import KINDS, assert_close, random_case

SOLVE = """
import sys
import nojump_torch as nj
assert "numba" not in sys.modules
jumps = [nj.Loss([0.3, 0.1, 0.5], efficiency=0.6), nj.Gain(0.2, efficiency=0.5)]
model = nj.FermionNumberConserving(nj.chain(3, 1 + 0.5j, [0, 0.4, -1]), jumps)
def solve(**options):
    return nj.solve(model, model.product_state([1, 0, 1]), [0.5, 2], **options).log_p_no.tolist()
"""
BOTH = 'print([solve(), solve(backend="torch")])'


def start(script, **environment):
    command = [sys.executable, "-c", dedent(script)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=os.environ | environment, text=True, **pipes)


def finish(process):
    output, errors = process.communicate(timeout=280)
    assert process.returncode == 0, errors
    return output, errors


def test_two_processes_compile_at_once_for_a_plain_cpu_and_a_third_loads_it(tmp_path):
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    first = [finish(x) for x in [start(SOLVE + BOTH, **environment) for _ in range(2)]]
    last = finish(start(SOLVE + BOTH, **environment))
    assert any(errors.count("is compiling") == 1 for _, errors in first)
    assert last[1] == ""
    for output, _ in [*first, last]:
        assert_close(*json.loads(output), 1e-13)


def test_a_kernel_works_without_a_folder_for_its_cache(monkeypatch):
    from numba.core.caching import CacheImpl

    from nojump_torch.core.kernels.compiled.jit import kernel

    def refuse(self):
        raise PermissionError

    for locator in CacheImpl._locator_classes:
        monkeypatch.setattr(locator, "ensure_cache_path", refuse)

    @kernel
    def twice(x):
        return 2 * x

    assert twice(3) == 6
    assert twice.stats.cache_path is None


def test_without_numba_the_twin_serves_and_says_so_once():
    script = """
        import warnings
        sys.modules["numba"] = None
        warnings.simplefilter("always")
        assert solve() == solve() == solve(backend="torch")
        try:
            solve(backend="compiled")
        except nj.InputError as error:
            print(error)
    """
    output, errors = finish(start(SOLVE + dedent(script)))
    assert errors.count("RuntimeWarning: The compiled kernels need numba") == 1
    assert "backend='compiled' needs numba" in output


def test_help_does_not_load_numba():
    script = """
        import atexit, runpy, sys
        atexit.register(lambda: print("numba" in sys.modules))
        sys.argv = ["nojump", "--help"]
        runpy.run_module("nojump_torch", run_name="__main__")
    """
    output, _ = finish(start(script))
    assert "usage" in output.lower() and output.endswith("False\n")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_runs_the_kernels_on_threads():
    script = """
        import os, signal, torch
        from nojump_torch.core.kernels import threads
        torch.set_num_threads(2)
        threads._WORTH_A_THREAD = 1
        model = nj.FermionNumberConserving(nj.chain(3), [nj.Loss([[0.3]] * 20), jumps[1]])
        before = solve()
        if os.fork() == 0:
            signal.alarm(20)
            os._exit(0 if solve() == before else 1)
        print(os.wait()[1])
    """
    assert finish(start(SOLVE + dedent(script)))[0] == "0\n"


def test_an_interruption_stops_every_thread(threads):
    import threading

    from nojump_torch.core.kernels.threads import run_blocks

    calls, running, interrupted = [], threading.active_count(), threading.Event()

    def call(first, last, memory):
        calls.append(first)
        if threading.current_thread() is threading.main_thread():
            interrupted.set()
            raise KeyboardInterrupt
        interrupted.wait()
        threading.Event().wait(0.01)

    threads(3)
    with pytest.raises(KeyboardInterrupt):
        run_blocks(call, 8000, 8, 1e9, 0)
    assert len(calls) < 1000 and threading.active_count() == running


def test_an_interruption_stops_a_kernel_within_its_call(monkeypatch):
    from nojump_torch.core.kernels import riccati_grid

    forward, untouched = riccati_grid.kernels.forward, []

    def interrupted(job, tensors, first, last, memory, logs):
        log_p = ctypes.c_double.from_address(tensors.log_p)
        for stop in (1, 0):
            log_p.value, ctypes.c_double.from_address(memory - 8).value = 7, stop
            forward(job, tensors, first, last, memory, logs)
            untouched.append(log_p.value == 7)

    monkeypatch.setattr(riccati_grid.kernels, "forward", interrupted)
    random_case(KINDS[0]).solve([1.0])
    assert untouched == [True, False]


def test_a_progress_bar_on_request(capsys):
    random_case(KINDS[0]).solve([1.0, 2.0], progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("call", ["solve", "sample_clicks", "log_likelihood"])
def test_an_unknown_backend_is_refused(call):
    case = random_case(KINDS[0])
    last = nj.ClickRecords([[0.5]], [[0]], 1.0) if call == "log_likelihood" else 1.0
    with pytest.raises(nj.InputError, match="backend must be one of auto, compiled, torch"):
        getattr(nj, call)(case.model(), case.state(), last, backend="numba")
