"""Reads a user's census."""

import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ipmbook._checks import one_of, whole
from ipmbook.errors import DataError
from ipmbook.io.contents import as_utf8, chosen_table, contents_of, open_zip
from ipmbook.io.delimited import read_delimited, separator_of
from ipmbook.io.mark_files import is_mark_file, read_mark_file
from ipmbook.io.numbers import Typing
from ipmbook.io.r_objects import R_HEADER
from ipmbook.io.r_tables import read_r_table
from ipmbook.io.workbooks import sheet_as_text
from ipmbook.model.tables import require_column

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}  # of .xlsx and of .ods


def _unzipped(contents: bytes, table: str | None, path: Path) -> tuple[bytes, str | None]:
    """Take the wanted file out of a zip archive, and say which table is still to be chosen."""
    archive = open_zip(contents, path)
    if _WORKBOOK_MEMBERS & set(archive.namelist()):
        return contents, table
    # macOS adds hidden files of its own.
    files = {x: x for x in archive.namelist() if x[-1] != "/" and Path(x).name[0] != "."}
    is_of_member = len(files) == 1 and table not in files
    try:
        contents = archive.read(chosen_table(files, None if is_of_member else table, path))
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise DataError(f"{path} is a damaged or locked zip file ({error}).") from error
    return contents, table if is_of_member else None


def read_census(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    text: str | Sequence[str] = (),
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read delimited text, a workbook, an R data file or MARK's .inp, as people save them.

    The kind of file is told from its contents, and it may be compressed. Titles, empty rows and
    stray spaces are passed over. Yes and no, or true and false, become 1 and 0. Identifiers such
    as 007 stay text, and so do dates. An R factor of whole numbers is a pandas category. A cell
    that is merged down several rows of an Excel sheet fills them all.

    Where a file could be read in two ways, an error names the line and the option that settles it.
    The limit is 500 MB, uncompressed.

    Parameters
    ----------
    path : str or Path
    table : str, optional
        The sheet, data frame or zipped file, if there are several.
    text : list, optional
        Columns to keep as text, such as one with the tags 1.1 and 1.10.
    missing : list, optional
        Your own codes for a missing value, such as -999. Blank, NA, N/A, NaN and NULL always are;
        and among numbers so are the likes of ``.``, ``-``, ``?`` and ``none``.
    decimal : {".", ","}, optional
    separator, encoding : str, optional
        UTF-8, UTF-16 and Windows-1252 need no `encoding`.
    header : int, optional
        The line that names the columns, counting from 1.

    Examples
    --------
    >>> records = ipm.read_census(ipm.census.template())
    >>> records[["id", "year", "size", "alive"]].head(3)
        id  year   size  alive
    0  007  2021  12.50      1
    1  007  2022  18.25      1
    2  007  2023    NaN      0
    """
    path, text = Path(path).expanduser(), [text] if isinstance(text, str) else list(text)
    one_of(decimal, [None, ".", ","], "decimal")
    header = None if header is None else whole(header, "header", 1)
    wanted = Typing(decimal, text, [str(code) for code in np.ravel(np.array(missing, object))])
    contents = contents_of(path)
    if contents.startswith(_ZIP):
        contents, table = _unzipped(contents, table, path)
    if R_HEADER.match(contents):
        result = read_r_table(contents, table, wanted, path)
    elif contents.startswith((_ZIP, _OLD_EXCEL)):
        archive = open_zip(contents, path) if contents.startswith(_ZIP) else None
        data = sheet_as_text(contents, archive, table, decimal or ".", path)
        result = read_delimited(data, "\t", header, wanted, path)
    elif table is not None:
        raise DataError(f"{path} is text, and has only one table. Leave out table=.")
    elif is_mark_file(data := as_utf8(contents, encoding, path)):
        result = read_mark_file(data, path)
    else:
        result = read_delimited(data, separator or separator_of(data), header, wanted, path)
    for name in text:
        require_column(result, name, "text=")
    return result
