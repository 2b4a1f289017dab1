"""The minimum of the criterion over its outer parameters, and its curvature there."""

import contextlib
import functools

import numpy as np

from ipmbook.errors import ConvergenceError
from ipmbook.fit.engine.descent import descend
from ipmbook.fit.engine.laplace import Laplace
from ipmbook.model.predictor import RandomEffect

_BOUND = 10.0  # A standard deviation 10,000 times the noise: only an exact fit gets there.


def minimise(criterion: Laplace, outer: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    is_sd = np.pad(criterion.layout.is_sd, (0, len(outer) - len(criterion.layout.is_sd)))
    for _ in range(5):
        found = descend(criterion, outer, curvature)
        if found is None or np.abs(criterion.split(found)[0]).max(initial=0) > _BOUND:
            break
        # A variance of zero is always a stationary point, so check that it is a minimum.
        if (falls := is_sd & (np.abs(found) < 1e-3)).any():
            falls &= criterion(np.where(falls, 1e-3, found))[1] < -1e-3
        if not falls.any():
            return _snap_to_zero(criterion, found)
        outer = np.where(falls, 0.05, found)
    raise criterion.failure()


def with_best_shape(criterion: Laplace, outer: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The first shape came from residuals that still held the curves and random effects.

    That can lead to a minimum that is only local, so it tries again if these suggest another.
    """
    mode, family = criterion.mode(outer), criterion.records.family
    found, shape = mode.rows.shape, family.shape
    residuals = (criterion.records.y - family.mean(mode.eta, found)) / mode.rows.row_sd
    other = family.first_shape((residuals - residuals.mean()) / residuals.std())
    assert shape is not None and found is not None
    if abs(shape.to_working(other) - shape.to_working(found)) < 0.3 and not family.at_limit(found):
        return outer
    start = outer.copy()
    start[len(criterion.start) - 1] = criterion.further.start(mode.rows._replace(shape=other))[-1]
    with contextlib.suppress(ConvergenceError):
        again = minimise(criterion, start, curvature)
        outer = again if criterion(again)[0] < criterion.value(outer, mode) else outer
    return outer


def _snap_to_zero(criterion: Laplace, outer: np.ndarray) -> np.ndarray:
    """Set to exactly zero the parameters of random effects that are no worse there."""

    def value(point: np.ndarray) -> float:
        return criterion.value(point, criterion.mode(point))

    layout, least = criterion.layout, functools.cache(functools.partial(value, outer))
    for c, own in zip(layout.components, layout.parameters, strict=True):
        for i in range(own.start, own.stop) if isinstance(c.source, RandomEffect) else ():
            trial = np.where(np.arange(len(outer)) == i, 0, outer)
            if abs(outer[i]) < 0.05 and value(trial) <= least() + 1e-6:
                outer = trial
    return outer


def errors(
    criterion: Laplace, outer: np.ndarray, guess: np.ndarray, is_plain: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minimum, the inverse of the curvature there, and the slopes of the mode's coefficients.

    They come from differences of the exact gradient. The sd's smoothness is taken as known.
    """
    count, further = len(criterion.layout.is_sd), criterion.further
    is_free = np.ones(len(outer), bool)
    is_free[:count] = (outer[:count] != 0) & bool(further.size or criterion.fixed is not None)
    is_free[count : count + further.size] = ~further.is_variance
    scales = np.where(np.arange(len(outer)) < count, 1, guess**-0.5)[is_free]
    curvature, moves = [], np.zeros((criterion.layout.size, len(outer)))
    for i in np.flatnonzero(is_free).tolist():
        h = min(1e-3, 0.02 * guess[i] ** -0.5) * np.eye(1, len(outer), i)[0]
        up, down = ((point, criterion.mode(point)) for point in (outer + h, outer - h))
        curvature.append(
            (criterion.gradient(*up) - criterion.gradient(*down))[is_free] / (2 * h[i])
        )
        moves[:, i] = (up[1].coefficients - down[1].coefficients) / (2 * h[i])
    scaled = np.reshape(curvature, (len(scales),) * 2) * np.outer(scales, scales)
    roots, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if is_plain and not (roots > 0).all():
        raise criterion.failure()
    # A singular covariance can be factored in many ways, which leaves directions with no curvature.
    is_curved, covariance = roots > (0 if is_plain else 1e-5), np.zeros((len(outer),) * 2)
    vectors = vectors[:, is_curved] * scales[:, None]
    covariance[np.ix_(is_free, is_free)] = vectors / roots[is_curved] @ vectors.T
    if is_plain and outer.size:  # One step of Newton's gives the last digits.
        value, slope = criterion(outer)
        polished = outer - covariance @ slope
        outer = polished if criterion(polished)[0] <= value + 1e-9 else outer
    return outer, covariance, moves
