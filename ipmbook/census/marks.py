"""What each row says of its individual: alive, dead or nothing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing, suggestion
from ipmbook.errors import DataError
from ipmbook.model.tables import as_floats, as_list, require_column

Mark = str | Mapping[str, Any] | None
WHAT = "The census"
_YES, _NO = ("1", "1.0", "true", "yes", "y", "t", "x"), ("0", "0.0", "false", "no", "n", "f")
#: In a column of fates, the arguments' own names need not be listed, and nor do these synonyms.
_WORDS = {
    "alive": ("alive", "live"),
    "dead": ("dead", "died"),
    "dormant": ("dormant",),
    "lost": ("lost", "missing"),
}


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
    unlisted: dict[Any, np.ndarray]  # by column: the rows with a code that is taken as alive


def _key(value: Any) -> Any:
    return " ".join(value.casefold().split()) if isinstance(value, str) else value


def _among(values: pd.Series, wanted: Any) -> np.ndarray:
    """Whatever their case and spaces."""
    codes, distinct = pd.factorize(values)
    keys = set(map(_key, wanted))
    return np.array([*(_key(x) in keys for x in distinct), False])[codes]


def _listed(table: pd.DataFrame, name: Any, given: Any, argument: str) -> np.ndarray:
    require_column(table, name, WHAT)
    if not (found := _among(table[name], as_list(given))).any():
        known = table[name].dropna().unique()
        raise DataError(
            f"{argument}= has {listing(as_list(given))}, but no row has that in {name!r}."
            f"{suggestion(next(iter(as_list(given)), ''), known)} It has {listing(known)}."
        )
    return found


def read_marks(table: pd.DataFrame, marks: Marks) -> Said:
    rows = {kind: np.zeros(len(table), bool) for kind in marks._fields}
    invalid, unlisted, coded = {}, {}, dict[Any, bool]()  # and whether all its values are listed
    for kind, mark in marks._asdict().items():
        for name in Marks(mark).columns:
            tells_of_death = kind in ("alive", "dead")
            if isinstance(mark, Mapping):
                rows[kind] |= _listed(table, name, mark[name], kind)
                if tells_of_death:
                    coded[name] = coded.get(name, kind == "alive")
                continue
            numbers, values = as_floats(table, name, WHAT), table[name]
            yes, no = (numbers == 1) | _among(values, _YES), (numbers == 0) | _among(values, _NO)
            if tells_of_death and _among(values, [*_WORDS["alive"], *_WORDS["dead"]]).any():
                coded[name] = False
            else:
                wanted = f"0 or 1. For other codes, list them: {kind}={{{name!r}: [...]}}"
                is_lost = _among(values, _WORDS["lost"]) & tells_of_death
                invalid[name] = values.notna().to_numpy() & ~yes & ~no & ~is_lost, wanted
                rows["lost"] |= is_lost
            rows[kind] |= yes
            rows["dead"] |= no & (kind == "alive")
    for name in Marks(marks.alive).columns:
        rows["lost"] |= table[name].isna().to_numpy()
    is_placed = np.any(list(rows.values()), axis=0)
    for name, is_complete in coded.items():
        rest = table[name].notna().to_numpy() & ~is_placed
        for kind, words in _WORDS.items():
            rows[kind] |= (is_word := rest & _among(table[name], words))
            rest &= ~is_word
        if is_complete:
            invalid[name] = rest, "listed in alive=, dead=, dormant= or lost="
        else:
            unlisted[name] = rest
            rows["alive"] |= rest & (table[name].dtype.kind not in "biuf")
    is_alive = (rows["alive"] | rows["dormant"]) & ~rows["dead"]
    is_lost = rows["lost"] & ~rows["dead"] & ~rows["dormant"]
    return Said(is_alive & ~is_lost, rows["dead"], is_lost, invalid, unlisted)
