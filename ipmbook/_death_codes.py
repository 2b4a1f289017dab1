"""Finds values in a table of sightings that behave as a code for the dead would.

Field records have codes of their own, so a value is judged by what becomes of the individuals that
acquire it. Any of these makes it suspect:

- they are never seen again, far more often than others;
- their size stops changing, far more often than that of others, and does not start again;
- they never lose it and they stop growing, while hardly any life ends without it.

A value that says "dead", or a 1 in a column of that name, needs no such evidence. A value that all
in a place share each year, such as the name of its crew, is no code.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

_DEAD = re.compile(r"(?<![^\W_])(dead|died)(?![^\W_])", re.IGNORECASE)
_UNLIKELY = 1e-3
_MOST_NUMBERS, _MOST_WORDS = 12, 200  # A column with more distinct values holds no codes.


class DeathCode(NamedTuple):
    name: Any
    values: list[Any]
    individuals: int


class Lives:
    """Sightings of the living, in order of individual and year.

    `is_open` says which could have been followed by a record, and `is_followed` which were.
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

    def nearly_always(
        self, happens: np.ndarray, rows: np.ndarray, pooled: Any = False
    ) -> np.ndarray:
        """By a binomial test against the other rows. The values `pooled` are tested as one."""
        trials, hits = self.count(rows), self.count(rows & happens)
        all_trials, all_hits = trials.sum(), hits.sum()
        trials = np.where(pooled, (trials * pooled).sum(), trials)
        hits = np.where(pooled, (hits * pooled).sum(), hits)
        elsewhere = (all_hits - hits + 1) / (all_trials - trials + 2)
        return np.asarray((hits >= 0.9 * trials) & (bdtrc(hits - 1, trials, elsewhere) < _UNLIKELY))

    def stops_growing(self) -> np.ndarray:
        """While an individual keeps the value, its size moves far less than sizes usually do."""
        growth = self.lives.growth
        repeats = np.isfinite(growth) & ~self.is_new
        rows, sums, squares = (self.count(repeats, x) for x in (None, growth, growth**2))
        others = (rows.sum() - rows).clip(1)
        usual, usual_square = (sums.sum() - sums) / others, (squares.sum() - squares) / others
        is_steady = usual > 0.5 * np.sqrt(usual_square.clip(0))  # as the growth of trees is
        is_slower = is_steady & (sums <= 0.25 * usual * rows)
        return np.asarray(is_slower | (squares <= 0.25 * usual_square * rows))

    def is_only_way_out(self, is_acquired: np.ndarray) -> np.ndarray:
        lives = self.lives
        entered, left = self.count(self.is_new), self.count(np.roll(self.is_new, -1))
        is_final = is_acquired & (left <= 0.05 * entered) & self.stops_growing()
        dead, others = entered[is_final].sum(), self.count(lives.is_last)[~is_final].sum()
        # If nobody keeps the values that come before, these are stages of life.
        kept = self.count(lives.has_previous & ~self.is_new)[left > 0].sum()
        return np.asarray(is_final & (dead >= 5 and others <= 0.02 * dead and kept > 0.05 * dead))

    def are_suspect(self, says_dead: np.ndarray) -> np.ndarray:
        lives, everywhere = self.lives, np.ones(len(self.codes), bool)
        is_measured, is_still = np.isfinite(lives.growth), lives.growth == 0
        is_final = self.count(lives.changes_later) <= 0.1 * self.count(everywhere)
        is_acquired = self.count(self.is_new) >= self.count(~lives.has_previous).clip(1)
        freezes = self.nearly_always(is_still, is_measured)
        freezes |= self.nearly_always(is_still, is_measured, is_final & is_acquired)
        freezes |= self.nearly_always(np.roll(is_still, -1), np.roll(is_measured, -1))
        ends = self.nearly_always(lives.vanishes, lives.is_open)
        is_suspect = is_acquired & (ends | (freezes & is_final))
        return np.asarray(is_suspect | self.is_only_way_out(is_acquired) | (says_dead & is_final))


def _says_dead(name: Any, value: Any, is_sparse: bool) -> bool:
    """A column that is mostly blank holds notes, in which a "dead branch" is no death."""
    if isinstance(value, str):
        return bool(_DEAD.fullmatch(value.strip()) if is_sparse else _DEAD.search(value))
    return pd.notna(value) and value == {"dead": 1, "alive": 0}.get(str(name).lower())


def _is_shared(table: pd.DataFrame, name: Any, lives: Lives) -> bool:
    """Whether a column is set by the year, or by the year and a group, as a crew or an age is."""
    values = pd.Series(pd.factorize(table[name])[0])
    groupings: list[Any] = [np.zeros(len(table))]
    if table[name].dtype.kind in "iuf":
        groupings.append(lives.year - table[name].to_numpy(float, na_value=np.nan))
    groupings += [other.astype(str) for _, other in table.items() if other.dtype.kind != "f"]
    for group in (pd.factorize(each)[0] for each in groupings):
        if np.diff(group)[lives.has_previous[1:]].any():  # It is no lifelong group.
            continue
        distinct = values.groupby([lives.year, group]).nunique()
        if (distinct == 1).all() and len(distinct) < len(values) / 2:
            return True
    return False


def death_codes(table: pd.DataFrame, names: list[Any], lives: Lives) -> Iterator[DeathCode]:
    """Find those in the columns `names` that would change the deaths, or survivals, by 2%."""
    rarer = min(lives.is_last.sum(), lives.has_previous.sum())
    for name in (name for name in names if len(table) and table[name].ndim == 1):
        values = table[name]
        try:
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # It holds lists or the like.
            continue
        most = _MOST_NUMBERS if values.dtype.kind in "iuf" else _MOST_WORDS
        if values.dtype.kind == "M" or not 1 < len(distinct) <= most:
            continue
        is_sparse = values.isna().mean() > 0.5
        says_dead = np.array([_says_dead(name, value, is_sparse) for value in distinct], bool)
        is_code = _Values(codes, lives).are_suspect(says_dead) & pd.notna(distinct)
        individuals = len(np.unique(lives.who[is_code[codes]]))
        if individuals > 0.02 * rarer and (says_dead.any() or not _is_shared(table, name, lives)):
            yield DeathCode(name, distinct[is_code].tolist(), individuals)
