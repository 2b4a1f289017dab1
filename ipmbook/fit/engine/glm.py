"""Plain generalised linear models."""

import warnings

import numpy as np
import scipy.linalg

from ipmbook.errors import ConvergenceError
from ipmbook.fit.engine.separation import SUSPECT, refuse_separation
from ipmbook.fit.estimates import Estimates, orthogonal, require_scatter, square_root
from ipmbook.fit.records import Records

_MOST_STEPS = 500


def fit_glm(records: Records, method: str | None) -> Estimates:
    X = records.matrix(records.fixed)
    # Orthogonal columns keep the digits that a covariate such as the calendar year would cost.
    Q, back = orthogonal(X)
    log_sd, of_log_sd = np.zeros(0), np.zeros((0, 0))
    if records.family.name == "normal":
        coef, covariance, log_sd, of_log_sd = _normal(records, Q, method)
        label = "ML" if method == "ML" or records.spread else "least squares"
    elif method == "firth":
        (coef, covariance), label = _firth(records, Q), "Firth's penalised likelihood"
    else:
        (coef, covariance), label = _likelihood(records, Q, X), "ML"
    root = scipy.linalg.block_diag(back @ square_root(covariance), of_log_sd)
    return Estimates(label, back @ coef, root, Q @ coef, X.shape[1], log_sd)


def _not_converged(records: Records) -> ConvergenceError:
    return ConvergenceError(
        f"The fit of {records.text!r} did not converge. Look for extreme values, or drop terms."
    )


def _likelihood(records: Records, Q: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    if records.y.min() == records.y.max():
        refuse_separation(records, X, records.fixed.names)
    family = families.Binomial() if records.family.name == "bernoulli" else families.Poisson()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # What it would warn of is checked below, and raised.
        result = GLM(records.y, Q, family).fit(maxiter=100, tol=1e-10, rtol=1e-13)
    if not result.converged or np.abs(Q @ result.params).max() > SUSPECT:
        refuse_separation(records, X, records.fixed.names)
    if not result.converged:
        raise _not_converged(records)
    return result.params, result.cov_params()


def _firth(records: Records, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Maximises the likelihood times Jeffreys's prior, which is finite under separation."""
    family, coef = records.family, np.zeros(Q.shape[1])
    for _ in range(10 * _MOST_STEPS):
        mean = family.mean(Q @ coef)
        weights = family.variance(mean)
        covariance = np.linalg.inv(Q.T @ (weights[:, None] * Q))
        leverage = weights * ((Q @ covariance) * Q).sum(1)
        score = Q.T @ (records.y - mean + 0.5 * leverage * family.skew(mean))
        step = np.linalg.solve(Q.T @ (((1 + leverage) * weights)[:, None] * Q), score)
        if step @ score < 1e-18:
            return coef, covariance
        coef += step / max(1, np.abs(Q @ step).max() / 2)
    raise _not_converged(records)


def _normal(records: Records, Q: np.ndarray, method: str | None) -> tuple[np.ndarray, ...]:
    """Weighted least squares for the mean, in turn with Fisher scoring for the log sd.

    Gives the coefficients, their covariance, those of the log sd, and a root of their covariance.
    """
    y, (rows, columns) = records.y, Q.shape
    residuals = y - Q @ (Q.T @ y)
    require_scatter(records, residuals)
    if records.spread is None:
        freedom = rows if method == "ML" else rows - columns
        variance = residuals @ residuals / freedom
        return (
            Q.T @ y,
            variance * np.eye(columns),
            np.log([variance]) / 2,
            np.eye(1) / np.sqrt(2 * freedom),
        )
    basis, back = orthogonal(records.matrix(records.spread))
    log_sd = np.full(rows, np.log(residuals.std()))
    floor = log_sd[0] - 15
    for _ in range(_MOST_STEPS):
        weighted = Q * np.exp(-2 * log_sd)[:, None]
        covariance = np.linalg.inv(weighted.T @ Q)
        coef = covariance @ (weighted.T @ y)
        step = basis @ (basis.T @ ((y - Q @ coef) ** 2 * np.exp(-2 * log_sd) - 1)) / 2
        if np.abs(step).max() < 1e-10:
            return coef, covariance, back @ basis.T @ log_sd, back / np.sqrt(2)
        log_sd += 0.7 * step / max(1, np.abs(step).max())  # Damped: heavy tails make it overshoot.
        if log_sd.min() < floor:
            break
    raise ConvergenceError(
        f"The sd of {records.text!r} did not converge: it runs to zero where a few rows are fitted "
        "exactly. Use fewer terms in sd."
    )
