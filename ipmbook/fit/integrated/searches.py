"""When and where marked animals were searched for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook._visits import Sightings, find_gaps, stated_visits, was_visited
from ipmbook.errors import DataError, InputWarning, _warn
from ipmbook.model.tables import numbers_in, refuse_rows

WHAT = "the table of recaptures"


class Searches(NamedTuple):
    """Tables of years, and perhaps places."""

    made: pd.DataFrame
    skipped: tuple[pd.DataFrame, ...] = ()

    @property
    def columns(self) -> set[Any]:
        return {name for table in [self.made, *self.skipped] for name in table}

    def cover(self, rows: pd.DataFrame) -> np.ndarray:
        is_covered = was_visited(self.made, rows, "searched")
        for table in self.skipped:
            is_covered &= ~was_visited(table, rows, "searched")
        return is_covered


def searches_given(searched: Any) -> pd.DataFrame:
    table = stated_visits(searched, "year", "searched")
    return table.assign(year=numbers_in(table, "year", "searched"))


def _but_for_empty_years(years: np.ndarray, is_empty: np.ndarray) -> pd.DataFrame:
    if is_empty.any():
        _warn(
            f"Nothing was caught in {listing(years[is_empty])}, which is taken as a year without a "
            "search. Give searched=, the years that had one.",
            InputWarning,
        )
    return pd.DataFrame({"year": years[~is_empty]})


def _stated(searched: Any, recaptures: pd.DataFrame) -> Searches:
    """`recaptures` has the year of each, and the place of the capture before it."""
    searches = Searches(searches_given(searched))
    wanted = "among those searched, at the place of the animal's last capture"
    refuse_rows(recaptures, "year", ~searches.cover(recaptures), wanted, WHAT)
    return searches


def of_captures(
    captures: pd.DataFrame,
    animal: np.ndarray,
    years: np.ndarray,
    searched: Any,
    id: list[Any],
    last_search: float | None = None,
) -> Searches:
    """For captures in order of animal and year."""
    before = np.flatnonzero(animal[1:] == animal[:-1])
    recaptures = captures.iloc[before].assign(year=captures.year.to_numpy()[before + 1])
    if searched is not None:
        return _stated(searched, recaptures)
    is_empty = (
        ~np.isin(years, captures.year) & (years != last_search) & (years > captures.year.min())
    )
    is_empty &= len(before) > 0  # With no recapture at all, that is the fault to name.
    made, skipped = _but_for_empty_years(years, is_empty), []
    known, time = np.unique(captures.year, return_inverse=True)
    seen = Sightings(captures, animal, time, np.ones(len(animal), bool))
    for gaps in find_gaps(seen, len(known), id, ["year", "age"]):
        places, times = np.nonzero(gaps.is_gap)
        first = [int(np.argmax(gaps.place == place)) for place in places]
        table = captures[gaps.names].iloc[first].assign(year=known[times])
        # One that moved, and was caught elsewhere, shows that its old place is not all that counts.
        is_used = len(table) > 0 and not was_visited(table, recaptures, WHAT).any()
        where = gaps.examples(gaps.is_gap if len(table) else gaps.is_end, seen, known)
        columns = listing([*gaps.names, "year"])
        remedy = f"Give searched=, a table of {columns} with a row for each search."
        if not is_used:
            raise DataError(
                f"Nothing was caught at {where}. If there was no search, its animals would be "
                f"taken for dead. {remedy}"
            )
        skipped.append(table)
        _warn(f"Nothing was caught at {where}, which is taken as no search. {remedy}", InputWarning)
    return Searches(made, tuple(skipped))


def of_recoveries(deaths: pd.DataFrame, years: np.ndarray, searched: Any) -> Searches:
    """So few of the dead are found that a year with none says nothing of the search."""
    return (
        Searches(pd.DataFrame({"year": years})) if searched is None else _stated(searched, deaths)
    )


def of_m_array(
    releases: pd.DataFrame, found: np.ndarray, years: np.ndarray, searched: Any, is_live: bool
) -> Searches:
    rows, later = np.nonzero(found[:, : len(years) - 1])
    again = releases.iloc[rows].assign(year=years[1:][later])
    if not is_live:
        return of_recoveries(again, years, searched)
    if searched is not None:
        return _stated(searched, again)
    has_capture = np.isin(years, [years[0], *again.year, *releases.year[found.any(1)]])
    is_inside = (years > releases.year[found.any(1)].min()) & (years < years[-1])
    return Searches(_but_for_empty_years(years, ~has_capture & is_inside))
