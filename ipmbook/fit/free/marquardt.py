"""Levenberg and Marquardt's descent on the expected curvature, whatever the parameters' units.

A step that leads to an impossible mean or sd counts as one that fails. Each is also tried with a
correction for the bend of the expression (Transtrum and Sethna 2012), which follows a narrow curved
valley, such as that of ``a * z^b``, in far fewer steps.
"""

import numpy as np

from ipmbook import _progress
from ipmbook.fit.free.criterion import Criterion, Point, Slopes

SINGULAR = 1e-7  # the least singular value of the scaled slopes, as in nls
_CLOSE = 1e-10  # the square of the distance left, in standard errors
_MOST_TRIES = 40


def scaled(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of columns of unit length, and their directions in the columns' units."""
    sizes = np.linalg.norm(root, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    _, values, directions = np.linalg.svd(root / sizes, full_matrices=False)
    return values, directions.T / sizes[:, None]


def distance_left(root: np.ndarray, gradient: np.ndarray) -> float:
    """Squared, in standard errors, along the directions that the data bear on."""
    values, directions = scaled(root)
    return float((((gradient @ directions) / values.clip(SINGULAR / 100)) ** 2).sum())


def _step(
    criterion: Criterion, point: Point, slopes: Slopes, half: np.ndarray, is_free: np.ndarray
) -> Point:
    """`half` is a root of the inverse of the damped curvature."""
    step = np.zeros(len(point.x))
    step[is_free] = -half @ (slopes.gradient[is_free] @ half)
    trial = criterion.at(point.x + step)
    bend = trial.eta - point.eta - slopes.of_eta @ step
    if not np.isfinite(bend).all():
        return trial
    step[is_free] -= half @ ((slopes.weights * bend) @ slopes.of_eta[:, is_free] @ half)
    return min(trial, criterion.at(point.x + step), key=lambda each: each.loss)


def descend(criterion: Criterion, point: Point, steps: int, held: int | None = None) -> Point:
    """As far as it gets, which need not be a minimum. `held` is a place in `x` to leave alone."""
    damping, scales = 1e-3, np.zeros(len(point.x))
    for _ in _progress.steps(steps, "Fitting"):
        slopes = criterion.slopes(point)
        is_free = criterion.is_free(point, slopes.gradient)
        if held is not None:
            is_free[held] = False
        sizes = np.linalg.norm(slopes.root, axis=0)
        if not (np.isfinite(sizes + slopes.gradient).all() and is_free.any()):
            break
        if distance_left(root := slopes.root[:, is_free], slopes.gradient[is_free]) < _CLOSE:
            break
        # A parameter whose effect fades is still held back for a while, or it would run away.
        scales = np.maximum(sizes, 0.7 * scales)
        units = np.where(scales > 0, scales, 1)[is_free]
        _, values, directions = np.linalg.svd(root / units, full_matrices=False)
        for tries in range(_MOST_TRIES):
            half = directions.T / units[:, None] / np.sqrt(values**2 + damping)
            if (trial := _step(criterion, point, slopes, half, is_free)).loss < point.loss:
                break
            damping *= 2.0 ** (tries + 1)
        else:
            break
        fall, moved = point.loss - trial.loss, trial.x - point.x
        expected = -slopes.gradient @ moved - ((slopes.root @ moved) ** 2).sum() / 2
        damping = 2 * damping if fall < expected / 4 else max(damping / 5, 1e-24)
        point = criterion.rescaled(trial)
    return point
