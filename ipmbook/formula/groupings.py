"""The levels of categories, and of the groupings among which effects and curves differ."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.formula import evaluation, grammar, printing
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.grammar import Name, Tree
from ipmbook.linalg.arrays import Array


def _plain(level: Any) -> Any:
    if isinstance(level, tuple):
        return tuple(map(_plain, level))
    return int(level) if isinstance(level, float) and level.is_integer() else level


def levels_in(values: np.ndarray) -> tuple[Any, ...]:
    """The distinct values in order, with whole numbers as integers."""
    return tuple(map(_plain, pd.factorize(values, sort=True)[1].tolist()))


def positions(
    values: Array, levels: tuple[Any, ...], what: str, allow_unseen: bool = False, remedy: str = ""
) -> np.ndarray:
    """Where each value stands among `levels`; -1 for an unseen one, if that is allowed."""
    values, known = np.asarray(values), pd.Index(levels, tupleize_cols=False)
    if (known.dtype == bool) != (values.dtype == bool):  # pandas does not match True with 1.
        known = known * 1 if known.dtype == bool else known
        values = values * 1 if values.dtype == bool else values
    found = known.get_indexer(pd.Index(values.ravel(), tupleize_cols=False))
    if (found < 0).any():
        spelt = set(map(str, levels)) & set(map(str, pd.unique(values.ravel()[found < 0])))
        if spelt:
            raise DataError(
                f"{what!r} is text in one place and a number in another, as for {min(spelt)}. Make "
                "it the same in the fitted table and here, as pd.to_numeric does."
            )
    if (found < 0).any() and not allow_unseen:
        raise DataError(
            f"{what!r} has no level {listing(pd.unique(values.ravel()[found < 0]))}: nothing was "
            f"estimated for it. The known levels are {listing(levels)}.{remedy}"
        )
    return found.reshape(values.shape)


@dataclass(frozen=True)
class Grouping:
    """``year``; or ``site:plot``, whose levels are the pairs that occur."""

    trees: tuple[Tree, ...]
    levels: tuple[Any, ...] = ()

    @cached_property
    def name(self) -> str:
        return ":".join(x.name if isinstance(x, Name) else printing.text(x) for x in self.trees)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for x in self.trees for name in grammar.variables_in(x)))

    def is_in(self, variables: Any) -> bool:
        return all(name in variables for name in self.variables)

    def values(self, variables: Variables) -> np.ndarray:
        each = np.broadcast_arrays(*(evaluation.evaluate(x, variables) for x in self.trees))
        if len(each) == 1:
            return each[0]
        pairs = zip(*(x.ravel().tolist() for x in each), strict=True)
        return np.fromiter(pairs, object, each[0].size).reshape(each[0].shape)

    def with_levels(self, values: np.ndarray) -> Self:
        return dataclasses.replace(self, levels=levels_in(values))

    def positions(self, variables: Variables, allow_unseen: bool = False) -> np.ndarray:
        remedy = (
            " To give a new level the shared curve, if there is one, fit with unseen='typical'. A "
            "new year in a random environment then gets new effects."
        )
        return positions(self.values(variables), self.levels, self.name, allow_unseen, remedy)
