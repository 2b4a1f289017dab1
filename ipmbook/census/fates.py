"""Each living individual's fate by the next census.

A pair of censuses counts toward survival only if a death would have been seen as surely as a
survival. So where no census was made, even those that turn up later have an unknown fate.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook._visits import Sightings, find_gaps, visited, was_visited
from ipmbook.census.marks import WHAT
from ipmbook.census.sightings import first_year, last_year
from ipmbook.errors import DataError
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


class Rules(NamedTuple):
    """The arguments of `from_long` that say when and where there was a census."""

    year: str
    id: list[Any]
    spared: list[Any]  # columns that cannot name a place
    absent: str
    missed: str | None
    step: int
    site: Any
    visits: pd.DataFrame | None


class Fates(NamedTuple):
    """A row for each sighting, in order of individual and year, labelled by position."""

    rows: pd.DataFrame  # who, year, survived, reason, the next row or -1, and is_seen_later
    is_abandoned: np.ndarray  # All at its place then vanish together, which may be no census.
    abandoned: str  # such places
    site: list[Any]  # the columns that name them

    def having(self, *reasons: str) -> np.ndarray:
        return np.asarray(self.rows.reason.isin([list(REASONS).index(x) for x in reasons]))

    @property
    def survival(self) -> float:
        return float(self.rows.survived.mean())


def _places(
    table: pd.DataFrame, lives: pd.DataFrame, rules: Rules
) -> tuple[np.ndarray, np.ndarray, str, list[Any]]:
    """For each row, whether its site had a census one step later; and the rest of `Fates`."""
    years, time = np.unique(lives.year, return_inverse=True)
    later = years.searchsorted(lives.year + rules.step).clip(0, len(years) - 1)
    is_visited, is_abandoned = np.ones(len(lives), bool), np.zeros(len(lives), bool)
    abandoned, site = "", list[Any]()
    if rules.visits is not None:
        sought = table.assign(**{rules.year: lives.year.to_numpy() + rules.step})
        is_visited = was_visited(rules.visits, sought, WHAT)
    elif rules.site is None:
        seen = Sightings(table, lives.who.to_numpy(), time, lives.is_alive.to_numpy())
        for gaps in find_gaps(seen, len(years), rules.id, rules.spared):
            is_visited &= ~gaps.is_gap[gaps.place, later]
            if (is_end := gaps.is_end[gaps.place, later]).sum() > is_abandoned.sum():
                is_abandoned, site = is_end, gaps.names
                abandoned = gaps.examples(gaps.is_end, seen, years)
    elif as_list(rules.site):
        place = identities(table, rules.site, WHAT)
        wanted = "given, for every column of site="
        refuse_rows(table, as_list(rules.site)[0], place < 0, wanted, "the census")
        is_visited = visited(place, time, len(years))[place, later]
    return is_visited, is_abandoned, abandoned, site


def decide(
    table: pd.DataFrame, lives: pd.DataFrame, is_alive: Any, is_dead: Any, rules: Rules
) -> Fates:
    """`lives` has ``who`` and ``year`` for each row of `table`."""
    # A mark that is copied down from the year of death does not show that anyone looked.
    is_used = is_alive | (lives.year == first_year(lives, is_dead))
    lives = lives.assign(is_alive=is_alive)[is_used].sort_values(["who", "year"], kind="stable")
    years = np.unique(lives.year if rules.visits is None else rules.visits[rules.year])
    if rules.step > 1 and len(years) > 1 and not np.isin(years + rules.step, years).any():
        raise DataError(
            f"No two censuses ({listing(years.astype(int), 6)}) are {rules.step} years apart."
        )
    is_visited, is_abandoned, abandoned, site = _places(table.iloc[lives.index], lives, rules)
    is_stated = is_visited | (rules.visits is None)
    is_alive, target = lives.is_alive.to_numpy(), lives.year.to_numpy() + rules.step
    following = pd.MultiIndex.from_arrays([lives.who, lives.year]).get_indexer(
        pd.MultiIndex.from_arrays([lives.who, target])
    )
    is_next = (following >= 0) & is_alive[following]
    death, last = first_year(lives, ~is_alive), last_year(lives, is_alive)
    tests = [
        lives.year.to_numpy() >= years.max(initial=-np.inf),
        is_next & is_stated,
        ~np.isin(target, years),
        ~is_visited & ~(is_stated & (death == target)),
        death <= target,
        (last >= target) & (rules.missed != "unknown"),
        last >= target,
        death > target,
        np.full(len(lives), rules.absent == "dead"),
    ]
    reason = np.select(tests, range(len(tests)), len(tests))
    rows = lives[["who", "year"]].assign(
        survived=_SURVIVED[reason],
        reason=reason,
        next=np.where(is_next, lives.index.to_numpy()[following], -1),
        is_seen_later=last > target,
    )
    return Fates(rows[is_alive], is_abandoned[is_alive], abandoned, site)
