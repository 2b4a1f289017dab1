"""R data files as plain lists, dicts and arrays. Nothing in a file is run.

rdata parses the file. Its own conversion makes a labelled array of every matrix and a DataFrame of
every table, which for a database of small matrices takes longer than all the rest.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ipmbook.errors import DataError

_LATIN_1 = 1 << 2  # in the flags of a string


class Labels(list[str | None]):
    """The values of a factor."""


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


def _plain(node: Any) -> Any:
    """A named list, data frame or S4 object is a dict. A factor is its labels."""
    node = _target(node)
    kind, attributes = node.info.type.name, _pairs(node.attributes)
    if kind in ("LIST", "S4"):
        return {name: _plain(x) for name, x in (_pairs(node) or attributes).items()}
    if kind == "VEC":
        items = list(map(_plain, node.value))
        names = _plain(attributes["names"]) if "names" in attributes else []
        return dict(zip(names, items, strict=True)) if len(set(names)) == len(items) > 0 else items
    if kind == "STR":
        return list(map(_text, node.value))
    if kind not in ("REAL", "INT", "LGL"):
        return None
    values = _quiet(np.ma.filled(node.value.astype(float), np.nan))
    if "class" in attributes and "Date" in _plain(attributes["class"]):
        return [None if np.isnan(x) else str(np.datetime64(int(x), "D")) for x in values]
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


def read_r(contents: bytes, path: Path) -> Any:
    """The objects of an .RData file by name, or the one object of an .rds file."""
    import rdata  # It brings xarray, which is slow to import.

    try:
        with warnings.catch_warnings(action="ignore"):  # They are about the file's extension.
            return _plain(rdata.parser.parse_data(contents).object)
    except (
        Exception
    ) as error:  # The parser has no error of its own, and a cut file raises any kind.
        raise DataError(
            f"{path} is not an R data file, or is damaged or cut short ({type(error).__name__}). "
            "Download it again."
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
