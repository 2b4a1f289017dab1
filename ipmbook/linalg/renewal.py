r"""The growth rate when all newborns have one distribution :math:`c`, so that :math:`F = c f^T`.

It is the root of :math:`R(\lambda) = f^T (\lambda I - P)^{-1} c = 1`, Euler and Lotka's equation.
Each step factorises P's diagonal blocks once, gets R and two derivatives, and moves to the root of
the curve :math:`a (\lambda - p)^{-k}` that shares them. Two or three steps are usually enough.
Many models are solved at a time.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ipmbook.errors import ConvergenceError

Stacks = Sequence[np.ndarray]  # for each stage, with a first axis over models


def _moments(
    blocks: Sequence[Stacks],
    newborns: Stacks,
    fertility: Stacks,
    rows: np.ndarray,
    rate: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """f (rate - P)^-k c for k = 1, 2, 3, and a bound above P's own growth rate.

    NaN where `rate` is below that growth rate. Newborns may all but never reach the states that set
    it, so it is judged from one individual in every state (the bound of Collatz and Wielandt).
    """
    solved: list[np.ndarray] = []
    total, longest, is_above = np.zeros((len(rows), 3)), np.zeros(len(rows)), True
    for row, born, weights in zip(blocks, newborns, fertility, strict=True):
        system = np.negative(system := row[-1][rows], out=system)
        system.reshape(len(rows), -1)[:, :: system.shape[1] + 1] += rate[:, None]
        factors = [dgetrf(each.T, overwrite_a=True)[:2] for each in system]
        x = np.zeros((len(rows), 4, system.shape[1]))  # one in every state, and then the powers
        for block, earlier in zip(row, solved, strict=False):
            x[:, 1:] += earlier @ block[rows].mT
        x[:, 0] = 1
        for k in (1, 2, 3):
            x[:, k] += x[:, k - 1] if k > 1 else born[rows]
            for (lu, pivots), own in zip(factors, x[:, k] if k > 1 else x[:, :2], strict=True):
                own.T[:] = dgetrs(lu, pivots, own.T, 1, True)[0]
        least, most = x[:, :2].min(2).T, x[:, :2].max(2).T
        is_above &= (least[0] > 0) & (least[1] >= -1e-9 * most[1])
        longest = np.maximum(longest, most[0])
        solved.append(x[:, 1:])
        total += (x[:, 1:] @ weights[rows, :, None])[..., 0]
    return np.where(is_above, total.T, np.nan), rate - 1 / longest


def renewal_roots(
    blocks: Sequence[Stacks], newborns: Stacks, fertility: Stacks
) -> tuple[np.ndarray, np.ndarray]:
    """For a P of stages that are never returned to: ``blocks[i][j]`` leads from j to i, for j <= i.

    Survival must be below 1. Gives each model's rate, and whether it is a root of R. If not, it is
    the rate at which P alone declines, which births are too few to raise.
    """
    rows = np.arange(count := len(newborns[0]))
    found, is_root = np.empty(count), np.empty(count, bool)
    rate, low, high = np.ones(count), np.zeros(count), np.full(count, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(200):
            moments, bound = _moments(blocks, newborns, fertility, rows, rate)
            R, first, second = np.where(moments.min(0) > 0, moments, np.nan)
            low, high = np.where(moments[0] <= 1, (low, rate), (rate, high))
            slope = first / R
            bend = np.maximum(2 * second / R / slope**2 - 1, 1e-6)  # 1 / k
            step = np.expm1(np.minimum(bend * np.log(R), 50)) / (bend * slope)
            reach = np.minimum(2e-3 * np.minimum(rate, 1 / slope), (rate - bound) / 2)
            is_near, following = abs(step) < np.maximum(reach, 1e-9 * rate), rate + step
            found[rows], is_root[rows] = np.where(is_near, following, high), is_near
            if not (is_open := ~is_near & (high - low >= 1e-9 * low)).any():
                return found, is_root
            halved = np.where(high < np.inf, (low + high) / 2, 2 * low)
            rate = np.where((low < following) & (following < high), following, halved)
            rows, rate, low, high = (x[is_open] for x in (rows, rate, low, high))
    raise ConvergenceError("No growth rate solves the renewal equation. Check that P is finite.")
