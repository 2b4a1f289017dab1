"""One published matrix, its parts, and what is wrong with them."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ipmbook.errors import ModelError, ReadWarning, _warn
from ipmbook.linalg.connectivity import connectivity
from ipmbook.linalg.eigen import class_radii
from ipmbook.linalg.operators import Dense
from ipmbook.model.interface import whole_matrix
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.mesh_rates import MOST_SURVIVAL
from ipmbook.model.tolerances import OF_GROWTH_RATE

PARTS = "AUFC"
FLAGS = [
    "missing",
    "clonal",
    "survival_above_1",
    "undivided",
    "inconsistent",
    "reducible",
    "imprimitive",
    "non_ergodic",
]
_ROUNDING = 1e-6  # Some matU were found as matA less a rounded matF.
_MOST_DIFFERENCE = 1e-3  # between matA and the sum of its parts


def _is_whole(matrices: np.ndarray) -> bool:
    return bool((np.isfinite(matrices) & (matrices >= 0)).all())


@dataclass(frozen=True, eq=False)
class Entry:
    matrices: np.ndarray  # in the order of PARTS
    stages: dict[str, list[Any]]
    is_indivisible: bool = False  # by the database's own account
    lacks_fecundity: bool = False  # It was not measured, and the database has zeros in its place.
    mixes_seasons: bool = False  # It is a mean of matrices that follow one another.

    @property
    def names(self) -> tuple[Any, ...]:
        """The authors' names for the stages if they tell them apart, and otherwise numbers."""
        names, size = self.stages.get("MatrixClassAuthor", []), self.matrices.shape[1]
        is_usable = len(set(names)) == len(names) == size and all(isinstance(x, str) for x in names)
        return tuple(names if is_usable else range(size))

    @property
    def _rounded(self) -> np.ndarray:
        return np.where((self.matrices < 0) & (self.matrices > -_ROUNDING), 0, self.matrices)

    @cached_property
    def undivided(self) -> str | None:
        """Why matA must stand alone, if it must."""
        A, *parts = rounded = self._rounded
        if np.isnan(parts).all() or (A.any() and not np.any(parts)):
            return "this matrix was never divided"
        if self.is_indivisible and A.any() and not (parts[0].any() and np.any(parts[1:])):
            return "the database lists this matrix as indivisible"
        if _is_whole(A) and not _is_whole(rounded[1:]):
            return "its matU, matF or matC has a missing or negative entry"
        return None

    @cached_property
    def _growth_rates(self) -> tuple[float, float] | None:
        """Of matA and of the sum of its parts, if both are whole and they differ."""
        A, *parts = self._rounded
        K = np.sum(parts, 0)
        if self.undivided or not _is_whole(np.array([A, K])) or np.abs(A - K).max() < 1e-13:
            return None
        return class_radii(A).max(), class_radii(K).max()

    @property
    def contradiction(self) -> str | None:
        """Why the parts cannot stand for matA, if their growth rate is not the published one."""
        given, summed = self._growth_rates or (1.0, 1.0)
        if abs(given - summed) <= OF_GROWTH_RATE * given:
            return None
        return (
            f"its matU, matF and matC have a growth rate of {summed:.4g}, where matA has "
            f"{given:.4g} (database.matrices has them all)"
        )

    @property
    def inconsistency(self) -> str | None:
        A, *parts = self._rounded
        if self.undivided or not _is_whole(K := np.sum(parts, 0)):
            return None
        if not _is_whole(A):
            return "matA has a missing or negative entry, so the sum of its parts is used."
        if (difference := np.abs(A - K).max()) <= _MOST_DIFFERENCE:
            return None
        return (
            f"matU, matF and matC do not add up to matA: an entry differs by {difference:.2g}. The "
            "parts are used, and have much the same growth rate. For matA, use database.whole()."
        )

    def model(self) -> MatrixModel:
        if self.mixes_seasons:
            raise ModelError(
                "Seasons follow one another, so the mean of their matrices describes no "
                "population. Join them in order with MatrixModel.then; or take each season's mean, "
                "with 'MatrixStartMonth' among the columns of the mean."
            )
        if self.lacks_fecundity:
            raise ModelError(
                "Fecundity was not measured (MatrixFec is No), so the zeros in matF are gaps. For "
                "survival alone, make a MatrixModel from database.matrices(row)."
            )
        A, U, F, C = self._rounded
        if why := self.undivided or self.contradiction:
            model, note = whole_matrix(A, self.names, why), None
        else:
            model, note = MatrixModel(U, F + C, self.names), self.inconsistency
        if note := note if model.K.any() else "Every entry of this matrix is 0.":
            _warn(note, ReadWarning)
        return model

    def whole(self) -> "Entry":
        matrices = np.where(np.arange(len(PARTS))[:, None, None] == 0, self.matrices, np.nan)
        return dataclasses.replace(self, matrices=matrices)

    def flags(self) -> list[bool | None]:
        A, U, F, C = self.matrices
        is_undivided = bool(self.undivided or self.contradiction)
        known = [
            self.lacks_fecundity or not np.isfinite(U + F + C).all(),
            bool((C > 0).any()),
            bool((U.sum(0) > MOST_SURVIVAL).any()),
            is_undivided,
            bool(self.inconsistency or self.contradiction),
        ]
        if not np.isfinite(K := A if is_undivided else U + F + C).all():
            return [*known, None, None, None]
        return [*known, *(not holds for holds in connectivity(Dense(np.maximum(K, 0))))]


def mean_of(entries: list[Entry], mixes_seasons: bool) -> Entry:
    """Parts are averaged only if every matrix has them, and fecundity where it was measured."""
    measured = [entry for entry in entries if not entry.lacks_fecundity] or entries
    matrices = np.mean([entry.matrices for entry in measured], 0)
    if mixes_seasons:
        return Entry(matrices * np.nan, entries[0].stages, mixes_seasons=True)
    mean = Entry(matrices, entries[0].stages, lacks_fecundity=measured[0].lacks_fecundity)
    if any(x.undivided and np.isfinite(x.matrices).all() for x in measured):
        return mean.whole()
    if len(measured) == len(entries) or any(entry.undivided for entry in entries):
        return mean
    _, U, _, C = np.mean([entry.matrices for entry in entries], 0)
    F = matrices[PARTS.index("F")]
    return Entry(np.array([U + F + C, U, F, C]), entries[0].stages)
