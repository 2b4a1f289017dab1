"""Many populations of one model, projected side by side along the year axis."""

from collections.abc import Iterator, Mapping

import numpy as np

from ipmbook.analysis.environments.environment import with_density
from ipmbook.errors import ModelError
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM

_MOST_FLOATS = 4_000_000


def pieces(count: int, floats: float) -> Iterator[slice]:
    """Runs of populations that take little memory, at this many numbers for each."""
    length = max(1, int(_MOST_FLOATS // floats))
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def advance(model: IPM, variables: Mapping[str, np.ndarray], n: np.ndarray) -> np.ndarray:
    """Next year's numbers for each row of `n`, which has its own value of each variable."""
    following = np.empty_like(n)
    for rows in pieces(len(n), core_of(model).cycle.floats):
        now = {name: values[rows] for name, values in variables.items()}
        # An empty population stays empty, and log(N) must not fail on it.
        kernels = core_of(model).kernels_in(
            with_density(model, now, np.maximum(core_of(model).crowd(n[rows]), 1e-300))
        )
        with np.errstate(over="ignore", invalid="ignore"):
            following[rows] = kernels.K.dot(n[rows])
    require_finite(following)
    return following


def require_finite(n: np.ndarray) -> None:
    if not np.isfinite(n.sum()):
        raise ModelError(
            "A population passes the largest number that can be stored. Use fewer years, or let a "
            "rate depend on N."
        )
