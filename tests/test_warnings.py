"""Warnings that the package holds back belong to one thread."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ipmbook as ipm
from ipmbook._batch import ignored_warnings, recorded_warnings
from ipmbook.errors import FitWarning, SurvivalWarning, _warn


def settings():
    threads = [pool["num_threads"] for pool in threadpool_info()]
    return list(warnings.filters), warnings.showwarning, threads


def test_intervals_in_threads_leave_every_setting_as_it_was():
    model = ipm.IPM(None, ipm.fit_rate("lived ~ 1", {"lived": [0, 1] * 50}, "bernoulli"), 0.6)

    def limits(seed):
        return ipm.interval(ipm.growth_rate, model, draws=200, seed=seed).table.to_dict()

    alone = list(map(limits, range(8)))
    with threadpool_limits(2), pytest.warns(UserWarning, match="the user's own"):
        before = settings()
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(limits, range(8))) == alone
        assert settings() == before
        warnings.warn("the user's own", stacklevel=1)


def test_a_thread_that_records_takes_no_warning_from_another():
    both = threading.Barrier(2, timeout=60)

    def record():
        with recorded_warnings() as caught:
            both.wait()
            _warn("theirs", FitWarning)
            np.log(np.zeros(1))
            both.wait()
        return list(map(type, caught))

    with warnings.catch_warnings(record=True, action="default") as shown:
        with ThreadPoolExecutor(1) as pool:
            theirs = pool.submit(record)
            both.wait()
            _warn("mine", FitWarning)
            both.wait()
        assert theirs.result() == [FitWarning, RuntimeWarning]
    assert [str(x.message) for x in shown] == ["mine"]


def test_a_librarys_warning_is_counted_in_every_replicate():
    with warnings.catch_warnings(record=True, action="default") as shown:
        ipm.replicate(lambda rng: np.log(np.zeros(1)), 3, workers=1)
    assert [str(x.message)[:20] for x in shown] == ["In 3 of 3 replicates"]


def test_filters_inside_a_replicate_are_obeyed():
    def immortal(action, rng):
        with warnings.catch_warnings(record=True, action=action, category=SurvivalWarning) as seen:
            try:
                ipm.MatrixModel([[1.2]], [[0.5]])
            except SurvivalWarning:
                return "raised"
        return len(seen)

    found = ipm.replicate(immortal, ["ignore", "always", "error"], workers=1)
    assert found.results == {0: 0, 1: 1, 2: "raised"}


def test_only_the_named_warnings_are_ignored():
    with pytest.warns(FitWarning) as shown, ignored_warnings(FitWarning, "zero"):
        _warn("at zero", FitWarning)
        _warn("another", FitWarning)
    assert [(str(x.message), x.filename) for x in shown] == [("another", __file__)]
