"""Marked animals that are not always found again, as a user describes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ipmbook._checks import listing, named, suggestion, whole
from ipmbook._frozen import Frozen
from ipmbook._tags import warn_of_lookalikes
from ipmbook._words import fate_columns
from ipmbook.errors import DataError, InputWarning, ModelError, _warn
from ipmbook.fit.integrated.capture_tables import (
    by_year,
    require_room,
    warn_of_misses,
    with_unsearched,
    year_columns,
)
from ipmbook.fit.integrated.covariates import with_environment
from ipmbook.fit.integrated.searches import WHAT, Searches, of_captures, of_m_array, searches_given
from ipmbook.model.tables import (
    Table,
    as_list,
    as_table,
    column,
    identities,
    refuse_rows,
    warn_of_tallies,
    whole_numbers_in,
    years_in_full,
)


class Releases(NamedTuple):
    """Releases that are alike, and the variables of the two rates in each later interval."""

    found: np.ndarray  # (releases, intervals + 1): how many were next caught after each, or never
    is_open: np.ndarray  # (releases, intervals): those from the release on
    is_searched: np.ndarray  # (releases, intervals): those that end in a search
    tables: dict[str, pd.DataFrame]  # by rate, a row for each open interval


class Recaptures(Frozen):
    """Capture-recapture data for `fit_joint`, under the Cormack-Jolly-Seber model.

    Make them with `from_histories`, `from_captures` or `from_m_array`. Each takes the names of two
    Bernoulli rates, `survival` and `detection`, whose formulas have no response. Survival is
    apparent survival: leaving for good counts as dying.

    .. warning:: Every capture is taken as that of a living animal. A dead recovery that is written
       as a 1 cannot be told from one, and makes survival too high: take those out first.

    Each also takes `searched`: the years with a search, or a table of ``year`` and the columns
    that name places. Nobody can be caught in any other. By default a year, or a place's year, in
    which nothing was caught is taken as having had no search, with a warning.

    Formulas may use the table's other columns and the fit's environment. Survival sees the year
    that its interval starts in, and detection the year of the search. A column ``age`` goes up by
    one each year. Any other keeps its value from the animal's latest capture.

    Examples
    --------
    >>> birds = {2001: [1, 1, 0], 2002: [0, 1, 1], 2003: [1, 0, 0], "age": [0, 1, 0]}
    >>> ipm.Recaptures.from_histories(birds).m_array()
          2002  2003  never
    year
    2001     1     1      0
    2002     0     0      2
    """

    _releases: pd.DataFrame
    _found: np.ndarray
    _years: np.ndarray
    _rates: tuple[str, str]
    _searches: Searches

    def __init__(self) -> None:
        raise ModelError("Use Recaptures.from_histories, from_captures or from_m_array.")

    @classmethod
    def _of(
        cls,
        releases: pd.DataFrame,
        found: np.ndarray,
        years: np.ndarray,
        searches: Searches,
        *rates: str,
    ) -> Self:
        is_used = found.any(1) & (releases.year < years[-1]).to_numpy()
        if not found[is_used, :-1].any():
            raise DataError("No animal was caught again, so survival cannot be estimated.")
        return object.__new__(cls)._set(
            _releases=releases[is_used],
            _found=found[is_used],
            _years=years,
            _searches=searches,
            _rates=tuple(named(rate, "A rate") for rate in rates),
        )

    @classmethod
    def _of_pairs(
        cls,
        releases: pd.DataFrame,
        animal: np.ndarray,
        years: np.ndarray,
        searches: Searches,
        *rates: str,
    ) -> Self:
        """From captures in order of animal and year."""
        following = np.roll(releases.year.to_numpy(), -1) - years[0] - 1
        is_again = np.append(animal[1:] == animal[:-1], False)
        found = np.zeros((len(releases), len(years)))
        found[np.arange(len(found)), np.where(is_again, following, -1)] = 1
        return cls._of(releases, found, years, searches, *rates)

    @classmethod
    def from_histories(
        cls,
        table: Table,
        survival: str = "survival",
        detection: str = "recapture",
        *,
        searched: Any = None,
    ) -> Self:
        """A row for each animal, and a column of 0 or 1 for each year, named by that year.

        ``age`` is the age at marking. A 1 is a live capture, never a dead recovery.
        """
        table = with_unsearched(by_year(as_table(table)), searched)
        remedy = "Repeat each history as often as it occurred."
        warn_of_tallies(table.rename(columns={"N": "n"} if "n" not in table else {}), WHAT, remedy)
        names, years = year_columns(table, 2)
        seen = np.column_stack([whole_numbers_in(table, name, WHAT) for name in names])
        for name, values in zip(names, seen.T, strict=True):
            refuse_rows(table, name, values > 1, "0 or 1. A dead recovery is a 0", WHAT)
        if (is_empty := ~seen.any(1)).any():
            raise DataError(
                f"The capture history in row {listing(table.index[is_empty], 3)} has no capture. "
                "An animal enters the data when it is marked: correct the row, or drop it."
            )
        animal, occasion = np.nonzero(seen)
        require_room(len(animal), years[0], years[-1])
        releases = table.drop(columns=names).iloc[animal].assign(year=years[occasion])
        if "age" in table:
            marked = whole_numbers_in(table, "age", WHAT, missing=True) - seen.argmax(1)
            releases["age"] = marked[animal] + occasion
        searches = of_captures(releases, animal, years, searched, ["id"])
        return cls._of_pairs(releases, animal, years, searches, survival, detection)

    @classmethod
    def from_captures(
        cls,
        table: Table,
        last_year: int | None = None,
        survival: str = "survival",
        detection: str = "recapture",
        *,
        id: str | Sequence[str] = "id",
        searched: Any = None,
    ) -> Self:
        """A row for each capture, with ``id``, ``year`` and whatever was measured then.

        `last_year` is that of the last search, by default that of the last capture. `id` names the
        column of marks, or several that make one together.
        """
        table = as_table(table)
        animal = identities(table, id, WHAT)
        for name in as_list(id):
            refuse_rows(table, name, table[name].isna(), "given", WHAT)
        for name, is_dead, _ in fate_columns(table, []):
            _warn(
                f"The column {name!r} seems to mark {is_dead.sum():,} animals as dead, but every "
                "row is taken as a live capture. Take out dead recoveries, and drop the column.",
                InputWarning,
            )
        table = table.assign(year=years_in_full(table, WHAT))
        warn_of_lookalikes(table, id, animal, "year")
        warn_of_misses(table, animal)
        is_repeat = table.duplicated([*as_list(id), "year"])
        refuse_rows(table, "year", is_repeat, "there once for an animal", WHAT)
        if table.empty:
            raise DataError("The recaptures have no rows.")
        last = table.year.max() if last_year is None else whole(last_year, "last_year", 0)
        if last_year is None and searched is not None:
            last = max(last, int(searches_given(searched).year.max()))
        refuse_rows(table, "year", table.year > last, f"{last} or earlier", WHAT)
        require_room(len(table), table.year.min(), last)
        order, years = np.lexsort([table.year, animal]), np.arange(table.year.min(), last + 1)
        rows, animal = table.iloc[order], animal[order]
        searches = of_captures(rows, animal, years, searched, as_list(id), last_year)
        return cls._of_pairs(rows, animal, years, searches, survival, detection)

    @classmethod
    def from_m_array(
        cls,
        table: Table,
        survival: str = "survival",
        detection: str = "recapture",
        *,
        searched: Any = None,
    ) -> Self:
        """A row for each ``year`` of release and kind of animal, as `m_array` gives it.

        Columns named by year hold the numbers next caught then, and ``never`` the rest.
        """
        table = as_table(table)
        table = table.reset_index() if "year" in table.index.names else table
        table = with_unsearched(by_year(table), searched)
        names, later = year_columns(table, 1)
        found = np.column_stack([whole_numbers_in(table, x, WHAT) for x in [*names, "never"]])
        year, years = (
            whole_numbers_in(table, "year", WHAT).astype(int),
            np.append(later[0] - 1, later),
        )
        refuse_rows(table, "year", ~np.isin(year, years), f"from {years[0]} to {years[-1]}", WHAT)
        is_early = (found[:, :-1] * (later <= year[:, None])).any(1)
        refuse_rows(table, "year", is_early, "before the years of that row's recaptures", WHAT)
        releases = table.drop(columns=[*names, "never"]).assign(year=year)
        searches = of_m_array(releases, found, years, searched)
        return cls._of(releases, found, years, searches, survival, detection)

    def m_array(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """The numbers released each year that were next caught in each later year, or never."""
        names = [*([by] if isinstance(by, str) else by), "year"]
        keys = [pd.Index(column(self._releases, name, "The m-array"), name=name) for name in names]
        table = pd.DataFrame(self._found.astype(int), columns=[*self._years[1:].tolist(), "never"])
        return table.groupby(keys, dropna=False).sum()

    def _expand(self, needs: dict[str, set[str]], environment: pd.DataFrame | None) -> Releases:
        """`needs` gives the variables of each of the two rates."""
        table, outside = self._releases, set(() if environment is None else environment)
        wanted = {"year"}.union(*needs.values())
        for name in wanted - outside - set(table):
            raise DataError(
                f"Neither the recaptures nor the environment have the variable {name!r}."
                f"{suggestion(name, [*table, *outside])}"
            )
        for name in sorted((wanted - {"year"}) & outside & set(table)):
            if environment is not None and environment.year.is_unique:
                _warn(
                    f"Both the recaptures and the environment have {name!r}. The recaptures' is "
                    "used, as it was at each animal's latest capture. Drop one of the two.",
                    InputWarning,
                )
        table = table[[x for x in table if x in wanted | outside | self._searches.columns]]
        for name in [name for name in table if name in wanted]:
            refuse_rows(table, name, table[name].isna(), "known at every capture", WHAT)
        kind = table.groupby(list(table), dropna=False, observed=True).ngroup().to_numpy()
        found = np.zeros((kind.max() + 1, len(self._years)))
        np.add.at(found, kind, self._found)
        kinds = table.iloc[np.unique(kind, return_index=True)[1]]
        is_open = self._years[:-1] >= kinds.year.to_numpy()[:, None]
        release, interval = np.nonzero(is_open)
        tables = {}
        for later, rate in enumerate(self._rates):
            rows, year = kinds.iloc[release], self._years[interval] + later
            if "age" in needs[rate]:
                rows = rows.assign(
                    age=whole_numbers_in(rows, "age", WHAT) + year - rows.year.to_numpy()
                )
            lacking = needs[rate] & outside - set(table)
            given = environment if lacking else None
            tables[rate] = with_environment(rows.assign(year=year), given, lacking, WHAT)
        is_searched = is_open.copy()
        is_searched[is_open] = self._searches.cover(tables[self._rates[1]])
        return Releases(found, is_open, is_searched, tables)

    def __repr__(self) -> str:
        return (
            f"Recaptures: {self._found[:, :-1].sum():.0f} from {self._found.sum():.0f} releases, "
            f"{self._years[0]} to {self._years[-1]}"
        )
