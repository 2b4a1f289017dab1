import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ipmbook as ipm
from ipmbook.linalg import eigen


def threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_a_solution_runs_on_one_thread_and_gives_the_others_back(monkeypatch):
    seen, settled = [], eigen.settled
    monkeypatch.setattr(eigen, "settled", lambda x: seen.extend(threads()) or settled(x))
    with threadpool_limits(2):
        before = threads()
        assert ipm.growth_rate(ipm.MatrixModel(np.full((50, 50), 0.03))) == pytest.approx(1.5)
        assert threads() == before
    assert seen == [1] * len(before)
