"""The layouts of tables of captures: which columns are years, and which rows are captures."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook._death_codes import Lives, death_codes
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError
from ipmbook.fit.integrated.searches import WHAT, searches_given
from ipmbook.model.tables import as_floats, refuse_rows, whole_numbers_in

DATING = ". A death belongs to the first year whose census the animal did not reach"
_YEAR = re.compile(r"(?:(?:[XxYy]|[Yy]ear|[Yy]r)[_.]?(?=\d{4}))?(\d+(?:\.\d+)?)")
_DEAD = re.compile(r"dead[ _.]?(\d+(?:\.\d+)?)", re.IGNORECASE)


def as_times(values: Any) -> np.ndarray:
    """Years, as integers if all are whole."""
    times = np.asarray(values, float)
    return times if (times % 1).any() else times.astype(int)


def with_skipped_years(occasions: np.ndarray, captures: int) -> np.ndarray:
    """Cut each interval of several years into equal ones of about a year, for their own rates."""
    parts = np.round(np.diff(occasions)).clip(1)
    what = f"Recaptures from {occasions[0]} to {occasions[-1]}"
    fits_in_memory((20.0 * captures + 1e3 * parts.sum()) * parts.sum(), what, "Check the years.")
    places = np.append(0, parts.cumsum())
    return as_times(np.interp(np.arange(places[-1] + 1), places, occasions))


def refuse_misses(table: pd.DataFrame, animal: np.ndarray) -> None:
    """Of a column of 0 and 1 that could say whether the animal was caught at all.

    Such a column is 1 in each animal's first row; or else each has a row in every later year.
    """
    years = table.year.groupby(animal)
    is_first = table.year == years.transform("min")
    later_years = table.year.nunique() - np.unique(table.year).searchsorted(years.min())
    has_every_year = (years.size() == later_years).all() and len(years) > 5
    for name in table.columns[~table.columns.duplicated(keep=False)].drop("year"):
        values = table[name]
        if values.dtype.kind in "biuf" and set(values.dropna().unique()) == {0, 1}:
            changes = (values.groupby(animal).nunique() > 1).any()
            if changes and (has_every_year or ((values == 1) | ~is_first).all()):
                raise DataError(
                    f"Every row would be taken as a capture, even where {name!r} is 0. If those "
                    "are misses, take those rows out. If not, drop the column or make it text."
                )


def refuse_deaths(captures: pd.DataFrame, animal: np.ndarray, id: list[Any]) -> None:
    """Of a code for the dead, among live captures in order of animal and year."""
    year = captures.year.to_numpy()
    lives = Lives(animal, year, year < year.max(), np.append(animal[1:] == animal[:-1], False))
    names = [name for name in captures if name not in [*id, "year", "age"]]
    for code in death_codes(captures, names, lives):
        raise DataError(
            f"The column {code.name!r} seems to mark {code.individuals:,} animals as dead, with "
            f"{listing(code.values, 3)}, but those rows would be taken as live captures. Mark dead "
            "recoveries with a 1 in a column 'dead', and give recovery=. If they are alive, drop "
            "the column."
        )


def refuse_dates(year: np.ndarray, animal: np.ndarray) -> None:
    """Of times that are those of single captures, and not of occasions when any could be caught."""
    occasions, number = np.unique(year, return_inverse=True)
    is_next = (animal[1:] == animal[:-1]) & (np.diff(number) == 1)
    if len(np.unique(number[1:][is_next])) < (len(occasions) - 1) / 2:
        raise DataError(
            f"The captures have {len(occasions):,} different times, and most share no animal with "
            "the next. Give all the captures of one occasion the same year, such as its middle."
        )


def changing(captures: pd.DataFrame, animal: np.ndarray) -> set[Any]:
    """The columns that change between captures, which are in order of animal and year."""
    is_again, found = animal[1:] == animal[:-1], set()
    for name, values in captures.drop(columns=["year", "age"], errors="ignore").items():
        before, after = values.iloc[:-1][is_again].array, values.iloc[1:][is_again].array
        if not before.equals(after):
            found.add(name)
    return found


def without_deaths(table: pd.DataFrame, is_expected: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """Without its column of dead recoveries, and that column."""
    if not is_expected:
        return table, np.zeros(len(table), bool)
    codes = as_floats(table, "dead", "With recovery=, the table of recaptures")
    refuse_rows(table, "dead", ~np.isin(codes, [0, 1]), "0 or 1, or False or True", WHAT)
    if not codes.any():
        raise DataError("No row has dead = 1, so there is no recovery. Leave recovery= out.")
    return table.drop(columns="dead"), codes == 1


def dead_columns(table: pd.DataFrame, is_expected: bool) -> dict[float, Any]:
    """Those of an m-array that has both recaptures and recoveries, by year."""
    found = {float(m[1]): name for name in table if (m := _DEAD.fullmatch(str(name).strip()))}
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


def year_columns(
    table: pd.DataFrame, searched: Any, least: int
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Split off the columns that are named by a year, such as 2001, X2001 or 2001.5.

    Give the rest of the table, those columns' whole numbers in order, and their years. A year that
    is said to have had no search needs no column, or may have a blank one.
    """
    found = [(float(m[1]), x) for x in table if (m := _YEAR.fullmatch(str(x).strip()))]
    names = dict(found)
    if len(names) < max(least, len(found)):
        raise DataError(
            "The recaptures need one column for each occasion, named by its year like 2001, or "
            f"histories such as 0110 in a column 'ch'. They have {listing(table.columns, 20)}."
        )
    rest = table.drop(columns=list(names.values()))
    for name in rest:
        near = {f"{min(names) - 1:g}", f"{max(names) + 1:g}"}
        near |= {f"{x + 1:g}" for x in names if x + 1 not in names}
        if near := near & set(re.findall(r"\d{4}", str(name))):
            raise DataError(
                f"{name!r} would not be taken as a year. If it is one, name it {min(near)}. If "
                "not, give it a name without the year."
            )
    years = as_times(sorted(names))
    if searched is not None:
        years, made = with_skipped_years(years, len(table)), set(searches_given(searched).year)
        table = table.fillna({name: 0 for year, name in names.items() if year not in made})
        if absent := sorted(made & set(years) - set(names)):
            raise DataError(
                f"searched= has {listing(absent)}, but the recaptures have no such column."
            )
    for name in names.values():
        wanted = "0 where nothing was caught. For a year with no search, give searched="
        refuse_rows(table, name, table[name].isna(), wanted, WHAT)
    none = np.zeros(len(table))
    numbers = [whole_numbers_in(table, names[x], WHAT) if x in names else none for x in years]
    return rest, np.column_stack(numbers), years
