r"""Where each component's coefficients and variance parameters stand in the whole model.

Components that share a grouping make a *block*, as do all those without one. A row touches one
level of each block, and :math:`\Lambda` has a small matrix for each of those levels.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ipmbook.fit.components import Component

Matrices = list[np.ndarray]  # for each block (levels or 1, k, k), or each pair (cells, k, k)


def by_level(columns: np.ndarray, level: np.ndarray | None, levels: int) -> Any:
    """The columns, side by side for each level."""
    if level is None:
        return columns
    rows, k = columns.shape
    places = (level[:, None] * k + np.arange(k)).ravel()
    return scipy.sparse.csr_array(
        (columns.ravel(), places, np.arange(rows + 1) * k), (rows, levels * k)
    )


class _Block(NamedTuple):
    members: list[int]  # of the components
    columns: np.ndarray
    level: np.ndarray | None
    places: np.ndarray  # (levels, k)
    Z: Any
    Zt: Any


def summed(left: np.ndarray, right: np.ndarray, level: np.ndarray, levels: int) -> np.ndarray:
    """left @ right' over the cells of each level."""
    if levels == 1:
        left, right = (x.swapaxes(0, 1).reshape(x.shape[1], -1) for x in (left, right))
        return np.asarray(left @ right.T)[None]
    total = np.zeros((levels, left.shape[1], right.shape[1]))
    np.add.at(total, level, left @ right.mT)
    return total


class Layout:
    def __init__(self, components: list[Component]) -> None:
        self.components = components
        members: dict[Any, list[int]] = {}
        for i, c in enumerate(components):
            if c.columns.size:
                members.setdefault(c.grouping, []).append(i)
        #: For each component, (levels, k).
        self.places: list[np.ndarray] = [np.zeros((1, 0), int)] * len(components)
        self._within = [slice(0)] * len(components)  # among its block's columns
        self._blocks, self.size = [], 0
        for grouping in sorted(members, key=lambda x: x is None):
            own = [components[i] for i in members[grouping]]
            columns, level = np.hstack([c.columns for c in own]), own[0].level
            places: np.ndarray = self.size + np.arange(own[0].levels * columns.shape[1])
            places, start = places.reshape(own[0].levels, -1), 0
            for i, c in zip(members[grouping], own, strict=True):
                self._within[i] = slice(start, start := start + c.columns.shape[1])
                self.places[i] = places[:, self._within[i]]
            Z = by_level(columns, level, len(places))
            self._blocks.append(_Block(members[grouping], columns, level, places, Z, Z.T))
            self.size += places.size
        self.is_flat = np.zeros(self.size, bool)
        stops = np.cumsum([0, *(c.prior.size for c in components)])
        self.parameters = list(itertools.starmap(slice, itertools.pairwise(stops)))
        self.is_sd = np.ones(stops[-1], bool)  # The others lie below Lambda's diagonal.
        for c, places, numbers in zip(components, self.places, self.parameters, strict=True):
            self.is_flat[places] = c.is_flat
            below = c.prior.parameter[:, *np.tril_indices(places.shape[1], -1)]
            self.is_sd[numbers][below[below >= 0]] = False

    def totals(self, by_coefficient: np.ndarray) -> np.ndarray:
        """For each parameter, the sum over the coefficients that it bears on."""
        totals: list[np.ndarray] = [np.zeros(0)]
        for c, places in zip(self.components, self.places, strict=True):
            own, which = by_coefficient[places][..., None], c.prior.parameter
            own = np.broadcast_to(own.sum(0) if len(which) == 1 else own, which.shape)
            sums = np.bincount(which[which >= 0], own[which >= 0], c.prior.size)
            totals.append(sums if c.prior.penalties is None else np.repeat(sums[::2] / 2, 2))
        return np.concatenate(totals)

    def factors(self, parameters: np.ndarray, scale: float = 1.0, flat: float = 1.0) -> Matrices:
        """Lambda, with penalised coefficients in units of `scale`, and flat ones of `flat`."""
        factors = []
        for block in self._blocks:
            own = [(i, self.components[i]) for i in block.members]
            k = block.columns.shape[1]
            factor = np.zeros((max(len(c.prior.parameter) for _, c in own), k, k))
            for i, c in own:
                entries = c.prior.entries(parameters[self.parameters[i]])
                units = np.where(c.is_flat, flat, scale)[..., None]
                factor[:, self._within[i], self._within[i]] = entries * units
            factors.append(factor)
        return factors

    def by_parameter(self, parameters: np.ndarray, by_factor: Matrices) -> tuple[np.ndarray, float]:
        """A gradient over Lambda as one over the parameters, at unit `scale`; and over that."""
        slopes, by_scale = np.zeros(len(parameters)), 0.0
        for block, by_entry in zip(self._blocks, by_factor, strict=True):
            for i in block.members:
                c, own = self.components[i], by_entry[:, self._within[i], self._within[i]]
                own = own.sum(0, keepdims=True) if len(c.prior.parameter) == 1 else own
                values = parameters[self.parameters[i]]
                slopes[self.parameters[i]] = c.prior.gradient(values, own)
                by_scale += (own * c.prior.entries(values) * ~c.is_flat[..., None]).sum()
        return slopes, by_scale

    def times(self, factors: Matrices, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Lambda, or its transpose, times a vector."""
        pieces = []
        for block, factor in zip(self._blocks, factors, strict=True):
            own, factor = vector[block.places], factor if transposed else factor.mT
            pieces.append(own @ factor[0] if len(factor) == 1 else own[:, None] @ factor)
        return np.concatenate(pieces, axis=None)

    def outer(self, factors: Matrices, left: np.ndarray, right: np.ndarray) -> Matrices:
        """The gradient over Lambda of the sum of left' Lambda right, for their columns."""
        return [
            summed(left[x.places], right[x.places], np.arange(len(x.places)), len(factor))
            for x, factor in zip(self._blocks, factors, strict=True)
        ]

    def dot(self, coefficients: np.ndarray) -> np.ndarray:
        """Z times a vector."""
        return np.asarray(sum(x.Z @ coefficients[x.places.ravel()] for x in self._blocks))

    def rdot(self, by_row: np.ndarray) -> np.ndarray:
        return np.concatenate([block.Zt @ by_row for block in self._blocks])

    def loadings(self, factors: Matrices, root: Callable[[], Any]) -> Callable[[], Any]:
        """From a root of the covariance of b, one for the coefficients of the terms' own columns.

        It is seldom wanted, so each is a function that can be pickled.
        """
        levels = [len(block.places) for block in self._blocks]
        own = [
            (c.transform, x) for c, x in zip(self.components, self.places, strict=True) if x.size
        ]
        return functools.partial(_loadings, list(zip(factors, levels, strict=True)), own, root)


def _by_levels(matrices: np.ndarray, levels: int) -> Any:
    each = np.broadcast_to(matrices, (levels, *matrices.shape[-2:]))
    return scipy.sparse.bsr_array((each, np.arange(levels), np.arange(levels + 1)))


def _loadings(factors: list[Any], components: list[Any], root: Callable[[], Any]) -> Any:
    whole = scipy.sparse.block_diag(list(itertools.starmap(_by_levels, factors)), "csr") @ root()
    pieces = [_by_levels(back, len(x)).tocsr() @ whole[x.ravel()] for back, x in components]
    return scipy.sparse.vstack(pieces, format="csr")
