"""Which rows show an individual alive. A row without a measurement may be that of a dead one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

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


def varying(table: pd.DataFrame, lives: pd.DataFrame, chosen: np.ndarray) -> list[Any]:
    """The columns that change during a life, and differ among the `chosen` rows of one year."""
    names = []
    for name in table:
        codes = pd.Series(
            pd.factorize(table[name].map(str) if table[name].dtype == object else table[name])[0]
        )
        do_differ = (codes[chosen].groupby(lives.year[chosen]).nunique() > 1).any()
        if do_differ and (codes.groupby(lives.who).nunique() > 1).any():
            names.append(name)
    return names


def blank_sightings(
    table: pd.DataFrame,
    lives: pd.DataFrame,
    is_seen: np.ndarray,
    is_dead: np.ndarray,
    is_blank: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Say which rows with neither a trait nor a fate are sightings, and which are in doubt.

    Those in doubt come after all that is known of their individuals. They are no sightings, and
    there is no doubt, where they are alike and are how nearly every life ends.
    """
    year = lives.year.to_numpy()
    is_blank = is_blank & (year > first_year(lives, is_seen)) & ~(year > first_year(lives, is_dead))
    last = last_year(lives, is_seen | is_dead)
    is_after = is_blank & (year > last)
    ended = lives.who[(last < year.max()) | is_dead].nunique()
    with_blank = lives.who[is_after].nunique()
    if with_blank:
        is_next = is_after & (year == first_year(lives, is_after))
        is_plain = with_blank >= 0.9 * ended and not varying(table, lives, is_next)
        return is_blank & (2 * with_blank < ended), is_after & (not is_plain)
    # Had these rows been sightings, some would be last. So they were filled in afterwards.
    is_open = is_seen & (year < year.max())
    mortality = (year == last_year(lives, is_seen))[is_open].sum() / max(is_open.sum(), 1)
    is_filled_in = not is_dead.any() and mortality * is_blank.sum() > _MOST_EXPECTED
    return is_blank & np.isin(year, year[is_seen]) & (not is_filled_in), is_after
