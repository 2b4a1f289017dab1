"""Turns columns of text into numbers, where they are numbers."""

import functools
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmbook.errors import DataError, ReadWarning, _warn

_GAPS = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N"}
# In a column of words these may be real labels.
GAPS_AMONG_NUMBERS = _GAPS | {"na", "n.a.", "null", "none", "nil", "missing", "unknown", "nd"}
GAPS_AMONG_NUMBERS |= {".", "-", "--", "?", "\u2013", "\u2014"}
_TRUTH = {"yes": 1, "true": 1, "1": 1, "no": 0, "false": 0, "0": 0}
_LETTERS = {"y": 1, "t": 1, "n": 0, "f": 0}
# A typeset minus, and the full-width characters of East Asian keyboards.
_ASCII = {0x2212: "-"} | {0xFEE0 + ord(x): x for x in "+,-.0123456789"}
_GROUPED = "[1-9]\\d{{0,2}}(?:[{0} \u00a0\u202f'\u2019]\\d{{3}})+"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|{_GROUPED.format(other)})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?[Ii]nf",
        re.ASCII,
    )
    for mark, other in [(".", ","), (",", ".")]
}
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")  # A number would lose its zeros, or its last digits.
_COMPOSED = functools.partial(unicodedata.normalize, "NFC")  # An accent has two spellings.
_MOST_JUDGED = 1000  # distinct values, once a column is known to have a word


class Typing(NamedTuple):
    """The arguments of `read_census` that say what the cells hold."""

    decimal: str | None
    text: Collection[str]
    missing: Collection[str]


class _Column:
    """The distinct values of a column of text, and which decimal marks each can be read with."""

    def __init__(self, cells: pd.Series, missing: Collection[str] = ()) -> None:
        self.name, self._lines = cells.name, cells.index
        self._codes, distinct = pd.factorize(cells)
        gaps = _GAPS | set(missing)
        tidied = map(_COMPOSED, map(str.strip, distinct.tolist()))
        self.text = [None if cell in gaps else cell for cell in tidied]
        self.values: dict[int, str] = {}
        self.fits: dict[str, set[int]] = {".": set(), ",": set()}
        self.words: set[int] = set()
        self.is_identifier = False
        for i, cell in enumerate(self.text):
            if cell is not None and cell.lower() not in GAPS_AMONG_NUMBERS:
                self._judge(i, cell.translate(_ASCII))
            if i > _MOST_JUDGED and (self.words or self.is_identifier):
                break
        # Beside whole numbers alone, 12E3 is a tag. Any program would write 1.2e+04.
        kinds = {re.sub(r"\d+", "0", value.upper()) for value in self.values.values()}
        self.is_identifier |= "0E0" in kinds and kinds <= {"0", "0E0"}
        self.is_numeric = not self.words and not self.is_identifier

    def _judge(self, i: int, value: str) -> None:
        self.values[i] = value
        self.is_identifier |= bool(_IDENTIFIER.fullmatch(value))
        marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(value)]
        for mark in marks:
            self.fits[mark].add(i)
        if not marks:
            self.words.add(i)

    def example(self, among: set[int]) -> str:
        i = min(among)
        line = self._lines[np.argmax(self._codes == i)]
        return f"{self.text[i]!r} in line {line} of {self.name!r}"

    def truth(self) -> dict[int, float] | None:
        lowered = {i: x.lower() for i, x in self.values.items()}
        seen = set(lowered.values())
        # A lone F or N is as likely to be "female" or "north".
        known = _TRUTH | (_LETTERS if seen - set(_TRUTH) in ({"y", "n"}, {"t", "f"}) else {})
        return {i: known[x] for i, x in lowered.items()} if seen <= set(known) else None

    def numbers(self, mark: str) -> dict[int, float]:
        grouping = re.compile(rf"[^-+\w{mark}]")
        return {i: float(grouping.sub("", x).replace(",", ".")) for i, x in self.values.items()}

    def as_numbers(self, numbers: dict[int, float]) -> np.ndarray:
        each = [numbers.get(i, np.nan) for i in range(len(self.text))]
        return _whole_if_possible(np.array([*each, np.nan])[self._codes])

    def as_text(self) -> pd.Series:
        return pd.Series([*self.text, None]).take(self._codes).reset_index(drop=True)


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    is_whole = (values == np.round(values)).all() and (np.abs(values) < 2**53).all()
    return values.astype(np.int64) if is_whole else values


def is_exact(values: pd.Series) -> bool:
    """Whether pandas made numbers of a column, with none so long that it could be a tag."""
    return values.dtype.kind in "if" and not (values.max() >= 1e15 and values.max() < np.inf)


def _only_with(mark: str, columns: list[_Column]) -> str | None:
    """An example of a number that can be read with this decimal mark alone."""
    other = "." if mark == "," else ","
    return next((c.example(x) for c in columns if (x := c.fits[mark] - c.fits[other])), None)


def _ambiguous(mark: str, columns: list[_Column]) -> str | None:
    """An example of a number in which `mark` may start decimals or thousands."""
    found = ((c, {i for i in c.fits["."] & c.fits[","] if mark in c.values[i]}) for c in columns)
    return next((c.example(x) for c, x in found if x), None)


def plain_columns(sample: pd.DataFrame, names: list[str], wanted: Typing) -> tuple[list[int], str]:
    """The columns that look numeric in a table's first rows, and the likely decimal mark."""
    columns = {i: _Column(sample[i], wanted.missing) for i in sample if names[i] not in wanted.text}
    numeric = {i: column for i, column in columns.items() if column.is_numeric}
    mark = wanted.decimal or ("," if _only_with(",", list(numeric.values())) else ".")
    return list(numeric), mark


def _decimal_mark(columns: list[_Column], used: str | None, separator: str, path: Path) -> str:
    """`used` is the mark with which other columns have been read, if they have fractions."""
    point = _only_with(".", columns) or (used == "." and "in other columns")
    comma = _only_with(",", columns) or (used == "," and "in other columns")
    if point and comma:
        raise DataError(
            f"{path} has both decimal points ({point}) and decimal commas ({comma}). Use one. If "
            "one marks thousands, give the other as decimal=."
        )
    is_comma = bool(comma) or (not point and separator == ";" and not _ambiguous(".", columns))
    doubtful = _ambiguous(".", columns) if is_comma else not point and _ambiguous(",", columns)
    if doubtful:
        raise DataError(
            f"In {path}, {doubtful} may be a decimal or thousands. Give decimal='.' or ','."
        )
    return "," if is_comma else "."


def _from_text(column: _Column, mark: str, path: Path) -> np.ndarray | pd.Series:
    if column.is_numeric:
        if wrong := set(column.values) - column.fits[mark]:
            raise DataError(
                f"In {path}, {column.example(wrong)} is not a number with the decimal {mark!r}."
            )
        return column.as_numbers(column.numbers(mark))
    if (truth := column.truth()) is not None:
        return column.as_numbers(truth)
    is_tag = column.is_identifier or str(column.name).lower() == "id"
    if not is_tag and len(column.words) < len(column.values):
        _warn(
            f"{column.name!r} has numbers but was kept as text, because of "
            f"{column.example(column.words)}. Correct that, list it in missing=, or list the "
            "column in text=.",
            ReadWarning,
        )
    return column.as_text()


def typed(
    cells: pd.DataFrame, wanted: Typing, path: Path, separator: str = "", mark: str = "."
) -> pd.DataFrame:
    """Convert the columns that are still text. The others were read with the decimal `mark`."""
    table: dict[str, np.ndarray | pd.Series] = {}
    codes = pd.to_numeric([code.replace(",", ".") for code in wanted.missing], errors="coerce")
    missing = [*wanted.missing, *(f"{x:.{n}f}" for x in codes if x % 1 == 0 for n in (1, 2))]
    missing += [code.replace(".", ",") for code in missing]
    columns = {name: _Column(x, missing) for name, x in cells.items() if x.dtype.kind not in "if"}
    has_fractions = False
    for name in (name for name in cells if name not in columns):
        values = cells[name].to_numpy()
        for code in codes[np.isfinite(codes)]:
            values = np.where(values == code, np.nan, values)
        if values.dtype.kind == "f":
            has_fractions = has_fractions or bool((np.floor(values) < values).any())
            values = _whole_if_possible(values)
        table[name] = values
    numeric = [c for name, c in columns.items() if c.is_numeric and name not in wanted.text]
    used = mark if has_fractions else None
    mark = wanted.decimal or _decimal_mark(numeric, used, separator, path)
    for name, column in columns.items():
        table[name] = column.as_text() if name in wanted.text else _from_text(column, mark, path)
    return pd.DataFrame({name: table[name] for name in cells}, copy=False)
