"""One way to run replicates: on this machine's cores or on a Dask cluster, with checkpoints."""

import contextlib
import functools
import numbers
import os
import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from ipmbook._batch import held_warnings, kinds_named, warn_once
from ipmbook._checkpoints import Checkpoints, Job, Outcome, files_read
from ipmbook._checks import listing, whole
from ipmbook._memory import fits_in_memory
from ipmbook._progress import ticker
from ipmbook._workers import default_workers, end_with
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import ModelError, ReplicateWarning, _warn
from ipmbook.linalg.threads import one_thread

Run = Callable[[Job], Outcome]

_is_on_worker = ContextVar("is_on_worker", default=False)


class Replicates(NamedTuple):
    """The result of `replicate`.

    Attributes
    ----------
    results : dict
        What each replicate returned, by its number from 0, in order.
    failures : dict
        The error of each that raised one, as text.

    Examples
    --------
    >>> runs = ipm.replicate(lambda area, rng: 100 / area, [4, 5], seed=1, workers=1)
    >>> runs.results, runs.failures
    ({0: 25.0, 1: 20.0}, {})
    """

    results: dict[int, Any]
    failures: dict[int, str]


def _run(function: Callable[..., Any], is_kept: bool, job: Job) -> Outcome:
    number, case, rng = job
    outcome: Outcome = {"number": number}
    watching: contextlib.AbstractContextManager[dict[str, str]]
    watching = files_read() if is_kept else contextlib.nullcontext({})
    # One thread everywhere, since their number changes the rounding of linear algebra.
    with one_thread(), held_warnings() as said, watching as outcome["files"]:
        try:
            outcome["result"] = function(*case, rng)
        except Exception as error:
            outcome["failure"] = f"{type(error).__name__}: {error}"
            outcome["is_final"] = not isinstance(error, MemoryError | OSError)
    return outcome | {"warnings": {kind.__name__: message for kind, message in said.items()}}


def _run_on_worker(run: Run | bytes, job: Job) -> Outcome:
    token = _is_on_worker.set(True)
    try:
        return (pickle.loads(run) if isinstance(run, bytes) else run)(job)
    finally:
        _is_on_worker.reset(token)


def _on_dask(run: Run, jobs: list[Job], client: Any) -> Iterator[Outcome]:
    from distributed import as_completed

    pickled = cloudpickle.dumps(run)  # Each of a worker's threads needs a copy of its own.
    futures = [client.submit(_run_on_worker, pickled, job, pure=False) for job in jobs]
    try:
        yield from (future.result() for future in as_completed(futures))
    finally:
        client.cancel(futures)


def _in_processes(run: Run, jobs: list[Job], count: int) -> Iterator[Outcome]:
    import joblib

    pool = joblib.Parallel(
        count,
        backend="loky",  # Of joblib's own, no other takes closures and runs them in processes.
        return_as="generator_unordered",  # Each result is kept as soon as it is done.
        batch_size=1,
        mmap_mode="c",  # Large arrays are shared until a replicate writes to one.
        initializer=end_with,
        initargs=(os.getpid(),),
    )
    yield from pool(joblib.delayed(_run_on_worker)(run, job) for job in jobs)


def _outcomes(
    run: Run, jobs: list[Job], workers: int | None, client: Any
) -> Generator[Outcome, None, None]:
    if _is_on_worker.get():  # The outer run has the workers, and to wait for one could hang.
        workers, client = 1, None
    if client is not None:
        yield from _on_dask(run, jobs, client)
    elif (count := min(workers or default_workers(), len(jobs))) > 1:
        yield from _in_processes(run, jobs, count)
    else:
        yield from map(run, jobs)


def replicate(
    function: Callable[..., Any],
    replicates: int | Sequence[Any],
    seed: Seed = None,
    *,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Replicates:
    """Run a function many times, each with its own random numbers.

    A replicate's random numbers depend only on `seed` and its own number. So the results are the
    same for any workers, after any interruption, and when more replicates are added.

    Parameters
    ----------
    function : callable
        Called as ``function(rng)``, or as ``function(case, rng)`` for a list of cases.
    replicates : int or list
        How many; or the cases.
    seed : int or Generator, optional
    workers : int, optional
        The number of processes. By default ``IPMBOOK_WORKERS``, or if that is not set, one for
        each core that has a free gigabyte of memory to go with it. A call within a replicate that
        is on a worker runs on that worker alone.
    client : distributed.Client, optional
        Use this Dask cluster instead. Its workers need ipmbook, but not the checkpoint folder.
    checkpoint : str or Path, optional
        A folder in which each result is saved when it is done, so it must be of a kind that `save`
        takes. A later call with the same seed runs only what is missing. It is an error if the
        function's code has changed, or any helper, variable or file that it uses.

    Returns
    -------
    Replicates
        Failures give one `ReplicateWarning`, or an error if all fail. A checkpoint keeps them too,
        except those for lack of memory or of a file; delete a replicate's file to try it again.

    Examples
    --------
    >>> ipm.replicate(lambda n, rng: len(rng.random(n)), [2, 5], seed=1, workers=1)
    Replicates(results={0: 2, 1: 5}, failures={})
    """
    if not callable(function):
        raise ModelError("Give the function first and the number second: replicate(run, 100).")
    where: dict[str, Any] = {"workers": workers, "client": client, "checkpoint": checkpoint}
    done = each_outcome(function, replicates, seed, "Replicates", **where)
    return _gathered(sorted(done, key=lambda outcome: outcome["number"]))


def each_outcome(
    function: Callable[..., Any],
    replicates: int | Sequence[Any],
    seed: Seed,
    label: str,
    *,
    workers: int | None,
    client: Any,
    checkpoint: str | os.PathLike[str] | None,
) -> Iterator[Outcome]:
    """What `replicate` gathers, in the order in which it is ready."""
    cases: list[tuple[Any, ...]]
    if isinstance(replicates, numbers.Real | str):
        count = whole(replicates, "replicates", 1)
        fits_in_memory(200.0 * count, f"A run of {count:,} replicates", "Use fewer.")
        cases = [()] * count
    else:
        cases = [(case,) for case in replicates]  # type: ignore[union-attr]
    if workers is not None and client is not None:
        raise ModelError("A Dask cluster has its own workers, so give workers= or client=.")
    if checkpoint is not None and seed is None:
        raise ModelError("A run can only be resumed if it has a seed. Give seed= too.")
    workers = None if workers is None else whole(workers, "workers", 1)
    streams = np.random.default_rng(seed).spawn(len(cases))
    jobs = list(zip(range(len(cases)), cases, streams, strict=True))
    files = None if checkpoint is None else Checkpoints(checkpoint, function, jobs)
    done = {outcome["number"]: outcome for outcome in (files.done() if files else ())}
    yield from done.values()
    run = functools.partial(_run, function, files is not None)
    running = _outcomes(run, [job for job in jobs if job[0] not in done], workers, client)
    with contextlib.ExitStack() as stack:
        if files:
            stack.callback(files.close)
        stack.callback(running.close)
        bar = stack.enter_context(ticker(label, len(jobs), len(done)))
        for outcome in running:
            if files:
                files.keep(outcome)
            bar.update()
            yield outcome


def _gathered(outcomes: list[Outcome]) -> Replicates:
    results, failures = (
        {x["number"]: x[key] for x in outcomes if key in x} for key in ["result", "failure"]
    )
    if failures:
        first = next(iter(failures.values()))
        count = f"{len(failures)} of {len(outcomes)}"
        message = f"{count} replicates failed ({listing(failures, 5)}). The first: {first}"
        if not results:
            raise ModelError(message)
        _warn(message, ReplicateWarning)
    warn_once((kinds_named(x["warnings"]) for x in outcomes), "replicates")
    return Replicates(results, failures)
