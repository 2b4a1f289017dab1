r"""A fitted curve in one variable, as a thin-plate spline.

A thin-plate spline of order :math:`m` is a polynomial of degree :math:`m - 1` plus
:math:`\sum_j \delta_j |x - x_j|^{2m - 1}`, with :math:`\delta` orthogonal to those polynomials.
Beyond its last knot it is therefore a straight line (:math:`m = 2`) or a constant (:math:`m = 1`).
"""

from dataclasses import dataclass

import numpy as np

from ipmbook._memory import fits_in_memory
from ipmbook.linalg.arrays import Array, namespace

_MOST_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Basis functions: each a weighted sum of the radial functions, 1 and x."""

    centre: float
    spread: float
    knots: np.ndarray  # on the scale (x - centre) / spread
    order: int
    weights: np.ndarray  # (knots + 2, basis functions)

    def __call__(self, x: Array) -> Array:
        """The basis functions at `x`, along a new last axis."""
        xp, width = namespace(x), self.weights.shape[1]
        if xp is np and x.size > _MOST_AT_ONCE:  # Each value meets every knot.
            fits_in_memory(4.0 * x.size * width, f"A smooth at {x.size:,} values", "Use fewer.")
            pieces = np.array_split(x.ravel(), -(-x.size // _MOST_AT_ONCE))
            return np.concatenate(list(map(self, pieces))).reshape(*x.shape, width)
        x = (x[..., None] - self.centre) / self.spread
        distance = xp.abs(x - self.knots)
        radial = distance if self.order == 1 else distance * distance * distance
        return radial @ self.weights[:-2] + self.weights[-2] + x * self.weights[-1]
