"""Kernels as things that multiply vectors, whether or not they are stored as matrices."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ipmbook._memory import fits_in_memory
from ipmbook.linalg.arrays import Array

DENSE_STATES = 300  # Up to here direct methods on a matrix are as quick as iterative ones.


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
        return self._as_matrix()

    def _as_matrix(self) -> np.ndarray:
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


def weighted_sum(weights: Array, operators: Sequence[Operator]) -> Operator:
    pairs = list(zip(weights, operators, strict=True))
    return Operator(
        operators[0].size,
        lambda n: sum(weight * K.dot(n) for weight, K in pairs),
        lambda v: sum(weight * K.rdot(v) for weight, K in pairs),
    )


class Dense(Operator):
    def __init__(self, matrix: np.ndarray) -> None:
        self.size, self.matrix = len(matrix), matrix

    def dot(self, vectors: Array) -> Array:
        return vectors @ self.matrix.T

    def rdot(self, vectors: Array) -> Array:
        return vectors @ self.matrix

    @property
    def T(self) -> Operator:
        return Dense(self.matrix.T)

    def __add__(self, other: Operator) -> Operator:
        if isinstance(other, Dense):
            return Dense(self.matrix + other.matrix)
        return super().__add__(other)
