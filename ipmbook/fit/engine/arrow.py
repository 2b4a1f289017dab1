"""Sparse linear algebra for models with one dominant grouping.

With the coefficients of that grouping first, the information matrix is an arrow: a small block for
each level down the diagonal, and a border for all other coefficients. Eliminating the blocks (a
Schur complement) solves it in time proportional to the number of levels.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Arrow(NamedTuple):
    """A symmetric matrix's entries on the arrow."""

    blocks: np.ndarray  # (levels, k, k)
    border: np.ndarray  # (levels, k, p)
    corner: np.ndarray  # (p, p)


class Diagonal(NamedTuple):
    """A matrix that is an arrow without its border."""

    blocks: np.ndarray
    corner: np.ndarray

    @property
    def T(self) -> "Diagonal":
        return Diagonal(self.blocks.swapaxes(1, 2), self.corner.T)

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels, k, _ = self.blocks.shape
        return vector[: levels * k].reshape(levels, k), vector[levels * k :]

    def dot(self, vector: np.ndarray) -> np.ndarray:
        head, tail = self.split(vector)
        return np.append(np.einsum("lij,lj->li", self.blocks, head), self.corner @ tail)

    def around(self, arrow: Arrow) -> Arrow:
        """self @ arrow @ self.T"""
        return Arrow(
            self.blocks @ arrow.blocks @ self.T.blocks,
            self.blocks @ arrow.border @ self.corner.T,
            self.corner @ arrow.corner @ self.corner.T,
        )


def _stacked(border: np.ndarray) -> np.ndarray:
    return border.reshape(border.shape[0] * border.shape[1], border.shape[2])


def product_diagonal(left: Arrow, middle: Diagonal, right: Arrow) -> Diagonal:
    """The blocks and corner of left @ middle @ right, where only `right` may be full."""
    return Diagonal(
        left.blocks @ middle.blocks @ right.blocks
        + left.border @ middle.corner @ right.border.swapaxes(1, 2),
        left.corner @ middle.corner @ right.corner
        + _stacked(left.border).T @ _stacked(middle.blocks @ right.border),
    )


class Factorised:
    """A positive definite arrow, ready to solve."""

    def __init__(self, arrow: Arrow) -> None:
        blocks = np.linalg.inv(arrow.blocks)
        self._link = blocks @ arrow.border
        schur = arrow.corner - _stacked(arrow.border).T @ _stacked(self._link)
        self._inverse = Diagonal(blocks, np.linalg.inv(schur))
        roots = (np.linalg.cholesky(each).diagonal(0, -2, -1) for each in (arrow.blocks, schur))
        self.log_determinant = 2 * sum(float(np.log(root).sum()) for root in roots)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        head, tail = self._inverse.split(vector)
        link = _stacked(self._link)
        solution = self._inverse.dot(np.append(head, tail - head.ravel() @ link))
        solution[: head.size] -= link @ solution[head.size :]
        return solution

    def inverse(self) -> Arrow:
        """The entries of the inverse that lie on the arrow."""
        blocks, corner = self._inverse
        border = -self._link @ corner
        return Arrow(blocks - border @ self._link.swapaxes(1, 2), border, corner)


class ArrowDesign:
    """A sparse model matrix Z whose rows each touch one block, and some of the border.

    Row i has `values[i]` in the columns `places[i]`, ascending, the first `k` in its block.
    """

    def __init__(self, values: np.ndarray, places: np.ndarray, levels: int, k: int, p: int) -> None:
        rows, width = values.shape
        self._shapes = (levels, k, k), (levels, k, p), (p, p)
        self._stops = np.cumsum([np.prod(shape) for shape in self._shapes])
        self.Z = _rows(values, places, levels * k + p)
        self.Zt = self.Z.T
        # Z' W Z is linear in the weights. One sparse matrix of the products in each row gives it,
        # and by its transpose the diagonal of Z C Z'.
        products = np.empty((width * (width + 1) // 2, rows))
        entries = np.empty(products.shape, np.int32 if self._stops[-1] < 2**31 else np.int64)
        values, places, start = values.T.copy(), places.T.copy(), 0
        border = places[k:] - levels * k
        for i in range(width):
            stop = start + width - i
            np.multiply(values[i], values[i:], out=products[start:stop])
            if i < k:
                entries[start : start + k - i] = places[i] * k + np.arange(i, k)[:, None]
                entries[start + k - i : stop] = self._stops[0] + places[i] * p + border
            else:
                entries[start:stop] = self._stops[1] + border[i - k] * p + border[i - k :]
            start = stop
        self._products = _rows(products.T, entries.T, self._stops[-1])
        self._gather = self._products.T

    def cross_product(self, weights: np.ndarray) -> Arrow:
        """Z' diag(weights) Z"""
        pieces = np.split(self._gather @ weights, self._stops[:-1])
        blocks, border, corner = map(np.reshape, pieces, self._shapes)
        return Arrow(
            blocks + blocks.swapaxes(1, 2) * _off_diagonal(blocks),
            border,
            corner + corner.T * _off_diagonal(corner),
        )

    def quadratic_forms(self, arrow: Arrow) -> np.ndarray:
        """The diagonal of Z C Z', from the entries of C on the arrow."""
        blocks, border, corner = arrow
        twice = (
            blocks * (1 + _off_diagonal(blocks)),
            2 * border,
            corner * (1 + _off_diagonal(corner)),
        )
        return np.asarray(self._products @ np.concatenate([piece.ravel() for piece in twice]))


def _off_diagonal(matrices: np.ndarray) -> np.ndarray:
    return 1 - np.eye(matrices.shape[-1])


def _rows(values: np.ndarray, places: np.ndarray, columns: int) -> scipy.sparse.csr_matrix:
    starts = np.arange(len(values) + 1) * values.shape[1]
    return scipy.sparse.csr_matrix((values.ravel(), places.ravel(), starts), (len(values), columns))
