"""Many published models, with a row of metadata for each."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from ipmbook._batch import result_name
from ipmbook._checks import listing
from ipmbook._frozen import Frozen
from ipmbook._progress import progress
from ipmbook.errors import ConvergenceError, IpmbookWarning, ModelError, UndefinedWarning, _warn

M = TypeVar("M")


class Database(Frozen, Mapping[int, M]):
    _metadata: pd.DataFrame
    _entries: dict[int, Any]  # each with a method `model`
    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def _of(cls, metadata: pd.DataFrame, entries: dict[int, Any], **others: Any) -> Self:
        return object.__new__(cls)._set(_metadata=metadata, _entries=entries, **others)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[int]:
        return iter(self._entries)

    def __contains__(self, row: object) -> bool:
        return row in self._entries

    def _entry(self, row: int) -> Any:
        if row not in self._entries:
            raise KeyError(f"There is no row {row!r}. Look up its number in .metadata, or filter.")
        return self._entries[row]

    def __getitem__(self, row: int) -> M:
        return cast(M, self._entry(row).model())

    @property
    def metadata(self) -> pd.DataFrame:
        """The database's own columns, by row."""
        return self._metadata.copy()

    def filter(self, keep: Any) -> Self:
        """Some of the rows.

        `keep` is a function of the metadata and any flags as one table, or a Series or list, that
        gives a truth value for each row. Unknown counts as false.

        Examples
        --------
        >>> plants = ipm.datasets.compadre(source="synthetic")
        >>> shrubs = plants.filter(lambda t: t.OrganismType == "Shrub")
        >>> set(shrubs.metadata.OrganismType)
        {'Shrub'}
        """
        if callable(keep):
            keep = self._judged_by(keep)
        if isinstance(keep, pd.Series):
            keep = (
                keep.reindex(self._metadata.index)
                if self._metadata.index.isin(keep.index).all()
                else None
            )
        if np.shape(keep) != (len(self),) or pd.api.types.infer_dtype(keep) not in (
            "boolean",
            "empty",
        ):
            raise ModelError(
                f"Give a truth value for each of the {len(self)} rows, or a function such as "
                "lambda t: t.index < 100."
            )
        metadata = self._metadata[pd.array(keep, "boolean").to_numpy(bool, na_value=False)]
        return self._kept(metadata)

    def _kept(self, metadata: pd.DataFrame) -> Self:
        return self._of(metadata, {row: self._entries[row] for row in metadata.index})

    def _judged_by(self, keep: Callable[[pd.DataFrame], Any]) -> Any:
        return keep(self.metadata)

    def map(self, analysis: Callable[[M], Any]) -> pd.DataFrame:
        """Run an analysis, such as `life_history`, on every model.

        The last column, ``note``, holds each model's warnings, or the error that left its row
        empty. One warning says how many have a note.

        Examples
        --------
        >>> database = ipm.read_padrino(ipm.datasets.file("padrino", source="synthetic"))
        >>> database.filter(lambda t: t.ipm_id == "herb").map(ipm.growth_rate).round(2)
             growth_rate note
        row
        0           1.02
        """
        if not callable(analysis):
            raise ModelError(
                f"Give a function of a model, such as ipm.growth_rate; got {analysis!r}."
            )
        results, notes, name = [], [], result_name(analysis)
        for row in progress(self, "Models"):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", IpmbookWarning)
                try:
                    found, failure = analysis(self[row]), []
                except (ModelError, ConvergenceError) as error:
                    found, failure = {}, [error]
            if isinstance(found, pd.DataFrame):
                raise ModelError(
                    "map needs a number or a Series for each model, and this gives a table. Take "
                    "one column or its sums, or loop over database.items()."
                )
            results.append({name: found} if np.isscalar(found) else pd.Series(found).to_dict())
            notes.append(
                " ".join(dict.fromkeys(map(str, [*(w.message for w in caught), *failure])))
            )
        table = pd.DataFrame(results if any(results) else {name: np.nan}, self._metadata.index)
        table = table.assign(note=notes)
        if noted := [row for row, note in zip(self, notes, strict=True) if note]:
            _warn(
                f"{len(noted)} of {len(self)} models have a note: rows {listing(noted, 3)}.",
                UndefinedWarning,
            )
        return table
