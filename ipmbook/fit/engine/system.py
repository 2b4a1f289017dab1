r"""The sparse matrix :math:`H = \Lambda' Z' W Z \Lambda + I`, and derivatives of its determinant.

:math:`Z' W Z` is a small dense matrix for each pair of levels that occur together in a row, and
zero elsewhere. All the algebra here is on those small matrices.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.fit.components import Component
from ipmbook.fit.engine.layout import Layout, Matrices, by_level, summed
from ipmbook.linalg.cholesky import Factorised, Pattern


class _Pair(NamedTuple):
    """Its *cells* are the pairs of levels that occur, of the blocks a and b."""

    a: int
    b: int
    of_a: np.ndarray
    of_b: np.ndarray
    Z: Any  # the columns of a, for each cell
    Zt: Any


def _times(matrices: np.ndarray, factor: np.ndarray, level: np.ndarray) -> np.ndarray:
    if len(factor) > 1:
        return np.asarray(matrices @ factor[level])
    if factor.size == 1:
        return np.asarray(matrices * factor)
    return np.asarray(matrices.reshape(-1, factor.shape[1]) @ factor[0]).reshape(matrices.shape)


class System(Layout):
    def __init__(self, components: list[Component]) -> None:
        super().__init__(components)
        count = range(len(self._blocks))
        self._pairs = [
            self._pair(a, b) for a, b in itertools.combinations_with_replacement(count, 2)
        ]
        self._shapes = [
            (len(x.of_a), *(self._blocks[i].columns.shape[1] for i in x[:2])) for x in self._pairs
        ]
        self._stops = np.cumsum([np.prod(shape) for shape in self._shapes])
        self._require_room()
        keys = []
        for a, b, of_a, of_b, *_ in self._pairs:
            i, j = self._blocks[a].places[of_a, :, None], self._blocks[b].places[of_b, None]
            keys.append((np.maximum(i, j) * self.size + np.minimum(i, j)).ravel())
        # Between the matrices of all pairs, flattened, and the upper triangle of H.
        upper, self._first, every = np.unique(np.concatenate(keys), True, True)
        self._places = list(map(np.reshape, np.split(every, self._stops[:-1]), self._shapes))
        columns, rows = np.divmod(upper, self.size)
        self._pattern, self._diagonal = Pattern(self.size, rows, columns), rows == columns
        self._last: tuple[np.ndarray, Matrices] | None = None

    def _pair(self, a: int, b: int) -> _Pair:
        first, second = self._blocks[a], self._blocks[b]
        if a == b or first.level is None or second.level is None:
            of_a = np.arange(len(first.places))
            return _Pair(a, b, of_a, of_a * (a == b), first.Z, first.Zt)
        cells, cell = np.unique(first.level * len(second.places) + second.level, False, True)
        Z = by_level(first.columns, cell, len(cells))
        return _Pair(a, b, *np.divmod(cells, len(second.places)), Z, Z.T)

    def _most_fill(self, largest: Sequence[int]) -> float:
        """A bound on the factor's size, if these blocks are eliminated in this order.

        Levels fill in only with those that they are linked to, and with the remaining blocks.
        """
        from scipy.sparse.csgraph import connected_components

        links = [
            [self._blocks[x.a].places[x.of_a, 0], self._blocks[x.b].places[x.of_b, 0]]
            for x in self._pairs
            if x.a in largest and x.b in largest
        ]
        ends = np.hstack(links)
        graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (self.size,) * 2)
        clusters, sizes = connected_components(graph, directed=False)[1], np.zeros(self.size)
        for places in (self._blocks[i].places for i in largest[1:]):
            sizes += places.shape[1] * np.bincount(clusters[places[:, 0]], minlength=self.size)
        border = self.size - sum(self._blocks[i].places.size for i in largest)
        return float(sizes @ (sizes / 2 + border) + border**2 / 2)

    def _require_room(self) -> None:
        order = sorted(range(len(self._blocks)), key=lambda i: -self._blocks[i].places.size)
        fill = (self.size - self._blocks[order[0]].places.size) ** 2 / 2
        if fill > 1e6:
            fill = min(self._most_fill(order[: i + 1]) for i in range(len(order)))
        groupings = (self.components[self._blocks[i].members[0]].grouping for i in order[:2])
        names = [x.name for x in groupings if x]
        fits_in_memory(
            30.0 * self._stops[-1] + 16 * fill,
            f"A fit with {self.size:,} coefficients"
            + f", most for {listing(names)}," * bool(names),
            "Use a smaller k, or fewer crossed groupings with many levels.",
        )

    def cross_products(self, weights: np.ndarray) -> Matrices:
        """Z' W Z"""
        if self._last is not None and self._last[0][0] > 0:
            ratio = weights[0] / self._last[0][0]
            if (np.abs(weights - ratio * self._last[0]) <= 1e-14 * weights).all():
                return [ratio * matrices for matrices in self._last[1]]
        weighted = [weights[:, None] * block.columns for block in self._blocks]
        pairs = zip(self._pairs, self._shapes, strict=True)
        self._last = weights, [(x.Zt @ weighted[x.b]).reshape(shape) for x, shape in pairs]
        return self._last[1]

    def _around(self, matrices: Matrices, factors: Matrices) -> Matrices:
        return [
            _times(_times(own, factors[x.b], x.of_b).mT, factors[x.a], x.of_a).mT
            for x, own in zip(self._pairs, matrices, strict=True)
        ]

    def factorise(self, cross: Matrices, factors: Matrices, prior: np.ndarray) -> Factorised | None:
        values = np.concatenate(self._around(cross, factors), axis=None)[self._first]
        values[self._diagonal] += prior
        return self._pattern.factorise(values)

    def inverse(self, system: Factorised) -> tuple[Matrices, np.ndarray]:
        """The entries of H's inverse for each pair, and its diagonal."""
        values = system.inverse()
        return [values[places] for places in self._places], values[self._diagonal]

    def variances(self, inverse: Matrices, factors: Matrices) -> np.ndarray:
        """Of the linear predictor in each row: the derivative of log|H| by the row's weight."""
        total = 0.0
        for x, own in zip(self._pairs, self._around(inverse, [f.mT for f in factors]), strict=True):
            columns = self._blocks[x.b].columns
            products = np.einsum("ij,ij->i", x.Z @ own.reshape(-1, columns.shape[1]), columns)
            total = total + products * (1 + (x.a != x.b))
        return np.asarray(total)

    def by_factor(self, cross: Matrices, inverse: Matrices, factors: Matrices) -> Matrices:
        """The gradient over Lambda of half of log|H|."""
        slopes = [np.zeros(factor.shape) for factor in factors]
        for (a, b, of_a, of_b, *_), C, S in zip(self._pairs, cross, inverse, strict=True):
            slopes[a] += summed(_times(C, factors[b], of_b), S, of_a, len(factors[a]))
            if a != b:
                slopes[b] += summed(_times(C.mT, factors[a], of_a), S.mT, of_b, len(factors[b]))
        return slopes
