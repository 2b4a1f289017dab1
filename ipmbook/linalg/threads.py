"""One thread for work that more would slow.

NumPy and SciPy each have a pool, whose idle threads spin. A solver that calls both in turn takes
several times longer with them than without.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController

_SMALL = 32  # No library shares out a matrix with so few rows.


@functools.cache
def _pools() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def one_thread(rows: float = math.inf) -> Iterator[None]:
    """The limit belongs to the whole process, so only its main thread sets and restores it."""
    if rows <= _SMALL or threading.current_thread() is not threading.main_thread():
        yield
        return
    shared = [(pool, count) for pool in _pools() if (count := pool.num_threads or 1) > 1]
    try:
        for pool, _ in shared:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in shared:
            pool.set_num_threads(count)
