"""Chance in a matrix model, where all the individuals of a stage are alike.

The fates of a stage's members are one multinomial draw, and all offspring are Poisson.
"""

import numpy as np
import pandas as pd

from ipmbook._memory import fits_in_memory
from ipmbook._progress import progress
from ipmbook.errors import ModelError
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.mesh_rates import MOST_SURVIVAL

_MOST_COUNTED = 1e17  # NumPy draws no number past 64 bits.


class StageFates:
    def __init__(self, model: MatrixModel) -> None:
        self._F, self._survival = model.F, model.P.sum(0)
        moves = model.P.T / np.maximum(self._survival, 1)[:, None]
        self._fates = np.column_stack(
            [moves, np.maximum(1 - moves.sum(1), 0)]
        )  # The last is death.
        self._is_impossible = self._survival > MOST_SURVIVAL

    def _check(self, counts: np.ndarray) -> None:
        if self._is_impossible.any() and counts[..., self._is_impossible].any():
            most = (self._survival * (counts > 0)).max()
            raise ModelError(
                f"Survival reaches {most:.4g}, and an individual cannot survive more than once. "
                "Move reproduction, clonal too, into F."
            )

    def classes(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Next year's numbers, for rows of numbers by stage."""
        self._check(counts)
        expected = counts @ self._F.T
        if max(expected.max(), counts.max()) * counts.shape[1] > _MOST_COUNTED:
            raise ModelError(
                "A population has grown too large to count. Give safe=, a size at which it counts "
                "as out of danger."
            )
        return np.asarray(
            rng.multinomial(counts, self._fates).sum(1)[:, :-1] + rng.poisson(expected)
        )

    def individuals(self, stage: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Each one's next stage, or -1; her number of offspring; and the stages of all of those."""
        self._check(counts := np.bincount(stage, minlength=len(self._F)))
        fertility = self._F.sum(0)
        what = f"A year's {counts @ fertility:,.0f} offspring"
        fits_in_memory(20.0 * (counts @ fertility), what, "Check F, or use project.")
        later, born = _chosen(self._fates, stage, rng), rng.poisson(fertility[stage])
        shares = self._F.T / np.where(fertility > 0, fertility, 1)[:, None]
        return (
            np.where(later < len(counts), later, -1),
            born,
            _chosen(shares, stage.repeat(born), rng),
        )


def _chosen(chances: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each of `rows`. Row i is laid out from 2 i, so that one search serves all."""
    source, target = np.nonzero(chances)
    starts = 2 * source + (chances.cumsum(1) - chances)[source, target].clip(0)
    return np.asarray(
        target[np.searchsorted(starts, 2 * rows + rng.random(len(rows)), "right") - 1]
    )


def matrix_census(
    model: MatrixModel, counts: np.ndarray, years: int, most: float, rng: np.random.Generator
) -> pd.DataFrame:
    """What `simulate` gives, from these numbers of founders."""
    fates, stage = StageFates(model), np.arange(len(counts)).repeat(counts)
    named, rows, ended = len(stage), 0, "years"
    ids, mothers, censuses = np.arange(named), np.full(named, -1), []
    for year in progress(range(years), "Simulating"):
        if not 0 < len(stage) <= most:
            ended = "limit" if len(stage) else "extinct"
            break
        require_room(rows := rows + len(stage), 25.0)
        later, born, newborns = fates.individuals(stage, rng)
        censuses.append((np.full(len(stage), year), ids, mothers, stage, born, later))
        alive, first = np.flatnonzero(later >= 0), named
        stage, named = np.append(later[alive], newborns), named + len(newborns)
        mothers = np.append(mothers[alive], ids.repeat(born))
        ids = np.append(ids[alive], np.arange(first, named))
    time, ids, mothers, stage, born, later = map(np.concatenate, zip(*censuses, strict=True))
    labels = pd.Series(list(model.states)).array
    columns = {"year": time, "id": ids, "mother": pd.arrays.IntegerArray(mothers, mothers < 0)}
    columns |= {"stage": labels.take(stage), "survived": (later >= 0) * 1, "offspring": born}
    table = pd.DataFrame(columns | {"stage_next": labels.take(later, allow_fill=True)}, copy=False)
    table.attrs["ended"] = ended
    return table


def require_room(rows: int, floats: float) -> None:
    remedy = "Simulate fewer years or individuals, or use project for expected numbers."
    fits_in_memory(rows * floats, f"A census of {rows:,} rows", remedy)
