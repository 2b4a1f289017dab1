"""Rough estimates that set the sampler's coordinates. They change its speed, not its answer."""

import numpy as np

from ipmbook.families import Family
from ipmbook.fit.records import Records


def rough_fit(
    X: np.ndarray,
    y: np.ndarray,
    family: Family,
    recentring: np.ndarray,
    means: np.ndarray,
    sds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and covariance under the default prior, which is finite under separation."""
    prior = recentring / sds[:, None]
    eta = family.link((y + 0.5) / 2 if family.name == "bernoulli" else (y + y.mean()) / 2 + 1e-3)
    for _ in range(12):
        mean = family.mean(eta)
        variance = family.variance(mean)
        dispersion = max(np.mean((y - mean) ** 2), 1e-12) if family.name == "normal" else 1.0
        root = np.sqrt(variance / dispersion)
        Q, R = np.linalg.qr(np.vstack([root[:, None] * X, prior]))
        target = np.append(root * (eta + (y - mean) / variance), means / sds)
        coef = np.linalg.solve(R, Q.T @ target)
        eta = np.clip(X @ coef, -30, 30) if family.name != "normal" else X @ coef
    back = np.linalg.inv(R)
    return coef, back @ back.T


def rough_levels(
    records: Records,
    eta: np.ndarray,
    level: np.ndarray,
    column: np.ndarray,
    count: int,
    least: float,
) -> tuple[np.ndarray, float]:
    """The share of each level's precision that the data give, and the effects' sd by moments."""
    mean = records.family.mean(eta)
    residuals = records.y - mean
    dispersion = np.mean(residuals**2) if records.family.name == "normal" else 1.0
    score = np.bincount(level, column * residuals, count) / dispersion
    information = np.bincount(level, column**2 * records.family.variance(mean), count) / dispersion
    variance = max((score**2 - information).sum() / (information**2).sum(), least**2)
    return 1 - 1 / (1 + information * variance), float(np.sqrt(variance))
