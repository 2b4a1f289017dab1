"""What any fitting method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipmbook.errors import DataError
from ipmbook.fit.records import Records
from ipmbook.model.predictor import Curve, RandomEffect


@dataclass(frozen=True)
class Estimates:
    method: str
    coef: np.ndarray
    root: np.ndarray  # R with R R' the covariance of `coef`, `log_sd` and the working shape
    eta: np.ndarray  # the linear predictor in each row
    edf: float
    log_sd: np.ndarray = field(default_factory=lambda: np.zeros(0))  # coefficients, if continuous
    shape: float | None = None
    loadings: Callable[[], Any] | None = None  # With smooths or random effects; see `sampling`.
    effects: tuple[RandomEffect, ...] = ()
    effect_covariances: tuple[np.ndarray, ...] = ()
    curves: tuple[Curve, ...] = ()
    marginal_log_likelihood: float | None = None

    @property
    def covariance(self) -> np.ndarray:
        """Formed only to be shown. For columns like a year and its square it loses the digits."""
        return np.asarray(self.root @ self.root.T)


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


def require_scatter(records: Records, residuals: np.ndarray) -> None:
    if np.abs(residuals).max() <= 1e-10 * np.abs(records.y).max():
        raise DataError(
            f"{records.text!r} fits every row exactly, so its sd would be 0. Check that the "
            "response is not a copy of a predictor."
        )
