r"""The dominant eigenvalue of a non-negative matrix by repeated projection, with a proof.

For any positive :math:`w`, it lies between the least and the greatest of :math:`(K w)_i / w_i`
(Collatz and Wielandt). An answer is given only when those bounds meet. Where projection is slow to
settle, the matrix is squared, which takes many years at a step.
"""

import numpy as np

Pair = tuple[float, np.ndarray]  # a root, and its right vector, which sums to 1

_GAP = 2e-14  # between the bounds, as a share of them
_FIRST_STEPS, _STEPS, _PLAIN_ROUNDS, _SQUARED_ROUNDS = 48, 16, 3, 8
_EMPTY = 1e-100  # A state with less than this share of the population is set apart.
_FLOOR = 1e-130  # Entries far below it are rounded to 0, since subnormal products are slow.


def settled(matrices: np.ndarray) -> list[Pair | None]:
    """For each of a stack, from equal numbers in every state. None where the bounds do not meet."""
    power, vectors = matrices, np.ones((*matrices.shape[:2], 1))
    found: list[Pair | None] = [None] * len(matrices)
    places = np.arange(len(matrices))
    with np.errstate(all="ignore"):
        for done in range(_PLAIN_ROUNDS + _SQUARED_ROUNDS):
            if done >= _PLAIN_ROUNDS:
                power = _squared(power, vectors, is_damped=done == _PLAIN_ROUNDS)
            vectors = _projected(power, vectors, _STEPS if done else _FIRST_STEPS)
            vectors /= (totals := vectors.sum(1, keepdims=True))
            roots = (images := matrices @ vectors).sum(1, keepdims=True)
            gaps, left = abs(images / (roots * vectors) - 1), []
            for i, most in enumerate(gaps.max((1, 2)).tolist()):
                if 1e-150 < totals.item(i) < 1e150:
                    root, vector = roots.item(i), vectors[i, :, 0]
                    if most < _GAP or _is_root_without_empty(
                        matrices[i], root, vector, gaps[i] < _GAP
                    ):
                        found[places[i]] = root, images[i, :, 0] / root
                    else:
                        left.append(i)
            if not left:
                break
            if len(left) < len(places):
                places, matrices = places[left], matrices[left]
                power, vectors = power[left], vectors[left]
    return found


def _projected(matrices: np.ndarray, vectors: np.ndarray, steps: int) -> np.ndarray:
    is_one = len(matrices) == 1
    step, n = (matrices[0].dot, vectors[0, :, 0]) if is_one else (matrices.__matmul__, vectors)
    for _ in range(steps):
        n = step(n)
    return n.reshape(vectors.shape)


def _squared(power: np.ndarray, vectors: np.ndarray, is_damped: bool) -> np.ndarray:
    """Twice, and scaled to keep the population's size. To hold some back damps any cycle."""
    growth = (power @ vectors).sum(1, keepdims=True) / vectors.sum(1, keepdims=True)
    power = power * (1 / growth)
    if is_damped:
        np.einsum("kii->ki", power)[:] += 0.25
    power += _FLOOR
    power -= _FLOOR
    power = power @ power
    return np.asarray(power @ power)


def _is_root_without_empty(
    matrix: np.ndarray, root: float, vector: np.ndarray, is_close: np.ndarray
) -> bool:
    if not (is_close[:, 0] | (is_empty := vector < _EMPTY)).all():
        return False
    rest = matrix[np.ix_(is_empty, is_empty)]  # They must not hide a part that grows faster.
    return bool(rest.sum(0).max() < root or np.abs(np.linalg.eigvals(rest)).max() < root)
