"""A sheet of a workbook as tab-separated text. python-calamine decodes the cells."""

import csv
import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any

from ipmbook.errors import DataError
from ipmbook.io.contents import chosen_table, require_room

# A program that writes a workbook may leave formulas for Excel to work out. They read as blank.
_NO_RESULT = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, datetime.date):
        return str(cell).removesuffix(" 00:00:00")
    return str(getattr(cell, "value", cell))  # An error, such as #DIV/0!, has a value.


def _refuse_missing_results(archive: zipfile.ZipFile, position: int, path: Path) -> None:
    member = f"xl/worksheets/sheet{position + 1}.xml"
    if member in archive.namelist() and (found := _NO_RESULT.search(archive.read(member))):
        raise DataError(
            f"Cell {found[1].decode()} of {path} is a formula with no saved result. Open the "
            "workbook and save it."
        )


def sheet_as_text(
    contents: bytes, archive: zipfile.ZipFile | None, wanted: str | None, decimal: str, path: Path
) -> bytes:
    """A cell that is merged down several rows gives its value to each of them."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(contents))
        has_merges = archive is None or "content.xml" not in archive.namelist()  # Not for .ods.
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=has_merges)
            for name in ([wanted] if wanted in book.sheet_names else book.sheet_names)
        }
    except calamine.CalamineError as error:
        raise DataError(
            f"{path} cannot be read as a workbook ({error}). It may be damaged or locked, or have "
            "a stray value far from its table. Save the table as .csv."
        ) from error
    name = chosen_table({name: x for name, x in sheets.items() if x.height}, wanted, path)
    if archive is not None:
        _refuse_missing_results(archive, book.sheet_names.index(name), path)
    sheet = sheets[name]
    require_room(12.0 * sheet.total_height * sheet.total_width, path)
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges if has_merges else ():
        for row in rows[top + 1 : bottom + 1] if left < len(rows[0]) else ():
            row[left] = rows[top][left]
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([_text(cell, decimal) for cell in row] for row in rows)
    return text.getvalue().encode()
