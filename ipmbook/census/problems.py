"""Mistakes in single rows of long records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, whole
from ipmbook._tags import lookalikes
from ipmbook.census.marks import WHAT, Mark, Marks, Said, read_marks
from ipmbook.census.sightings import first_year
from ipmbook.census.years import years_in, years_of_dates
from ipmbook.errors import DataError
from ipmbook.model.tables import Table, as_floats, as_list, as_table, identities


def lives_in(table: pd.DataFrame, id: Any, year: str) -> tuple[pd.DataFrame, bool]:
    """Give each row's individual, ``who``, and ``year``; and say whether those were dates."""
    if pd.api.types.is_list_like(year):
        raise DataError(
            "year= takes one column. Join the parts of a date with pd.to_datetime, or number the "
            "censuses in a column."
        )
    for argument, given in {"id": id, "year": year}.items():
        spelt = [name for name in table if str(name).lower() == given]
        if spelt and given not in spelt:
            raise DataError(f"The census has no column {given!r}. Give {argument}={spelt[0]!r}.")
    who, years = identities(table, id, WHAT), years_in(table, year, WHAT)
    is_dated = bool(len(table) and np.isnan(years).all())
    years = years_of_dates(table[year], who) if is_dated else years
    return pd.DataFrame({"who": who, "year": years}), is_dated


def problems_in(
    table: pd.DataFrame,
    lives: pd.DataFrame,
    said: Said,
    id: Any,
    year: str,
    limits: Mapping[str, tuple[float, float]],
    step: int | None,
) -> pd.DataFrame:
    """Without a `step`, only those that no argument of `from_long` can settle."""
    found: list[tuple[int, str, str]] = []

    def report(is_bad: Any, problem: str, name: str, why: str) -> None:
        rows = is_bad.index[is_bad] if isinstance(is_bad, pd.Series) else np.flatnonzero(is_bad)
        found.extend(
            (int(i), problem, f"{name} is {listing([x])}: {why}")
            for i, x in zip(rows, table[name].iloc[rows], strict=True)
        )

    for name in as_list(id):
        report(table[name].isna().to_numpy(), "impossible value", name, "it must be given")
    is_dated = np.isfinite(lives.year) & (lives.year == lives.year.round())
    is_blank = table[year].isna().to_numpy()
    report(
        is_blank,
        "impossible value",
        year,
        "fill in its census year, or any date during that census",
    )
    report(~is_dated & ~is_blank, "impossible value", year, "it must be a whole year, or a date")
    for name, (is_invalid, wanted) in said.invalid.items():
        report(is_invalid, "impossible value", name, f"it must be {wanted}")
    for name, (low, high) in limits.items():
        values = as_floats(table, name, WHAT)
        is_outside = ~((values >= low) & (values <= high)) & table[name].notna().to_numpy()
        report(is_outside, "impossible value", name, f"it must be from {low:g} to {high:g}")
    ordered = lives.assign(is_alive=said.is_alive, is_dead=said.is_dead)[
        is_dated & (lives.who >= 0)
    ]
    ordered = ordered.sort_values(["who", "year"], kind="stable")
    gap = ordered.groupby("who").year.diff()
    report(gap == 0, "duplicate", year, "the individual has that census twice")
    if step is not None:
        has_returned = ordered.is_alive & (ordered.year > first_year(ordered, ordered.is_dead))
        report(has_returned, "return from the dead", year, "it was dead before")
        is_alike = lookalikes(table, id, lives.who.to_numpy(), lives.year)
        report(is_alike, "similar id", as_list(id)[-1], "another differs only in its spelling")
        report(gap > step, "skipped year", year, "this individual has no row for the year before")
    problems = pd.DataFrame(sorted(found), columns=["row", "problem", "detail"])
    return problems.drop(columns="row").set_axis(
        table.index[problems.row.to_numpy(int)].rename("row")
    )


def check(
    records: Table,
    limits: Mapping[str, tuple[float, float]] | None = None,
    *,
    id: str | Sequence[str] = "id",
    year: str = "year",
    alive: Mark = None,
    dead: Mark = None,
    step: int = 1,
) -> pd.DataFrame:
    """Find duplicates, similar ids, returns from the dead, skipped years and impossible values.

    Parameters
    ----------
    records : DataFrame
    limits : dict, optional
        The lowest and highest possible value of some columns: ``{"size": (0, 50)}``.
    id, year, alive, dead, step
        As for `from_long`.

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
    if not isinstance(limits, Mapping | None):
        raise DataError(f"limits must be a dict, such as {{'size': (0, 50)}}, not {limits!r}.")
    table = as_table(records)
    lives, said = lives_in(table, id, year)[0], read_marks(table, Marks(alive, dead))
    if alive is None:
        said = said._replace(is_alive=~said.is_dead & ~said.is_lost)
    return problems_in(table, lives, said, id, year, limits or {}, whole(step, "step", 1))
