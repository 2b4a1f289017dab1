"""BFGS with a cap on the step, for criteria that cannot be evaluated far from their minimum.

SciPy's optimisers take no such cap, and one long trial step is enough to break the inner
iteration of a Laplace approximation.
"""

from collections.abc import Callable

import numpy as np

from ipmbook._progress import steps
from ipmbook.errors import ConvergenceError

_LONGEST_STEP = 1.0
_MOST_STEPS = 1000


def descend(
    criterion: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    curvature: np.ndarray,
) -> np.ndarray | None:
    """A minimum of a negative log likelihood, or None. `curvature` is a guess at the diagonal."""
    value, slope = criterion(x)
    inverse = np.diag(1 / curvature)
    for _ in steps(_MOST_STEPS, "Fitting"):
        step = -inverse @ slope
        promised = -slope @ step
        if promised < 1e-6 and (slope**2 / curvature).max() < 1e-5:
            return x
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        for _ in range(25):
            try:
                lower, following = criterion(x + step)
            except ConvergenceError:
                lower = np.inf
            if lower <= value + 1e-4 * (slope @ step):
                break
            step /= 3
        else:  # Rounding hides any further fall.
            return x if promised < 1e-4 else None
        change = following - slope
        if (bend := change @ step) > 0:
            carry = np.eye(len(x)) - np.outer(step, change) / bend
            inverse = carry @ inverse @ carry.T + np.outer(step, step) / bend
        else:  # On a concave stretch, stride further in this direction.
            inverse += np.outer(step, step) / -(slope @ step)
        x, value, slope = x + step, lower, following
    return None
