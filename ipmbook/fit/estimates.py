"""What a fit by maximum likelihood returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ipmbook.model.predictor import FreePredictor, LinearPredictor, Predictor


def only_in_spread(mean: Predictor, spread: Predictor) -> list[str]:
    return [key for key in spread.coefficients if key not in mean.coefficients]


class Maximum(NamedTuple):
    """The likelihood at its maximum, with the random effects integrated out."""

    log_likelihood: float
    parameters: float  # the fixed coefficients, the variances, and those of the sd and shape


@dataclass(frozen=True)
class Estimates:
    method: str
    mean: LinearPredictor | FreePredictor  # with the estimates of its curves and random effects
    coef: np.ndarray
    root: np.ndarray  # R R' is the covariance of `coef`, `log_sd`, the sd's curves and the shape.
    eta: np.ndarray  # the linear predictor in each row
    edf: float
    spread: LinearPredictor | FreePredictor | None = None  # if the sd varies
    # Its coefficients. For an sd that is an expression, the parameters that the mean lacks.
    log_sd: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spread_edf: float = 0.0
    sd: Any = 1.0  # in each row, at a weight of 1
    shape: float | None = None
    loadings: Callable[[], Any] | None = None  # With smooths or random effects; see `uncertainty`.
    effect_covariances: tuple[np.ndarray, ...] = ()
    marginal_log_likelihood: float | None = None
    edf_correction: float = 0.0  # for the variances and smoothing parameters that were estimated
    # For a mixed model without smooths. After REML it takes another fit, made when it is needed.
    maximum: Maximum | Callable[[], Maximum] | None = None
    loose_levels: tuple[tuple[str, Any], ...] = ()  # whose data cannot fix a slope of their own

    @property
    def predictors(self) -> list[Predictor]:
        return [self.mean] if self.spread is None else [self.mean, self.spread]

    @property
    def has_smooths(self) -> bool:
        return any(predictor.curves for predictor in self.predictors)

    @property
    def parameters(self) -> float:
        """The effective number, in the mean, the sd and the shape."""
        return self.edf + self.spread_edf + (self.shape is not None)

    @property
    def covariance(self) -> np.ndarray:
        """Formed only to be shown. For columns like a year and its square it loses the digits."""
        return np.asarray(self.root @ self.root.T)
