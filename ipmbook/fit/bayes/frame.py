"""The coordinates that NUTS moves in.

The effects of a few well-known levels, such as years, trade off sharply against the fixed terms.
Warm-up is too short to learn so many correlations, so they are taken from the curvature at a mode.
That mode holds the variances at their rough values, since a mode over variances is not typical.
"""

from typing import NamedTuple

import numpy as np

from ipmbook.errors import ConvergenceError
from ipmbook.fit.bayes.log_posterior import Joint
from ipmbook.fit.bayes.normal_approximation import cost_function, find_mode
from ipmbook.fit.bayes.unknowns import Correlations, Levels, Scalar, Unknown
from ipmbook.linalg.arrays import Array

_MOST_DENSE = 60  # Coordinates of an unknown that is larger than this get only a diagonal metric.


class Frame(NamedTuple):
    """The dense coordinates are ``origin + basis @ x``."""

    origin: Array
    basis: Array


def _places(joint: Joint, chosen: list[bool]) -> np.ndarray:
    return np.flatnonzero(np.repeat(chosen, [unknown.size for unknown in joint.unknowns]))


def parts(joint: Joint) -> dict[str, np.ndarray]:
    """Where the dense and the diagonal coordinates stand."""
    is_dense = [unknown.size <= _MOST_DENSE for unknown in joint.unknowns]
    found = {"dense": is_dense, "diagonal": [not x for x in is_dense]}
    return {name: _places(joint, chosen) for name, chosen in found.items() if any(chosen)}


def _is_variance(unknown: Unknown) -> bool:
    if isinstance(unknown, Scalar):
        return not unknown.name.startswith(("initial.", "counts.detection"))
    return isinstance(unknown, Correlations)


def whitening(joint: Joint) -> Frame | None:
    """None where warm-up should learn the correlations itself."""
    if not any(isinstance(u, Levels) and u.size <= _MOST_DENSE for u in joint.unknowns):
        return None
    moving = _places(joint, [u.size <= _MOST_DENSE and not _is_variance(u) for u in joint.unknowns])
    whole, dense = cost_function(joint), parts(joint)["dense"]

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = whole(np.bincount(moving, x, joint.size))
        return value, slope[moving]

    try:
        mode, _, root = find_mode(cost, len(moving))
    except ConvergenceError:
        return None
    inner, basis = np.searchsorted(dense, moving), np.eye(len(dense))
    # The symmetric root keeps each new coordinate nearest to its old one.
    vectors, sizes, _ = np.linalg.svd(root)
    basis[np.ix_(inner, inner)] = vectors * sizes @ vectors.T
    return Frame(np.bincount(inner, mode, len(dense)), basis)
