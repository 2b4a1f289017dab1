"""A file's bytes, or its text, within the limit of size."""

import codecs
import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ipmbook._checks import listing, suggestion
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError

MOST_BYTES = 500_000_000
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_MOST_MESS = 0.6  # The library's default is for prose, and rejects some tables of symbols.


def require_room(floats: float, path: Path) -> None:
    fits_in_memory(floats, f"Reading {path}", "Split it, or read it with pandas.")


def _require_small(size: int, path: Path) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{path} holds more than {MOST_BYTES / 1e6:.0f} MB, the most that is read. Split it, "
            "or read it with pandas."
        )
    require_room(size / 2, path)


def contents_of(path: Path) -> bytes:
    """Read a file, and undo any compression by gzip, bzip2, xz or Zstandard."""
    from xopen import xopen

    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    _require_small(path.stat().st_size, path)
    packed = io.BytesIO(path.read_bytes())
    try:
        with xopen(packed, "rb", threads=0) as stream:
            contents: bytes = stream.read(MOST_BYTES + 1)
    except MemoryError:
        raise
    except Exception as error:  # Each codec has errors of its own.
        raise DataError(f"{path} is damaged or cut short ({error}).") from error
    _require_small(len(contents), path)
    return contents


def open_zip(contents: bytes, path: Path) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(io.BytesIO(contents))
    except zipfile.BadZipFile as error:
        raise DataError(f"{path} is a damaged workbook or zip file, or is cut short.") from error
    _require_small(sum(member.file_size for member in archive.infolist()), path)
    return archive


def as_utf8(contents: bytes, encoding: str | None, path: Path) -> bytes:
    """Convert text to UTF-8, with a line feed at the end of each line, which old Macs lack."""
    import charset_normalizer

    unreadable = DataError(
        f"{path} is not a workbook, an R data file, or text in "
        f"{encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is text, give its encoding=."
    )
    if encoding is None:
        found = charset_normalizer.from_bytes(
            contents, threshold=_MOST_MESS, cp_isolation=_ENCODINGS
        ).best()
        if found is None:
            raise unreadable
        data = contents if found.encoding in ("ascii", "utf_8") else str(found).encode()
    else:
        try:
            data = contents.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise unreadable from error
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if b"\x00" in data:
        raise unreadable
    return data if b"\r\n" in data[:100_000] else data.replace(b"\r", b"\n")


def chosen_table(tables: Mapping[str, Any], wanted: str | None, path: Path) -> str:
    """Name the table that was asked for, or else the only one."""
    if wanted is None and len(tables) == 1:
        return next(iter(tables))
    if wanted is not None and wanted in tables:
        return wanted
    hint = "" if wanted is None else f" There is no {wanted!r}.{suggestion(wanted, tables)}"
    raise DataError(f"The tables in {path} are {listing(tables)}.{hint} Name one with table=.")
