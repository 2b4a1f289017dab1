"""R data files as plain lists, dicts and arrays. Nothing in a file is run.

rdata parses the file. Its own conversion makes a labelled array of every matrix and a DataFrame of
every table, which for a database of small matrices takes longer than all the rest.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipmbook.errors import DataError
from ipmbook.io.contents import require_room

#: How a file starts, by the section "Serialization Formats" of R Internals.
R_HEADER = re.compile(rb"(?P<workspace>RD[ABX][23]\r?\n)?(X\n\x00|A\r?\n[23]\r?\n|B\n[\x02\x03])")
_LATIN_1 = 1 << 2  # in the flags of a string
_STRING = b"\x00\x09\x00\x00"  # The end of a string's flags, and the start of its length.


class Frame(dict[str, Any]):
    """The columns of a data frame."""


class Labels(list[str | None]):
    """The values of a factor."""


class Tags(list[str | None]):
    """Whole numbers that are too long for R's integers, as transponders have."""


class Matrix(np.ndarray):
    """An array with its ``dimnames``: for each axis, a list or None."""

    labels: list[Any]


def _target(node: Any) -> Any:
    while node.info.type.name == "REF":
        node = node.referenced_object
    return node


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return str(node.value.decode("cp1252" if node.info.gp & _LATIN_1 else "utf-8"))
    except UnicodeDecodeError:  # An old file may not say what its encoding is.
        return str(node.value.decode("latin-1"))


def _pairs(node: Any) -> dict[str, Any]:
    found = {}
    while node is not None and node.info.type.name == "LIST":
        found[str(_text(_target(node.tag).value))], node = node.value
    return found


def _quiet(values: np.ndarray) -> np.ndarray:
    """R's NA is a signalling NaN, which on some processors warns in every sum."""
    return np.where(np.isnan(values), np.nan, values)


def _as_text(times: Any) -> list[str | None]:
    written = pd.Series(times).dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00")
    return [x if isinstance(x, str) else None for x in written]


def _list(node: Any, attributes: dict[str, Any], classes: list[str]) -> Any:
    items = list(map(_plain, node.value))
    names = _plain(attributes["names"]) if "names" in attributes else []
    if "POSIXlt" in classes:
        second, minute, hour, day, month, year = items[:6]
        parts = {"year": year + 1900, "month": month + 1, "day": day}
        parts |= {"hour": hour, "minute": minute, "second": second}
        return _as_text(pd.to_datetime(pd.DataFrame(parts), errors="coerce"))
    if not len(set(names)) == len(items) > 0:
        return items
    return (Frame if "data.frame" in classes else dict)(zip(names, items, strict=True))


def _vector(node: Any, attributes: dict[str, Any], classes: list[str]) -> Any:
    if "integer64" in classes:  # bit64 keeps each in the bits of a double, and NA as the lowest.
        whole = np.asarray(node.value, np.float64).view(np.int64)
        digits = [None if x == -(2**63) else str(x) for x in whole.tolist()]
        return Tags(digits) if whole.max(initial=0) >= 2**31 else digits
    values = _quiet(np.ma.filled(node.value.astype(float), np.nan))
    if "Date" in classes:
        return _as_text(pd.to_datetime(np.floor(values), unit="D", errors="coerce"))
    if "POSIXct" in classes:
        zone = _plain(attributes["tzone"])[0] if "tzone" in attributes else ""
        times = pd.to_datetime(values, unit="s", utc=True, errors="coerce")
        return _as_text(times.tz_convert(zone or "UTC"))
    if "levels" in attributes:
        labels = [None, *_plain(attributes["levels"])]
        return Labels(labels[int(code)] for code in np.nan_to_num(values))
    if "dim" not in attributes:
        return values
    matrix = values.reshape(attributes["dim"].value, order="F").view(Matrix)
    if "dimnames" in attributes:
        names = _plain(attributes["dimnames"])
        matrix.labels = list(names.values() if isinstance(names, dict) else names)
    return matrix


def _plain(node: Any) -> Any:
    """A named list or S4 object is a dict. Factors, dates and long integers are lists of text."""
    node = _target(node)
    kind, attributes = node.info.type.name, _pairs(node.attributes)
    classes = _plain(attributes["class"]) if "class" in attributes else []
    if kind in ("LIST", "S4"):
        return {name: _plain(x) for name, x in (_pairs(node) or attributes).items()}
    if kind == "VEC":
        return _list(node, attributes, classes)
    if kind == "STR":
        return list(map(_text, node.value))
    return _vector(node, attributes, classes) if kind in ("REAL", "INT", "LGL") else None


def read_r(contents: bytes, path: Path) -> Any:
    """The objects of an uncompressed .RData file by name, or the one object of an .rds file."""
    import rdata  # It brings xarray, which is slow to import.

    if not (header := R_HEADER.match(contents)):
        raise DataError(f"{path} is not an R data file.")
    require_room(len(contents) + 50.0 * contents.count(_STRING), path)
    try:
        extension = ".rda" if header["workspace"] else ".rds"
        return _plain(rdata.parser.parse_data(contents, extension=extension).object)
    except Exception as error:  # The parser has no error of its own.
        raise DataError(
            f"{path} could not be read to its end ({type(error).__name__}). If it holds more than "
            "data, such as a fitted model or a function, save the data alone with R's saveRDS(). "
            "Otherwise it is cut short, or has lists nested over 200 deep."
        ) from error


def read_labelled(path: Path) -> Any:
    """The objects of a published .RData file, as rdata's own tables and labelled arrays."""
    import rdata

    parsed = rdata.parser.parse_file(path)
    waiting = [parsed.object]
    while waiting:
        node = waiting.pop()
        if node.info.type.name == "REAL":
            node.value = _quiet(node.value)
        elif node.info.type.name in ("LIST", "VEC"):
            waiting += node.value
    return rdata.conversion.convert(parsed)
