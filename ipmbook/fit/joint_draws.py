"""Draws of several fits at once.

Fits are independent, except those that have random effects of the same few levels. A good year for
survival is often good for breeding, so a short study that overrates one overrates the other. Their
errors are therefore correlated as their residuals in those levels are, and their variances are
drawn at the same quantile. For a sum of two rates that gives the interval of a paired t test.

A posterior's draws are as they are. So the other fits follow the first of its rates that has an
effect of those levels, and two posteriors are independent.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ipmbook.fit.results import Fit, LevelNoise, Noise, Replication, SampledEffect
from ipmbook.linalg.whitening import square_root
from ipmbook.model.coefficients import Parameters

BLOCK = 96  # draws from one stream of random numbers


class _SharedLevels:
    """The replications of several fits over one grouping."""

    def __init__(self, members: Sequence[Replication], leader: SampledEffect | None) -> None:
        levels = list(dict.fromkeys(level for member in members for level in member.levels))
        self._rows = [[levels.index(level) for level in member.levels] for member in members]
        stops = np.cumsum([0, *(member.residuals.shape[1] for member in members)])
        self._columns = list(itertools.starmap(slice, itertools.pairwise(stops)))
        residuals = np.zeros((len(levels), stops[-1]))
        for member, rows, columns in zip(members, self._rows, self._columns, strict=True):
            residuals[rows, columns] = scipy.linalg.polar(member.residuals)[0]
        correlations = residuals.T @ residuals
        for columns in self._columns:
            correlations[columns, columns] = np.eye(columns.stop - columns.start)
        self._with_leader = np.zeros(len(correlations))
        if leader is not None:
            own = np.array([leader.estimates.get(level, 0.0) for level in levels])
            self._with_leader = residuals.T @ own / np.linalg.norm(list(leader.estimates.values()))
        self._shape, self._root = residuals.shape, square_root(correlations)
        self._given_leader = square_root(correlations - np.outer(*[self._with_leader] * 2))
        self.size = residuals.size + 1
        self.freedom = min(member.freedom for member in members)

    def noise(self, normals: np.ndarray, leading: np.ndarray | None) -> Iterator[LevelNoise]:
        """For each member in turn. `leading` has the leader's error in the mean of the levels."""
        independent = normals[:, 1:].reshape(-1, *self._shape)
        of_levels = independent @ self._root.T
        if leading is not None:
            means = independent.mean(1) @ (self._given_leader - self._root).T
            means += np.outer(leading, self._with_leader) / np.sqrt(self._shape[0])
            of_levels += means[:, None]
        for rows, columns in zip(self._rows, self._columns, strict=True):
            yield LevelNoise(of_levels[:, rows, columns], normals[:, 0])


class JointDraws:
    """`count` draws of some fits, and of `spare` standard normal values for other uses.

    A draw depends only on the seed and its number, so any split of the work gives the same digits.
    """

    def __init__(self, fits: Sequence[Fit], spare: int, count: int, seed: Any) -> None:
        self._fits, self._count = fits, count
        members: dict[str, list[Replication]] = {}
        for replication in (x for fit in fits for x in fit.replications):
            members.setdefault(replication.grouping, []).append(replication)
        self._leaders: dict[str, tuple[Fit, SampledEffect]] = {}
        for fit in fits if members else ():
            for effect in fit.sampled_effects:
                self._leaders.setdefault(effect.grouping, (fit, effect))
        leaders = {name: effect for name, (_, effect) in self._leaders.items()}
        self._shared = {name: _SharedLevels(x, leaders.get(name)) for name, x in members.items()}
        sources: list[Fit | _SharedLevels] = [*fits, *self._shared.values()]
        sizes = [*(source.size for source in sources), spare]
        self._stops, self.size = np.cumsum(sizes)[:-1], sum(sizes)
        #: For each standard normal value, the number of the variance that scales it.
        self.sources = np.repeat(np.arange(len(sizes)), sizes)
        #: The degrees of freedom of each of those variances.
        self.freedoms = np.array([*(source.freedom for source in sources), np.inf])
        rng = np.random.default_rng(seed)
        self.entropy = int(rng.integers(2**63))
        # Two samples may have come from one seed, so all but the first are shuffled.
        self._orders = [rng.permutation(count) if i else np.arange(count) for i in range(len(fits))]

    def at(self, normals: np.ndarray, numbers: Any) -> tuple[list[Parameters], np.ndarray]:
        """The draws of each fit, and the spare values, for rows of standard normal values."""
        *pieces, spare = np.split(normals, self._stops, axis=1)
        noises = {
            fit: Noise(own, [], order[numbers], self._count)
            for fit, own, order in zip(self._fits, pieces, self._orders, strict=False)
        }
        draws = {fit: fit.draws(noise) for fit, noise in noises.items() if not fit.replications}
        leading = {name: x.mean_error(draws[fit]) for name, (fit, x) in self._leaders.items()}
        of_groupings = zip(self._shared.items(), pieces[len(self._fits) :], strict=True)
        shared = {name: x.noise(own, leading.get(name)) for (name, x), own in of_groupings}
        for fit in (x for x in self._fits if x.replications):
            by_replication = [next(shared[x.grouping]) for x in fit.replications]
            draws[fit] = fit.draws(noises[fit]._replace(by_replication=by_replication))
        return [draws[fit] for fit in self._fits], spare

    def block(self, number: int) -> tuple[list[Parameters], np.ndarray]:
        """The draws from ``number * BLOCK`` on."""
        numbers = np.arange(number * BLOCK, min((number + 1) * BLOCK, self._count))
        rng = np.random.default_rng([self.entropy, number])
        return self.at(rng.standard_normal((len(numbers), self.size)), numbers)
