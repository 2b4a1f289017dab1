"""What any fitting method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ipmbook.errors import DataError
from ipmbook.fit.records import Records
from ipmbook.model.design import Variables
from ipmbook.model.predictor import Curve, RandomEffect


@dataclass(frozen=True)
class Estimates:
    method: str
    coef: np.ndarray
    covariance: np.ndarray
    eta: np.ndarray  # the linear predictor in each row
    edf: float
    variance_at: Callable[[Variables, int], np.ndarray] | None = None  # None: from `covariance`
    log_sd: np.ndarray = field(default_factory=lambda: np.zeros(0))  # coefficients, if normal
    log_sd_se: np.ndarray = field(default_factory=lambda: np.zeros(0))
    effects: tuple[RandomEffect, ...] = ()
    effect_covariances: tuple[np.ndarray, ...] = ()
    curves: tuple[Curve, ...] = ()
    marginal_log_likelihood: float | None = None


def require_scatter(records: Records, residuals: np.ndarray) -> None:
    if np.abs(residuals).max() <= 1e-10 * np.abs(records.y).max():
        raise DataError(
            f"{records.text!r} fits every row exactly, so its sd would be 0. Check that the "
            "response is not a copy of a predictor."
        )
