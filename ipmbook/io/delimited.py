"""Delimited text as a table. pandas splits the cells, and converts the columns of plain numbers.

The first rows show where the header is, which decimal mark is used, and which columns may be plain
numbers. All other columns stay text here, for `numbers.typed` to judge.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._batch import ignored_warnings
from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.io import numbers
from ipmbook.io.contents import require_room
from ipmbook.io.header import Row, is_note, only_records, split_header, with_names

_EXCEL_HINT = re.compile(rb'"?sep=(.)"?(?=\r?\n)')
_FIRST_ROWS = 250
_BLOCK = 2**17  # bytes at a time, so that the work stays in the processor's cache
_FLOATS_FOR_A_CELL = 6  # at the peak, measured


def separator_of(data: bytes) -> str:
    """The one that cuts most lines into as many cells. A comma may be a decimal, so loses ties."""
    if hint := _EXCEL_HINT.match(data):
        return hint[1].decode()
    lines = data[:100_000].decode(errors="ignore").splitlines()[:200]

    def score(separator: str) -> int:
        rows = csv.reader(lines, delimiter=separator)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max("\t;|,", key=score)
    return best if score(best) else " "


def rows_in(data: bytes, separator: str, path: Path) -> Iterator[Row]:
    """Split UTF-8 text into rows, strictly, and only as far as they are asked for."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    if separator != " ":  # After a closing quote, anything but spaces means that it is misplaced.
        stray = re.compile(rf'" +(?={re.escape(separator)}|$)')
        lines = (stray.sub('"', line) if '" ' in line else line for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        cause = "a quote that is not closed, or is misplaced"
        if "field limit" in str(error):
            cause = f"a cell of over {csv.field_size_limit():,} characters, the most that is read"
        raise DataError(f"Line {line} of {path} starts a row with {cause}.") from None


def _outline(body: bytes, separator: str) -> bytes:
    """Only the line feeds, and the separators that are not between quotes."""
    others = bytes(set(range(256)) - set(f'{separator}"\n'.encode()))
    marks = body.translate(None, others) + (b"" if body.endswith(b"\n") else b"\n")
    if b'"' not in marks:
        return marks
    codes = np.frombuffer(marks, np.uint8)
    is_quoted = np.logical_xor.accumulate(codes == ord('"')) & (codes == ord(separator))
    return np.where(is_quoted, np.uint8(ord('"')), codes).tobytes().translate(None, b'"')


def _refuse_ragged(rows: Iterator[Row], names: list[str], path: Path) -> None:
    """pandas would fill out a short row, whose cells may then be under the wrong names."""
    width = len(names)
    for line, cells in rows:
        if len(cells) == width or is_note(cells) or cells == names[1:]:
            continue
        if any(map(str.strip, [*names[len(cells) :], *cells[width:]])):
            raise DataError(
                f"Line {line} of {path} has {len(cells)} cells under {width} names: "
                f"{listing(cells, 4)}. Look for a note, a missing name, or a stray separator."
            )


def _paddings(body: bytes, separator: str) -> tuple[bool, bool]:
    """Whether some cell starts with a space, and whether some starts as 007 does."""
    has_space, has_zero = body.startswith(b" "), False
    for start in range(0, len(body), _BLOCK):
        codes = np.frombuffer(body[start : start + _BLOCK + 2], np.uint8)
        before, first, second = codes[:-2], codes[1:-1], codes[2:]
        is_start = (before == ord(separator)) | (before <= ord('"'))  # or a space or line feed
        is_digit = (second >= ord("0")) & (second <= ord("9"))
        has_space |= bool((is_start & (first == ord(" "))).any())
        has_zero |= bool((is_start & (first == ord("0")) & is_digit).any())
    return has_space, has_zero


def _kind_of_text(cells: pd.Series) -> str:
    """A few labels are quicker as categories, but pandas would make numbers of 007 or 12E3."""
    labels = set(cells)
    has_word = any(re.search("[g-zG-Z]", x) for x in labels - numbers.GAPS)
    return "category" if has_word and len(labels) < len(cells) / 10 else "object"


def _cells(
    body: bytes, separator: str, sample: pd.DataFrame, mark: str, plain: list[int], kept: list[int]
) -> pd.DataFrame:
    """The columns `plain` are numbers if that loses nothing, and those `kept` are as written."""
    has_space, has_zero = _paddings(body, separator)

    def read(columns: Collection[int], **options: Any) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            names=list(sample),
            usecols=list(columns),
            skipinitialspace=has_space,  # It is slow.
            skip_blank_lines=False,
            keep_default_na=False,
            **options,
        )

    if plain and has_zero:
        starts = read(plain, dtype="S2", na_filter=False)
        padded = np.frombuffer(b"00010203040506070809", np.uint16)
        pairs = {i: np.asarray(starts[i], "S2").view(np.uint16) for i in plain}
        plain = [i for i in plain if not np.isin(pairs[i], padded, kind="table").any()]
    text = {
        i: "object" if i in kept else _kind_of_text(sample[i]) for i in sample if i not in plain
    }
    gaps = {i: [""] for i in text}
    gaps |= {
        i: ["", "NA", *set(sample[i]) & (numbers.GAPS | numbers.GAPS_AMONG_NUMBERS)] for i in plain
    }
    with ignored_warnings(pd.errors.DtypeWarning):  # A column of mixed types is read again.
        table = read(list(sample), dtype=text, na_values=gaps, decimal=mark)
    if failed := [i for i in plain if table[i].dtype.kind not in "if" or table[i].max() >= 1e15]:
        table[failed] = read(failed, dtype=object, na_values=[""])
    return table


def read_delimited(
    data: bytes, separator: str, header: int | None, wanted: numbers.Typing, path: Path
) -> pd.DataFrame:
    """Read the records in UTF-8 text."""
    if len(separator) != 1 or not separator.isascii():
        raise DataError(f"separator must be one ASCII character, not {separator!r}.")
    if hint := _EXCEL_HINT.match(data):
        data = data[hint.end() :]
    first = itertools.islice(rows_in(data, separator, path), (header or 0) + _FIRST_ROWS)
    names, rows = split_header(list(first), header, path)
    start, full_row = rows[0][0], (separator * (len(names) - 1) + "\n").encode()
    body = data.split(b"\n", start - 1)[-1]
    if body.endswith((b"\n\n", b"\n\r\n")):  # Or every row would be checked one by one.
        body = body.rstrip(b"\r\n")
    outline = _outline(body, separator)
    lines = outline.count(b"\n")
    require_room(float(_FLOATS_FOR_A_CELL * len(names) * lines), path)
    if outline != full_row * lines:
        later = (row for row in rows_in(data, separator, path) if row[0] >= start)
        _refuse_ragged(later, names, path)
    padded = {line: [*cells, *[""] * len(names)][: len(names)] for line, cells in rows}
    sample = pd.DataFrame.from_dict(padded, "index", object)
    values = {i: numbers.values_in(sample[i].drop_duplicates(), wanted.missing) for i in sample}
    kept = [i for i in sample if names[i] in wanted.text]
    plain = [i for i in sample if i not in kept and numbers.is_numeric(values[i])]
    if plain and wanted.decimal is None:
        found = pd.concat([values[i] for i in plain])
        wanted = wanted._replace(decimal=numbers.decimal_mark(found, separator, path))
    try:
        table = _cells(body, separator, sample, wanted.decimal or ".", plain, kept)
    except pd.errors.ParserError as error:
        raise DataError(f"{path} cannot be split into cells: {error}") from error
    table = with_names(only_records(table.set_axis(table.index + start), names, path), names, path)
    columns = {
        name: numbers.typed(x, wanted, name in wanted.text, path) for name, x in table.items()
    }
    return pd.DataFrame(columns, copy=False).reset_index(drop=True)
