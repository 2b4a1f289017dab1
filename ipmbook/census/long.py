"""Records with a row for each individual and census."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of, whole
from ipmbook._tags import refuse_unsafe_ids
from ipmbook._visits import stated_visits
from ipmbook.census import ambiguities
from ipmbook.census.fates import REASONS, Fates, Rules, decide
from ipmbook.census.marks import WHAT, Mark, Marks, Said, read_marks
from ipmbook.census.problems import lives_in, problems_in
from ipmbook.census.sightings import blank_sightings, first_year, last_year, measured, varying
from ipmbook.census.years import long_censuses, years_in
from ipmbook.errors import DataError, InputWarning, _warn
from ipmbook.model.tables import Table, as_floats, as_list, as_table, refuse_rows, require_column


def _refuse_problems(
    table: pd.DataFrame, lives: pd.DataFrame, said: Said, id: Any, year: str
) -> None:
    refuse_unsafe_ids(table, id, lives.who.to_numpy(), lives.year)
    for row, (problem, detail) in problems_in(table, lives, said, id, year, {}, None).iterrows():
        message = f"Row {listing([row])}: {problem} ({detail}). census.check lists them all."
        if problem == "duplicate":
            message += (
                " If tags repeat among plots, give id=['plot', 'tag']. If a year has several "
                "censuses, number them in a column, and give that as year=. If a census spans "
                "New Year, give the column of dates."
            )
        raise DataError(message)


def _visits(censuses: Any, table: pd.DataFrame, year: str, is_dated: bool) -> pd.DataFrame:
    visits = stated_visits(censuses, year, "censuses")
    # Years of two digits are read together with those of the records.
    both = visits[[year]] if is_dated else pd.concat([visits[[year]], table[[year]]])
    years = years_in(both, year, "censuses")[: len(visits)]
    refuse_rows(visits, year, np.isnan(years), "a year", "censuses")
    return visits.assign(**{year: years})


def _with_numbers(table: pd.DataFrame, traits: list[Any], said: Said) -> pd.DataFrame:
    """Convert traits that were kept as text because of words among their many numbers."""
    converted = table.copy(deep=False)
    for name in (name for name in traits if table[name].dtype.kind not in "biuf"):
        numbers = as_floats(table, name, WHAT)
        known = np.unique(numbers[np.isfinite(numbers)])
        if len(known) > 12 or (known % 1).any():
            is_word = np.isnan(numbers) & table[name].notna().to_numpy()
            is_unlisted = said.unlisted.get(name, np.True_)
            is_listed = said.is_dead | said.is_lost | (said.is_alive & ~is_unlisted)
            wanted = "a number, or be listed in dead=, dormant= or lost="
            refuse_rows(table, name, is_word & ~is_listed, wanted, "the census")
            converted[name] = numbers
    return converted


def _size(table: pd.DataFrame, traits: list[Any]) -> pd.Series:
    """The numeric trait with most values, since a count such as that of seeds may well be 0."""
    numeric = [name for name in traits if table[name].dtype.kind in "iuf"]
    if not numeric:
        return pd.Series(np.nan, range(len(table)))
    name = max(numeric, key=lambda name: (table[name] > 0).sum())
    return pd.Series(as_floats(table, name, WHAT), name=name)


def _without_returns(
    table: pd.DataFrame, lives: pd.DataFrame, is_seen: Any, is_dead: Any, resurrected: str | None
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Give `lives`, `is_seen` and `is_dead` again, with nobody alive after death."""
    is_undone = is_dead & (lives.year < last_year(lives, is_seen)).to_numpy()
    if not is_undone.any():
        return lives, is_seen, is_dead
    if resurrected == "new":
        order = lives.year.sort_values(kind="stable").index
        earlier_lives = pd.Series(is_dead)[order].groupby(lives.who).cumsum()
        life = earlier_lives.where(is_seen[order]).groupby(lives.who).ffill().fillna(0)
        who = lives.groupby(["who", life.sort_index()]).ngroup()
        return lives.assign(who=who), is_seen, is_dead
    if resurrected is None:
        returns, dead = lives.who[is_undone].nunique(), lives.who[is_dead].nunique()
        row = table.index[is_seen & (lives.year > first_year(lives, is_dead)).to_numpy()][:1]
        message = f"{returns:,} of {dead:,} return from the dead, as in row {listing(row)}."
        remedy = "resurrected='alive' if they had not died, or 'new' if their tags were used again."
        if returns > 0.02 * dead:
            raise DataError(f"{message} Give {remedy}")
        _warn(
            f"{message} Such a record of death is taken as a mistake. Give {remedy}", InputWarning
        )
    return lives, is_seen | is_undone, is_dead & ~is_undone


def _with_blanks(
    table: pd.DataFrame,
    lives: pd.DataFrame,
    is_seen: np.ndarray,
    is_dead: np.ndarray,
    is_blank: np.ndarray,
    unmeasured: str | None,
    rules: Rules,
) -> Fates:
    """Decide the fates, where the rows `is_blank` have neither a trait nor a stated fate."""
    if unmeasured is not None or not is_blank.any():
        is_blank = is_blank & ~(lives.year > first_year(lives, is_dead)).to_numpy()
        return decide(table, lives, is_seen | (is_blank & (unmeasured == "alive")), is_dead, rules)
    others = table.drop(columns=[rules.year, "age"], errors="ignore")
    is_taken, is_doubtful = blank_sightings(others, lives, is_seen, is_dead, is_blank)
    fates = decide(table, lives, is_seen | is_taken, is_dead, rules)
    if is_doubtful.any():
        other = decide(table, lives, is_seen | (is_taken ^ is_doubtful), is_dead, rules)
        if ambiguities.differ(fates.survival, other.survival):
            low, high = sorted([fates.survival, other.survival])
            names = varying(others, lives, is_doubtful)
            column = f"a column such as {listing(names, 3)}" if names else "a column"
            raise DataError(
                f"{is_doubtful.sum():,} of the rows have no measurement and no fate, and follow "
                f"their individual's last. If {column} tells their fates, name it with alive=, "
                "dead= or dormant=. Otherwise give unmeasured='alive', for a survival of "
                f"{high:.3f}; or unmeasured='absent', for {low:.3f}."
            )
    return fates


def _paired(table: pd.DataFrame, traits: list[Any], id: list[Any], fates: Fates) -> pd.DataFrame:
    rows = fates.rows.sort_index()
    later = table[traits].reset_index(drop=True).reindex(rows["next"]).add_suffix("_next")
    result = table.iloc[rows.index].assign(
        survived=rows.survived.to_numpy(), **{name: later[name].to_numpy() for name in later}
    )
    if len(id) > 1 and "id" not in result:
        first, *rest = (result[name].astype(str) for name in id)
        result.insert(0, "id", first.str.cat([x.to_numpy() for x in rest], sep="/").to_numpy())
    counts = np.bincount(rows.reason, minlength=len(REASONS)).tolist()
    result.attrs["fates"] = {x: n for x, n in zip(REASONS.values(), counts, strict=True) if n}
    return result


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
    resurrected: str | None = None,
    covariates: str | Sequence[str] = (),
) -> pd.DataFrame:
    """A row for each living individual and census, with ``survived`` and each ``<trait>_next``.

    A fate is known only if there was a census one step later, at the individual's site. `summary`
    says how many survived, died and are unknown, and why. Where the records could be read in two
    ways that give different survival, an error names the argument that settles it. A duplicate or
    an impossible value is an error too: see `check`.

    Parameters
    ----------
    records : DataFrame
    traits : str or list
        The columns whose values at the next census are wanted.
    id : str or list
        With several, such as ``["plot", "tag"]``, the result also has them joined in ``id``.
    year : str
        It may have two digits, or number the censuses, as in ``T1``. Or it may hold dates, from
        which the result gets a column ``year``. A census may span New Year.
    alive, dead, dormant, lost : str or dict, optional
        A column of 1 and 0; or a column and its values, as in ``dead={"status": "D"}``. The words
        alive, dead, died, dormant, lost and missing need not be listed. The dormant are alive. A
        row that is lost, or in which `alive` is blank, counts as no record.
    absent : {"dead", "unknown"}, optional
        The fate of one that is never recorded again. By default it is dead, unless `alive` or
        `dead` is given. Then it is unknown, and must be stated if many vanish.
    unmeasured : {"alive", "absent"}, optional
        What a row means that has no trait and no stated fate.
    missed : {"survived", "unknown"}, optional
        The fate of one that a census missed and a later one found alive. By default it survived,
        unless so many are missed that this biases survival. Then state it, or fit `Recaptures`.
    step : int, optional
        The years from one census to the next, by default 1. Rates are then for that interval,
        and one census may take several years.
    site : str or list, optional
        The columns that name places. A place with no record in a year had no census then. By
        default such gaps are looked for; ``[]`` says that there are none.
    censuses : list or DataFrame, optional
        Or the years that had a census, as a list or as a table with the columns of the places.
        Give it if a census found nobody, or was incomplete.
    resurrected : {"alive", "new"}, optional
        One that is recorded as dead and later as alive had not died, or its tag went to a new
        individual. If they are too few to change survival, the first is taken, with a warning.
    covariates : str or list, optional
        Columns that hold no code for the dead, though some value in them ends lives.

    Examples
    --------
    >>> records = {"id": [1, 1, 2], "year": [2020, 2021, 2020], "z": [3.0, 4.5, 2.0]}
    >>> ipm.census.from_long(records, "z")
       id  year    z  survived  z_next
    0   1  2020  3.0       1.0     4.5
    1   1  2021  4.5       NaN     NaN
    2   2  2020  2.0       0.0     NaN
    """
    table, traits, marks = as_table(records), as_list(traits), Marks(alive, dead, dormant, lost)
    one_of(absent, [None, "dead", "unknown"], "absent")
    one_of(missed, [None, "survived", "unknown"], "missed")
    one_of(unmeasured, [None, "alive", "absent"], "unmeasured")
    one_of(resurrected, [None, "alive", "new"], "resurrected")
    step = None if step is None else whole(step, "step", 1)
    for name in [*traits, *as_list(covariates)]:
        require_column(table, name, WHAT)
    if taken := {"survived", *(f"{name}_next" for name in traits)} & set(table):
        raise DataError(
            f"The records already have {listing(sorted(taken))}. Rename or drop that first."
        )
    if site is not None and censuses is not None:
        raise DataError("Give site= or censuses=. A table of censuses can have a column of sites.")

    (lives, is_dated), said = lives_in(table, id, year), read_marks(table, marks)
    visits = None if censuses is None else _visits(censuses, table, year, is_dated)
    _refuse_problems(table, lives, said, id, year)
    if relabelled := long_censuses(lives.who.to_numpy(), lives.year.to_numpy(), step):
        lives = lives.assign(year=lives.year.map(relabelled))
        visits = None if visits is None else visits.replace({year: relabelled})
        _refuse_problems(table, lives, said, id, year)
    table = _with_numbers(table, traits, said)
    is_measured, size = measured(table, traits), _size(table, traits)
    ambiguities.refuse_unclear_marks(table, lives, marks, said, is_measured)
    ambiguities.refuse_later_fates(lives, size, marks, said)

    is_open = ~said.is_dead & ~said.is_lost
    is_seen = is_open & (is_measured | said.is_alive)
    # A table with a cell for every year may mark those not yet born as it marks the dead.
    has_no_size = (size.fillna(0) == 0) | (size.name in marks.columns)
    is_unborn = has_no_size & (lives.year < first_year(lives, is_seen))
    is_dead = said.is_dead & ~is_unborn.to_numpy()
    lives, is_seen, is_dead = _without_returns(table, lives, is_seen, is_dead, resurrected)
    if unmeasured is None:
        ambiguities.refuse_zeros(lives, size, is_seen & ~said.is_alive, marks)
    absent_fate = absent or ("unknown" if marks.shows_deaths else "dead")
    spared = [year, *traits, *marks.columns]
    rules = Rules(year, as_list(id), spared, absent_fate, missed, step or 1, site, visits)
    fates = _with_blanks(table, lives, is_seen, is_dead, is_open & ~is_seen, unmeasured, rules)

    no_codes = [*as_list(id), year, "age", *as_list(covariates)]
    ambiguities.refuse_codes(table, fates, size, marks, said, no_codes)
    ambiguities.refuse_abandoned(fates)
    if missed is None:
        ambiguities.refuse_missed(fates, rules.step, absent is not None)
    if censuses is None:
        may_places_die = site is not None and not as_list(site)
        ambiguities.refuse_partial_census(fates, rules.step, may_places_die)
    if absent is None and not (missed and fates.having("seen later", "missed").any()):
        is_marked = np.isin(fates.rows.who, lives.who[said.is_lost]) & is_dead.any()
        ambiguities.refuse_vanished(fates, is_marked, marks.columns)
    if is_dated and (year == "year" or "year" not in table):
        table = table.assign(year=lives.year.to_numpy(int))
    return _paired(table, traits, as_list(id), fates)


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
