"""Real processes, which talk through a file store and loopback alone."""

import json
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import torch

import nojump_torch as nj
from nojump_torch.ensemble.run import next_shares
from tests.ensemble.cases import SWEEP, TIMES, assert_same, rings
from tests.ensemble.rank import gradient
from tests.support import assert_close

ROOT = Path(__file__).parents[2]
PATIENCE = 240
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")


@contextmanager
def process_group(size, scratch):
    """Yields a function that gives all ranks a task, and returns their replies."""
    with ExitStack() as stack:
        ranks = []
        for rank in range(size):
            command = [sys.executable, "-m", "tests.ensemble.rank", str(rank), str(size), scratch]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            ranks.append(stack.enter_context(subprocess.Popen(command, cwd=ROOT, **pipes)))
            stack.callback(ranks[-1].kill)

        def reply(process):
            lines = (line for line in process.stdout if line.startswith("reply "))
            return json.loads(line[6:]) if (line := next(lines, None)) else process.wait()

        def ask(task, **arguments):
            for process in ranks:
                print(json.dumps([task, arguments], default=str), file=process.stdin, flush=True)
            watchdog = threading.Timer(PATIENCE, lambda: [rank.terminate() for rank in ranks])
            watchdog.start()
            try:
                return [reply(process) for process in ranks]
            finally:
                watchdog.cancel()

        ask.result = lambda name, rank=0: nj.EnsembleResult.load(scratch / f"{name}{rank}.npz")
        yield ask


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    with process_group(3, tmp_path_factory.mktemp("three")) as ask:
        yield ask


def alone(samples):
    return rings(sweep=SWEEP).solve(TIMES, samples=samples)


@pytest.mark.parametrize("samples", [2, 500])
def test_ranks_share_the_work_and_all_get_the_result(three, samples):
    replies = three("solve", samples=samples, name="shared")
    for rank in range(3):
        assert_same(three.result("shared", rank), alone(samples))
    members = [reply["members"] for reply in replies]
    assert sum(members) == 2 * samples
    assert sum(count > 0 for count in members) == min(samples, 3)
    assert replies[0]["logged"][-2:] == [samples, "curves"]
    assert replies[1]["logged"] == replies[2]["logged"] == []


def test_a_faster_rank_gets_more_and_a_slow_one_a_whole_chunk():
    assert next_shares([100, 300], [10, 10]) == [200, 600]
    assert next_shares([0.1, 0.3, 0], [2, 2, 2]) == [2, 6, 1]


@pytest.mark.parametrize("samples", [0, 1, 100])
def test_each_sample_is_claimed_once_and_nobody_waits_for_a_late_rank(three, samples):
    late, *others = three("claim", samples=samples)
    assert late == []
    assert sorted(others[0] + others[1]) == list(range(samples))


def test_every_rank_gets_the_whole_gradient(three):
    for reply in three("gradient", samples=7):
        assert_close(reply, gradient(7), 1e-13)


def test_ranks_with_different_ensembles_are_refused(three):
    for reply in three("solve", samples=9, name="mixed", seeds=[7, 7, 8]):
        assert "rank 2 differs from that of rank 0 in the seed" in reply


def test_an_error_on_one_rank_stops_them_all(three, tmp_path):
    replies = three("solve", samples=300, name="slip", victim=1, fatal=False)
    assert replies[1] == "KeyError: 'a slip'"
    assert replies[0] == replies[2] == "ChildProcessError: Rank 1 stopped: 'a slip'"
    rings().solve(TIMES, samples=2, folder=tmp_path)
    for reply in three("solve", samples=9, name="taken", folder=tmp_path):
        assert reply.startswith("InputError")
        assert "another ensemble's run" in reply


def test_a_killed_job_ends_and_resumes_with_other_ranks(three, tmp_path):
    job = {"samples": 600, "folder": tmp_path / "run", "save_samples": True}
    with process_group(2, tmp_path) as two:
        two("solve", samples=200, name="whole")
        assert_same(two.result("whole"), alone(200))
        replies = two("solve", name="killed", victim=0, reports=1, chunk_size=20, **job)
    assert replies[0] == -signal.SIGKILL
    assert replies[1].startswith("ConnectionError: Rank 1 lost contact")
    done = nj.EnsembleResult.load(job["folder"] / "ensemble.npz").samples
    assert 0 < done < 600
    replies = three("solve", name="resumed", **job)
    assert sum(reply["members"] for reply in replies) == 2 * (600 - done)
    result = rings(sweep=SWEEP).solve(TIMES, **job)
    assert_same(result, alone(600))
    saved = [nj.Result.load(file).p_no for file in sorted(job["folder"].glob("samples/*.npz"))]
    assert_close(torch.cat(saved).mean(0), result.p_no, 1e-13)
