"""Maximum likelihood for families with a shape or a link that is not canonical.

The parameters beside the linear predictor's are the coefficients of the log sd, if the family has
one, and the shape. Derivatives by those are central differences, taken row by row.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ipmbook.errors import ConvergenceError, FitWarning, ModelError, _warn
from ipmbook.fit.engine.descent import descend
from ipmbook.fit.engine.separation import SUSPECT, refuse_separation
from ipmbook.fit.estimates import Estimates, require_scatter, square_root, whitened
from ipmbook.fit.records import Records
from ipmbook.formula.design import Design
from ipmbook.linalg.arrays import Array

_STEP = 1e-5


class Further:
    """The sd and the shape, as functions of unbounded numbers `x`."""

    def __init__(self, records: Records) -> None:
        self.family, self.rows = records.family, len(records.y)
        self.basis, self.back = np.zeros((self.rows, 0)), np.zeros((0, 0))
        if not self.family.is_discrete:
            self.basis, self.back = whitened(records.matrix(records.spread or Design(((),))))
        self.width = self.basis.shape[1]
        self.size = self.width + bool(self.family.shape)

    def _working(self, x: float) -> float:
        # It turns back at its limits, so that a fit which ends there ends at a smooth optimum.
        assert self.family.shape
        low, high = self.family.shape.working
        return float(low + (np.sinh(x) ** 2 if np.isinf(high) else (high - low) * np.sin(x) ** 2))

    def start(self, sd: float, working: float) -> np.ndarray:
        x = np.log(sd) * self.basis.mean(0)
        if not self.family.shape:
            return np.asarray(x)
        low, high = self.family.shape.working
        if np.isinf(high):
            return np.append(x, np.arcsinh(np.sqrt(working - low)))
        return np.append(x, np.arcsin(np.sqrt((working - low) / (high - low))))

    def at(self, x: np.ndarray) -> tuple[np.ndarray, float | None]:
        shape = self.family.shape
        return np.exp(self.basis @ x[: self.width]), shape and shape.value(self._working(x[-1]))

    def gradient(self, x: np.ndarray, by_row: Callable[[Array, Array], Array]) -> np.ndarray:
        """Of the sum of `by_row(sd, shape)`."""
        (sd, shape), slopes = self.at(x), np.zeros(self.size)
        if self.width:
            change = by_row(sd * np.exp(_STEP), shape) - by_row(sd * np.exp(-_STEP), shape)
            slopes[: self.width] = change @ self.basis
        if self.family.shape:
            up, down = (self.family.shape.value(self._working(x[-1] + h)) for h in (_STEP, -_STEP))
            slopes[-1] = (by_row(sd, up) - by_row(sd, down)).sum()
        return slopes / (2 * _STEP)

    def results(self, x: np.ndarray) -> tuple[np.ndarray, float | None, np.ndarray]:
        """The log sd's coefficients, the shape, and the derivatives of those by `x`."""
        blocks, shape = [self.back], self.at(x)[1]
        if shape is not None:
            slope = (self._working(x[-1] + _STEP) - self._working(x[-1] - _STEP)) / (2 * _STEP)
            blocks.append(np.array([[0.0 if self.family.at_limit(shape) else slope]]))
        return self.back @ x[: self.width], shape, scipy.linalg.block_diag(*blocks)


@dataclass
class Start:
    """A fit of the fixed terms alone, from which a mixed or smooth one sets out."""

    further: Further
    x: np.ndarray
    estimates: Estimates

    @property
    def unit(self) -> float:
        """The size of the noise, on the scale of the linear predictor."""
        if self.further.family.link_name:
            return 1.0
        return float(np.median(self.further.at(self.x)[0]))


def _rough(
    records: Records, Q: np.ndarray, further: Further
) -> tuple[np.ndarray, np.ndarray, float]:
    family, y = records.family, records.y
    linked = family.link(y + 0.5 * family.is_discrete)
    coef = linked @ Q / len(y)
    residuals = y - family.mean(Q @ coef)
    if family.is_discrete:
        return coef, further.start(1.0, 0.5), 1.0
    require_scatter(records, residuals)
    sd = float(np.sqrt(np.mean(residuals**2 / family.variance(family.mean(Q @ coef)))))
    skew = np.clip(np.mean((residuals / sd) ** 3), -0.8, 0.8)
    x = further.start(sd, skew if family.name == "skew_normal" else 0.15)
    return coef, x, 1.0 if family.link_name else sd


def fit_fixed_terms(records: Records) -> Start:
    if not records.fixed.names:
        raise ModelError(
            f"A {records.family.name} fit needs an intercept. Put it in {records.text!r}."
        )
    X, family, y = records.matrix(records.fixed), records.family, records.y
    (Q, back), further, width = whitened(X), Further(records), X.shape[1]
    coef, x, unit = _rough(records, Q, further)

    def criterion(point: np.ndarray) -> tuple[float, np.ndarray]:
        eta, x = Q @ (coef + unit * point[:width]), point[width:]
        with np.errstate(all="ignore"):
            value = family.log_density(y, eta, *further.at(x)).sum()
            by_coef = unit * family.score(y, eta, *further.at(x)) @ Q
            by_x = further.gradient(x, lambda sd, shape: family.log_density(y, eta, sd, shape))
        return -value if np.isfinite(value) else np.inf, -np.append(by_coef, by_x)

    point = descend(criterion, np.append(np.zeros(width), x), np.full(width + len(x), len(y) * 1.0))
    if point is None or np.abs(Q @ (coef + unit * point[:width])).max() > SUSPECT:
        refuse_separation(records, X, records.fixed.names)
    if point is None:
        raise _failure(records)
    steps = 1e-4 * np.eye(len(point))
    curvature = np.array([criterion(point + h)[1] - criterion(point - h)[1] for h in steps]) / 2e-4
    roots, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    if not roots[0] > 0:
        raise _failure(records)
    covariance = vectors / roots @ vectors.T
    polished = point - covariance @ criterion(point)[1]
    point = polished if criterion(polished)[0] <= criterion(point)[0] else point
    coef, x = coef + unit * point[:width], point[width:]
    log_sd, shape, slopes = further.results(x)
    carry = scipy.linalg.block_diag(unit * back, slopes)
    root = carry @ square_root(covariance)
    return Start(further, x, Estimates("ML", back @ coef, root, Q @ coef, width, log_sd, shape))


def _failure(records: Records) -> ConvergenceError:
    return ConvergenceError(
        f"The {records.family.name} fit of {records.text!r} did not converge. Many outcomes may be "
        "fitted exactly, so that the sd runs to zero. Use fewer terms, or another family."
    )


def warn_of_limit(records: Records, shape: float | None) -> None:
    family = records.family
    if family.shape and shape is not None and (meaning := family.at_limit(shape)):
        _warn(f"In {records.text!r}, {family.shape.name} ran to its limit: {meaning}.", FitWarning)
