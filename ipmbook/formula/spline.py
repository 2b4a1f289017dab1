r"""A fitted curve in one variable, as a thin-plate spline.

A thin-plate spline of order :math:`m` is a polynomial of degree :math:`m - 1` plus
:math:`\sum_j \delta_j |x - x_j|^{2m - 1}`, with :math:`\delta` orthogonal to those polynomials.
Beyond its last knot it is therefore a straight line (:math:`m = 2`) or a constant (:math:`m = 1`).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ipmbook._memory import fits_in_memory
from ipmbook.formula.bases import Basis, piecewise
from ipmbook.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Basis functions: each a weighted sum of the radial functions, 1 and x."""

    centre: float
    spread: float
    knots: np.ndarray  # on the scale (x - centre) / spread
    order: int
    weights: np.ndarray  # (knots + 2, basis functions)

    @cached_property
    def _pieces(self) -> Basis:
        """Between two knots it is one polynomial, so a value need not meet every knot."""
        knots, power, radial = self.knots, 2 * self.order - 1, self.weights[:-2]
        centres = np.append(knots[0], knots)
        distances = centres[:, None] - knots
        terms = np.where(np.arange(len(centres))[:, None] > np.arange(len(knots)), 1.0, -1.0)
        series = np.empty((power + 1, len(centres), radial.shape[1]))
        for i in range(power, -1, -1):
            series[i], terms = math.comb(power, i) * terms @ radial, terms * distances
        series[0] += self.weights[-2] + centres[:, None] * self.weights[-1]
        series[1] += self.weights[-1]
        return piecewise(knots, centres, series)

    def __call__(self, x: Array) -> Array:
        """The basis functions at `x`, along a new last axis."""
        floats = 4.0 * x.size * self.weights.shape[1]
        fits_in_memory(floats, f"A smooth at {x.size:,} values", "Use fewer.")
        return self._pieces((x - self.centre) / self.spread)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_pieces"}
