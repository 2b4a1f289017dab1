r"""The dominant eigenvalue and eigenvectors of a non-negative operator.

By Perron and Frobenius the spectral radius is itself an eigenvalue, the one with the largest real
part, and has a non-negative eigenvector. That holds for cyclic and reducible life cycles too, where
repeated projection never settles or settles too slowly. Every vector is checked against
:math:`K w = \lambda w` before it is returned.
"""

import functools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from ipmbook._memory import fits_in_memory
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.linalg.operators import DENSE_STATES, Dense, Operator
from ipmbook.linalg.power import Pair, settled
from ipmbook.linalg.threads import one_thread

_RESIDUAL = 1e-9
_FEW_STATES = 32  # Up to here all the eigenvalues are found sooner than projection settles.
_LAST_RESORT_STATES = 2500  # A dense solution takes seconds at this size.


def reachable(matrix: np.ndarray) -> np.ndarray:
    """Entry (i, j) says whether state j leads to state i, in any number of steps from 0."""
    reach = np.sign(matrix + np.eye(len(matrix)))
    for _ in range(len(matrix).bit_length()):
        reach = np.sign(reach @ reach)
    return np.asarray(reach > 0)


def class_radii(matrix: np.ndarray) -> np.ndarray:
    """For each state, the spectral radius of the class of states that it communicates with."""
    return _radii(matrix, _classes(matrix))


def _classes(matrix: np.ndarray) -> np.ndarray:
    """A label for each state, which it shares with those that it communicates with."""
    if len(matrix) <= _FEW_STATES:  # SciPy's checks of its input would take longer than this.
        reach = reachable(matrix)
        return np.asarray((reach & reach.T).argmax(0))
    links = matrix > 0
    if (links.all(0) & links.all(1)).any():  # One state leads to all, and all lead to it.
        return np.zeros(len(matrix), int)
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(links, connection="strong")[1])


def _blocks(matrix: np.ndarray, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = labels == label
        yield members, matrix[np.ix_(members, members)]


def _radii(matrix: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Class by class the root is simple, and so is found to full precision."""
    radii = np.diag(matrix).copy()
    for members, block in _blocks(matrix, labels):
        pair = settled(block[None])[0] if len(block) > _FEW_STATES else None
        radii[members] = pair[0] if pair else np.linalg.eigvals(block).real.max()
    return radii


def _all_roots(matrix: np.ndarray, labels: np.ndarray) -> np.ndarray:
    roots = np.diag(matrix).astype(complex)
    for members, block in _blocks(matrix, labels):
        roots[members] = np.linalg.eigvals(block)
    return roots


class Perron:
    """The growth rate, and on demand the right and left eigenvectors, each summing to 1."""

    def __init__(self, operator: Operator) -> None:
        with one_thread(operator.size):
            self._take(operator, _iterated(operator))

    def _take(self, operator: Operator, pair: Pair | None) -> None:
        self._operator, self._is_iterated = operator, pair is not None
        if pair is not None:
            self.root, self.right = pair
        else:
            self.root = float(self._radii.max())

    def _iterated_left(self) -> Pair | None:
        return _iterated(self._operator.quickest().T)

    @cached_property
    def _labels(self) -> np.ndarray:
        return _classes(self._matrix())

    @cached_property
    def _radii(self) -> np.ndarray:
        return _radii(self._matrix(), self._labels)

    @property
    def _is_dense(self) -> bool:
        return self._operator.size <= DENSE_STATES or not self._is_iterated

    @cached_property
    def is_repeated(self) -> bool:
        """Whether several classes have this root. That is known only for a dense matrix."""
        if not self._is_dense or not self._labels.any():
            return False
        return len(set(self._labels[self._radii >= self.root * (1 - 1e-11)])) > 1

    def _matrix(self) -> np.ndarray:
        if self._operator.size > _LAST_RESORT_STATES and not isinstance(self._operator, Dense):
            raise ConvergenceError(
                f"No dominant eigenvector was found for these {self._operator.size:,} states. "
                "The life cycle may die out, or fall into parts that grow equally fast. Check that "
                "newborns can reach breeding, or use fewer states so that it is solved directly."
            )
        _require_room(self._operator, 2 * self._operator.size)
        return self._operator.matrix

    @cached_property
    def second(self) -> float:
        """The size of the second largest eigenvalue, or 0 if it is only rounding."""
        roots = None if self._is_dense else _largest_roots(self._operator)
        if roots is None:
            with one_thread(self._operator.size):
                roots = _all_roots(self._matrix(), self._labels)
        second = float(np.sort(np.abs(np.append(roots, 0)))[-2])
        return second if second > 1e-13 * self.root else 0.0

    @cached_property
    def right(self) -> np.ndarray:
        with one_thread(self._operator.size):
            return _inverse_iteration(self._matrix(), self.root)

    @cached_property
    def left(self) -> np.ndarray:
        with one_thread(self._operator.size):
            pair = self._iterated_left() if self._is_iterated else None
            if pair is not None and abs(pair[0] - self.root) <= 1e-7 * self.root:
                return pair[1]
            return _inverse_iteration(self._matrix().T, self.root)


class _Stacked(Perron):
    def __init__(
        self, matrix: np.ndarray, pair: Pair | None, left: Callable[[], Pair | None]
    ) -> None:
        self._take(Dense(matrix), pair)
        self._left = left

    def _iterated_left(self) -> Pair | None:
        return self._left()


def perron_of_each(matrices: np.ndarray) -> list[Perron]:
    """For a stack of small matrices, which are solved together."""
    if matrices.shape[1] <= _FEW_STATES:
        return [Perron(Dense(matrix)) for matrix in matrices]
    lefts = functools.cache(lambda: settled(matrices.mT))

    def left(i: int) -> Pair | None:
        return lefts()[i]

    each = enumerate(settled(matrices))
    return [_Stacked(matrices[i], pair, functools.partial(left, i)) for i, pair in each]


def leading_root(operator: Operator) -> complex:
    """The eigenvalue of largest modulus of any operator, taken with an angle from 0 to pi."""
    roots = _largest_roots(operator) if operator.size > DENSE_STATES else None
    if roots is None and operator.size > _LAST_RESORT_STATES:
        raise ConvergenceError(
            f"The largest eigenvalue over these {operator.size:,} states was not found. Use fewer "
            "states, so that it is solved directly."
        )
    roots = np.linalg.eigvals(operator.matrix) if roots is None else roots
    root = roots[np.argmax(np.abs(roots))]
    return complex(root.real, abs(root.imag))


def _iterated(operator: Operator) -> Pair | None:
    if operator.size > DENSE_STATES:
        return _arnoldi(operator)
    return settled(operator.matrix[None])[0] if operator.size > _FEW_STATES else None


def _accepted(operator: Operator, root: float, vector: np.ndarray) -> np.ndarray | None:
    """`vector` without its rounding noise, if it is a non-negative eigenvector for `root`."""
    vector = np.maximum((vector / vector[np.argmax(np.abs(vector))]).real, 0)
    vector /= vector.sum()
    image = operator.dot(vector)
    if root > 0 and np.abs(image - root * vector).sum() <= _RESIDUAL * root:
        return np.asarray(image / image.sum())
    return None


def _inverse_iteration(matrix: np.ndarray, root: float) -> np.ndarray:
    if root == 0:
        raise ModelError(
            "The growth rate is 0: every population dies out within a fixed time, so there is "
            "no stable structure. Check that newborns can reach a state that reproduces."
        )
    # Just above the root the inverse is non-negative, and magnifies the wanted vector most.
    factors = scipy.linalg.lu_factor((1 + 1e-11) * np.eye(len(matrix)) - matrix / root)
    vector = np.ones(len(matrix))
    for step in range(50):
        vector = scipy.linalg.lu_solve(factors, vector)
        vector /= np.abs(vector).max()
        if step >= 2 and (accepted := _accepted(Dense(matrix), root, vector)) is not None:
            return accepted
    raise ConvergenceError(
        f"No eigenvector for the growth rate {root:.6g} passed its check. The matrix is too badly "
        "scaled; look for entries that differ by hundreds of orders of magnitude."
    )


def _require_room(operator: Operator, vectors: int) -> None:
    what, remedy = f"Solving for {operator.size:,} states", "Use fewer bins, ages or quality nodes."
    fits_in_memory((2.0 * vectors + 10) * operator.size, what, remedy)


def _largest_roots(operator: Operator) -> np.ndarray | None:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    _require_room(operator, 60)
    linear = LinearOperator((operator.size,) * 2, operator.dot, dtype=float)
    start = np.random.default_rng(0).random(operator.size)  # An even start can miss a root.
    try:
        return np.asarray(eigs(linear, 4, v0=start, ncv=60, maxiter=100, tol=1e-11)[0])
    except ArpackError:
        return None


def _arnoldi(operator: Operator) -> Pair | None:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    linear = LinearOperator((operator.size,) * 2, operator.dot, dtype=float)
    for vectors in (20, 120):
        _require_room(operator, vectors)
        try:
            roots, found = eigs(
                linear,
                1,
                which="LR",
                v0=np.ones(operator.size),
                ncv=vectors,
                maxiter=100,
                tol=1e-13,
            )
        except ArpackError:
            continue
        root = float(roots[0].real)
        if (vector := _accepted(operator, root, found[:, 0])) is not None:
            return root, vector
    return None
