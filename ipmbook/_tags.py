"""Ids that differ only in spelling, each of which would pass for a death and a recruit."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import InputWarning, _warn
from ipmbook.model.tables import as_list, identities


def _plain(values: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(values)
    if values.dtype.kind in "biuf":
        return np.asarray(codes)
    plain = [re.sub(r"^0+(?=\d)|\.0$|\s", "", str(x).lower()) for x in distinct]
    return np.asarray(np.append(pd.factorize(np.array(plain, object))[0], -1)[codes])


def lookalikes(table: pd.DataFrame, id: Any, who: np.ndarray, year: str) -> np.ndarray:
    """The rows of such ids. Two that are recorded in the same year are truly two."""
    plain = pd.DataFrame({i: _plain(table[name]) for i, name in enumerate(as_list(id))})
    alike = identities(plain, list(plain), "The census")
    if alike.max(initial=-1) >= len(np.unique(who)) - 1:
        return np.zeros(len(table), bool)
    rows = pd.DataFrame({"alike": alike, "who": who, "year": table[year].to_numpy()})
    is_shared = rows.groupby("alike").who.transform("nunique") > 1
    do_meet = rows.duplicated(["alike", "year"]).groupby(alike).transform("any")
    return np.asarray(is_shared & ~do_meet)


def warn_of_lookalikes(table: pd.DataFrame, id: Any, who: np.ndarray, year: str) -> None:
    if (is_alike := lookalikes(table, id, who, year)).any():
        rows = table[is_alike][as_list(id)].drop_duplicates()
        name = max(rows, key=lambda x: rows[x].nunique() - len(np.unique(_plain(rows[x]))))
        first = rows[name][_plain(rows[name]) == _plain(rows[name])[0]].unique()
        _warn(
            f"Some values of {name!r} differ only in case, spaces, zeros or type, such as "
            f"{listing(first, 2)}. They are taken as different individuals, so one seems to die. "
            "Spell each in one way; or if they do differ, number them with pd.factorize.",
            InputWarning,
        )
