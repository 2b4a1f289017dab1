"""Turns a column of text into numbers, where it holds numbers as people write them."""

import functools
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmbook.errors import DataError, ReadWarning, _warn

GAPS = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N"}
# In a column of words these may be real labels.
GAPS_AMONG_NUMBERS = {"na", "n.a.", "null", "none", "nil", "missing", "unknown", "nd"}
GAPS_AMONG_NUMBERS |= {".", "-", "--", "?", "\u2013", "\u2014"}
_TRUTH = {"yes": 1, "true": 1, "1": 1, "no": 0, "false": 0, "0": 0}
_LETTERS = {"y": 1, "t": 1, "n": 0, "f": 0}
# A typeset minus, and the full-width characters of East Asian keyboards.
_ASCII = {0x2212: "-"} | {0xFEE0 + ord(x): x for x in "+,-.0123456789"}
_WHOLE = "(?:\\d+|[1-9]\\d{{0,2}}(?:[{0} \u00a0\u202f'\u2019]\\d{{3}})+)"  # with or without groups
_UNSIGNED = rf"(?:{_WHOLE}(?:[{{1}}]\d*)?|[{{1}}]\d+)(?:[eE][-+]?\d+)?|[Ii]nf"
_NUMBER = {
    mark: re.compile(f"[-+]?(?:{_UNSIGNED.format(thousands, mark)})", re.ASCII)
    for mark, thousands in [(".", ","), (",", ".")]
}
_COMPOSED = functools.partial(unicodedata.normalize, "NFC")  # An accent has two spellings.
_FIRST_VALUES = 200  # If there is a word among them, the rest need no look.


class Typing(NamedTuple):
    """The arguments of `read_census` that say what the cells hold."""

    decimal: str | None
    text: Collection[str]
    missing: Collection[str]


def values_in(cells: pd.Series, missing: Collection[str]) -> pd.Series:
    """The cells that are not gaps, in a form that can be judged as numbers."""
    text = cells.astype(object).str.strip().dropna()
    is_gap = text.isin([*GAPS, *missing]) | text.str.lower().isin(GAPS_AMONG_NUMBERS)
    return text[~is_gap].str.translate(_ASCII)


def _fit(values: pd.Series, mark: str) -> pd.Series:
    return values.map(_NUMBER[mark].fullmatch).notna()


def _are_numbers(values: pd.Series) -> pd.Series:
    return _fit(values, ".") | _fit(values, ",")


def _are_tags(values: pd.Series) -> bool:
    """As a number, 007 would lose its zeros, a long tag its last digits, and 12E3 its form."""
    are_whole = values.str.fullmatch(r"\d+([eE]\d+)?").all()
    return bool(values.str.fullmatch(r"0\d+|\d{16,}" + r"|\d+[eE]\d+" * bool(are_whole)).any())


def is_numeric(values: pd.Series) -> bool:
    return bool(_are_numbers(values).all()) and not _are_tags(values)


def _example(values: pd.Series) -> str:
    return f"{values.iloc[0]!r} in line {values.index[0]}"


def decimal_mark(values: pd.Series, separator: str, path: Path) -> str | None:
    """The mark that these numbers show, if they show one. They are labelled by their lines."""
    fits_point, fits_comma = (_fit(values, mark) for mark in ".,")
    points, commas = values[~fits_comma], values[~fits_point]
    if len(points) and len(commas):
        raise DataError(
            f"{path} has both decimal points ({_example(points)}) and decimal commas "
            f"({_example(commas)}). Use one."
        )
    if len(points):
        return "."
    either = values[fits_point & fits_comma]
    with_point, with_comma = (either[either.str.contains(mark, regex=False)] for mark in ".,")
    is_comma = len(commas) > 0 or (separator == ";" and len(with_comma) and with_point.empty)
    if len(doubtful := with_point if is_comma else with_comma):
        raise DataError(
            f"In {path}, {_example(doubtful)} may be a decimal or thousands. "
            "Give decimal='.' or ','."
        )
    return "," if is_comma else None


def _numbers(values: pd.Series, mark: str, path: Path) -> pd.Series:
    if len(wrong := values[~_fit(values, mark)]):
        raise DataError(f"In {path}, {_example(wrong)} is not a number with the decimal {mark!r}.")
    return values.str.replace(rf"[^-+\w{mark}]", "", regex=True).str.replace(",", ".").astype(float)


def _from_text(
    cells: pd.Series, mark: str | None, missing: Collection[str], is_text: bool, path: Path
) -> pd.Series:
    """Make numbers of numbers and of yes and no, and tidy the rest. Cells are labelled by line."""
    codes, distinct = pd.factorize(cells)
    first = np.empty(len(distinct) + 1, int)  # The last is for the blanks, whose code is -1.
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    lines = cells.index[first[:-1]]
    text = pd.Series(
        list(map(_COMPOSED, map(str.strip, distinct.astype(str).tolist()))), lines, object
    )
    values = values_in(text.head(_FIRST_VALUES), missing)
    words = set(values.str.lower())
    # A lone F or N is as likely to be "female" or "north".
    truth = _TRUTH | (_LETTERS if words - set(_TRUTH) in ({"y", "n"}, {"t", "f"}) else {})
    if not is_text and is_numeric(values) and is_numeric(values := values_in(text, missing)):
        result = _numbers(values, mark or decimal_mark(values, "", path) or ".", path).reindex(
            lines
        )
    elif not is_text and words <= set(truth):
        result = values.str.lower().map(truth).reindex(lines)
    else:
        result = text.mask(text.isin([*GAPS, *missing])).infer_objects()
        others = values[~_are_numbers(values)]
        if (
            not is_text
            and len(others) < len(values)
            and cells.name != "id"
            and not _are_tags(values)
        ):
            _warn(
                f"{cells.name!r} has numbers but was kept as text, because of {_example(others)}. "
                "Correct that, list it in missing=, or list the column in text=.",
                ReadWarning,
            )
    return pd.Series(result.array.take(codes, allow_fill=True), cells.index)


def typed(cells: pd.Series, wanted: Typing, is_text: bool, path: Path) -> pd.Series:
    """Finish a column of text or of numbers. Whole numbers without gaps become integers."""
    if cells.dtype.kind not in "if":
        cells = _from_text(cells, wanted.decimal, wanted.missing, is_text, path)
    if cells.dtype.kind in "if" and wanted.missing:
        codes = pd.to_numeric([code.replace(",", ".") for code in wanted.missing], errors="coerce")
        cells = cells.mask(cells.isin(codes))
    is_whole = (
        cells.dtype.kind == "f" and cells.eq(np.floor(cells)).all() and cells.abs().max() < 2**53
    )
    return cells.astype(np.int64) if is_whole else cells
