"""Settings for the tests and for the examples in docstrings."""

import os
import socket
import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import ipmbook

matplotlib.use("Agg")
os.environ["MPLBACKEND"] = "Agg"  # for the processes that tests start, which need no screen either
settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _docstring_names(doctest_namespace):
    doctest_namespace["ipm"] = ipmbook


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """Each worker's linear algebra and studies would otherwise fight the others' for the cores."""
    with threadpool_limits(1), pytest.MonkeyPatch.context() as patch:
        patch.setenv("IPMBOOK_WORKERS", "1")
        yield


@pytest.fixture(autouse=True, scope="session")
def _loopback_only():
    resolve = socket.getaddrinfo

    def guarded(host, *arguments, **options):
        assert host in ("127.0.0.1", "localhost", None), f"A test looked up {host}"
        return resolve(host, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", guarded)
        yield


@pytest.fixture(scope="session")
def real():
    """The datasets module, where the real files are at hand."""
    if not os.environ.get("IPMBOOK_DATA"):
        pytest.skip("needs the real data in IPMBOOK_DATA")
    return ipmbook.datasets
