"""Each living individual's fate by the next census.

A pair of censuses counts toward survival only if a death would have been seen as surely as a
survival. So where no census was made, even those that turn up later have an unknown fate.
"""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook._visits import Sightings, find_gaps, stated_visits, visited, was_visited
from ipmbook.census.marks import WHAT
from ipmbook.census.sightings import first_year, last_year
from ipmbook.census.years import years_in
from ipmbook.errors import DataError, InputWarning, _warn
from ipmbook.model.tables import as_list, identities, refuse_rows

#: In the order in which they are tried.
REASONS = {
    "last": ("unknown", "it is the last census"),
    "seen": ("survived", "alive at the next census"),
    "no census": ("unknown", "no census one step later"),
    "not there": ("unknown", "no census at its site one step later"),
    "dead": ("died", "recorded as dead"),
    "seen later": ("survived", "missed, and alive later"),
    "missed": ("unknown", "missed, and alive later"),
    "dead later": ("unknown", "missed, and dead later"),
    "gone": ("died", "never recorded again"),
    "lost": ("unknown", "never recorded again"),
}
_SURVIVED = np.array(
    [{"survived": 1, "died": 0}.get(fate, np.nan) for fate, _ in REASONS.values()], float
)


def _places(
    table: pd.DataFrame, lives: pd.DataFrame, site: Any, id: list[Any], spared: list[Any], step: int
) -> np.ndarray:
    """For each row of `lives`, whether its site had a census one step later."""
    years, time = np.unique(lives.year, return_inverse=True)
    later = years.searchsorted(lives.year + step).clip(0, len(years) - 1)
    if site is not None:
        if not as_list(site):
            return np.ones(len(lives), bool)
        place = identities(table, site, WHAT)
        refuse_rows(
            table, as_list(site)[0], place < 0, "given, for every column of site=", "the census"
        )
        return np.asarray(visited(place, time, len(years))[place, later])
    seen = Sightings(table, lives.who.to_numpy(), time, lives.is_alive.to_numpy())
    is_visited = np.ones(len(lives), bool)
    for gaps in find_gaps(seen, len(years), id, spared):
        is_skipped = gaps.is_gap[gaps.place, later]
        if (is_skipped & is_visited).any():
            _warn(
                f"There is no record for {gaps.examples(gaps.is_gap, seen, years)}, though its "
                "individuals turn up later. That is taken as no census, so fates before it are "
                f"unknown. Say so with site={gaps.names}, or give site=[] if it was searched.",
                InputWarning,
            )
        elif gaps.is_end.any():
            _warn(
                f"All individuals vanish together at {gaps.examples(gaps.is_end, seen, years)}, "
                f"which is taken as a census that found none. If there was no census, give "
                f"site={gaps.names}; if there was, site=[].",
                InputWarning,
            )
        is_visited &= ~is_skipped
    return is_visited


def _warn_of_gaps(years: np.ndarray) -> None:
    gaps = np.diff(years).astype(int)
    if (gaps != 1).sum() > max(len(gaps) / 2, (gaps == 1).any()):
        usual = int(np.bincount(gaps[gaps != 1].clip(0, 10_000)).argmax())
        _warn(
            f"The censuses ({listing(years.astype(int), 6)}) are {listing(np.unique(gaps))} years "
            f"apart, and only pairs one year apart give a fate. Give step={usual} for a longer "
            "step, which is then the model's unit of time; or step=1 to keep to single years.",
            InputWarning,
        )


def _warn_of_missed(reason: np.ndarray, years: np.ndarray) -> None:
    counts = dict(zip(REASONS, np.bincount(reason, minlength=len(REASONS)), strict=True))
    seen, later, died = counts["seen"], counts["seen later"], counts["dead"] + counts["gone"]
    left_out = counts["dead later"] + counts["lost"]
    if later and left_out and seen + died:
        rate, fair = (seen + later) / (seen + later + died), seen / (seen + died)
        if rate - fair > min(0.01, np.sqrt(rate * (1 - rate) / (seen + died)) / 2):
            _warn(
                f"Of those missed at a census, {later:,} were found alive later and count as "
                f"survivors, while {left_out:,} were not and are left out. Survival is then "
                f"{rate:.3f}. With missed='unknown' all are left out, and it is {fair:.3f}. To "
                "keep them, give missed='survived'; or fit Recaptures.",
                InputWarning,
            )
            return
    is_later, is_seen = (reason == list(REASONS).index(key) for key in ["seen later", "seen"])
    shares = pd.Series(is_later[is_later | is_seen]).groupby(years[is_later | is_seen])
    if len(poor := shares.sum()[(shares.mean() > 0.5) & (shares.sum() >= 3)]):
        _warn(
            f"The census of {listing(poor.index.astype(int))} missed most of those known to be "
            "alive, so it would have missed deaths too. If it was no full census, list the others "
            "in censuses=. Otherwise give missed=, or fit Recaptures.",
            InputWarning,
        )


def decide(
    table: pd.DataFrame,
    lives: pd.DataFrame,
    year: str,
    id: list[Any],
    spared: list[Any],
    *,
    absent: str,
    missed: str | None,
    step: int | None,
    site: Any,
    censuses: Any,
) -> pd.DataFrame:
    """For each living row of `lives`: ``survived``, the ``reason``, and the ``next`` row or -1.

    `lives` has the sightings and each individual's first record as dead, in order of individual and
    year, and is labelled by position in `table`.
    """
    years, table = np.unique(lives.year), table.iloc[lives.index]
    target, own = lives.year.to_numpy() + (step or 1), lives.who.to_numpy()
    if censuses is None:
        is_visited = (
            _places(table, lives, site, id, spared, step or 1) if len(lives) else np.ones(0, bool)
        )
        is_stated = np.ones(len(lives), bool)
    else:
        if site is not None:
            raise DataError(
                "Give site= or censuses=. A table of censuses can have a column of sites."
            )
        visits = stated_visits(censuses, year, "censuses")
        both = years_in(pd.concat([visits[[year]], table[[year]]]), year, "censuses")
        visits, years = visits.assign(**{year: both[: len(visits)]}), np.unique(both[: len(visits)])
        refuse_rows(visits, year, visits[year].isna(), "a year", "censuses")
        is_stated = is_visited = was_visited(visits, table.assign(**{year: target}), WHAT)
    if step is None:
        _warn_of_gaps(years)
    elif len(years) > 1 and not np.isin(years + step, years).any():
        raise DataError(
            f"No two censuses ({listing(years.astype(int), 6)}) are {step} years apart."
        )
    is_alive = lives.is_alive.to_numpy()
    following = pd.MultiIndex.from_arrays([own, lives.year]).get_indexer(
        pd.MultiIndex.from_arrays([own, target])
    )
    is_next = (following >= 0) & is_alive[following]
    death = first_year(lives, ~is_alive)
    is_later = last_year(lives, is_alive) >= target
    tests = [
        lives.year.to_numpy() >= years.max(initial=-np.inf),
        is_next & is_stated,
        ~np.isin(target, years),
        ~is_visited & ~(is_stated & (death == target)),
        death <= target,
        is_later & (missed != "unknown"),
        is_later,
        death > target,
        np.full(len(lives), absent == "dead"),
    ]
    reason = np.select(tests, range(len(tests)), len(tests))
    if missed is None:
        _warn_of_missed(reason[is_alive], target[is_alive])
    rows = np.where(is_next, lives.index.to_numpy()[following], -1)
    found = pd.DataFrame(
        {"survived": _SURVIVED[reason], "reason": reason, "next": rows}, lives.index
    )
    return found[is_alive].sort_index()
