"""Roots and rotations that keep their digits however the columns are centred and scaled."""

import numpy as np


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of the correlations, times the sds. The matrix may be singular."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sd > 0, sd, 1)
    sizes, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray(sd[:, None] * (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T)


def orthogonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns, the same however `matrix` is centred and scaled; and the map back."""
    basis, triangle = np.linalg.qr(matrix)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    return basis * signs, np.linalg.inv(triangle * signs[:, None])


def whitened(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal columns with a mean square of 1, and the map back to coefficients."""
    basis, back = orthogonal(matrix)
    return basis * np.sqrt(len(matrix)), back * np.sqrt(len(matrix))
