"""Kernels as things that multiply vectors, whether or not they are stored as matrices."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ipmbook._memory import fits_in_memory
from ipmbook.linalg.arrays import Array, namespace
from ipmbook.model.states import AGE, QUALITY, TRAIT, StateSpace

DENSE_STATES = 300  # Up to here direct methods on a matrix are as quick as iterative ones.
_PIECE_FLOATS = 2_000_000


class Operator:
    """A linear map K. `dot` gives K n and `rdot` gives v K, for a vector or for rows of them."""

    def __init__(
        self, size: int, forward: Callable[[Array], Array], backward: Callable[[Array], Array]
    ) -> None:
        self.size, self._forward, self._backward = size, forward, backward

    def dot(self, vectors: Array) -> Array:
        return self._forward(vectors.reshape(-1, self.size)).reshape(vectors.shape)

    def rdot(self, vectors: Array) -> Array:
        return self._backward(vectors.reshape(-1, self.size)).reshape(vectors.shape)

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(
            self.size, lambda n: self.dot(n) + other.dot(n), lambda v: self.rdot(v) + other.rdot(v)
        )

    @property
    def T(self) -> "Operator":
        return Operator(self.size, self.rdot, self.dot)

    @cached_property
    def matrix(self) -> np.ndarray:
        fits_in_memory(
            4.0 * self.size**2,
            f"A dense matrix over {self.size:,} states",
            "Analyse the IPM itself, which is multiplied block by block, or use fewer bins.",
        )
        matrix = np.empty((self.size, self.size))
        for start in range(0, self.size, DENSE_STATES):
            unit = np.eye(min(DENSE_STATES, self.size - start), self.size, start)
            matrix[:, start : start + len(unit)] = self.dot(unit).T
        return matrix

    @cached_property
    def column_sums(self) -> np.ndarray:
        return np.asarray(self.rdot(np.ones(self.size)))

    def quickest(self) -> "Operator":
        """The same map in the form that is quickest to apply many times."""
        return Dense(self.matrix) if self.size <= DENSE_STATES else self


class Dense(Operator):
    def __init__(self, matrix: np.ndarray) -> None:
        self.size, self.matrix = len(matrix), matrix

    def dot(self, vectors: Array) -> Array:
        return vectors @ self.matrix.T

    def rdot(self, vectors: Array) -> Array:
        return vectors @ self.matrix

    def __add__(self, other: Operator) -> Operator:
        if isinstance(other, Dense):
            return Dense(self.matrix + other.matrix)
        return super().__add__(other)


class Block(NamedTuple):
    """Individuals going from one stage to another by one transition for each trait, or by none."""

    source: int
    target: int
    is_birth: bool
    weight: Array  # how many go, over (year, age, quality, trait)
    spreads: tuple[Array, ...]  # where they land, over those axes and each trait's next value
    tilt: Array | None = None  # a last factor over the next trait value


def block_operator(space: StateSpace, blocks: Sequence[Block]) -> Operator:
    """The sum of `blocks`. If they vary along the year axis, row t is multiplied by year t."""

    def forward(vectors: Array) -> Array:
        grids = space.split(vectors)
        arrivals: list[Array] = [0.0] * len(grids)
        for block in blocks:
            arrivals[block.target] += _send(space, block, grids[block.source])
        return space.join(arrivals, len(vectors))

    def backward(vectors: Array) -> Array:
        grids = space.split(vectors)
        returns: list[Array] = [0.0] * len(grids)
        for block in blocks:
            returns[block.source] += _look_back(space, block, grids[block.target])
        return space.join(returns, len(vectors))

    return Operator(space.size, forward, backward)


def _times(rows: Array, matrices: Array) -> Array:
    if matrices.shape[:3] == (1, 1, 1):  # One matrix for all: a single, faster product.
        product = rows.reshape(-1, rows.shape[-1]) @ matrices[0, 0, 0]
        return product.reshape(*rows.shape[:-1], -1)
    return (rows[..., None, :] @ matrices)[..., 0, :]


def _to_pairs(n: Array, first: Array, second: Array) -> Array:
    """The sum over states s of n[s] first[s, i] second[s, j], with no array over (s, i, j)."""
    moved = (n[..., None] * first).swapaxes(-1, -2)
    states = (*second.shape[:3], moved.shape[-1], second.shape[-1])
    pairs = moved @ namespace(second).broadcast_to(second, states)
    return pairs.reshape(*pairs.shape[:3], -1)


def _from_pairs(v: Array, first: Array, second: Array) -> Array:
    pairs = v.reshape(*v.shape[:3], first.shape[-1], second.shape[-1])
    return ((first @ pairs) * second).sum(-1)


def _in_pieces(product: Callable[..., Array], rows: Array, *spreads: Array) -> Array:
    """`product` for a few rows at a time, since each needs as much memory as a spread."""
    count = max(1, _PIECE_FLOATS // (rows[0].size * max(x.shape[-1] for x in spreads)))
    if len(rows) <= count or namespace(rows, *spreads) is not np:
        return product(rows, *spreads)
    pieces = [slice(start, start + count) for start in range(0, len(rows), count)]
    return np.concatenate(
        [product(*(x if len(x) == 1 else x[piece] for x in (rows, *spreads))) for piece in pieces]
    )


def _send(space: StateSpace, block: Block, n: Array) -> Array:
    n = n * block.weight
    if spreads := block.spreads:
        forgotten = (AGE, QUALITY, TRAIT) if block.is_birth else (TRAIT,)
        alike = tuple(axis for axis in forgotten if all(x.shape[axis] == 1 for x in spreads))
        n = n.sum(alike, keepdims=True)
        n = _times(n, *spreads) if len(spreads) == 1 else _in_pieces(_to_pairs, n, *spreads)
    elif not space.stages[block.target].traits:
        n = n.sum(TRAIT, keepdims=True)
    if block.tilt is not None:
        n = n * block.tilt
    if block.is_birth:
        return n.sum((AGE, QUALITY), keepdims=True) * space.at_birth
    if n.shape[AGE] == 1:
        return n
    pooled = n[:, -2:].sum(AGE, keepdims=True)
    return namespace(n).concatenate([0 * pooled, n[:, :-2], pooled], axis=AGE)


def _look_back(space: StateSpace, block: Block, v: Array) -> Array:
    if block.is_birth:
        v = (v * space.at_birth).sum((AGE, QUALITY), keepdims=True)
    elif v.shape[AGE] > 1:
        v = namespace(v).concatenate([v[:, 1:], v[:, -1:]], axis=AGE)
    if block.tilt is not None:
        v = v * block.tilt
    if len(block.spreads) == 1:
        v = _times(v, block.spreads[0].swapaxes(-1, -2))
    elif block.spreads:
        v = _in_pieces(_from_pairs, v, *block.spreads)
    return v * block.weight
