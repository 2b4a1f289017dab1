"""A synthetic stand-in for COMPADRE: made-up herbs, with the columns that the book uses.

The parameters are round numbers, and `book/reference/data.md` states them.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from ipmbook.io.matrix_database import MatrixDatabase
from ipmbook.io.published_matrix import Entry

_SPECIES = 150
_ALIKE = {
    "MatrixPopulation": "synthetic",
    "MatrixComposite": "Individual",
    "MatrixSplit": "Divided",
    "MatrixCriteriaSize": "Height",
    "MatrixCriteriaOntogeny": "No",
    "MatrixCriteriaAge": "No",
    "AnnualPeriodicity": 1,
}


def _years(count: int, is_miscounted: bool, rng: np.random.Generator) -> list[np.ndarray]:
    """One species' matrices A, U, F and C in each year."""
    classes, pace = int(rng.integers(3, 8)), rng.normal()
    size = np.linspace(0, 1, classes)
    up, down = expit(rng.normal(-0.7 + 0.5 * pace, 0.5)), rng.uniform(0, 0.2)
    moves = (1 - down) * up * np.eye(classes, k=-1) + down * np.eye(classes, k=1)
    moves += np.diag(1 - moves.sum(0))
    logits = rng.normal(-0.3, 0.7) - 0.7 * pace + 2.5 * size
    F = np.zeros_like(moves)
    F[0] = size ** rng.uniform(1, 3) * (np.arange(classes) >= rng.integers(1, classes))
    # The seedlings that give a growth rate of `rate` solve the equation of Euler and Lotka.
    U = moves * expit(logits)
    rate = max(np.exp(rng.normal(0, 0.03)), np.abs(np.linalg.eigvals(U)).max() + 0.01)
    F *= (10_000 if is_miscounted else 1) / (F @ np.linalg.inv(rate * np.eye(classes) - U))[0, 0]
    yearly = [
        (moves * expit(logits + rng.normal(0, 0.7)), F * rng.lognormal(-0.32, 0.8))
        for _ in range(count)
    ]
    return [np.array([U + F, U, F, 0 * F]) for U, F in yearly]


def compadre(seed: int) -> MatrixDatabase:
    rng, rows, entries = np.random.default_rng(seed), [], []
    for number in range(_SPECIES):
        years, name = int(np.exp(rng.uniform(0, 3))), f"Synthetic species {number + 1}"
        described = _ALIKE | {
            "SpeciesAuthor": name,
            "SpeciesAccepted": name,
            "OrganismType": "Herbaceous perennial" if rng.random() < 0.8 else "Shrub",
            "MatrixTreatment": "Unmanipulated" if rng.random() < 0.9 else "Burned",
            "StudyDuration": years + 1,
        }
        rows += [described] * years
        entries += [Entry(x, {}) for x in _years(years, number % 25 == 0, rng)]
    metadata = pd.DataFrame(rows).rename_axis("row")
    return MatrixDatabase._of(metadata, dict(enumerate(entries)), version={"Version": "synthetic"})
