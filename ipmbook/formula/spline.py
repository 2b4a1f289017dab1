r"""A fitted curve in one variable, as a thin-plate spline.

A thin-plate spline of order :math:`m` is a polynomial of degree :math:`m - 1` plus
:math:`\sum_j \delta_j |x - x_j|^{2m - 1}`, with :math:`\delta` orthogonal to those polynomials.
Beyond its last knot it is therefore a straight line (:math:`m = 2`) or a constant (:math:`m = 1`).
"""

from dataclasses import dataclass

import numpy as np

from ipmbook.linalg.arrays import Array, namespace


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
        xp = namespace(x)
        x = (x[..., None] - self.centre) / self.spread
        distance = xp.abs(x - self.knots)
        radial = distance if self.order == 1 else distance * distance * distance
        return radial @ self.weights[:-2] + self.weights[-2] + x * self.weights[-1]
