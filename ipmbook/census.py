"""Checks field records, and turns them into the yearly transitions that the fit functions take.

Long records have a row for each individual and year. An optional column says whether it was alive.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of
from ipmbook.errors import DataError
from ipmbook.io.cache import bundled
from ipmbook.model.tables import Table, as_floats, as_table, column, require_column

__all__ = ["check", "from_long", "from_wide", "template"]

_WHAT = "The census"
_SKIPPED = "skipped year"


def template() -> Path:
    """A small, made-up file of long records to copy the layout from."""
    return bundled("census_template.csv")


def _lives(table: pd.DataFrame, id: str, year: str, alive: str | None) -> pd.DataFrame:
    """The rows in order of individual and year, labelled by position."""
    lives = {
        "who": pd.factorize(column(table, id, _WHAT))[0],
        "year": as_floats(table, year, _WHAT),
    }
    lives["alive"] = np.ones(len(table)) if alive is None else as_floats(table, alive, _WHAT)
    return pd.DataFrame(lives).sort_values(["who", "year"], kind="stable")


def check(
    records: Table,
    limits: Mapping[str, tuple[float, float]] | None = None,
    *,
    id: str = "id",
    year: str = "year",
    alive: str | None = None,
) -> pd.DataFrame:
    """Find duplicates, returns from the dead, skipped years and impossible values in long records.

    Parameters
    ----------
    records : DataFrame
    limits : dict, optional
        The lowest and highest possible value of some columns: ``{"size": (0, 50)}``.
    id, year, alive : str
        The names of the columns.

    Returns
    -------
    DataFrame
        A ``problem`` and its ``detail`` for each ``row`` that has one. Empty if none has.

    Examples
    --------
    >>> records = {"id": [1, 1, 1], "year": [2020, 2022, 2022]}
    >>> ipm.census.check(records).problem.to_dict()
    {1: 'skipped year', 2: 'duplicate'}
    """
    table = as_table(records)
    lives = _lives(table, id, year, alive)
    found: list[tuple[int, str, str]] = []

    def report(is_bad: pd.Series, problem: str, name: str, why: str) -> None:
        rows = is_bad.index[is_bad]
        found.extend(
            (i, problem, f"{name} is {listing([x])}: {why}")
            for i, x in zip(rows, table[name].iloc[rows], strict=True)
        )

    report(lives.who < 0, "impossible value", id, "it must be given")
    is_dated = np.isfinite(lives.year) & (lives.year == lives.year.round())
    report(~is_dated, "impossible value", year, "it must be a whole number")
    if alive is not None:
        is_given = pd.Series(table[alive].notna().to_numpy())
        report(is_given & ~lives.alive.isin([0, 1]), "impossible value", alive, "it must be 0 or 1")
    for name, (low, high) in (limits or {}).items():
        is_outside = (
            ~pd.Series(as_floats(table, name, _WHAT)).between(low, high)
            & table[name].notna().to_numpy()
        )
        report(is_outside, "impossible value", name, f"it must be from {low:g} to {high:g}")
    lives = lives[is_dated & (lives.who >= 0)]
    gap, is_dead = lives.groupby("who").year.diff(), lives.alive == 0
    died = lives.year.where(is_dead).groupby(lives.who).transform("min")
    report(gap == 0, "duplicate", year, "the individual has it twice")
    report(
        (lives.alive == 1) & (lives.year > died), "return from the dead", year, "it was dead before"
    )
    report(gap > 1, _SKIPPED, year, "this individual has no row for the year before")
    problems = pd.DataFrame(sorted(found), columns=["row", "problem", "detail"])
    return problems.drop(columns="row").set_axis(
        table.index[problems.row.to_numpy(int)].rename("row")
    )


def from_long(
    records: Table,
    traits: str | Sequence[str],
    *,
    id: str = "id",
    year: str = "year",
    alive: str | None = None,
    absent: str | None = None,
) -> pd.DataFrame:
    """A row for each living individual and year, with ``survived`` and each ``<trait>_next``.

    One that is missed and found alive later survived, with an unknown trait. Survival is unknown
    where the next year had no census at all. Any problem of `check` but a skipped year is an error.

    Parameters
    ----------
    records : DataFrame
    traits : str or list
        The columns whose values in the next year are wanted.
    id, year, alive : str
        The names of the columns. A row in which `alive` is missing counts as no record.
    absent : {"dead", "unknown"}, optional
        The fate of one that is never recorded again. By default it is dead, unless there is a
        column `alive`. If animals are often missed, fit `Recaptures` instead.

    Examples
    --------
    >>> records = {"id": [1, 1, 2], "year": [2020, 2021, 2020], "z": [3.0, 4.5, 2.0]}
    >>> ipm.census.from_long(records, "z")
       id  year    z  survived  z_next
    0   1  2020  3.0       1.0     4.5
    1   1  2021  4.5       NaN     NaN
    2   2  2020  2.0       0.0     NaN
    """
    table, traits = as_table(records), [traits] if isinstance(traits, str) else list(traits)
    absent = one_of(absent or ("unknown" if alive else "dead"), ["dead", "unknown"], "absent")
    problems = check(table, id=id, year=year, alive=alive)
    for row, (problem, detail) in problems[problems.problem != _SKIPPED].iterrows():
        raise DataError(f"Row {listing([row])}: {problem} ({detail}). census.check lists them all.")
    for name in traits:
        require_column(table, name, _WHAT)
    if taken := {"survived", *(f"{name}_next" for name in traits)} & set(table):
        raise DataError(
            f"The records already have {listing(sorted(taken))}. Rename or drop that first."
        )
    lives = _lives(table, id, year, alive).dropna()
    following = lives.assign(row=lives.index).groupby("who").shift(-1)
    is_next = following.year == lives.year + 1
    is_gone = (
        following.year.isna() & (lives.year + 1).isin(lives.year.unique()) & (absent == "dead")
    )
    survived = np.select([following.alive == 1, is_next | is_gone], [1.0, 0.0], np.nan)
    rows = following.row.where(is_next & (following.alive == 1), -1).astype(int)
    later = (
        table[traits].reset_index(drop=True).reindex(rows).add_suffix("_next").set_axis(lives.index)
    )
    later.insert(0, "survived", survived)
    later = later[lives.alive == 1].sort_index()
    return table.iloc[later.index].assign(**{name: later[name].to_numpy() for name in later})


def from_wide(
    records: Table,
    traits: str | Sequence[str],
    *,
    id: str = "id",
    alive: str | None = None,
    absent: str | None = None,
) -> pd.DataFrame:
    """`from_long` for one row for each individual, with columns such as ``size_2021``.

    A column named by its year alone is the one trait. A year in which an individual has no value
    counts as no record of it.

    Examples
    --------
    >>> records = {"id": [1, 2], "z_2020": [3.0, 2.0], "z_2021": [4.5, None]}
    >>> ipm.census.from_wide(records, "z").survived.tolist()
    [1.0, nan, 0.0]
    """
    table, traits = as_table(records), [traits] if isinstance(traits, str) else list(traits)
    require_column(table, id, _WHAT)
    yearly: dict[int, dict[str, str]] = {}
    for name in table:
        if match := re.fullmatch(r"(.*?)[ _.]?([12]\d{3})", str(name)):
            own, stem = yearly.setdefault(int(match[2]), {}), match[1] or traits[0]
            if stem in own.values():
                raise DataError(f"There are two columns for {stem!r} in {match[2]}. Rename one.")
            own[name] = stem
    stems = list(dict.fromkeys(stem for own in yearly.values() for stem in own.values()))
    fixed = [name for name in table if not any(name in own for own in yearly.values())]
    if not set(traits) <= set(stems) or set(fixed) & {"year", *stems}:
        raise DataError(
            f"Wide records need columns like '{traits[0]}_2021', and none named 'year' or by a "
            f"stem alone. These have {listing(table.columns, 20)}."
        )
    years = [
        table[[*fixed, *own]].rename(columns=own).assign(year=year)
        for year, own in sorted(yearly.items())
    ]
    order = np.argsort(np.tile(np.arange(len(table)), len(years)), kind="stable")
    long = pd.concat(years).iloc[order].dropna(how="all", subset=stems)[[*fixed, "year", *stems]]
    return from_long(long, traits, id=id, alive=alive, absent=absent).reset_index(drop=True)
