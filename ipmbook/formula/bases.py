"""R's ``poly``, ``ns`` and ``bs``: each turns a variable into columns, along a new last axis.

The columns are R's own, so coefficients carry over. Given their settings they run under JAX too.
"""

import math
from collections.abc import Callable

import numpy as np

from ipmbook.linalg.arrays import Array, namespace

Basis = Callable[[Array], Array]


def recurrence(x: np.ndarray, degree: int) -> tuple[list[float], list[float]]:
    """The ``alpha`` and ``norm2`` that define polynomials orthogonal over `x`."""
    alpha, norm2, before, now = [], [1.0, float(len(x))], np.zeros(len(x)), np.ones(len(x))
    for _ in range(degree):
        alpha.append(float(x @ now**2 / norm2[-1]))
        before, now = now, (x - alpha[-1]) * now - norm2[-1] / norm2[-2] * before
        norm2.append(float(now @ now))
    return alpha, norm2


def orthogonal_polynomials(alpha: np.ndarray, norm2: np.ndarray) -> Basis:
    def columns(x: Array) -> Array:
        found = [0.0, 1.0]
        for i, centre in enumerate(alpha):
            found.append((x - centre) * found[-1] - norm2[i + 1] / norm2[i] * found[-2])
        return namespace(x).stack(found[2:], -1) / np.sqrt(norm2[2:])

    return columns


def powers(degree: int) -> Basis:
    return lambda x: namespace(x).stack([x ** (i + 1) for i in range(degree)], -1)


def piecewise(breaks: np.ndarray, centres: np.ndarray, series: np.ndarray) -> Basis:
    """Polynomials between `breaks`, as Taylor series (powers, pieces, columns) about `centres`."""

    def columns(x: Array) -> Array:
        xp = namespace(x)
        piece = xp.searchsorted(breaks, x, side="right")
        distance, total = (x - xp.asarray(centres)[piece])[..., None], 0.0
        for coefficients in series[::-1]:
            total = total * distance + xp.take(coefficients, piece, axis=0)
        return total

    return columns


def b_splines(
    knots: np.ndarray, ends: np.ndarray, degree: int, has_intercept: bool, is_natural: bool
) -> Basis:
    """Beyond its ends a natural spline is a straight line, and any other keeps its last curve."""
    from scipy.interpolate import BSpline  # Slow to import, and seldom needed.

    every = np.sort(np.append(np.repeat(ends, degree + 1), knots))
    weights = np.eye(len(every) - degree - 1)[:, int(not has_intercept) :]
    starts = np.unique(every)[:-1]
    # Each piece is its Taylor series about its middle, which no repeated knot can fall on.
    centres = (starts + np.append(starts[1:], ends[1])) / 2
    spline = BSpline(every, weights, degree)
    series = np.array([spline(centres, i) / math.factorial(i) for i in range(degree + 1)])
    if is_natural:
        lines = np.zeros((degree + 1, 2, weights.shape[1]))
        lines[:2] = spline(ends), spline(ends, 1)
        series = np.concatenate([lines[:, :1], series, lines[:, 1:]], axis=1)
        series = series @ np.linalg.qr(spline(ends, 2).T, mode="complete")[0][:, 2:]
        starts = np.concatenate([[-np.inf], starts, ends[1:]])
        centres = np.concatenate([ends[:1], centres, ends[1:]])

    return piecewise(starts[1:], centres, series)
