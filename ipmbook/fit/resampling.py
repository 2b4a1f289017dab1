"""Bootstrap samples of individuals, each with all its rows in every table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook.errors import DataError, InputWarning, _warn
from ipmbook.model.tables import as_list, as_table, identities, refuse_rows, require_column


def _columns(tables: list[pd.DataFrame], by: Any) -> list[list[str]]:
    """For each table, the columns that together name an individual."""
    given = as_list(by)
    is_flat = all(isinstance(name, str) for name in given)
    is_everywhere = is_flat and all(name in table for name in given for table in tables)
    if len(given) != len(tables) or isinstance(by, str):
        if (
            not is_flat
            or not given
            or not (isinstance(by, str) or len(tables) == 1 or is_everywhere)
        ):
            raise DataError(f"by must name one column for each of the {len(tables)} tables.")
        return [given] * len(tables)
    if is_everywhere and len(set(given)) > 1 and "mother" not in given:
        _warn(
            f"by={given} is taken as one column for each table. Say so with "
            f"{[[name] for name in given]}; or for an id of several columns, give "
            f"{[given] * len(given)}.",
            InputWarning,
        )
    columns = list(map(as_list, given))
    if len(set(map(len, columns))) > 1:
        raise DataError("by must name as many columns in one table as in another.")
    return columns


class Individuals:
    """Each is under a new label each time it is drawn, unless `keeps_labels` is set."""

    def __init__(self, tables: Sequence[Any], by: Any) -> None:
        self._tables, self.keeps_labels = list(map(as_table, tables)), False
        self.is_by_row = by is None
        if by is None:
            return
        keys, columns = [], _columns(self._tables, by)
        for table, names in zip(self._tables, columns, strict=True):
            for name in names:
                require_column(table, name, "The bootstrap, unless by= names another or is None,")
                refuse_rows(table, name, table[name].isna(), "given", "the bootstrap's data")
            keys.append(table[names].astype(object).set_axis(range(len(names)), axis=1))
        every = pd.concat(keys)
        codes = identities(every, list(every), "The bootstrap")
        self._count = codes.max(initial=-1) + 1
        if self._count < 2:
            raise DataError(f"{by!r} has {self._count} values, too few to resample.")
        self._codes = np.split(codes, np.cumsum(list(map(len, keys)))[:-1])
        # Of a plot and a tag, it is the tag that takes the new labels.
        self._labelled = [names[int(every.nunique().argmax())] for names in columns]

    def relabelled(self) -> list[pd.DataFrame]:
        """The data as they are but for new labels, which keep neither spacing nor order."""
        labels = (np.arange(self._count) ** 2 + 1)[::-1]
        each = zip(self._tables, self._labelled, self._codes, strict=True)
        return [table.assign(**{name: labels[codes]}) for table, name, codes in each]

    def resample(self, rng: np.random.Generator) -> list[pd.DataFrame]:
        if self.is_by_row:
            picks = (t.iloc[rng.integers(len(t), size=len(t))] for t in self._tables)
            return [table.reset_index(drop=True) for table in picks]
        chosen, samples = rng.integers(self._count, size=self._count), []
        for table, name, codes in zip(self._tables, self._labelled, self._codes, strict=True):
            sizes = np.bincount(codes, minlength=self._count)
            labels = np.repeat(np.arange(self._count), sizes[chosen])
            within = np.arange(len(labels)) - (sizes[chosen].cumsum() - sizes[chosen])[labels]
            rows = np.argsort(codes, kind="stable")[
                (sizes.cumsum() - sizes)[chosen[labels]] + within
            ]
            sample = table.iloc[rows].reset_index(drop=True)
            samples.append(sample if self.keeps_labels else sample.assign(**{name: labels}))
        return samples
