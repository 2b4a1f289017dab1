import os
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook import _workers
from ipmbook.errors import ModelError


def in_replicate(**options):
    return list(ipm.replicate(lambda rng: os.getpid(), 2, **options).results.values())


def in_bootstrap(**options):
    table = pd.DataFrame({"id": range(30), "x": np.arange(30.0)})
    found = ipm.interval(
        lambda x: {"mean": x, "process": os.getpid()},
        lambda rows: rows.x.mean(),
        "bootstrap",
        data=table,
        draws=2,
        seed=1,
        **options,
    )
    return found.draws.process


def in_map(**options):
    posterior = ipm.Posterior.load(Path(__file__).parent / "stored/posterior_5.nc")
    return posterior.map(lambda model: {"process": os.getpid()}, draws=2, **options).process


@pytest.mark.parametrize("processes", [in_replicate, in_bootstrap, in_map])
def test_the_variable_sets_the_workers_unless_the_caller_does(processes, monkeypatch):
    here = {os.getpid()}
    assert set(processes(workers=None)) == set(processes()) == here  # The tests set it to 1.
    monkeypatch.setenv("IPMBOOK_WORKERS", "2")
    assert not set(processes()) & here and set(processes(workers=1)) == here
    monkeypatch.setenv("IPMBOOK_WORKERS", "0")
    with pytest.raises(ModelError, match="IPMBOOK_WORKERS must be a whole number, 1 or more"):
        processes()


@pytest.mark.parametrize(("gigabytes", "expected"), [(0.4, 1), (3.5, 3), (64, 8)])
def test_by_default_there_are_no_more_workers_than_memory_holds(gigabytes, expected, monkeypatch):
    monkeypatch.delenv("IPMBOOK_WORKERS")
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setattr(_workers, "free_memory", lambda: (int(gigabytes * 1e9), ""))
    assert _workers.default_workers() == expected
    assert set(in_bootstrap()) == {os.getpid()}
