"""What each row says of its individual: alive, dead or nothing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook import _words
from ipmbook._checks import listing, suggestion
from ipmbook.errors import DataError
from ipmbook.model.tables import as_floats, as_list, require_column

Mark = str | Mapping[str, Any] | None
WHAT = "The census"
_YES, _NO = ("1", "1 0", "true", "yes", "y", "t", "x"), ("0", "0 0", "false", "no", "n", "f")


class Marks(NamedTuple):
    """The arguments that name columns of fates."""

    alive: Mark = None
    dead: Mark = None
    dormant: Mark = None
    lost: Mark = None

    @property
    def columns(self) -> list[Any]:
        each = (x if isinstance(x, Mapping) else as_list(x) for x in self if x is not None)
        return list(dict.fromkeys(name for names in each for name in names))

    @property
    def shows_deaths(self) -> bool:
        return self.alive is not None or self.dead is not None


class Said(NamedTuple):
    is_alive: np.ndarray  # outright, whether or not it was measured
    is_dead: np.ndarray
    is_lost: np.ndarray  # It counts as no record.
    invalid: dict[Any, tuple[np.ndarray, str]]  # by column: the rows, and what they must be
    assumed: dict[Any, list[Any]]  # by column: words that are taken as alive without being known


def _by_value(values: pd.Series, test: Any) -> np.ndarray:
    codes, distinct = pd.factorize(values)
    return np.array([*(bool(test(x)) for x in distinct), False])[codes]


def _key(value: Any) -> Any:
    return _words.plain(value) or value if isinstance(value, str) else value


def _listed(table: pd.DataFrame, mark: Mapping[str, Any], argument: str) -> np.ndarray:
    found = np.zeros(len(table), bool)
    for name, given in mark.items():
        require_column(table, name, WHAT)
        keys = set(map(_key, as_list(given)))
        if not (own := _by_value(table[name], lambda x, keys=keys: _key(x) in keys)).any():
            known = table[name].dropna().unique()
            raise DataError(
                f"{argument}= has {listing(as_list(given))}, but no row has that in {name!r}."
                f"{suggestion(as_list(given)[0] if keys else '', known)} It has {listing(known)}."
            )
        found |= own
    return found


def _is_word(pattern: Any) -> Any:
    return lambda x: isinstance(x, str) and pattern(_words.plain(x))


def read_marks(table: pd.DataFrame, marks: Marks) -> Said:
    rows = {kind: np.zeros(len(table), bool) for kind in marks._fields}
    invalid, worded = {}, dict[Any, str]()
    is_dead_word, is_lost_word = _is_word(_words.DEAD.fullmatch), _is_word(_words.LOST.fullmatch)
    is_living_word = _is_word(_words.LIVING.fullmatch)
    for kind, mark in marks._asdict().items():
        if isinstance(mark, Mapping):
            rows[kind] |= _listed(table, mark, kind)
            worded |= {name: kind for name in mark if kind in ("alive", "dead")}
            continue
        for name in () if mark is None else as_list(mark):
            numbers, values = as_floats(table, name, WHAT), table[name]
            yes = (numbers == 1) | _by_value(values, _is_word(_YES.__contains__))
            no = (numbers == 0) | _by_value(values, _is_word(_NO.__contains__))
            is_known = yes | no | values.isna().to_numpy()
            if kind in ("alive", "dead"):
                dead, lost = _by_value(values, is_dead_word), _by_value(values, is_lost_word)
                living = _by_value(values, is_living_word)
                rows["alive"] |= living
                rows["dead"] |= dead | (no & (kind == "alive"))
                rows["lost"] |= lost | (values.isna().to_numpy() & (kind == "alive"))
                is_known = is_known | dead | lost | living
            rows[kind] |= yes
            wanted = f"0 or 1. For other codes, list them: {kind}={{{name!r}: [...]}}"
            invalid[name] = ~is_known, wanted
    is_placed = rows["alive"] | rows["dead"] | rows["dormant"] | rows["lost"]
    assumed = {}
    for name, kind in worded.items():
        values = table[name]
        rest = values.notna().to_numpy() & ~is_placed
        dead, lost = rest & _by_value(values, is_dead_word), rest & _by_value(values, is_lost_word)
        rows["dead"] |= dead
        rows["lost"] |= lost
        rest &= ~dead & ~lost
        if isinstance(marks.alive, Mapping) and name in marks.alive:
            wanted = "listed in alive=, dead=, dormant= or lost="
            invalid[name] = rest, wanted
            rows["lost"] |= values.isna().to_numpy()
        elif kind == "dead" and values.dtype.kind not in "biuf":
            rows["alive"] |= rest
            assumed[name] = [x for x in values[rest].unique() if not is_living_word(x)]
    is_alive = (rows["alive"] | rows["dormant"]) & ~rows["dead"]
    is_lost = rows["lost"] & ~rows["dead"] & ~rows["dormant"]
    return Said(is_alive & ~is_lost, rows["dead"], is_lost, invalid, assumed)
