"""Point estimates for an expression whose parameters trade off along a curve.

The mean of points on a curved ridge does not lie on it, and need not fit the data at all.
"""

from collections.abc import Mapping

import numpy as np

from ipmbook.fit.free.criterion import Criterion
from ipmbook.fit.records import Records

_DRAWS, _FLOATS = 1000, 5_000_000
_MOST_OFF = 0.25  # in posterior sds of the curve


def centres(records: Mapping[str, Records], values: Mapping[str, np.ndarray]) -> dict[str, float]:
    """By parameter, where the means will not do: the draw nearest to the posterior mean curve."""
    found: dict[str, float] = {}
    for name, own in records.items():
        if own.expressions is None:
            continue
        criterion = Criterion(own, name)
        draws = np.column_stack([values[key].ravel() for key in criterion.keys])
        at_means = criterion.mean(draws.mean(0))
        count = np.clip(_FLOATS // len(at_means), 100, _DRAWS)
        draws = draws[:: -(-len(draws) // count)]
        curves = np.array([criterion.mean(x) for x in draws])
        distances = ((curves - curves.mean(0)) ** 2).sum(1)
        off = ((at_means - curves.mean(0)) ** 2).sum()
        if not off <= max(_MOST_OFF**2 * distances.mean(), distances.min()):
            found |= zip(criterion.keys, draws[distances.argmin()].tolist(), strict=True)
    return found
