"""Rough estimates that set the sampler's coordinates. They change its speed, not its answer."""

import numpy as np

from ipmbook.fit.engine.likelihood import Likelihood, first_guess
from ipmbook.fit.records import Records
from ipmbook.linalg.arrays import Array


def rough_fit(
    records: Records, X: np.ndarray, offset: Array, prior: np.ndarray, centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Likelihood]:
    """The mode, and a triangular root of the covariance there.

    `prior` times the coefficients is standard normal about `centres`. That keeps them finite under
    separation.
    """
    (eta, rows), family = first_guess(records, X, offset), records.family
    for _ in range(12):
        root = np.sqrt(rows.information(eta))
        Q, R = np.linalg.qr(np.vstack([root[:, None] * X, prior]))
        target = np.append(root * (eta - offset) + rows.score(eta) / root, centres)
        coef = np.linalg.solve(R, Q.T @ target)
        step = offset + X @ coef - eta
        with np.errstate(all="ignore"):
            step = step if family.link.has_units else step.clip(-3, 3)
            eta = np.where(
                np.isfinite(rows.log(eta + step)) & (rows.information(eta + step) > 0),
                eta + step,
                eta,
            )
        if family.has_sd:
            squares = np.mean(rows.score(eta) ** 2 / rows.information(eta))
            rows = rows._replace(sd=rows.sd * np.sqrt(max(squares, 1e-2)))
    # Cholesky's factor of the covariance, without the product that would lose its digits.
    root = np.linalg.qr(np.linalg.inv(R).T).R.T
    return coef, root * np.sign(np.diag(root)), rows


def rough_levels(
    rows: Likelihood, eta: np.ndarray, level: np.ndarray, column: Array, count: int, least: float
) -> tuple[np.ndarray, float]:
    """The share of each level's precision that the data give, and the effects' sd by moments."""
    score = np.bincount(level, column * rows.score(eta), count)
    information = np.bincount(level, column**2 * rows.information(eta), count)
    variance = max((score**2 - information).sum() / (information**2).sum(), least**2)
    return 1 - 1 / (1 + information * variance), float(np.sqrt(variance))
