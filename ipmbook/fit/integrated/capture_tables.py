"""The layouts of tables of captures: which columns are years, and which rows are captures."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook._words import fate_columns
from ipmbook.errors import DataError
from ipmbook.fit.integrated.searches import WHAT, searches_given
from ipmbook.model.tables import as_floats, refuse_rows

DATING = ". A death belongs to the first year whose census the animal did not reach"
_YEAR = re.compile(r"(?:[XxYy]|[Yy]ear|[Yy]r)?[_.]?(\d{4})(?:\.0)?")
_DEAD = re.compile(r"dead[ _.]?(\d+)", re.IGNORECASE)
_DETECTION = re.compile(r"seen|sighted|(re)?captured?|caught|det(ected|ection)?|obs(erved)?", re.I)


def require_room(captures: int, first: int, last: int) -> None:
    years = float(last - first + 1)
    what = f"Recaptures from {first} to {last}"
    fits_in_memory((20.0 * captures + 1e3 * years) * years, what, "Check the years.")


def refuse_misses(table: pd.DataFrame, animal: np.ndarray) -> None:
    """Of a column of 0 and 1 that seems to say whether the animal was caught at all."""
    years = table.year.groupby(animal)
    has_every_year = (years.size() == table.year.max() - years.min() + 1).all()
    for name in table.columns[~table.columns.duplicated(keep=False)]:
        if table[name].dtype.kind in "biuf" and set(table[name].dropna().unique()) == {0, 1}:
            is_yearly = has_every_year and (table[name].groupby(animal).nunique() > 1).any()
            if _DETECTION.fullmatch(str(name)) or (is_yearly and name != "year" and len(years) > 5):
                raise DataError(
                    f"Every row would be taken as a capture, even where {name!r} is 0. If those "
                    "are misses, take those rows out. If not, drop the column or make it text."
                )


def without_deaths(table: pd.DataFrame, is_expected: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """Without its column of dead recoveries, and that column."""
    is_dead = np.zeros(len(table), bool)
    if is_expected:
        codes = as_floats(table, "dead", "With recovery=, the table of recaptures")
        refuse_rows(table, "dead", ~np.isin(codes, [0, 1]), "0 or 1, or False or True", WHAT)
        table, is_dead = table.drop(columns="dead"), codes == 1
        if not is_dead.any():
            raise DataError("No row has dead = 1, so there is no recovery. Leave recovery= out.")
    for name, seems_dead, _ in fate_columns(table[~is_dead], []):
        raise DataError(
            f"The column {name!r} seems to mark {seems_dead.sum():,} animals as dead, but those "
            "rows would be taken as live captures. Mark dead recoveries with a 1 in a column "
            "'dead', and give recovery=. If they are alive, drop the column."
        )
    return table, is_dead


def dead_columns(table: pd.DataFrame, is_expected: bool) -> dict[int, Any]:
    """Those of an m-array that has both recaptures and recoveries, by year."""
    found = {int(m[1]): name for name in table if (m := _DEAD.fullmatch(str(name).strip()))}
    if is_expected and not found:
        raise DataError(
            "With recovery=, an m-array needs columns such as 'dead 2002'. If it has only "
            "recoveries, give detection=None."
        )
    if found and not is_expected:
        raise DataError(
            f"The column {listing(found.values(), 1)} holds dead recoveries. Beside recaptures, "
            "they need recovery=. Without recaptures, name their columns by year alone."
        )
    return found


def by_year(table: pd.DataFrame) -> pd.DataFrame:
    """With columns such as R's X2001 named by their year alone."""
    years = {
        x: int(m[1])
        for x in table
        if (m := _YEAR.fullmatch(str(x).strip())) and not str(x).isdecimal()
    }
    table = table.rename(columns=years)
    known = [int(name) for name in table if str(name).isdecimal()]
    for name in table if known else ():
        near = {str(min(known) - 1), str(max(known) + 1)} & set(re.findall(r"\d{4}", str(name)))
        if near and not str(name).isdecimal():
            raise DataError(
                f"{name!r} would not be taken as a year. If it is one, name it {min(near)}. If "
                "not, give it a name without the year."
            )
    return table


def with_unsearched(table: pd.DataFrame, searched: Any) -> pd.DataFrame:
    """A year that is said to have had no search needs no column, or may have a blank one."""
    names = {int(name): name for name in table if str(name).isdecimal()}
    if searched is None or not names:
        return table
    fits_in_memory(len(table) * (max(names) - min(names)), "These years", "Check the columns.")
    table = table.copy()
    for year in set(range(min(names), max(names) + 1)) - set(searches_given(searched).year):
        table[names.get(year, year)] = table[names[year]].fillna(0) if year in names else 0
    return table


def year_columns(table: pd.DataFrame, least: int) -> tuple[list[Any], np.ndarray]:
    names = sorted((name for name in table if str(name).isdecimal()), key=int)
    years = np.array(list(map(int, names)))
    if len(names) < least or (np.diff(years) != 1).any():
        raise DataError(
            f"The recaptures need a column for every year, named like 2001; they have "
            f"{listing(names, 30)}. If some years had no search, list the others in searched=."
        )
    return names, years
