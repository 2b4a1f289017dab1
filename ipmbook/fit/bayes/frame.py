r"""The coordinates that NUTS moves in, and how warm-up learns them.

For a normal posterior with covariance :math:`\Sigma`, the covariances X of any draws and G of the
gradients at them satisfy :math:`\Sigma G \Sigma = X`. So gradients give the metric from far fewer
draws than the draws alone do, even while the chains are still on their way (Seyboldt et al., in
nutpie).

The effects of a few well-known levels, such as years, trade off sharply against the fixed terms.
Warm-up then starts from the curvature at a mode. That mode holds the variances at their rough
values, since a mode over variances is not typical.
"""

from typing import NamedTuple

import numpy as np

from ipmbook.errors import ConvergenceError
from ipmbook.fit.bayes.log_posterior import Joint
from ipmbook.fit.bayes.normal_approximation import Cost, find_mode
from ipmbook.fit.bayes.unknowns import Correlations, Levels, Scalar, Unknown
from ipmbook.linalg.arrays import Array, namespace

_MOST_DENSE = 60  # Coordinates of an unknown that is larger than this get only a diagonal metric.
_PRIOR_DRAWS = 3.0  # the weight of the metric so far


class Frame(NamedTuple):
    """A position starts with the dense coordinates, which `basis` turns. The rest are scaled."""

    origin: Array
    basis: Array
    scales: Array

    def stretched(self, position: Array) -> Array:
        """The free coordinates, in the order of a position; or rows of them."""
        dense, rest = position[..., : len(self.basis)], position[..., len(self.basis) :]
        moved = [dense @ self.basis.T, rest * self.scales]
        return self.origin + namespace(position).concatenate(moved, -1)

    def shrunk(self, stretched: np.ndarray) -> np.ndarray:
        dense, rest = np.split(stretched - self.origin, [len(self.basis)], -1)
        return np.concatenate([np.linalg.solve(self.basis, dense.T).T, rest / self.scales], -1)

    def slope_in(self, other: "Frame", slope: np.ndarray) -> np.ndarray:
        dense, rest = np.split(slope, [len(self.basis)], -1)
        turn = np.linalg.solve(self.basis, other.basis)
        return np.concatenate([dense @ turn, rest * (other.scales / self.scales)], -1)

    def learnt(self, positions: np.ndarray, slopes: np.ndarray, is_settled: bool) -> "Frame":
        """From draws over (chains, draws, coordinates). Gaps between chains are left out.

        Once the chains have settled, directions in which the draws spread further than the
        gradients say, and than chance would, are lengthened. Such are those of a curved ridge.
        """
        size, each, slopes = len(self.basis), [], slopes.clip(-1e100, 1e100)
        count = len(positions) * (positions.shape[1] - 1) + _PRIOR_DRAWS
        for rows in (positions, slopes):
            rows = (rows - rows.mean(1, keepdims=True)).reshape(-1, rows.shape[-1])
            dense, squares = rows[:, :size], (rows[:, size:] ** 2).sum(0) + _PRIOR_DRAWS
            each.append(((dense.T @ dense + _PRIOR_DRAWS * np.eye(size)) / count, squares))
        (X, x), (G, g) = each
        if not max(X.max(), G.max(), x.max(initial=0), g.max(initial=0)) < 1e100:
            return self  # A chain is still too far out to learn from.
        root = _power(X, 0.5)
        turn = _power(root @ _power(root @ G @ root, -0.5) @ root, 0.5)
        if is_settled and size:
            spreads, axes = np.linalg.eigh(turn @ G @ turn)
            excess = np.maximum(spreads / (1 + np.sqrt(size / count)) ** 2, 1)
            turn = turn @ (axes * np.sqrt(excess) @ axes.T)
        origin = self.stretched(positions.mean((0, 1)))
        return Frame(origin, self.basis @ turn, self.scales * (x / g) ** 0.25)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * values.clip(1e-14 * values.max(initial=0)) ** power @ vectors.T)


def _places(joint: Joint, chosen: list[bool]) -> np.ndarray:
    return np.flatnonzero(np.repeat(chosen, [unknown.size for unknown in joint.unknowns]))


def _dense(joint: Joint) -> np.ndarray:
    return _places(joint, [unknown.size <= _MOST_DENSE for unknown in joint.unknowns])


def free_coordinates(joint: Joint, stretched: Array) -> Array:
    """Those of the unknowns, in their order."""
    xp, pieces, starts = namespace(stretched), [], [0, len(_dense(joint))]
    for unknown in joint.unknowns:
        start = starts[which := unknown.size > _MOST_DENSE]
        pieces.append(stretched[..., start : start + unknown.size])
        starts[which] += unknown.size
    if joint.counts and len((initial := joint.counts.initial).sizes[0]) > 1:
        names = [name for row in initial.sizes for name in row]
        own = [
            (i, u)
            for i, u in enumerate(joint.unknowns)
            if isinstance(u, Scalar) and u.name in names
        ]
        logs = xp.concatenate([pieces[i] * u.scale for i, u in own], -1)
        logs = initial.straightened(logs.reshape(*logs.shape[:-1], *initial.shares.shape))
        for j, (i, u) in enumerate(own):
            pieces[i] = logs.reshape(*logs.shape[:-2], -1)[..., j : j + 1] / u.scale
    return xp.concatenate(pieces, -1)


def plain_frame(joint: Joint) -> Frame:
    size = len(_dense(joint))
    return Frame(np.zeros(joint.size), np.eye(size), np.ones(joint.size - size))


def _is_variance(unknown: Unknown) -> bool:
    if isinstance(unknown, Scalar):
        return not unknown.name.startswith(("initial.", "counts.detection"))
    return isinstance(unknown, Correlations)


def first_frame(joint: Joint, whole: Cost) -> Frame:
    """`whole` takes a position in the `plain_frame`."""
    frame = plain_frame(joint)
    if not any(isinstance(u, Levels) and u.size <= _MOST_DENSE for u in joint.unknowns):
        return frame
    moving = _places(joint, [u.size <= _MOST_DENSE and not _is_variance(u) for u in joint.unknowns])
    moving = np.searchsorted(_dense(joint), moving)

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = whole(np.bincount(moving, x, joint.size))
        return value, slope[moving]

    try:
        frame.origin[moving], _, root = find_mode(cost, len(moving))
    except ConvergenceError:
        return frame
    # The symmetric root keeps each new coordinate nearest to its old one.
    frame.basis[np.ix_(moving, moving)] = _power(root @ root.T, 0.5)
    return frame
