"""Marked animals as releases, each with what was next heard of it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import suggestion
from ipmbook.errors import DataError
from ipmbook.fit.integrated.covariates import with_environment
from ipmbook.fit.integrated.searches import WHAT, Searches
from ipmbook.model.tables import numbers_in, refuse_rows, whole_numbers_in


class Releases(NamedTuple):
    """Releases that are alike, and the variables of each rate in each later interval."""

    found: np.ndarray  # as in `Marked`
    rates: dict[str, str]
    acts: dict[str, np.ndarray]  # by rate, (releases, intervals): those in which it acts
    tables: dict[str, pd.DataFrame]  # by rate, a row for each of those
    lengths: np.ndarray  # of the intervals, in years


class Marked(NamedTuple):
    table: pd.DataFrame  # a row for each release
    # How many were next caught after each interval, if there were recaptures; how many were found
    # dead in each, if there were recoveries; and how many were never heard of.
    found: np.ndarray
    years: np.ndarray  # of the occasions, with fractions if those are uneven
    searches: Searches  # for the living, or for the dead if there were no recaptures
    rates: dict[str, str]  # the name of each, by its role
    changing: frozenset[Any] = frozenset()  # columns whose value is unknown between captures

    def up_to(self, year: int) -> "Marked":
        """What was known after the census of `year`."""
        if year >= self.years[-1]:
            return self
        is_known = np.resize(self.years[1:] <= year, self.found.shape[1] - 1)
        found = self.found[:, :-1][:, is_known]
        found = np.column_stack([found, self.found.sum(1) - found.sum(1)])
        return self._replace(found=found, years=self.years[self.years <= year]).checked()

    def checked(self) -> "Marked":
        """Without the releases that say nothing."""
        is_used = self.found.any(1) & (self.table.year < self.years.max(initial=0)).to_numpy()
        if not self.found[is_used, :-1].any():
            dead = " or found dead" * ("recovery" in self.rates)
            raise DataError(f"No animal was caught again{dead}, so survival cannot be estimated.")
        return self._replace(table=self.table[is_used], found=self.found[is_used])

    def _columns(self, wanted: set[str], environment: pd.DataFrame | None) -> pd.DataFrame:
        table, outside = self.table, set(() if environment is None else environment)
        for name in wanted - outside - set(table):
            raise DataError(
                f"Neither the recaptures nor the environment have the variable {name!r}."
                f"{suggestion(name, [*table, *outside])}"
            )
        for name in sorted((wanted - {"year"}) & outside & set(table)):
            if environment is not None and environment.year.is_unique:
                raise DataError(
                    f"Both the recaptures and the environment have {name!r}. Drop one: the first "
                    "has its value at an animal's latest capture, and the second has each year's."
                )
        keys = set() if environment is None or environment.year.is_unique else outside
        for name in [name for name in table if name in self.changing & (wanted | keys)]:
            raise DataError(
                f"{name!r} changes between captures, so it is unknown in a year when an animal is "
                "missed. To use its value at the last capture, which biases the rates if many are "
                f"missed, give from_captures keep_last=[{name!r}]. Otherwise use a value that "
                "lasts for life, such as that at marking."
            )
        for name in [name for name in table if name in wanted]:
            refuse_rows(table, name, table[name].isna(), "known at every capture", WHAT)
        return table[[x for x in table if x in wanted | outside | self.searches.columns]]

    def expand(self, needs: dict[str, set[str]], environment: pd.DataFrame | None) -> Releases:
        """`needs` gives the variables of each rate."""
        table = self._columns({"year"}.union(*needs.values()), environment)
        kind = table.groupby(list(table), dropna=False, observed=True).ngroup().to_numpy()
        found = np.zeros((kind.max() + 1, self.found.shape[1]))
        np.add.at(found, kind, self.found)
        kinds = table.iloc[np.unique(kind, return_index=True)[1]]
        is_open = self.years[:-1] >= kinds.year.to_numpy()[:, None]
        release, interval = np.nonzero(is_open)
        is_searched = is_open.copy()
        ends = kinds.iloc[release].assign(year=self.years[interval + 1])
        is_searched[is_open] = self.searches.cover(ends)
        finder = "detection" if "detection" in self.rates else "recovery"
        acts, tables, lengths = {}, {}, np.diff(self.years)
        for role, rate in self.rates.items():
            acts[rate] = is_searched if role == finder else is_open
            release, interval = np.nonzero(acts[rate])
            rows, year = kinds.iloc[release], self.years[interval] + (role == "detection")
            if "age" in needs[rate]:
                read = whole_numbers_in if self.years.dtype.kind == "i" else numbers_in
                # Half an interval is added, so that one a little short of a year counts as one.
                older = year - rows.year.to_numpy() + lengths[interval] / 2
                rows = rows.assign(age=np.floor(read(rows, "age", WHAT) + older))
            lacking = needs[rate] - set(table)
            given = environment if lacking else None
            tables[rate] = with_environment(
                rows.assign(year=year.astype(int)), given, lacking, WHAT
            )
        return Releases(found, self.rates, acts, tables, lengths)
