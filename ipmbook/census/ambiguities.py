"""Refuses records that can be read in two ways, where the choice would change survival."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ipmbook._checks import listing
from ipmbook._death_codes import Lives, death_codes
from ipmbook.census.fates import Fates
from ipmbook.census.marks import Marks, Said
from ipmbook.census.sightings import first_year, last_year
from ipmbook.errors import DataError


def differ(survival: float, other: float) -> bool:
    """By over 2%. Where survival is high, a tenth of mortality or 0.005 is enough."""
    return abs(survival - other) > min(0.02 * survival, max(0.1 * (1 - survival), 0.005))


def _is_biased(fates: Fates, fair: float) -> bool:
    """A bias that is lost in the sampling error does not count."""
    known = fates.rows.survived.count()
    smoothed = (fates.rows.survived.sum() + 1) / (known + 2)
    error = np.sqrt(smoothed * (1 - smoothed) / max(known, 1))
    return known > 0 and differ(fates.survival, fair) and abs(fates.survival - fair) > error / 2


def _how_to_list(name: Any, values: list[Any], marks: Marks) -> str:
    more = "" if marks.dead is None else ", beside what is there"
    return f"dead={{{name!r}: {values[:5]}}}{more}"


def refuse_codes(
    table: pd.DataFrame, fates: Fates, size: pd.Series, marks: Marks, said: Said, spared: list[Any]
) -> None:
    """Of values that no argument explains, in any column but those `spared`."""
    rows = fates.rows
    is_open, vanishes = (
        ~fates.having("last", "no census", "not there"),
        fates.having("gone", "lost"),
    )
    lives = Lives(rows.who.to_numpy(), rows.year.to_numpy(), is_open, ~vanishes, size[rows.index])
    listed = [name for name in marks.columns if name not in said.unlisted]
    names = [name for name in table if name not in [*spared, *listed, size.name]]
    table = table.copy(deep=False)
    for name, is_unlisted in said.unlisted.items():
        table[name] = table[name].where(is_unlisted)
    found = death_codes(table.iloc[rows.index], names, lives)
    if code := max(found, key=lambda x: (x.name in marks.columns, x.individuals), default=None):
        raise DataError(
            f"{code.individuals:,} of the individuals would be taken as alive where {code.name!r} "
            f"is {listing(code.values, 5)}, but they show no life afterwards. If that marks the "
            f"dead, give {_how_to_list(code.name, code.values, marks)}. If they were alive then, "
            f"as a flowering monocarp is, give covariates=[{code.name!r}]."
        )


def refuse_zeros(lives: pd.DataFrame, size: pd.Series, is_seen: np.ndarray, marks: Marks) -> None:
    """A size of 0, or a code such as -999, that is how lives end."""
    values = size.to_numpy()
    low = np.unique(values[is_seen & (values <= 0)])
    # Many values below zero are measurements, as on a log scale. A code may still lie below them.
    for code in low if len(low) <= 3 else low[:1]:
        is_code, is_size = is_seen & (values == code), is_seen & (values > max(code, 0))
        is_size |= is_seen & (values > code) & (len(low) > 3)
        first, last = first_year(lives, is_size), last_year(lives, is_size)
        dying = lives.who[is_code & (lives.year > last)].nunique()
        recovering = lives.who[is_code & lives.year.between(first, last)].nunique()
        ended = lives.who[last < lives.year.max()].nunique()
        is_code_of_death = dying > 4 * recovering or (dying > recovering and 2 * dying >= ended)
        if is_code_of_death and dying > max(0.02 * ended, code % 1 != 0):
            remedy = _how_to_list(size.name, [int(code) if code % 1 == 0 else float(code)], marks)
            if dying < ended and not marks.shows_deaths:
                remedy += ", absent='dead'"
            raise DataError(
                f"{dying:,} of the lives end with a {size.name!r} of {code:g}, which would be "
                f"taken as alive. If that marks the dead, give {remedy}. If it is a size, give "
                "unmeasured='alive'."
            )


def refuse_unclear_marks(
    table: pd.DataFrame, lives: pd.DataFrame, marks: Marks, said: Said, is_measured: np.ndarray
) -> None:
    for name, is_unlisted in said.unlisted.items():
        with_size = pd.Series(is_measured[is_unlisted]).groupby(table[name].to_numpy()[is_unlisted])
        if len(unclear := with_size.any().loc[lambda x: ~x].index):
            raise DataError(
                f"In {name!r}, {listing(unclear)} never has a measurement, so it may not mean "
                f"alive. List it in dead=, dormant= or lost=, as in lost={{{name!r}: [...]}}."
            )
    is_unsaid = table[Marks(marks.alive).columns].isna().any(axis=1).to_numpy()
    if (unsaid := (is_unsaid & is_measured & said.is_lost).sum()) > 0.02 * is_measured.sum():
        raise DataError(
            f"{unsaid:,} records have a measurement but no {marks.columns[0]!r}, and would count "
            "as no record. Fill that in; or if only deaths are marked, give dead=."
        )


def refuse_later_fates(lives: pd.DataFrame, size: pd.Series, marks: Marks, said: Said) -> None:
    """A column that says who survives to the next census is no mark of who is dead at this one.

    Standing dead trees have sizes too, but those stay as they were, or are recorded again.
    """
    dead = said.is_dead
    is_first = dead & (lives.year == first_year(lives, dead | size.notna())).to_numpy()
    if is_first.sum() <= 0.05 * dead.sum() or size[dead].hasnans or size.name in marks.columns:
        return
    growth = size[lives.year.sort_values().index].groupby(lives.who).diff()
    is_still = (growth == 0).where(growth.notna()).sort_index()
    keep_size = is_still[dead].mean() > 0.5 + is_still[~dead].mean()
    if not keep_size and lives.who[dead].is_unique and size[dead].any():
        raise DataError(
            f"The dead all have measurements, and {is_first.sum():,} are dead at their first. If "
            f"{marks.columns[0]!r} is survival to the next census, it is the response already: "
            "rename it, and fit it as it is. Otherwise blank the traits of the dead."
        )


def refuse_abandoned(fates: Fates) -> None:
    if differ(fates.survival, fates.rows.survived[~fates.is_abandoned].mean()):
        raise DataError(
            f"All individuals vanish together at {fates.abandoned}. If there was no census there, "
            f"give site={fates.site}. If they all died, or that is no place, give site=[]."
        )


def refuse_partial_census(fates: Fates, step: int, may_places_die: bool) -> None:
    """Raise for a census that finds under a tenth of the usual share of individuals.

    No later census can find those that the last one missed. So for the last it is enough to lie
    far below all others, unless the user has said that whole places may die out.
    """
    is_sought = fates.rows.survived.notna().to_numpy()
    census = fates.rows.year.to_numpy()[is_sought] + step
    by_census = pd.Series(~fates.having("gone")[is_sought]).groupby(census)
    sought, found, share = by_census.size(), by_census.sum(), by_census.mean()
    usual = share.quantile(0.5, interpolation="higher")
    unlikely = share[bdtr(found, sought, usual) < 1e-4]
    if unlikely.empty:
        return
    worst = unlikely.idxmin()
    limit, others = 0.1 * usual, share.drop(worst)
    if worst == census.max() and len(others) > 1 and not may_places_die:
        far_below = min(0.6 * others.min(), others.min() - 2 * np.ptp(others))
        limit = max(limit, far_below)
    without = fates.rows.survived[is_sought][census != worst].mean()
    if share[worst] < limit and differ(fates.survival, without):
        raise DataError(
            f"The census of {worst:g} found {found[worst]:,} of {sought[worst]:,} individuals, "
            f"though a census usually finds {usual:.0%}. Look for a mistyped year, or for tags "
            "that changed. Then list the years that had a full census in censuses=. If you list "
            f"{worst:g}, those that it did not find have died, and survival is "
            f"{fates.survival:.3f}. If you leave it out, survival is about {without:.3f}."
        )


def refuse_missed(fates: Fates, step: int, is_absent_stated: bool) -> None:
    """For fates in which the missed who were found later have survived."""
    is_seen, is_later = fates.having("seen"), fates.having("seen later")
    if is_later.sum() < 3:
        return
    is_known = is_seen | is_later
    missed = pd.Series(is_later[is_known]).groupby(fates.rows.year.to_numpy()[is_known] + step)
    if len(poor := missed.sum()[(missed.mean() > 0.5) & (missed.sum() >= 3)]):
        raise DataError(
            f"The census of {listing(poor.index.astype(int))} missed most of those known to be "
            "alive, so it would have missed deaths too. If it was no full census, list the others "
            "in censuses=. Otherwise give missed=, or fit Recaptures."
        )
    seen, later, died = is_seen.sum(), is_later.sum(), fates.having("dead", "gone").sum()
    if left_out := fates.having("dead later", "lost").sum():
        if _is_biased(fates, fair := seen / max(seen + died, 1)):
            raise DataError(
                f"Of those missed at a census, {later:,} were found alive later, and {left_out:,} "
                f"were not. To count only the first makes survival {fates.survival:.3f}. Give "
                f"missed='unknown' to leave both out, which makes it {fair:.3f}; or give "
                "missed='survived'."
            )
    elif not is_absent_stated and fates.having("gone").any():
        # Jolly's estimate, from those known to have been alive both before and after a census.
        found = (is_seen & fates.rows.is_seen_later).sum()
        detection = max(found, 1) / (found + later)
        if _is_biased(fates, fair := min(seen / (seen + later + died) / detection, 1)):
            raise DataError(
                f"A census finds about {detection:.0%} of the living, so some that were never "
                f"recorded again had not died. Survival would be {fates.survival:.3f}, and is "
                f"nearer {fair:.3f}. If one census was incomplete, list the others in censuses=. "
                "Otherwise fit Recaptures, which allow for the missed; or give missed='survived' "
                "to take the records as they are."
            )


def refuse_vanished(fates: Fates, is_marked_lost: np.ndarray, columns: Sequence[Any]) -> None:
    """For records of deaths, in which those that vanish with no such record have no known fate."""
    vanished = (fates.having("lost") & ~fates.is_abandoned & ~is_marked_lost).sum()
    survived = fates.rows.survived
    if vanished >= 3 and _is_biased(fates, lower := survived.sum() / (survived.count() + vanished)):
        raise DataError(
            f"{vanished:,} individuals vanish, and {listing(columns)} never says that they died. "
            f"If they did, give absent='dead', which makes survival {lower:.3f}. If they were lost "
            f"to the study, give absent='unknown', which makes it {fates.survival:.3f}."
        )
