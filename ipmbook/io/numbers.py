"""Turns columns of text into numbers, where they are numbers."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from ipmbook.errors import DataError, ReadWarning, _warn

_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N"}
# In a column of words these may be real labels.
_MISSING_NUMBER = {
    "na",
    "n.a.",
    "null",
    "none",
    "nil",
    "missing",
    "unknown",
    "nd",
    ".",
    "-",
    "--",
    "?",
    "\u2013",
    "\u2014",
}
_TRUTH = {"yes": 1, "true": 1, "1": 1, "no": 0, "false": 0, "0": 0}
_LETTERS = {"y": 1, "t": 1, "n": 0, "f": 0}
# A typeset minus, and the full-width characters of East Asian keyboards.
_PLAIN = {0x2212: "-"} | {0xFEE0 + ord(x): x for x in "+,-.0123456789"}
_GROUPED = "[1-9]\\d{{0,2}}(?:[{0} \u00a0\u202f'\u2019]\\d{{3}})+"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|{_GROUPED.format(other)})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?[Ii]nf",
        re.ASCII,
    )
    for mark, other in [(".", ","), (",", ".")]
}
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")  # A number would lose its zeros, or its last digits.


class _Column:
    """The distinct values of a column, and which decimal marks each can be read with."""

    def __init__(self, cells: pd.Series, missing: Collection[str]) -> None:
        self.name, self._lines = cells.name, cells.index
        self._codes, distinct = pd.factorize(cells.to_numpy())
        self.text = [None if (x := y.strip()) in _MISSING or x in missing else x for y in distinct]
        self.values = {
            i: x.translate(_PLAIN)
            for i, x in enumerate(self.text)
            if x is not None and x.lower() not in _MISSING_NUMBER
        }
        self.fits = {
            m: {i for i, x in self.values.items() if f.fullmatch(x)} for m, f in _NUMBER.items()
        }
        self.words = set(self.values) - self.fits["."] - self.fits[","]

    @property
    def is_identifier(self) -> bool:
        values = self.values.values()
        is_whole = all(re.fullmatch(r"\d+([eE]\d+)?", x) for x in values)
        return any(_IDENTIFIER.fullmatch(x) or (is_whole and not x.isdecimal()) for x in values)

    def example(self, among: set[int]) -> str:
        i = min(among)
        return (
            f"{self.text[i]!r} in line {self._lines[np.argmax(self._codes == i)]} of {self.name!r}"
        )

    def truth(self) -> dict[int, float] | None:
        lowered = {i: x.lower() for i, x in self.values.items()}
        seen = set(lowered.values())
        # A lone F or N is as likely to be "female" or "north".
        known = _TRUTH | (_LETTERS if seen - set(_TRUTH) in ({"y", "n"}, {"t", "f"}) else {})
        return {i: known[x] for i, x in lowered.items()} if seen <= set(known) else None

    def numbers(self, mark: str) -> dict[int, float]:
        return {
            i: float(re.sub(rf"[^-+\w{mark}]", "", x).replace(",", "."))
            for i, x in self.values.items()
        }

    def as_numbers(self, numbers: dict[int, float]) -> np.ndarray:
        return tidy(np.array([numbers.get(i, np.nan) for i in range(len(self.text))])[self._codes])

    def as_text(self) -> list[str | None]:
        return list(np.array(self.text, object)[self._codes])


def tidy(values: np.ndarray) -> np.ndarray:
    """Whole numbers without gaps become integers."""
    is_whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if is_whole else values


def _decimal_mark(columns: list[_Column], separator: str | None, path: Path) -> str:
    def first(mark: str, other: str) -> str | None:
        return next((c.example(x) for c in columns if (x := c.fits[mark] - c.fits[other])), None)

    def either(mark: str) -> str | None:
        found = (
            (c, {i for i in c.fits["."] & c.fits[","] if mark in c.values[i]}) for c in columns
        )
        return next((c.example(x) for c, x in found if x), None)

    point, comma = first(".", ","), first(",", ".")
    if point and comma:
        raise DataError(
            f"{path} has both decimal points ({point}) and decimal commas ({comma}). Use one."
        )
    is_comma = bool(comma) or (not point and separator == ";" and not either("."))
    doubtful = either(".") if is_comma else None if point else either(",")
    if doubtful:
        raise DataError(
            f"In {path}, {doubtful} may be a decimal or thousands. Give decimal='.' or ','."
        )
    return "," if is_comma else "."


def typed(
    cells: pd.DataFrame,
    decimal: str | None,
    separator: str | None,
    text: Collection[str],
    missing: Collection[str],
    path: Path,
) -> pd.DataFrame:
    columns = [_Column(cells[name], missing) for name in cells]
    numeric = [c for c in columns if c.name not in text and not c.words and not c.is_identifier]
    mark = decimal or _decimal_mark(numeric, separator, path)
    table: dict[str, object] = {}
    for column in columns:
        name = str(column.name)
        if column in numeric:
            if wrong := set(column.values) - column.fits[mark]:
                raise DataError(
                    f"In {path}, {column.example(wrong)} is not a number with the decimal {mark!r}."
                )
            table[name] = column.as_numbers(column.numbers(mark))
        elif name not in text and (truth := column.truth()) is not None:
            table[name] = column.as_numbers(truth)
        else:
            table[name] = column.as_text()
            if (
                name not in text
                and not column.is_identifier
                and len(column.words) < len(column.values)
            ):
                _warn(
                    f"{name!r} has numbers but was kept as text, because of "
                    f"{column.example(column.words)}. Correct that, list it in missing=, or list "
                    "the column in text=.",
                    ReadWarning,
                )
    return pd.DataFrame(table)
