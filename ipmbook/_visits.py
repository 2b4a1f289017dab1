"""Tells a year in which nobody looked from one in which nobody was found.

Records do not say which it was. But where a whole place is empty for a year and its individuals
then turn up again, or where too many vanish together for chance, nobody looked.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.model.tables import as_list, as_table, identities, require_column

_UNLIKELY = 0.001
_MOST_PAIRED = 5  # columns, of which each two may name a place together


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


def _groupings(seen: Sightings, spared: list[Any]) -> Iterator[tuple[list[Any], np.ndarray]]:
    """Columns that mostly keep their value through each life, alone and in pairs."""
    is_first = np.append(True, np.diff(seen.who) != 0)
    most_places, kept = is_first.sum() / 2, {}
    for name in seen.table.columns[~seen.table.columns.duplicated(keep=False)]:
        try:
            codes, distinct = pd.factorize(seen.table[name], use_na_sentinel=False)
        except TypeError:  # It holds lists or the like.
            continue
        moves = np.count_nonzero(np.diff(codes)[~is_first[1:]])
        if (
            name in spared
            or moves > 0.2 * (~is_first).sum()
            or not 1 < len(distinct) <= most_places
        ):
            continue
        # A cohort is no place, though its members may all die at one age.
        if not _is_cohort(codes[is_first], seen.time[is_first]) and not _is_outcome(codes, seen):
            kept[name] = codes
            yield [name], codes
    for a, b in itertools.combinations(list(kept)[:_MOST_PAIRED], 2):
        codes = pd.factorize(kept[a] * len(seen.who) + kept[b])[0]
        if max(kept[a].max(), kept[b].max()) < codes.max() < most_places:
            yield [a, b], codes


def _is_cohort(codes: np.ndarray, first_time: np.ndarray) -> bool:
    """Whether all that arrive at one census, after the first, have a value of their own."""
    pairs = pd.DataFrame({"code": codes, "time": first_time})[first_time > 0].drop_duplicates()
    is_one_to_one = pairs.code.is_unique and pairs.time.is_unique
    return len(pairs) > 1 and is_one_to_one and not pairs.code.isin(codes[first_time == 0]).any()


def _is_outcome(codes: np.ndarray, seen: Sightings) -> bool:
    """Whether it says exactly who is alive at the end, as a year of death or a final fate does."""
    is_last = np.append(np.diff(seen.who) != 0, True)
    has_ended = ((seen.time < seen.time.max()) | ~seen.is_alive)[is_last]
    is_exact = not np.isin(codes[is_last][has_ended], codes[is_last][~has_ended]).any()
    # A single place that was given up is like that too, but there all lives end at once.
    ends = np.unique(seen.time[is_last][has_ended])
    return is_exact and not has_ended.all() and len(ends) > 1


def find_gaps(seen: Sightings, times: int, id: list[Any], spared: list[Any]) -> Iterator[Gaps]:
    """For each grouping that has any. `seen` must be in order of individual and time."""
    if not len(seen.who):
        return
    has_next = np.append(seen.who[1:] == seen.who[:-1], False)
    is_missed = ~has_next | (np.append(np.diff(seen.time), 0) > 1)
    is_open = seen.is_alive & (seen.time < times - 1)
    # Of the columns of an id, all but the tag name places.
    *places, tag = sorted(id, key=lambda x: seen.table[x].nunique()) if id[1:] else id
    for names, place in _groupings(seen, [*spared, tag]):
        is_empty = ~visited(place, seen.time, times)
        cell = (place * times + seen.time + 1)[is_open]

        def tally(weights: np.ndarray, cell: np.ndarray = cell, like: Any = is_empty) -> np.ndarray:
            return np.bincount(cell, weights[is_open], like.size).reshape(like.shape)

        sought, missed, returned = map(tally, [is_open, is_missed, is_missed & has_next])
        is_blank = is_empty & (sought > 0) & (missed == sought)
        if not is_blank.any():
            continue
        # Each year's own rate, so that a bad year everywhere is not taken for a gap.
        elsewhere = ~is_empty
        overall = (missed[elsewhere].sum() + 1) / (sought[elsewhere].sum() + 2)
        yearly = ((missed * elsewhere).sum(0) + overall) / ((sought * elsewhere).sum(0) + 1)
        skipping = (returned[elsewhere].sum() + 0.5) / (sought[elsewhere].sum() + 1)
        by_chance = np.maximum(yearly, overall) ** sought
        is_unlikely = by_chance * (sought > 0).sum() < _UNLIKELY
        is_place = set(names) <= set(places)
        is_unusual = (is_place and not returned[elsewhere].any()) | (
            np.minimum(skipping * sought, 1) ** returned * by_chance * (sought > 0).sum()
            < _UNLIKELY
        )
        is_gap = is_blank & (returned > 0) & (is_unlikely | is_unusual)
        is_end = is_blank & (returned == 0) & is_unlikely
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
