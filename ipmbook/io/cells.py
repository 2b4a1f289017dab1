"""From a file's bytes to rows of text cells, whatever program saved it."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import itertools
import lzma
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ipmbook._checks import listing, suggestion
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError, ReadWarning, _warn

MOST_BYTES = 500_000_000
Row = tuple[int, list[str]]  # with its line in the file, from 1

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _require_small(size: int, path: Path) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path} holds more than {MOST_BYTES / 1e6:.0f} MB, the most that is read. Split it, "
            "or read it with pandas."
        )
    fits_in_memory(2.0 * size, f"Reading {path}", "Split it, or read it with pandas.")


def contents_of(path: Path) -> bytes:
    """The file's bytes, decompressed."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    _require_small(path.stat().st_size, path)
    contents = path.read_bytes()
    for mark, opener in _OPENERS.items():
        if contents.startswith(mark):
            try:
                with opener(io.BytesIO(contents)) as stream:
                    contents = stream.read(MOST_BYTES + 1)
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise DataError(f"{path} is damaged or cut short ({error}).") from error
            _require_small(len(contents), path)
            break
    return contents


def decode(contents: bytes, encoding: str | None, path: Path) -> str:
    if contents.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old or locked workbook. Save it as .xlsx or .csv.")
    known = encoding or next((x for mark, x in _MARKS.items() if contents.startswith(mark)), None)
    if known is None and contents[:1000].count(0) > len(contents[:1000]) / 4:
        known = (
            "utf-16-le" if contents[1:1000:2].count(0) > contents[:1000:2].count(0) else "utf-16-be"
        )
    try:
        text = contents.decode(known or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = len((contents[: error.start] + b".").splitlines())
        text = contents.decode("cp1252", errors="replace")
        # Some UTF-8 among it would come out garbled.
        if known or "\ufffd" in text or re.search(rb"[\xc2-\xc5][\x80-\xbf]", contents):
            raise DataError(
                f"Line {line} of {path} is not {known or 'UTF-8'} text. Give its encoding=."
            ) from None
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(error.start - 20, 0) : error.start + 20])[
            0
        ]
        _warn(
            f"{path} is not UTF-8, and was read as Windows-1252: line {line} has {word!r}. If "
            "that is wrong, give encoding=.",
            ReadWarning,
        )
    text = text.removeprefix("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise DataError(f"{path} is not a table of text, a workbook or an R data file.")
    return text


def _split(text: str, separator: str, strict: bool) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict
    )


def _separator(text: str) -> str:
    """The one that cuts most lines into as many cells. A comma may be a decimal, so loses ties."""

    def score(separator: str) -> int:
        rows = itertools.islice(_split(text[:100_000], separator, False), 200)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max("\t;|,", key=score)
    return best if score(best) else " "


def text_rows(text: str, separator: str | None, path: Path) -> tuple[list[Row], str]:
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own note of it
        text, separator = text[hint.end() :], separator or hint[1]
    separator = separator or _separator(text)
    if len(separator) != 1:
        raise DataError(f"separator must be one character, not {separator!r}.")
    # Spaces after a closing quote are stray ones, where anything else means that it is unbalanced.
    if separator != " ":
        text = re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|$)', '"', text)
    reader, rows, line = _split(text, separator, True), [], 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} of {path} has a quote that is not closed, or is misplaced ({error})."
        ) from None
    return rows, separator


def chosen_table(tables: dict[str, Any], wanted: str | None, path: Path) -> Any:
    if wanted in tables or (wanted is None and len(tables) == 1):
        return tables[next(iter(tables)) if wanted is None else wanted]
    hint = "" if wanted is None else f" There is no {wanted!r}.{suggestion(wanted, tables)}"
    raise DataError(f"The tables in {path} are {listing(tables)}.{hint} Name one with table=.")


def _cell_text(cell: Any, decimal: str | None) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # shown as 007
    if isinstance(value, float):
        return str(value).replace(".", decimal or ".")
    return "" if value is None else str(value)


def workbook_rows(contents: bytes, sheet: str | None, path: Path, decimal: str | None) -> list[Row]:
    import openpyxl  # Slow to import.

    def sheets(values: bool) -> Iterator[Any]:
        for each in openpyxl.load_workbook(
            io.BytesIO(contents), read_only=True, data_only=values
        ).worksheets:
            each.reset_dimensions()  # Some programs record them wrongly.
            yield each

    try:
        _require_small(
            sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(contents)).infolist()), path
        )
        with warnings.catch_warnings(action="ignore"):  # They are about styles.
            filled = {
                s.title: s
                for s in sheets(False)
                if any(any(x is not None for x in row) for row in s.values)
            }
            chosen, rows = chosen_table(filled, sheet, path), []
            formulas: dict[tuple[int, int], str] = {}
            for i, row in enumerate(chosen.rows):
                rows.append([_cell_text(cell, decimal) for cell in row])
                formulas |= {(i, j): x.coordinate for j, x in enumerate(row) if x.data_type == "f"}
            results = (
                next(s for s in sheets(True) if s.title == chosen.title).rows if formulas else ()
            )
            for i, row in enumerate(results):
                for j, cell in enumerate(row):
                    if (i, j) in formulas and cell.value is None and cell.data_type == "n":
                        raise DataError(
                            f"Cell {formulas[i, j]} of {path} is a formula with no saved "
                            "result. Open the workbook and save it."
                        )
                    rows[i][j] = _cell_text(cell, decimal)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # A damaged archive raises any kind.
        raise DataError(f"{path} is not an .xlsx workbook, or is damaged ({error!r}).") from error
    width = max(map(len, rows))
    return [(i + 1, row + [""] * (width - len(row))) for i, row in enumerate(rows)]
