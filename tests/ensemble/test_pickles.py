import pickle

import torch

from tests.ensemble.cases import TIMES, rings


def test_a_result_pickled_by_version_0_1_still_loads():
    result = rings().solve(TIMES, samples=4)
    data = pickle.dumps(result, protocol=0)
    for today, earlier in [
        (b"ensemble.statistics\nRunningStatistics", b"ensemble.tally\nTally"),
        (b"V_statistics\n", b"V_tally\n"),
    ]:
        assert today in data
        data = data.replace(today, earlier)
    assert torch.equal(pickle.loads(data).wtd, result.wtd)
