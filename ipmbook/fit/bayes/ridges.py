"""Expressions whose parameters trade off along a curve, as those of ``a * z^b`` do for large z.

The mean of points on a curved ridge does not lie on it, and need not fit the data at all. And a
prior that is flat in such parameters is not flat in the curves that they give, so it can favour one
end of the ridge only because of how the expression is written.
"""

from collections.abc import Collection, Mapping

import numpy as np

from ipmbook.fit.free.criterion import Criterion
from ipmbook.fit.records import Records

_DRAWS, _FLOATS = 1000, 5_000_000
_MOST_OFF, _MOST_SHIFT = 0.25, 0.2  # in posterior sds of the curve
_SINGULAR = 1e-7


class Ridge:
    """The curves of one expression, at some of a posterior's draws."""

    def __init__(self, name: str, records: Records, values: Mapping[str, np.ndarray]) -> None:
        self._name, self._criterion = name, Criterion(records, name)
        draws = np.column_stack([values[key].ravel() for key in self._criterion.keys])
        at_means = self._criterion.mean(draws.mean(0))
        count = np.clip(_FLOATS // len(at_means), 100, _DRAWS)
        self._draws = draws[:: -(-len(draws) // count)]
        curves = np.array([self._criterion.mean(x) for x in self._draws])
        self._errors = curves - curves.mean(0)
        self._squares = (self._errors**2).sum(1)
        off = ((at_means - curves.mean(0)) ** 2).sum()
        self.is_curved = not off <= max(_MOST_OFF**2 * self._squares.mean(), self._squares.min())

    @property
    def centre(self) -> dict[str, float]:
        """The parameters of the draw that is nearest to the posterior mean curve."""
        nearest = self._draws[self._squares.argmin()].tolist()
        return dict(zip(self._criterion.keys, nearest, strict=True))

    def _log_volume(self, parameters: np.ndarray) -> float:
        """Of the curves that a unit cube of the parameters gives. NaN if they are redundant."""
        slopes = self._criterion.mean.slopes(parameters)
        norms = np.linalg.norm(slopes, axis=0)
        sizes = np.linalg.svd(slopes[:, norms > 0] / norms[norms > 0], compute_uv=False)
        if sizes[-1] < _SINGULAR:
            return np.nan
        return float(np.log(sizes).sum() + np.log(norms[norms > 0]).sum())

    def problems(self, with_priors: Collection[str]) -> list[str]:
        """Whether a prior that is flat in the curves themselves would give another fit."""
        if set(self._criterion.keys) & set(with_priors):
            return []
        volumes = np.array(list(map(self._log_volume, self._draws)))
        # To first order. Importance weights would rest on the far end, which chains seldom reach.
        shift = (volumes - volumes.mean()) @ self._errors / len(volumes)
        if not shift @ shift > _MOST_SHIFT**2 * self._squares.mean():
            return []
        return [
            f"The parameters of {self._name!r} trade off along a curve, and the default priors "
            "pull its draws toward one end. Centre the variable, as in a * (z / 50)^b, or give "
            "priors=."
        ]


def curved_ridges(records: Mapping[str, Records], values: Mapping[str, np.ndarray]) -> list[Ridge]:
    ridges = (Ridge(name, own, values) for name, own in records.items() if own.expressions)
    return [ridge for ridge in ridges if ridge.is_curved]
