"""Labels that differ only in spelling. As ids, each pair would pass for a death and a recruit."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.model.tables import as_list, column, identities

# Leading zeros, a final .0, spaces, and a dash between a letter and a number.
_PADDING = re.compile(r"(?<![\d.])0+(?=\d)|\.0$|\s|(?<=[^\W\d])[-_](?=\d)")
_DASHES = dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")


def _normalised(values: pd.Series) -> np.ndarray:
    """A code for each value, the same for those that differ in case, spaces, zeros or type."""
    codes, distinct = pd.factorize(values)
    if values.dtype.kind in "biuf":
        return np.asarray(codes)
    folded = (unicodedata.normalize("NFKC", str(x)).casefold() for x in distinct.tolist())
    plain = [_PADDING.sub("", x.translate(_DASHES)) for x in folded]
    return np.asarray(np.append(pd.factorize(np.array(plain, object))[0], -1)[codes])


def lookalikes(table: pd.DataFrame, id: Any, who: np.ndarray, year: Any) -> np.ndarray:
    """The rows of such ids. Two that are recorded in the same year are truly two."""
    plain = pd.DataFrame({i: _normalised(table[name]) for i, name in enumerate(as_list(id))})
    alike = identities(plain, list(plain), "The census")
    if alike.max(initial=-1) >= len(np.unique(who)) - 1:
        return np.zeros(len(table), bool)
    rows = pd.DataFrame({"alike": alike, "who": who, "year": np.asarray(year)})
    is_shared = rows.groupby("alike").who.transform("nunique") > 1
    do_meet = rows.duplicated(["alike", "year"]).groupby(alike).transform("any")
    return np.asarray(is_shared & ~do_meet)


def refuse_spellings(values: pd.Series, effect: str) -> None:
    """Raise if some label is spelt in two ways."""
    distinct = values.dropna().drop_duplicates()
    codes = pd.Series(_normalised(distinct))
    for code in codes[codes.duplicated()].head(1):
        raise DataError(
            f"Some values of {values.name!r} differ only in case, spaces, dashes, accents, zeros "
            f"or type, such as {listing(distinct[(codes == code).to_numpy()], 2)}. {effect} Spell "
            "each in one way; or if they do differ, number them with pd.factorize."
        )


def refuse_unsafe_ids(table: pd.DataFrame, id: Any, who: np.ndarray, year: Any) -> None:
    """Raise for ids that may have been merged as numbers, or split by their spelling."""
    for name in as_list(id):
        values = column(table, name, "The census")
        if (
            values.dtype.kind == "f"
            and (lossy := values[(values % 1 > 0) | (values >= 2**53)]).size
        ):
            raise DataError(
                f"The ids in {name!r} were read as numbers, such as {lossy[0]}. So the tags 1.1 "
                "and 1.10 would be one, as would long tags that differ in their last digits. Read "
                f"the file with read_census(path, text=[{name!r}]). If a spreadsheet holds them as "
                "numbers, it has merged them already: go back to the field sheets."
            )
    if (is_alike := lookalikes(table, id, who, year)).any():
        for name in as_list(id):
            refuse_spellings(
                table[name][is_alike], "Each would seem to die, and another to arrive."
            )
