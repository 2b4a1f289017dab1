"""Default priors, and the user's replacements for them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ipmbook._checks import listing, suggestion
from ipmbook.errors import ModelError
from ipmbook.families.base import Shape
from ipmbook.fit.bayes.rough import rough_fit
from ipmbook.fit.bayes.unknowns import Coefficients, Scalar, distributions
from ipmbook.fit.engine.likelihood import Likelihood
from ipmbook.fit.records import Records
from ipmbook.linalg.arrays import Array

COEFFICIENT_SD = 5.0  # in units of the response's scale, for each sd of the column
UNOBSERVED_SD = 2.0  # the same, for a rate that has no outcomes of its own
SPREAD_SD = 2.0


def describe(prior: Any) -> str:
    arguments = [getattr(prior, name, None) for name in prior.arg_constraints]
    numbers = [f"{float(x):.4g}" for x in arguments if x is not None and np.ndim(x) == 0]
    return f"{type(prior).__name__}({', '.join(numbers)})"


class Priors:
    """Hands out the prior of each parameter, and remembers what it handed out."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        self.given: dict[str, Any] = {}
        self.used: dict[str, str] = {}
        self.add(given or {})

    def add(self, given: Mapping[str, Any]) -> None:
        for name, prior in given.items():
            self.given.setdefault(name, prior)
            is_distribution = isinstance(prior, distributions.Distribution)
            if not is_distribution or prior.shape() or prior.support.is_discrete:
                raise ModelError(
                    f"The prior of {name!r} must be a continuous NumPyro distribution of one "
                    f"number, such as numpyro.distributions.Normal(0, 1); got {prior!r}."
                )

    def of(self, name: str, default: Any, note: str = "") -> Any:
        prior = self.given.get(name, default)
        self.used[name] = describe(prior) + ("" if name in self.given else note)
        return prior

    def check_all_used(self) -> None:
        for name in set(self.given) - set(self.used):
            raise ModelError(
                f"There is a prior for {name!r}, but no such parameter."
                f"{suggestion(name, self.used)} The parameters are {listing(self.used, 30)}."
            )

    def scalar(self, name: str, default: Any, start: float, scale: float = 0.5) -> Scalar:
        """A parameter that must keep within the default's support."""
        prior = self.of(name, default)
        extremes = distributions.biject_to(prior.support)(np.array([-15.0, 15.0]))
        if not np.all(default.support(extremes)):
            raise ModelError(
                f"The prior of {name!r}, {describe(prior)}, allows impossible values. Give one "
                f"with the range of {type(default).__name__}, or truncate it."
            )
        return Scalar(name, prior, np.array(_free(prior, start)), np.array(scale))

    def correlation(self, name: str) -> Scalar:
        return self.scalar(name, distributions.Uniform(-1.0, 1.0), 0.0)

    def shape(self, name: str, shape: Shape, start: float) -> Scalar:
        if shape.upper < np.inf:
            default = distributions.Uniform(shape.lower, shape.upper)
        elif shape.lower > 0:  # Its reciprocal is then uniform.
            default = distributions.Pareto(shape.lower, 1.0)
        else:
            default = distributions.LogNormal(np.log(shape.typical), 2.0)
        return self.scalar(name, default, start, 0.3)

    def coefficients(
        self,
        prefix: str,
        names: tuple[str, ...],
        X: np.ndarray,
        records: Records,
        offset: Array,
        centre: float,
        unit: float,
    ) -> tuple[Coefficients, np.ndarray, Likelihood]:
        """The coefficients of the columns X, and the linear predictor and sd of a rough fit."""
        is_default = np.array([name not in self.given for name in names])
        whole = _default_prior(X, centre, unit, np.ones(len(names), bool))
        origin, scale, rows = rough_fit(records, X, offset, *whole)
        eta, given, defaults = offset + X @ origin, {}, _default_prior(X, centre, unit, is_default)
        for i, (name, shown) in enumerate(zip(names, _as_shown(X, *whole), strict=True)):
            prior = self.of(name, *shown)
            if name in self.given:
                given[i] = prior
            if prior.support is not distributions.constraints.real:
                origin[i] = _free(prior, origin[i])
                scale = _with_own_coordinate(scale, i, 0.25)
        return Coefficients(prefix, names, origin, scale, *defaults, given), eta, rows

    def parameters(
        self,
        prefix: str,
        names: tuple[str, ...],
        centres: np.ndarray,
        sds: np.ndarray,
        values: np.ndarray,
        covariance: np.ndarray,
    ) -> Coefficients:
        """Those of free expressions, given the `values` and `covariance` of a rough fit."""
        origin, errors, given = values.copy(), np.sqrt(np.diag(covariance)), {}
        correlations = covariance / np.outer(errors, errors) + 1e-12 * np.eye(len(names))
        for i, name in enumerate(names):
            prior = self.of(name, distributions.Normal(centres[i], sds[i]))
            if name in self.given:
                given[i] = prior
            if prior.support is not distributions.constraints.real:
                origin[i], onto = _free(prior, values[i]), distributions.biject_to(prior.support)
                slope = np.exp(float(onto.log_abs_det_jacobian(origin[i], onto(origin[i]))))
                errors[i] = min(errors[i] / slope, 1.0)
        weights = np.array([name not in self.given for name in names]) / sds
        scale = errors[:, None] * np.linalg.cholesky(correlations)
        return Coefficients(
            prefix, names, origin, scale, np.diag(weights), centres * weights, given
        )


def _default_prior(
    X: np.ndarray, centre: float, unit: float, is_default: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix and a vector: the first times the coefficients, less the second, is N(0, 1).

    The columns are centred and made orthogonal, as in Zellner's g prior. So the prior is one on the
    linear predictor itself, whichever columns were chosen to span it.
    """
    rows, width = X.shape
    matrix, means = np.zeros((width, width)), np.zeros(width)
    is_intercept = np.ptp(X, axis=0) == 0
    is_slope, columns = is_default & ~is_intercept, X - X.mean(0) * is_intercept.any()
    basis, triangle = np.linalg.qr(columns[:, is_slope] / np.sqrt(rows))
    matrix[np.ix_(is_slope, is_slope)] = triangle
    if is_intercept.any():
        matrix[is_default & is_intercept], means[is_default & is_intercept] = X.mean(0), centre
    elif np.isclose(np.linalg.norm(constant := basis.sum(0) / np.sqrt(rows)), 1, 0, 1e-9):
        means[is_slope] = centre * constant  # The levels of a category add up to an intercept.
    else:  # Nothing else sets the level, so the prior must reach it.
        unit = np.hypot(unit, centre)
    return matrix / (COEFFICIENT_SD * unit), means / (COEFFICIENT_SD * unit)


def _as_shown(X: np.ndarray, matrix: np.ndarray, means: np.ndarray) -> Iterator[tuple[Any, str]]:
    """The default prior of each coefficient by itself, and a note on it."""
    is_intercept = np.ptp(X, axis=0) == 0
    for i, row in enumerate(np.linalg.inv(matrix)):
        if is_intercept[i]:
            prior = distributions.Normal(means[i] / matrix[i, i], 1 / abs(matrix[i, i]))
            yield prior, " at the means of the covariates" if len(means) > 1 else ""
        else:
            prior = distributions.Normal(round(row @ means, 12) + 0.0, np.linalg.norm(row))
            yield prior, " jointly with the other slopes" if (~is_intercept).sum() > 1 else ""


def _with_own_coordinate(root: np.ndarray, i: int, sd: float) -> np.ndarray:
    """A root of the same covariance, but with coefficient `i` independent and of this sd."""
    others = np.delete(np.arange(len(root)), i)
    result = sd * np.eye(len(root))
    result[np.ix_(others, others)] = np.linalg.qr(root[others].T).R.T
    return result


def _free(prior: Any, value: float) -> float:
    """The free coordinate of `value`, or of the middle of the prior if it rules that out."""
    free = float(distributions.biject_to(prior.support).inv(value))
    return free if prior.support(value) and np.isfinite(free) else 0.0
