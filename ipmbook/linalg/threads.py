"""One thread for work that more would slow.

NumPy and SciPy each have a pool, whose idle threads spin. A solver that calls both in turn takes
several times longer with them than without.
"""

import contextlib
import functools
import math
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController

_SMALL = 32  # No library shares out a matrix with so few rows.

_LOCK = threading.Lock()
_blocks: list[float] = []  # the rows of each block that is running, in any thread
_before: dict[str, tuple[LibController, int]] = {}  # by library, its pool and its number of threads


@functools.lru_cache(maxsize=1)
def _pools(modules: int) -> list[LibController]:
    """The search is slow, so it is made again only when more `modules` have been imported."""
    return list(ThreadpoolController().lib_controllers)


@contextlib.contextmanager
def one_thread(rows: float = math.inf) -> Iterator[None]:
    """The limit belongs to the whole process, so it is lifted when the last such block ends."""
    if rows <= _SMALL:
        yield
        return
    with _LOCK:
        for pool in _pools(len(sys.modules)):
            count = pool.num_threads or 1
            _before.setdefault(pool.filepath, (pool, count))
            if count > 1:
                pool.set_num_threads(1)
        _blocks.append(rows)
    try:
        yield
    finally:
        with _LOCK:
            _blocks.remove(rows)
            while _before and not _blocks:
                _, (pool, count) = _before.popitem()
                if count > 1:
                    pool.set_num_threads(count)
