"""An IPM's kernel as a sum of blocks, each multiplied without being made dense."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ipmbook.linalg.arrays import Array, namespace
from ipmbook.linalg.operators import Operator
from ipmbook.model.states import AGE, QUALITY, TRAIT, StateSpace

_PIECE_FLOATS = 2_000_000


class Block(NamedTuple):
    """Individuals going from one stage to another by one transition for each trait, or by none."""

    source: int
    target: int
    is_birth: bool
    weight: Array  # how many go, over (year, age, quality, trait)
    spreads: tuple[Array, ...]  # where they land, over those axes and each trait's next value
    tilt: Array | None = None  # a last factor over the next trait value


class _Blocks(Operator):
    def __init__(self, space: StateSpace, blocks: Sequence[Block]) -> None:
        self.size, self._space, self._blocks = space.size, space, blocks

    def _forward(self, vectors: Array) -> Array:
        grids = self._space.split(vectors)
        arrivals: list[Array] = [0.0] * len(grids)
        for block in self._blocks:
            arrivals[block.target] += _send(self._space, block, grids[block.source])
        return self._space.join(arrivals, len(vectors))

    def _backward(self, vectors: Array) -> Array:
        grids = self._space.split(vectors)
        returns: list[Array] = [0.0] * len(grids)
        for block in self._blocks:
            returns[block.source] += _look_back(self._space, block, grids[block.target])
        return self._space.join(returns, len(vectors))

    def _as_matrix(self) -> np.ndarray:
        found = yearly_matrices(self._space, self._blocks, 1)
        return super()._as_matrix() if found is None else found[0]


def yearly_matrices(space: StateSpace, blocks: Sequence[Block], years: int) -> np.ndarray | None:
    """Their sum for each year, written out. None unless the states are stages and one trait."""
    if space.ages or space.latent or any(len(x.spreads) > 1 or x.tilt is not None for x in blocks):
        return None
    leaving = (np.zeros if space.has_stages or not blocks else np.empty)(
        (years, space.size, space.size)
    )
    begun = set()
    for block in blocks:
        place = leaving[:, space.slices[block.source], space.slices[block.target]]
        # With no transition, everyone keeps her value of the trait or goes where there is none.
        spread = block.spreads[0][:, 0, 0] if block.spreads else np.eye(place.shape[-1])
        if (block.source, block.target) in begun:
            place += block.weight[:, 0, 0, :, None] * spread
        else:
            np.multiply(block.weight[:, 0, 0, :, None], spread, out=place)
        begun.add((block.source, block.target))
    return leaving.mT


def block_operator(space: StateSpace, blocks: Sequence[Block]) -> Operator:
    """The sum of `blocks`. If they vary along the year axis, row t is multiplied by year t."""
    return _Blocks(space, blocks)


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
