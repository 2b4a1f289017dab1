"""Which rows show an individual alive. A row without a measurement may be that of a dead one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook import _words
from ipmbook._checks import listing
from ipmbook.census.marks import Marks, Said
from ipmbook.errors import InputWarning, _warn

_MOST_EXPECTED = 4  # Past this, to find none has a chance of under 2%.


def measured(table: pd.DataFrame, traits: Sequence[Any]) -> np.ndarray:
    """Beside a blank size, no seeds is what is written for the dead too."""
    values = table[list(traits)]
    is_given = values.notna()
    return np.asarray(is_given.all(axis=1) | (is_given & ~values.isin([0])).any(axis=1))


def first_year(lives: pd.DataFrame, chosen: Any) -> np.ndarray:
    """For each row, its individual's first year among the `chosen` rows, or NaN."""
    return np.asarray(lives.year.where(chosen).groupby(lives.who).transform("min"))


def last_year(lives: pd.DataFrame, chosen: Any) -> np.ndarray:
    """For each row, its individual's last year among the `chosen` rows, or NaN."""
    return np.asarray(lives.year.where(chosen).groupby(lives.who).transform("max"))


def _blanks_are_sightings(lives: pd.DataFrame, is_seen: np.ndarray) -> bool:
    """They are, unless they are how most of the lives that end before the last census end."""
    last = last_year(lives, is_seen)
    has_ended = last < lives.year.max()
    with_blank = lives.who[has_ended & (lives.year > last)].nunique()
    is_full_grid = (lives.groupby("who").size() == lives.year.nunique()).all()
    return (
        bool(2 * with_blank < lives.who[has_ended].nunique() or not with_blank) and not is_full_grid
    )


def _filled_in_later(lives: pd.DataFrame, is_seen: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """For blanks that all lie between measurements. Had they been sightings, some would be last."""
    is_open = is_seen & (lives.year < lives.year.max()).to_numpy()
    mortality = (lives.year == last_year(lives, is_seen))[is_open].mean()
    is_unmeasured_year = ~lives.year.isin(lives.year[is_seen].unique()).to_numpy()
    return np.asarray(is_unmeasured_year | (mortality * is_blank.sum() > _MOST_EXPECTED))


def seen_alive(
    table: pd.DataFrame,
    lives: pd.DataFrame,
    traits: Sequence[Any],
    is_measured: np.ndarray,
    marks: Marks,
    said: Said,
    unmeasured: str | None,
    evidence: np.ndarray | None,
) -> np.ndarray:
    """`evidence` says which rows without a trait show signs of life, if the layout can tell."""
    is_open = ~said.is_dead & ~said.is_lost
    is_seen = is_open & (is_measured | said.is_alive)
    is_blank = is_open & ~is_seen
    is_flagged = _warn_of_unnamed(table, marks, is_open, is_blank, unmeasured)
    _warn_of_marks(table, lives, marks, said, is_measured)
    if not marks.shows_deaths and unmeasured is None and not is_flagged:
        # A count among the traits may well end at 0, so the others must be codes too.
        is_code = np.all(
            [table[x].isin([0, -9, -99, -999]) | table[x].isna() for x in traits[1:]], 0
        )
        _warn_of_zeros(table, lives, traits, is_seen, is_code)
    if unmeasured is not None or not is_blank.any():
        return np.asarray(is_seen | (is_blank & (unmeasured == "alive")))
    first, last = first_year(lives, is_seen), last_year(lives, is_seen)
    is_between = (lives.year > first) & (lives.year < last)
    is_doubtful = is_blank & ~is_between.to_numpy()
    if evidence is not None:
        is_taken = is_blank & evidence
    elif marks.shows_deaths:
        # Where every death is written down, a row that does not say so is of the living.
        is_taken = is_blank & (lives.year > first).to_numpy()
        is_taken &= ~(lives.year > first_year(lives, said.is_dead)).to_numpy()
        is_taken &= _blanks_are_sightings(lives, is_seen | said.is_dead)
    else:
        is_taken = is_blank & (
            _blanks_are_sightings(lives, is_seen)
            if is_doubtful.any()
            else ~_filled_in_later(lives, is_seen, is_blank)
        )
    if marks.shows_deaths:
        is_doubtful &= (lives.year > last).to_numpy() & np.isnan(first_year(lives, said.is_dead))
    if is_doubtful.any() and not is_flagged:
        years = sorted(set(lives.year[is_doubtful].astype(int)))
        _warn(
            f"{is_doubtful.sum():,} of the records (in {listing(years, 4)}) have no "
            f"{listing(traits)}, and are not between two that do. Of those, "
            f"{(is_taken & is_doubtful).sum():,} are taken as alive, and the rest as no sighting. "
            "If a column tells of deaths, name it with alive= or dead=. Otherwise give "
            "unmeasured='alive' or unmeasured='absent'.",
            InputWarning,
        )
    return np.asarray(is_seen | is_taken)


def _warn_of_unnamed(
    table: pd.DataFrame,
    marks: Marks,
    is_open: np.ndarray,
    is_blank: np.ndarray,
    unmeasured: str | None,
) -> bool:
    is_flagged = False
    for name, is_dead, usage in _words.fate_columns(table, marks.columns):
        if not marks.shows_deaths or (is_dead.to_numpy(bool) & is_open).any():
            is_flagged = True
            _warn(
                f"The column {name!r} seems to tell of deaths, but was not named, so it has no "
                f"effect. Give {usage}; or drop it if it means something else.",
                InputWarning,
            )
    for name in table if marks.dormant is None and unmeasured is None else ():
        is_dormancy = _words.plain(name).startswith("dorm") and table[name].ndim == 1
        if is_dormancy and (is_blank & table[name].isin([1]).to_numpy()).any():
            is_flagged = True
            _warn(
                f"The column {name!r} seems to mark dormancy, but was not named. Give "
                f"dormant={name!r}, or those individuals may be taken for missed or dead.",
                InputWarning,
            )
    return is_flagged


def _warn_of_marks(
    table: pd.DataFrame, lives: pd.DataFrame, marks: Marks, said: Said, is_measured: np.ndarray
) -> None:
    for name, words in said.assumed.items():
        if unsure := [x for x in words if not is_measured[(table[name] == x).to_numpy(bool)].any()]:
            _warn(
                f"In {name!r}, {listing(unsure)} is taken as alive, but never has a measurement. "
                "List it in dead=, dormant= or lost=.",
                InputWarning,
            )
    is_first = (lives.year == first_year(lives, said.is_dead | is_measured)).to_numpy()
    is_odd = said.is_dead & is_measured & is_first
    if is_odd.sum() > 0.05 * said.is_dead.sum() and is_measured[said.is_dead].all():
        _warn(
            f"The dead all have measurements, and {is_odd.sum():,} are dead at their first. If "
            f"{listing(marks.columns, 1)} is survival to the next census, it is the response "
            "already: rename it, and fit it as it is. Otherwise blank the traits of the dead.",
            InputWarning,
        )
    is_unsaid = isinstance(marks.alive, str) and table[marks.alive].isna().to_numpy()
    if (is_unsaid := is_unsaid & is_measured & said.is_lost).any():
        _warn(
            f"{is_unsaid.sum():,} records have a measurement but no {marks.alive!r}, and count "
            "as no record. Fill that in; or if only deaths are marked, give dead=.",
            InputWarning,
        )


def _warn_of_zeros(
    table: pd.DataFrame,
    lives: pd.DataFrame,
    traits: Sequence[Any],
    is_seen: np.ndarray,
    is_alike: Any,
) -> None:
    """A size of 0, or a code such as -999, that is how lives end."""
    if not traits or table[traits[0]].dtype.kind not in "iuf":
        return
    values = table[traits[0]].astype(float).to_numpy()
    if not is_seen.any() or np.isnan(values[is_seen]).all():
        return
    least = np.nanmin(values[is_seen])
    is_code, is_size = is_seen & (values == least) & is_alike, is_seen & (values > least)
    if least > 0 or (values[is_size] <= 0).any():
        return
    first, last = first_year(lives, is_size), last_year(lives, is_size)
    is_after = is_code & (lives.year > last).to_numpy()
    is_among = is_code & (lives.year > first).to_numpy() & ~is_after
    n_dying = lives.who[is_after].nunique()
    is_ending = is_size & (lives.year == last).to_numpy() & (last < lives.year.max())
    if n_dying > lives.who[is_among].nunique() and 2 * n_dying >= is_ending.sum():
        _warn(
            f"{n_dying:,} individuals end with a {traits[0]!r} of {least:g}, and are taken as "
            f"alive. If that marks the dead, give dead={{{traits[0]!r}: {least:g}}}. If it is a "
            "size, give unmeasured='alive'.",
            InputWarning,
        )
