"""Timing and reporting. Every figure that matters is a ratio within one run."""

import os
import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

os.environ["IPMBOOK_COMPILED_MB"] = "0"  # Compilation counts, however often a script has been run.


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


def summary_of(chains: list[pd.DataFrame]) -> pd.DataFrame:
    """A peer's draws, summarised by ArviZ as ours are."""
    import arviz as az

    rows = {}
    for name in chains[0]:
        values = np.array([chain[name] for chain in chains])
        rows[name] = values.mean(), values.std(), az.rhat(values), az.ess(values)
    return pd.DataFrame.from_dict(rows, "index", float, ["mean", "sd", "r_hat", "ess"])


def report_sampling(label: str, summary: Any, elapsed: float) -> float:
    """Report a table of R-hat and effective sizes, and give the least of those for each second."""
    report(f"{label}: time, with compilation and warm-up", elapsed, "s")
    report(f"{label}: largest R-hat", summary.r_hat.max())
    report(f"{label}: least effective size", summary.ess.min())
    return float(summary.ess.min() / elapsed)


def sampled(label: str, fit: Callable[[], Any]) -> tuple[Any, float]:
    """A posterior's summary and its effective samples per second, compilation included."""
    summary, elapsed = timed(lambda: fit().summary())
    rate = report_sampling(label, summary, elapsed)
    again = seconds(lambda: fit().summary())
    report(f"{label}: of that, importing and compiling", elapsed - again, "s")
    return summary, rate


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start
