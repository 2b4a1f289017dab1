"""Marked animals that are not always found again, as a user describes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ipmbook._checks import fits_in_memory, listing, named, suggestion, whole
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.integrated.yearly import with_environment
from ipmbook.model.frozen import Frozen
from ipmbook.model.tables import Table, as_table, column, refuse_rows, whole_numbers_in

WHAT = "the table of recaptures"


class Releases(NamedTuple):
    """Releases that are alike, and the variables of the two rates in each later interval."""

    found: np.ndarray  # (releases, intervals + 1): how many were next caught after each, or never
    is_open: np.ndarray  # (releases, intervals): those from the release on
    tables: dict[str, pd.DataFrame]  # by rate, a row for each open interval


class Recaptures(Frozen):
    """Capture-recapture data for `fit_joint`, under the Cormack-Jolly-Seber model.

    Make them with `from_histories`, `from_captures` or `from_m_array`. Each takes the names of two
    Bernoulli rates, `survival` and `detection`, whose formulas have no response. Survival is
    apparent survival: leaving for good counts as dying.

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

    def __init__(self) -> None:
        raise ModelError("Use Recaptures.from_histories, from_captures or from_m_array.")

    @classmethod
    def _of(cls, releases: pd.DataFrame, found: np.ndarray, years: np.ndarray, *rates: str) -> Self:
        is_used = found.any(1) & (releases.year < years[-1]).to_numpy()
        if not found[is_used, :-1].any():
            raise DataError("No animal was caught again, so survival cannot be estimated.")
        return object.__new__(cls)._set(
            _releases=releases[is_used],
            _found=found[is_used],
            _years=years,
            _rates=tuple(named(rate, "A rate") for rate in rates),
        )

    @classmethod
    def _of_pairs(
        cls, releases: pd.DataFrame, animal: np.ndarray, years: np.ndarray, *rates: str
    ) -> Self:
        """From captures in order of animal and year."""
        following = np.roll(releases.year.to_numpy(), -1) - years[0] - 1
        is_again = np.append(animal[1:] == animal[:-1], False)
        fits_in_memory(
            (20.0 * len(releases) + 1e3 * len(years)) * len(years),
            f"Recaptures from {years[0]} to {years[-1]}",
            "Check the years.",
        )
        found = np.zeros((len(releases), len(years)))
        found[np.arange(len(found)), np.where(is_again, following, -1)] = 1
        return cls._of(releases, found, years, *rates)

    @classmethod
    def from_histories(
        cls, table: Table, survival: str = "survival", detection: str = "recapture"
    ) -> Self:
        """A row for each animal, and a column of 0 or 1 for each year, named by that year.

        ``age`` is the age at marking.
        """
        table = as_table(table)
        names, years = _year_columns(table, 2)
        seen = np.column_stack([whole_numbers_in(table, name, WHAT) for name in names])
        for name, values in zip(names, seen.T, strict=True):
            refuse_rows(table, name, values > 1, "0 or 1", WHAT)
        if (is_empty := ~seen.any(1)).any():
            raise DataError(
                f"The capture history in row {listing(table.index[is_empty], 3)} has no capture. "
                "An animal enters the data when it is marked: correct the row, or drop it."
            )
        animal, occasion = np.nonzero(seen)
        releases = table.drop(columns=names).iloc[animal].assign(year=years[occasion])
        if "age" in table:
            marked = whole_numbers_in(table, "age", WHAT, missing=True) - seen.argmax(1)
            releases["age"] = marked[animal] + occasion
        return cls._of_pairs(releases, animal, years, survival, detection)

    @classmethod
    def from_captures(
        cls,
        table: Table,
        last_year: int | None = None,
        survival: str = "survival",
        detection: str = "recapture",
    ) -> Self:
        """A row for each capture, with ``id``, ``year`` and whatever was measured then.

        `last_year` is that of the last search, by default that of the last capture.
        """
        table = as_table(table)
        animal = pd.factorize(column(table, "id", WHAT))[0]
        refuse_rows(table, "id", animal < 0, "given", WHAT)
        table = table.assign(year=whole_numbers_in(table, "year", WHAT).astype(int))
        refuse_rows(
            table, "year", table.duplicated(["id", "year"]), "there once for an animal", WHAT
        )
        if table.empty:
            raise DataError("The recaptures have no rows.")
        last = table.year.max() if last_year is None else whole(last_year, "last_year", 0)
        refuse_rows(table, "year", table.year > last, f"{last} or earlier", WHAT)
        order, years = np.lexsort([table.year, animal]), np.arange(table.year.min(), last + 1)
        return cls._of_pairs(table.iloc[order], animal[order], years, survival, detection)

    @classmethod
    def from_m_array(
        cls, table: Table, survival: str = "survival", detection: str = "recapture"
    ) -> Self:
        """A row for each ``year`` of release and kind of animal, as `m_array` gives it.

        Columns named by year hold the numbers next caught then, and ``never`` the rest.
        """
        table = as_table(table)
        table = table.reset_index() if "year" in table.index.names else table
        names, later = _year_columns(table, 1)
        found = np.column_stack([whole_numbers_in(table, x, WHAT) for x in [*names, "never"]])
        year, years = (
            whole_numbers_in(table, "year", WHAT).astype(int),
            np.append(later[0] - 1, later),
        )
        refuse_rows(table, "year", ~np.isin(year, years), f"from {years[0]} to {years[-1]}", WHAT)
        is_early = (found[:, :-1] * (later <= year[:, None])).any(1)
        refuse_rows(table, "year", is_early, "before the years of that row's recaptures", WHAT)
        releases = table.drop(columns=[*names, "never"]).assign(year=year)
        return cls._of(releases, found, years, survival, detection)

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
        table = table[[name for name in table if name in wanted | outside]]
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
            given = environment if needs[rate] & outside - set(table) else None
            tables[rate] = with_environment(rows.assign(year=year), given, needs[rate], WHAT)
        return Releases(found, is_open, tables)

    def __repr__(self) -> str:
        return (
            f"Recaptures: {self._found[:, :-1].sum():.0f} from {self._found.sum():.0f} releases, "
            f"{self._years[0]} to {self._years[-1]}"
        )


def _year_columns(table: pd.DataFrame, least: int) -> tuple[list[Any], np.ndarray]:
    names = sorted((name for name in table if str(name).isdecimal()), key=int)
    years = np.array(list(map(int, names)))
    if len(names) < least or (np.diff(years) != 1).any():
        raise DataError(
            f"The recaptures need a column for every year, named like 2001; they have "
            f"{listing(names, 30)}. For a year without a search, add a column of 0 and give the "
            "detection rate a term for that year."
        )
    return names, years
