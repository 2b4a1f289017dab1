"""Records with a row for each individual and census."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of, whole
from ipmbook._tags import lookalikes, warn_of_lookalikes
from ipmbook.census.fates import REASONS, decide
from ipmbook.census.marks import WHAT, Mark, Marks, Said, read_marks
from ipmbook.census.sightings import first_year, measured, seen_alive
from ipmbook.census.years import years_in
from ipmbook.errors import DataError, InputWarning, _warn
from ipmbook.model.tables import Table, as_floats, as_list, as_table, identities, require_column

_SKIPPED = "skipped year"


def _lives(table: pd.DataFrame, id: Any, year: str) -> pd.DataFrame:
    return pd.DataFrame({"who": identities(table, id, WHAT), "year": years_in(table, year, WHAT)})


def _problems(
    table: pd.DataFrame,
    lives: pd.DataFrame,
    said: Said,
    is_alive: np.ndarray,
    id: Any,
    year: str,
    limits: Mapping[str, tuple[float, float]],
    step: int | None,
) -> pd.DataFrame:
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
    report(~is_dated, "impossible value", year, "it must be a whole number")
    for name, (is_invalid, wanted) in said.invalid.items():
        report(is_invalid, "impossible value", name, f"it must be {wanted}")
    for name, (low, high) in limits.items():
        values = as_floats(table, name, WHAT)
        is_outside = ~((values >= low) & (values <= high)) & table[name].notna().to_numpy()
        report(is_outside, "impossible value", name, f"it must be from {low:g} to {high:g}")
    lives = lives.assign(is_alive=is_alive, is_dead=said.is_dead)[is_dated & (lives.who >= 0)]
    lives = lives.sort_values(["who", "year"], kind="stable")
    gap = lives.groupby("who").year.diff()
    died = first_year(lives, lives.is_dead)
    report(gap == 0, "duplicate", year, "the individual has it twice")
    report(lives.is_alive & (lives.year > died), "return from the dead", year, "it was dead before")
    if step is not None:
        is_alike = lookalikes(
            table, id, lives.who.reindex(range(len(table)), fill_value=-1).to_numpy(), year
        )
        report(is_alike, "similar id", as_list(id)[-1], "another differs only in its spelling")
        report(gap > step, _SKIPPED, year, "this individual has no row for the year before")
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
    lives, said = _lives(table, id, year), read_marks(table, Marks(alive, dead))
    is_alive = said.is_alive if alive is not None else ~said.is_dead & ~said.is_lost
    return _problems(table, lives, said, is_alive, id, year, limits or {}, whole(step, "step", 1))


def from_long(
    records: Table,
    traits: str | Sequence[str],
    *,
    id: str | Sequence[str] = "id",
    year: str = "year",
    alive: Mark = None,
    absent: str | None = None,
    dead: Mark = None,
    dormant: Mark = None,
    lost: Mark = None,
    unmeasured: str | None = None,
    missed: str | None = None,
    step: int | None = None,
    site: str | Sequence[str] | None = None,
    censuses: Any = None,
) -> pd.DataFrame:
    """A row for each living individual and census, with ``survived`` and each ``<trait>_next``.

    A fate is known only if there was a census one step later, at the individual's site. `summary`
    says how many survived, died and are unknown, and why. Where the records could be read in two
    ways, a warning names the argument that settles it. A duplicate, a return from the dead or an
    impossible value is an error: see `check`.

    Parameters
    ----------
    records : DataFrame
    traits : str or list
        The columns whose values at the next census are wanted.
    id : str or list
        With several, such as ``["plot", "tag"]``, the result also has them joined in ``id``.
    year : str
        It may have two digits, or number the censuses, as in ``T1``.
    alive, dead, dormant, lost : str or dict, optional
        A column of 1 and 0; or a column and its values, as in ``dead={"status": "D"}``. A column of
        plain words, such as alive, dead and missing, needs only its name. The dormant are alive. A
        row that is lost, or in which `alive` is blank, counts as no record.
    absent : {"dead", "unknown"}, optional
        The fate of one that is never recorded again. By default it is dead, unless `alive` or
        `dead` is given. If animals are often missed, fit `Recaptures` instead.
    unmeasured : {"alive", "absent"}, optional
        What a row means that has no trait and no stated fate.
    missed : {"survived", "unknown"}, optional
        The fate of one that a census missed and a later one found alive. By default it survived.
        That overstates survival if the missed who died are left out, and then gives a warning.
    step : int, optional
        The years from one census to the next, by default 1. Rates are then for that interval.
    site : str or list, optional
        The columns that name places. A place with no record in a year had no census then. By
        default such gaps are looked for, with a warning; ``[]`` says that there are none.
    censuses : list or DataFrame, optional
        Or the years that had a census, as a list or as a table with the columns of the places.
        Give it if a census found nobody.

    Examples
    --------
    >>> records = {"id": [1, 1, 2], "year": [2020, 2021, 2020], "z": [3.0, 4.5, 2.0]}
    >>> ipm.census.from_long(records, "z")
       id  year    z  survived  z_next
    0   1  2020  3.0       1.0     4.5
    1   1  2021  4.5       NaN     NaN
    2   2  2020  2.0       0.0     NaN
    """
    rules = {"absent": absent, "missed": missed, "step": step, "site": site, "censuses": censuses}
    marks = Marks(alive, dead, dormant, lost)
    return transitions(as_table(records), as_list(traits), id, year, marks, unmeasured, rules)


def transitions(
    table: pd.DataFrame,
    traits: list[Any],
    id: Any,
    year: str,
    marks: Marks,
    unmeasured: str | None,
    rules: dict[str, Any],
    evidence: np.ndarray | None = None,
) -> pd.DataFrame:
    is_absent_stated = rules["absent"] is not None
    absent = rules["absent"] or ("unknown" if marks.shows_deaths else "dead")
    rules = rules | {"absent": one_of(absent, ["dead", "unknown"], "absent")}
    one_of(rules["missed"], [None, "survived", "unknown"], "missed")
    one_of(unmeasured, [None, "alive", "absent"], "unmeasured")
    if rules["step"] is not None:
        rules["step"] = whole(rules["step"], "step", 1)
    lives, said = _lives(table, id, year), read_marks(table, marks)
    for name in traits:
        require_column(table, name, WHAT)
    is_measured = measured(table, traits)
    is_sighting = said.is_alive | (is_measured & ~said.is_dead & ~said.is_lost)
    for row, (problem, detail) in _problems(
        table, lives, said, is_sighting, id, year, {}, None
    ).iterrows():
        hint = " If tags repeat among plots, give id=['plot', 'tag']." * (problem == "duplicate")
        raise DataError(
            f"Row {listing([row])}: {problem} ({detail}). census.check lists them all.{hint}"
        )
    if taken := {"survived", *(f"{name}_next" for name in traits)} & set(table):
        raise DataError(
            f"The records already have {listing(sorted(taken))}. Rename or drop that first."
        )
    warn_of_lookalikes(table, id, lives.who.to_numpy(), year)
    is_alive = seen_alive(table, lives, traits, is_measured, marks, said, unmeasured, evidence)
    death = first_year(lives, said.is_dead)
    is_alive = is_alive & ~(lives.year.to_numpy() > death)
    # A mark that is copied down from the year of death does not show that anyone looked.
    lives = lives.assign(is_alive=is_alive)[is_alive | (lives.year == death)]
    lives = lives.sort_values(["who", "year"], kind="stable")
    names = as_list(id)
    fates = decide(table, lives, year, names, [year, *traits, *marks.columns], **rules)
    if (
        not is_absent_stated
        and marks.shows_deaths
        and not said.is_dead.any()
        and said.is_lost.any()
    ):
        _warn(
            f"Nothing in {listing(marks.columns)} was read as a death, and those that vanish have "
            "an unknown fate. List the values that mean dead in dead=, or give absent=.",
            InputWarning,
        )
    later = table[traits].reset_index(drop=True).reindex(fates["next"]).add_suffix("_next")
    result = table.iloc[fates.index].assign(
        survived=fates.survived.to_numpy(), **{name: later[name].to_numpy() for name in later}
    )
    if len(names) > 1 and "id" not in result:
        first, *rest = (result[name].astype(str) for name in names)
        result.insert(0, "id", first.str.cat([x.to_numpy() for x in rest], sep="/").to_numpy())
    counts = np.bincount(fates.reason, minlength=len(REASONS)).tolist()
    result.attrs["fates"] = {x: n for x, n in zip(REASONS.values(), counts, strict=True) if n}
    return result


def summary(transitions: pd.DataFrame) -> pd.Series:
    """How many rows of a result of `from_long` or `from_wide` have each fate, and why.

    Examples
    --------
    >>> records = {"id": [1, 1, 2], "year": [2020, 2021, 2020], "z": [3.0, 4.5, 2.0]}
    >>> ipm.census.summary(ipm.census.from_long(records, "z"))
    fate      reason
    survived  alive at the next census    1
    died      never recorded again        1
    unknown   it is the last census       1
    Name: rows, dtype: int64
    """
    counts = getattr(transitions, "attrs", {}).get("fates")
    if counts is None or sum(counts.values()) != len(transitions):
        raise DataError("Give the whole table that from_long or from_wide returned.")
    keys = sorted(counts, key=lambda key: ["survived", "died", "unknown"].index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=["fate", "reason"])
    return pd.Series([counts[key] for key in keys], index, int, "rows")
