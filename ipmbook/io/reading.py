"""Reads a user's census."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of, whole
from ipmbook.errors import DataError, InputWarning, _warn
from ipmbook.io import cells
from ipmbook.io.header import records
from ipmbook.io.numbers import typed
from ipmbook.io.r_objects import Labels, read_r
from ipmbook.model.tables import require_column


def _is_frame(item: Any) -> bool:
    columns = list(item.values()) if isinstance(item, dict) else []
    is_flat = all(
        isinstance(x, list | np.ndarray)
        and not any(isinstance(y, dict | list | np.ndarray) for y in x[:1])
        for x in columns
    )
    return is_flat and len(set(map(len, columns))) == 1


def _r_cells(
    contents: bytes, table: str | None, path: Path, decimal: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """And the names of the columns that are factors."""
    found = read_r(contents, path)
    objects = found if contents.startswith(b"RD") else {path.stem: found}
    frames = {name: item for name, item in objects.items() if _is_frame(item)}
    if not frames:
        raise DataError(f"{path} holds no data frame of plain columns.")

    def text(x: Any) -> str:
        if x is None or isinstance(x, str):
            return x or ""
        return repr(float(x)).removesuffix(".0").replace(".", decimal or ".")

    chosen = cells.chosen_table(frames, table, path)
    result = pd.DataFrame({name: list(map(text, x)) for name, x in chosen.items()}, dtype=object)
    factors = [name for name, x in chosen.items() if isinstance(x, Labels)]
    return result.set_axis(result.index + 1), factors


def _warn_of_unused(path: Path, kind: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        _warn(f"{listing(given)} has no effect, since {path} is {kind}.", InputWarning)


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
    """Read delimited text, an .xlsx workbook or an R data file, as people save them.

    The kind of file is told from its contents, and it may be compressed. Titles, empty rows and
    stray spaces are passed over. Yes and no, or true and false, become 1 and 0. Identifiers such
    as 007 stay text, and so do dates. An R factor of whole numbers is a pandas category.

    Where a file could be read in two ways, an error or a `ReadWarning` names the line and the
    option that settles it. The limit is 500 MB, uncompressed.

    Parameters
    ----------
    path : str or Path
    table : str, optional
        The sheet or data frame, if the file has several.
    text : list, optional
        Columns to keep as text.
    missing : list, optional
        Your own codes for a missing value, such as -999. Blank, NA, N/A, NaN and NULL always are;
        and among numbers so are the likes of ``.``, ``-``, ``?`` and ``none``.
    decimal : {".", ","}, optional
    separator, encoding : str, optional
        Text that is not UTF-8 or UTF-16 is taken as Windows-1252, with a warning.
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
    contents, factors = cells.contents_of(path), list[str]()
    if contents.startswith((b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00")):
        found, factors = _r_cells(contents, table, path, decimal)
        _warn_of_unused(path, "an R file", separator=separator, encoding=encoding, header=header)
        decimal = decimal or "."
    elif contents.startswith(b"PK\x03\x04"):
        _warn_of_unused(path, "a workbook", separator=separator, encoding=encoding)
        found = records(cells.workbook_rows(contents, table, path, decimal), header, path)
    elif table is not None:
        raise DataError(f"{path} is text, and has only one table. Leave out table=.")
    else:
        rows, separator = cells.text_rows(cells.decode(contents, encoding, path), separator, path)
        found = records(rows, header, path)
    for name in text:
        require_column(found, name, "text=")
    codes = {str(code) for code in np.ravel(np.array(missing, object))}
    codes |= {
        f"{code}{end}"
        for code in codes
        if code.lstrip("-").isdecimal()
        for end in [".0", ",0", ".00", ",00"]
    }
    result = typed(found, decimal, separator, text, codes, path)
    for name in (x for x in factors if result[x].dtype.kind in "if"):
        known = result[name].dropna()
        if found[name].str.contains(r"\d").any() and (known % 1 == 0).all():
            result[name] = pd.Categorical(result[name], np.unique(known).astype(np.int64))
    return result
