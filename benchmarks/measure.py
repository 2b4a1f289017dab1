"""Timing and reporting. Every figure that matters is a ratio within one run."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import Any


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall-clock time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_megabytes(work: Callable[[], Any]) -> float:
    """The most memory that Python and NumPy held for `work` at one time."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(label: str, value: float, unit: str = "") -> None:
    print(f"{label:<62}{value:>10.4g} {unit}", flush=True)
