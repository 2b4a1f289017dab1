r"""The growth rate when all newborns have one distribution :math:`c`, so that :math:`F = c f^T`.

It is the root of :math:`R(\lambda) = f^T (\lambda I - P)^{-1} c = 1`, Euler and Lotka's equation.
Each step factorises P's diagonal blocks once, gets R and two derivatives, and moves to the root of
the curve :math:`a (\lambda - p)^{-k}` that shares them. Two or three steps are usually enough.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ipmbook.errors import ConvergenceError

Vectors = Sequence[np.ndarray]


def renewal_growth_rate(blocks: Sequence[Vectors], newborns: Vectors, fertility: Vectors) -> float:
    """For a P of stages that are never returned to: ``blocks[i][j]`` leads from j to i, for j <= i.

    Survival must be below 1. `newborns` and `fertility` have a vector for each stage.
    """
    rate, low, high = 1.0, 0.0, math.inf
    for _ in range(200):
        factors = []
        for row in blocks:
            system = np.negative(row[-1], order="F")
            system.reshape(-1, order="F")[:: len(system) + 1] += rate
            factors.append(dgetrf(system, overwrite_a=True)[:2])
        x, moments = list(newborns), []
        for _ in range(3):
            for i, row in enumerate(blocks):
                x[i] = dgetrs(*factors[i], sum(map(np.dot, row[:i], x), x[i]))[0]
            moments.append(float(sum(map(np.dot, fertility, x))))
            # At or below P's own growth rate the series behind the inverse diverges.
            if is_below := len(moments) == 1 and any(v.min() < -1e-9 * v.max() for v in x):
                break
        following = math.nan
        if is_below or moments[0] > 1:
            low = rate
        else:
            high = rate
        if not is_below and min(moments) > 0:
            slope = moments[1] / moments[0]
            bend = max(2 * moments[2] / moments[0] / slope**2 - 1, 1e-6)  # 1 / k
            following = rate + math.expm1(min(bend * math.log(moments[0]), 50)) / (bend * slope)
            if (
                abs(following - rate) < 2e-3 * min(rate, 1 / slope)
                or abs(following - rate) < 1e-9 * rate
            ):
                return following
        if high - low < 1e-9 * low:
            return high
        rate = (
            following
            if low < following < high
            else (low + high) / 2
            if high < math.inf
            else 2 * low
        )
    raise ConvergenceError("No growth rate solves the renewal equation. Check that P is finite.")
