"""Many published models, with a row of metadata for each."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from ipmbook._batch import recorded_warnings, result_name
from ipmbook._frozen import Frozen
from ipmbook._progress import progress
from ipmbook.errors import ConvergenceError, ModelError, UndefinedWarning, _warn

M = TypeVar("M")
_MOST_KINDS = 3  # of note, in the warning that sums them up
_ALIKE = 25  # the first letters that notes of one kind share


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
        empty. One warning names the commonest of those.

        Examples
        --------
        >>> database = ipm.read_padrino(ipm.datasets.file("padrino", source="synthetic"))
        >>> database.filter(lambda t: t.ipm_id == "herb").map(ipm.growth_rate).round(2)
             growth_rate note
        row
        0           1.02
        """
        return self._mapped(analysis, {})

    def _mapped(self, analysis: Callable[[M], Any], left_out: Mapping[Any, str]) -> pd.DataFrame:
        if not callable(analysis):
            raise ModelError(
                f"Give a function of a model, such as ipm.growth_rate; got {analysis!r}."
            )
        results, name = [], result_name(analysis)
        notes: dict[int, list[str]] = {}
        for row in progress(self, "Models"):
            with recorded_warnings() as caught:
                try:
                    if row in left_out:
                        raise ModelError(left_out[row])
                    found, failure = analysis(self[row]), []
                except (ModelError, ConvergenceError) as error:
                    found, failure = {}, [error]
            if isinstance(found, pd.DataFrame):
                raise ModelError(
                    "map needs a number or a Series for each model, and this gives a table. Take "
                    "one column or its sums, or loop over database.items()."
                )
            results.append({name: found} if np.isscalar(found) else pd.Series(found).to_dict())
            notes[row] = list(dict.fromkeys(map(str, [*caught, *failure])))
        table = pd.DataFrame(results if any(results) else {name: np.nan}, self._metadata.index)
        if any(notes.values()):
            _warn(_summary(notes), UndefinedWarning)
        return table.assign(note=list(map(" ".join, notes.values())))


def _summary(notes: Mapping[int, list[str]]) -> str:
    """The commonest kinds of note. Those that differ only in names and numbers are of one kind."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for row, note in ((row, note) for row, own in notes.items() for note in own):
        kind = re.sub(r"'[^']*'|[-+.\d]+", "", note)[:_ALIKE]
        kinds.setdefault(kind, []).append((row, note.partition(". ")[0].removesuffix(".")))
    commonest = sorted(kinds.values(), key=len, reverse=True)[:_MOST_KINDS]
    examples = (f'{len(own)} like row {own[0][0]}: "{own[0][1]}."' for own in commonest)
    count = sum(map(bool, notes.values()))
    return f"{count} of {len(notes)} models have a note. {' '.join(examples)}"
