"""Derivatives by finite differences, each with a step that is shown to be small enough.

The step shrinks until two estimates in a row agree, and Richardson's extrapolation joins those.
"""

from collections.abc import Callable

import numpy as np

from ipmbook.linalg.arrays import Array

_FIRST, _SHRINK, _MOST_STEPS = 1e-3, 4.0, 16
_AGREEMENT, _ROUNDING = 1e-5, 1e-12  # as shares of the slope, and of the function


def slopes(function: Callable[[np.ndarray], Array], at: Array) -> np.ndarray:
    """Of a function whose every result depends on one element of `at`, as broadcasting pairs them.

    At a jump, or at the edge of where the function has a value, one side gives the slope. Where
    neither does, the slope is NaN.
    """
    at = np.asarray(at, float)
    found: Array = np.nan
    with np.errstate(all="ignore"):
        for up, down, order in [(1, 1, 2), (1, 0, 1), (0, 1, 1)]:
            step, last = _FIRST * np.where(np.abs(at) > 1e-6, np.abs(at), 1.0), np.nan
            for _ in range(_MOST_STEPS):
                above, below = np.asarray(at + up * step), np.asarray(at - down * step)
                high, low = function(above), function(below)
                slope = (high - low) / (above - below)
                slack = _AGREEMENT * np.abs(slope) + (_ROUNDING * np.abs(high) + 1e-290) / step
                is_new = np.isnan(found) & np.isfinite(slope) & (np.abs(slope - last) <= slack)
                found = np.where(is_new, slope + (slope - last) / (_SHRINK**order - 1), found)
                if not np.isnan(found).any():
                    return np.asarray(found)
                step, last = step / _SHRINK, slope
    return np.asarray(found)
