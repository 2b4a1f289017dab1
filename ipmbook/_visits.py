"""Tells a year in which nobody looked from one in which nobody was found.

Records do not say which it was. But where a whole place is empty for a year and its individuals
then turn up again, or where too many vanish together for chance, nobody looked.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.model.tables import as_list, as_table, identities, require_column

_PLACE = re.compile(
    r"site|plot|quad|transect|pop(?![a-z])|population|local|locat|colony|island|block|patch|stand|"
    r"region|habitat|meadow|forest|field|station|grid|study.?area|^area$",
    re.IGNORECASE,
)
_UNLIKELY = 0.01


class Sightings(NamedTuple):
    """Rows of a table, each showing that someone looked. Times count censuses from 0."""

    table: pd.DataFrame
    who: np.ndarray
    time: np.ndarray
    is_alive: np.ndarray


class Gaps(NamedTuple):
    """Places with no record at a time when other places have some."""

    names: list[Any]
    place: np.ndarray  # of each sighting
    is_gap: np.ndarray  # (places, times): it was plainly not visited
    is_end: np.ndarray  # the same, but none of its individuals is ever seen again

    def examples(self, chosen: np.ndarray, seen: Sightings, years: np.ndarray) -> str:
        found = []
        for place, time in np.argwhere(chosen)[:3]:
            row = seen.table[self.names].iloc[int(np.argmax(self.place == place))]
            found.append(
                f"{', '.join(f'{k} {listing([x])}' for k, x in row.items())} in {years[time]:g}"
            )
        return "; ".join(found) + f" (and {chosen.sum() - 3} more)" * bool(chosen.sum() > 3)


def visited(place: np.ndarray, time: np.ndarray, times: int) -> np.ndarray:
    """(places, times): where there is any record."""
    found = np.zeros((place.max(initial=-1) + 1, times), bool)
    found[place, time] = True
    return found


def _places(table: pd.DataFrame, id: list[Any], spared: list[Any]) -> tuple[list[Any], list[Any]]:
    """The columns that name places, and those to leave alone. Of an id, all but the tag do."""
    parts = [name for name in id if name in table]
    tag = sorted(parts, key=lambda x: (not _PLACE.search(str(x)), table[x].nunique()))[-1:]
    names = [x for x in table if _PLACE.search(str(x)) or x in parts]
    return [name for name in names if name not in spared + tag], spared + tag


def _groupings(
    seen: Sightings, places: list[Any], spared: list[Any]
) -> Iterator[tuple[list[Any], np.ndarray]]:
    """Columns that (nearly) keep their value through each life, alone; and places together."""
    first = np.full(seen.who.max() + 1, -1)
    first[seen.who[::-1]] = np.arange(len(seen.who))[::-1]
    kept = []
    for name in seen.table.columns[~seen.table.columns.duplicated(keep=False)]:
        values, is_place = seen.table[name], name in places
        if name in spared or (values.dtype.kind == "f" and not is_place):
            continue
        try:
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # It holds lists or the like.
            continue
        is_kept = (codes == codes[first[seen.who]]).mean() >= (0.5 if is_place else 1)
        if is_kept and 1 < len(distinct) <= (first >= 0).sum() / (1 if is_place else 5):
            kept += [name] * is_place
            yield [name], codes
    if len(kept) > 1:
        yield kept, seen.table.groupby(kept, dropna=False, observed=True).ngroup().to_numpy()


def find_gaps(seen: Sightings, times: int, id: list[Any], spared: list[Any]) -> Iterator[Gaps]:
    """For each grouping that has any. `seen` must be in order of individual and time."""
    if not len(seen.who):
        return
    has_next = np.append(seen.who[1:] == seen.who[:-1], False)
    is_missed = ~has_next | (np.append(np.diff(seen.time), 0) > 1)
    is_open = seen.is_alive & (seen.time < times - 1)
    places, spared = _places(seen.table, id, spared)
    for names, place in _groupings(seen, places, spared):
        is_empty = ~visited(place, seen.time, times)
        cell = (place * times + seen.time + 1)[is_open]

        def tally(weights: np.ndarray, cell: np.ndarray = cell, like: Any = is_empty) -> np.ndarray:
            return np.bincount(cell, weights[is_open], like.size).reshape(like.shape)

        sought, missed, returned = map(tally, [is_open, is_missed, is_missed & has_next])
        is_blank = is_empty & (sought > 0)
        if not is_blank.any():
            continue
        # Each year's own rate, so that a bad year everywhere is not taken for a gap.
        elsewhere = ~is_empty
        overall = (missed[elsewhere].sum() + 1) / (sought[elsewhere].sum() + 2)
        yearly = ((missed * elsewhere).sum(0) + overall) / ((sought * elsewhere).sum(0) + 1)
        skipping = (returned[elsewhere].sum() + 0.5) / (sought[elsewhere].sum() + 1)
        by_chance = np.maximum(yearly, overall) ** sought
        is_unlikely = by_chance * (sought > 0).sum() < _UNLIKELY
        is_place = names[0] in places
        is_unusual = (is_place and not returned[elsewhere].any()) | (
            np.minimum(skipping * sought, 1) ** returned * by_chance * (sought > 0).sum()
            < _UNLIKELY
        )
        is_gap = is_blank & (returned > 0) & (is_unlikely | is_unusual)
        # A column of numbers may be a cohort, and cohorts do end together.
        may_end = is_place or seen.table[names[0]].dtype.kind not in "iuf"
        is_end = is_blank & (returned == 0) & is_unlikely & may_end
        # A gap lasts until the place has a record again.
        for time in range(1, times):
            is_gap[:, time] |= is_gap[:, time - 1] & is_empty[:, time]
        if is_gap.any() or is_end.any():
            yield Gaps(names, place, is_gap, is_end)


def stated_visits(given: Any, year: Any, what: str) -> pd.DataFrame:
    """From a list of years, or a table of years and places."""
    if isinstance(given, pd.DataFrame | dict):
        table = as_table(given)
        require_column(table, year, what)
    else:
        table = pd.DataFrame({year: as_list(given)})
    if table.empty or table.isna().any(axis=None):
        raise DataError(f"{what} must be a list of years, or a table of years and places.")
    return table


def was_visited(visits: pd.DataFrame, rows: pd.DataFrame, what: str) -> np.ndarray:
    """For `rows` that have the columns of `visits`."""
    for name in visits:
        require_column(rows, name, what)
    both = pd.concat([visits.astype(object), rows[list(visits)].astype(object)])
    codes = identities(both, list(visits), what)
    return np.asarray(np.isin(codes[len(visits) :], codes[: len(visits)]))
