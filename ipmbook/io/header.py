"""Finds the header among rows of cells, and the records below it."""

import re
from collections import Counter
from pathlib import Path

import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ReadWarning, _warn
from ipmbook.io.cells import Row

_NUMBER = re.compile(r"(?!\.\.\.)[-+]?[\d.,]*\d")  # readr calls a nameless column ...1
_TOTAL = r"\s*((grand )?totals?|sum|mean|average)\s*:?\s*"


def _filled(cells: list[str]) -> set[int]:
    return {i for i, cell in enumerate(cells) if cell.strip()}


def _is_header(cells: list[str], below: list[Row], width: int) -> bool:
    """It names the columns that have values. R leaves that of its row names blank, or out."""
    named = _filled([""] * (len(cells) == width - 1) + cells)
    used = set().union(*(_filled(row) for _, row in below))
    return len(cells) >= width - 1 and len(named) > 1 and len(used - named - {0}) <= len(used) // 4


def _header(rows: list[Row], path: Path) -> int:
    width = Counter(len(cells) for _, cells in rows[:200]).most_common(1)[0][0]
    for i, (line, cells) in enumerate(rows[:50]):
        following = rows[i + 1 : i + 200]
        is_short = len(cells) < width and not all(
            row[0].strip().isdecimal() for _, row in following
        )
        if is_short or not _is_header(cells, following, width):
            continue
        numbers = [x for x in map(str.strip, cells) if _NUMBER.fullmatch(x)]
        if not all(re.fullmatch(r"[12]\d{3}", x) for x in numbers) or len(numbers) == 1:
            raise DataError(
                f"Line {line} of {path} has numbers ({listing(numbers, 3)}) where the names of "
                "columns should be. Add a header, or give its line with header=."
            )
        return i
    raise DataError(f"No line of {path} names its columns. Give header= or separator=.")


def _without_notes(rows: list[Row], path: Path) -> list[Row]:
    """Leave out a first row of units, and last rows of totals."""
    notes, start, end = [], 0, len(rows)
    units = [cell.strip() for cell in rows[0][1]] if len(rows) > 1 else ["x"]
    if units[0][:1] in "-[(" and not any(_NUMBER.fullmatch(x) for x in units):
        notes, start = [f"line {rows[0][0]} (units)"], 1
    while end > start + 1 and re.fullmatch(
        _TOTAL, rows[end - 1][1][min(_filled(rows[end - 1][1]))], re.I
    ):
        end -= 1
        notes.append(f"line {rows[end][0]} (a total)")
    if notes:
        _warn(f"In {path}, these were not read as records: {', '.join(notes)}.", ReadWarning)
    return rows[start:end]


def records(rows: list[Row], header: int | None, path: Path) -> pd.DataFrame:
    """Text cells by name, with each record's line as the index."""
    rows = [
        (line, cells) for line, cells in rows if "".join(cells).strip() and line >= (header or 0)
    ]
    if len(rows) < 2:
        raise DataError(f"{path} has no records below a header.")
    (_, first), *rows = rows[0 if header else _header(rows, path) :]
    # Joined files repeat their header, and a line of its own that starts with # is a comment.
    rows = [
        (n, x)
        for n, x in rows
        if x != first and not (x[0].startswith("#") and len(_filled(x)) == 1)
    ]
    if not rows:
        raise DataError(f"{path} has no records below its header.")
    rows = _without_notes(rows, path)
    names = [" ".join(name.split()) for name in first]
    if all(
        len(x) == len(names) + 1 and x[-1].strip() and x[0].strip().isdecimal() for _, x in rows
    ):
        names.insert(0, "")
    while not names[-1]:
        names.pop()
    for line, cells in rows:
        if len(cells) != len(names) and (len(cells) < len(names) or _filled(cells[len(names) :])):
            raise DataError(
                f"Line {line} of {path} has {len(cells)} cells under {len(names)} names: "
                f"{listing(cells, 4)}. Look for a note, a missing name, or a stray separator."
            )
    table = pd.DataFrame(
        [x[: len(names)] for _, x in rows], [line for line, _ in rows], dtype=object
    )
    for i in [i for i, name in enumerate(names) if not name]:
        if not (is_filled := table[i].str.strip() != "").any():
            del table[i]
        elif i == 0:
            names[0] = "row"
        else:
            raise DataError(
                f"Column {i + 1} of {path} has no name, but a value in line {is_filled.idxmax()}."
            )
    table.columns = pd.Index([names[i] for i in table])
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()]
        raise DataError(f"{path} has more than one column named {listing(twice)}. Rename them.")
    return table
