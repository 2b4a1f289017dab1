"""Finds values in a table of sightings that behave as a code for the dead would.

Field records have codes of their own, so a value is judged by what becomes of the individuals that
acquire it. Any of these makes it suspect:

- they are never seen again, far more often than others;
- their size stops changing, far more often than that of others, and does not start again;
- they never lose it and they stop growing, while hardly any life ends without it.

A value that says "dead", or a 1 in a column of that name, needs no such evidence.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

_DEAD = re.compile(r"(?<![^\W_])(dead|died)(?![^\W_])", re.IGNORECASE)
_UNLIKELY = 1e-4
_MOST_NUMBERS, _MOST_WORDS = 12, 200  # A column with more distinct values holds no codes.


class DeathCode(NamedTuple):
    name: Any
    values: list[Any]
    individuals: int


class Lives:
    """Sightings of the living, in order of individual and year.

    `is_open` says which could have been followed by a record, `is_followed` which were, and `is_last`
    which were the individual's last alive.
    """

    def __init__(
        self, who: np.ndarray, year: np.ndarray, is_open: Any, is_followed: Any, size: Any = np.nan
    ) -> None:
        self.who, self.year, self.is_open = who, year, np.asarray(is_open)
        self.has_previous = np.append(False, who[1:] == who[:-1])
        self.is_last = self.is_open & ~np.roll(self.has_previous, -1)
        self.vanishes = self.is_open & ~np.asarray(is_followed)
        change = np.diff(np.broadcast_to(size, len(who)), prepend=np.nan)
        self.growth = np.where(self.has_previous, change, np.nan)

    @cached_property
    def changes_later(self) -> np.ndarray:
        """Whether the individual's size changes at some later sighting."""
        changes = pd.Series(np.abs(self.growth) > 0).groupby(self.who)
        return np.asarray(changes.transform("sum") > changes.cumsum())


class _Values:
    """One column of the sightings, with counts for each of its distinct values."""

    def __init__(self, codes: np.ndarray, lives: Lives) -> None:
        self.codes, self.lives = codes, lives
        self.is_new = lives.has_previous & (codes != np.roll(codes, 1))

    def count(self, rows: np.ndarray, weights: Any = None) -> np.ndarray:
        chosen = None if weights is None else weights[rows]
        return np.bincount(self.codes[rows], chosen, self.codes.max() + 1)

    def nearly_always(self, happens: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """By a binomial test against the rows with other values."""
        trials, hits = self.count(rows), self.count(rows & happens)
        elsewhere = (hits.sum() - hits + 1) / (trials.sum() - trials + 2)
        return np.asarray((hits >= 0.9 * trials) & (bdtrc(hits - 1, trials, elsewhere) < _UNLIKELY))

    def is_only_way_out(self) -> np.ndarray:
        lives, entered = self.lives, self.count(self.is_new)
        is_kept = self.count(np.roll(self.is_new, -1)) <= 0.05 * entered
        is_measured = np.isfinite(lives.growth)
        repeats = is_measured & ~self.is_new
        growth = self.count(repeats, lives.growth) / self.count(repeats).clip(1)
        usual = lives.growth[is_measured].sum() / max(is_measured.sum(), 1)
        is_final = is_kept & (entered >= 5) & (growth <= 0.25 * max(usual, 0))
        dead, others = entered[is_final].sum(), self.count(lives.is_last)[~is_final].sum()
        # If most acquire such a value, it is more likely to name the census or its crew.
        return np.asarray(is_final & (others <= 0.02 * dead) & (dead <= 0.6 * lives.is_open.sum()))

    def are_suspect(self, says_dead: np.ndarray) -> np.ndarray:
        lives, everywhere = self.lives, np.ones(len(self.codes), bool)
        is_measured, is_still = np.isfinite(lives.growth), lives.growth == 0
        freezes = self.nearly_always(is_still, is_measured)
        freezes |= self.nearly_always(np.roll(is_still, -1), np.roll(is_measured, -1))
        is_final = self.count(lives.changes_later) <= 0.1 * self.count(everywhere)
        is_acquired = self.count(self.is_new) >= self.count(~lives.has_previous).clip(1)
        ends = self.nearly_always(lives.vanishes, lives.is_open)
        is_suspect = is_acquired & (ends | (freezes & is_final)) | self.is_only_way_out()
        return np.asarray(is_suspect | (says_dead & is_final))


def _says_dead(name: Any, value: Any) -> bool:
    if isinstance(value, str):
        return bool(_DEAD.search(value))
    return bool(value == {"dead": 1, "alive": 0}.get(str(name).lower()))


def _follows_the_calendar(values: pd.Series, codes: np.ndarray, lives: Lives) -> bool:
    """As an age does, or a column with one value in each year."""
    if (pd.Series(codes).groupby(lives.year).nunique() == 1).all():
        return True
    if values.dtype.kind not in "iuf":
        return False
    birth = np.diff(lives.year - values.to_numpy(float, na_value=np.nan), prepend=np.nan)
    return not (np.abs(birth[lives.has_previous]) > 0).any()


def death_codes(table: pd.DataFrame, lives: Lives) -> Iterator[DeathCode]:
    """Those that would change deaths or survivals by 2%. `table` has a row for each sighting."""
    rarer = min(lives.is_last.sum(), lives.has_previous.sum())
    for name in table.columns[~table.columns.duplicated(keep=False)] if len(table) else ():
        most = _MOST_NUMBERS if table[name].dtype.kind in "iufM" else _MOST_WORDS
        try:
            codes, distinct = pd.factorize(table[name], use_na_sentinel=False)
        except TypeError:  # It holds lists or the like.
            continue
        if not 1 < len(distinct) <= most:
            continue
        is_given = np.asarray(pd.notna(distinct))
        says_dead = [x and _says_dead(name, y) for x, y in zip(is_given, distinct, strict=True)]
        is_code = _Values(codes, lives).are_suspect(np.array(says_dead)) & is_given
        individuals = len(np.unique(lives.who[is_code[codes]]))
        if individuals > 0.02 * rarer and (
            any(says_dead) or not _follows_the_calendar(table[name], codes, lives)
        ):
            yield DeathCode(name, distinct[is_code].tolist(), individuals)
