"""Long sequences of projections, in blocks."""

from collections.abc import Iterator

import numpy as np

from ipmbook.linalg.operators import Dense, Operator

MOST_STEPS = 2**17
_SMALL = 64  # Up to this many states, squaring the matrix is quicker than stepping.
_LONGEST_BLOCK = 4096


def walk(operator: Operator, vector: np.ndarray, scale: float = 1.0) -> Iterator[np.ndarray]:
    """Rows ``(K / scale) ** t @ vector`` for t from 0, until the caller stops or `MOST_STEPS`."""
    operator, steps = operator.quickest(), 0
    if isinstance(operator, Dense) and operator.size <= _SMALL:
        rows, power = vector[None], operator.matrix.T / scale
        while len(rows) < 32:
            rows, power = np.vstack([rows, rows @ power]), power @ power
        while steps < MOST_STEPS:
            yield rows
            steps, rows = steps + len(rows), rows @ power
            if len(rows) < _LONGEST_BLOCK:
                rows, power = np.vstack([rows, rows @ power]), power @ power
        return
    step = operator.matrix.dot if isinstance(operator, Dense) else operator.dot
    for _ in range(0, MOST_STEPS, 16):
        rows = np.empty((16, len(vector)))
        for row in rows:
            row[:] = vector
            vector = step(vector) if scale == 1 else step(vector) / scale
        yield rows
