"""Finds the header among the first rows of a table, and tells records from notes."""

import re
from collections import Counter
from pathlib import Path

import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ReadWarning, _warn

Row = tuple[int, list[str]]  # with its line in the file, from 1

_NUMBER = re.compile(r"(?!\.\.\.)[-+]?[\d.,]*\d")  # readr calls a nameless column ...1
_YEAR = re.compile(r"[12]\d{3}([.,]\d+)?")
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)


def _filled(cells: list[str]) -> set[int]:
    return {i for i, cell in enumerate(cells) if cell.strip()}


def is_note(cells: list[str]) -> bool:
    """An empty row is one, and so is a comment that starts with # in a line of its own."""
    return not _filled(cells) or (cells[0].startswith("#") and len(_filled(cells)) == 1)


def _is_header(cells: list[str], below: list[Row], width: int) -> bool:
    """It names the columns that have values. R leaves that of its row names blank, or out."""
    named = _filled([""] * (len(cells) == width - 1) + cells)
    used = set().union(*(_filled(row) for _, row in below))
    return len(cells) >= width - 1 and len(named) > 1 and len(used - named - {0}) <= len(used) // 4


def _has_row_numbers(rows: list[Row]) -> bool:
    return all(cells[0].strip().isdecimal() for _, cells in rows)


def _header(rows: list[Row], path: Path) -> int:
    width = Counter(len(cells) for _, cells in rows[:200]).most_common(1)[0][0]
    for i, (line, cells) in enumerate(rows[:50]):
        following = rows[i + 1 : i + 200]
        is_short = len(cells) < width and not _has_row_numbers(following)
        if is_short or not _is_header(cells, following, width):
            continue
        numbers = [x for x in map(str.strip, cells) if _NUMBER.fullmatch(x)]
        if not all(map(_YEAR.fullmatch, numbers)) or len(numbers) == 1:
            raise DataError(
                f"Line {line} of {path} has numbers ({listing(numbers, 3)}) where the names of "
                "columns should be. Add a header, or give its line with header=."
            )
        return i
    raise DataError(f"No line of {path} names its columns. Give header= or separator=.")


def _is_units(cells: list[str], below: list[str]) -> bool:
    """It starts with a blank, a dash or a bracket, and has no numbers, though records do."""
    numbers = [any(_NUMBER.fullmatch(cell.strip()) for cell in row) for row in (cells, below)]
    return cells[0].strip()[:1] in "-[(" and numbers == [False, True]


def split_header(rows: list[Row], header: int | None, path: Path) -> tuple[list[str], list[Row]]:
    """Give the names of the columns, which may be blank, and the records below them."""
    rows = [(line, cells) for line, cells in rows if _filled(cells) and line >= (header or 0)]
    if len(rows) < 2:
        raise DataError(f"{path} has no records below a header.")
    (_, first), *rows = rows[0 if header else _header(rows, path) :]
    rows = [(line, cells) for line, cells in rows if cells != first and not is_note(cells)]
    if not rows:
        raise DataError(f"{path} has no records below its header.")
    if len(rows) > 1 and _is_units(rows[0][1], rows[1][1]):
        _warn(f"Line {rows.pop(0)[0]} of {path} was left out, as a row of units.", ReadWarning)
    names = [" ".join(name.split()) for name in first]
    if _has_row_numbers(rows) and all(len(x) == len(names) + 1 and x[-1].strip() for _, x in rows):
        names.insert(0, "")
    return names, rows


def only_records(table: pd.DataFrame, names: list[str], path: Path) -> pd.DataFrame:
    """Leave out notes, the repeated headers of joined files, and last rows of totals."""
    # A note is blank in all but the first column, so look at the one with the fewest blanks.
    witness = max(table.columns[-1:0:-1], default=0, key=lambda i: table[i].head(100).count())
    is_suspect = table[witness].isna()
    if table[witness].dtype.kind not in "if":
        is_suspect |= table[witness].isin([names[witness]])
    suspects = table[is_suspect].astype(object).fillna("").astype(str)
    notes = [
        line
        for line, *cells in suspects.itertuples()
        if is_note(cells) or [" ".join(cell.split()) for cell in cells] == names[: len(cells)]
    ]
    table = table.drop(notes) if notes else table
    while len(table) > 1 and _TOTAL.fullmatch(str(table.iloc[-1].dropna().iloc[0])):
        _warn(f"Line {table.index[-1]} of {path} was left out, as a row of totals.", ReadWarning)
        table = table.iloc[:-1]
    return table


def with_names(table: pd.DataFrame, names: list[str], path: Path) -> pd.DataFrame:
    """Drop the columns that have neither a name nor a value. R's row names become ``row``."""
    for i in (i for i in table if not names[i]):
        lines = table[i].dropna().astype(str).str.strip().loc[lambda x: x != ""].index
        if lines.empty:
            table = table.drop(columns=i)
        elif i > 0:
            raise DataError(
                f"Column {i + 1} of {path} has no name, but a value in line {lines[0]}."
            )
    table = table.set_axis([names[i] or "row" for i in table], axis=1)
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()]
        raise DataError(f"{path} has more than one column named {listing(twice)}. Rename them.")
    return table
