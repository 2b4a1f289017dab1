r"""Sparse positive definite matrices of one pattern: solutions, determinants and inverses.

QDLDL orders the rows to keep the factor sparse, and finds :math:`L D L'`. The entries of the
inverse :math:`S` that lie on the factor's own pattern then follow from one another (Takahashi's
equations): with :math:`l` the entries of column :math:`j` below its diagonal, in rows :math:`r`,

.. math:: S_{rj} = -S_{rr} \, l, \qquad S_{jj} = 1 / d_j - l' S_{rj}.

The last columns are nearly full, and go to LAPACK as one dense *tail*.
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse
from scipy.linalg.lapack import dtrtri

_MOST_AT_ONCE = 2**17


class _Batch(NamedTuple):
    """Columns of one length that depend on none of the others. All are places in a flat inverse."""

    columns: np.ndarray
    entries: np.ndarray  # (columns, length): in L's data
    square: np.ndarray  # (columns, length, length)


def _tail_root(L: Any, d: np.ndarray, head: int) -> np.ndarray:
    """The inverse of the tail's unit triangle, over the roots of its pivots."""
    triangle, starts = np.eye(size := len(d) - head, order="F"), L.indptr[head:]
    columns = np.repeat(np.arange(size), starts[1:] - starts[:-1])
    triangle[L.indices[starts[0] :] - head, columns] = L.data[starts[0] :]
    return np.asarray(dtrtri(triangle, lower=1, overwrite_c=1)[0] / np.sqrt(d[head:, None]))


def _root(L: Any, d: np.ndarray, order: np.ndarray, head: int) -> Any:
    inverse, L = scipy.sparse.csr_array(tail := _tail_root(L, d, head)), scipy.sparse.csr_array(L)
    if head:
        first, power = scipy.sparse.eye_array(head, format="csr"), -L[:head, :head]
        while power.nnz:  # 1 / (1 - x) = (1 + x)(1 + x^2)(1 + x^4)..., which ends for a triangle.
            first, power = first + first @ power, power @ power
        below = scipy.sparse.csr_array(-tail @ (L[head:, :head] @ first))
        first = scipy.sparse.diags_array(d[:head] ** -0.5) @ first
        inverse = scipy.sparse.block_array([[first, None], [below, inverse]])
    return inverse.T.tocsr()[np.argsort(order)]


class Pattern:
    """The places on and above the diagonal, by column and then by row, with all of the diagonal."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._size, self._places = size, (rows, columns)
        self._matrix = scipy.sparse.csc_matrix((1.0 * (rows == columns), rows, starts))
        self._solver = qdldl.Solver(self._matrix, upper=True)
        self._L, _, self.order = self._solver.factors()

    def solver(self, values: np.ndarray) -> Any:
        """There is only one, which holds the factor of the last values that it was given."""
        if self._matrix.data is not values:
            self._matrix.data = values
            self._solver.update(self._matrix, upper=True)
        return self._solver

    def factorise(self, values: np.ndarray) -> "Factorised | None":
        """None if the matrix is not positive definite."""
        L, d, _ = self.solver(values).factors()
        return Factorised(self, values, L, d) if 0 < d.min() <= d.max() < np.inf else None

    @cached_property
    def head(self) -> int:
        """How many columns are best left out of the tail, by rough costs in nanoseconds."""
        lengths = np.diff(self._L.indptr).astype(float)
        rest = np.arange(self._size, 0, -1.0)
        sparse = np.append(0, 1e5 + 4 * np.cumsum(lengths**2)[:-1])
        return int(np.argmin(sparse + 0.05 * rest**3 + 20 * rest**2))

    @cached_property
    def _keys(self) -> np.ndarray:
        starts = self._L.indptr[: self.head + 1]
        columns = np.repeat(np.arange(self.head), np.diff(starts))
        return np.asarray(columns * self._size + self._L.indices[: starts[-1]])

    def _place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A flat inverse has the head's entries as L has them, then its diagonal, then the tail."""
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        head, count = self.head, len(self._keys)
        places = count + head + (low - head) * (self._size - head) + high - head
        is_head = low < head
        low, high = low[is_head], high[is_head]
        found = np.searchsorted(self._keys, low * self._size + high)
        places[is_head] = np.where(low == high, count + low, found)
        return np.asarray(places)

    @cached_property
    def _batches(self) -> list[_Batch]:
        starts, rows = self._L.indptr.astype(np.int64), self._L.indices.astype(np.int64)
        lengths, depths = np.diff(starts)[: self.head], [0] * self._size
        parents = np.append(rows, 0)[starts[: self.head]].tolist()
        for j in np.flatnonzero(lengths)[::-1].tolist():
            depths[j] = depths[parents[j]] + 1
        kinds = np.array(depths[: self.head], np.int64) * self._size + lengths
        order, batches = np.argsort(kinds, kind="stable"), []
        for alike in (
            np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1) if self.head else ()
        ):
            length = lengths[alike[0]]
            pieces = min(len(alike), 1 + len(alike) * length**2 // _MOST_AT_ONCE)
            for columns in np.array_split(alike, pieces):
                own = rows[entries := starts[columns, None] + np.arange(length)]
                batches.append(_Batch(columns, entries, self._place(own[:, :, None], own[:, None])))
        return batches

    @cached_property
    def _own_places(self) -> np.ndarray:
        rank = np.argsort(self.order)
        return self._place(rank[self._places[0]], rank[self._places[1]])

    def inverse(self, L: Any, d: np.ndarray) -> np.ndarray:
        tail, count = _tail_root(L, d, self.head), len(self._keys)
        flat = np.concatenate([np.empty(count + self.head), (tail.T @ tail).ravel()])
        for columns, entries, square in self._batches:
            own = L.data[entries]
            flat[entries] = below = -np.einsum("cij,cj->ci", flat.take(square), own)
            flat[count + columns] = 1 / d[columns] - np.einsum("ci,ci->c", own, below)
        return np.asarray(flat[self._own_places])


class Factorised(NamedTuple):
    pattern: Pattern
    values: np.ndarray
    L: Any
    d: np.ndarray

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.d).sum())

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self.pattern.solver(self.values).solve(vector))

    def inverse(self) -> np.ndarray:
        """Its entries at the places of the pattern."""
        return self.pattern.inverse(self.L, self.d)

    def root(self) -> Callable[[], Any]:
        """A function, which can be pickled, that gives a sparse R with R R' the inverse."""
        return functools.partial(_root, self.L, self.d, self.pattern.order, self.pattern.head)
