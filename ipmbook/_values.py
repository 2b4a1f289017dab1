"""Numbers, text, containers, arrays and tables as JSON, with arrays of numbers kept apart.

Anything that JSON lacks is an object with one key, which names its type.
"""

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._fields import check, field, require
from ipmbook.errors import DataError


class Writer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def write(self, value: Any) -> Any:
        write = self.write
        match value:
            case np.generic() if value.dtype.kind in "biufU":
                return write(value.item())
            case None | bool() | int() | str():
                return value
            case float():
                return value if math.isfinite(value) else {"float": repr(value)}
            case complex():
                return {"complex": write([value.real, value.imag])}
            case list():
                return list(map(write, value))
            case tuple():
                return {"tuple": list(map(write, value))}
            case dict():
                return {"dict": [[write(key), write(each)] for key, each in value.items()]}
            case np.ma.MaskedArray():
                raise DataError(
                    "A masked array cannot be saved with its mask. Save array.astype(float)"
                    ".filled(np.nan), or array.data and array.mask apart."
                )
            case np.ndarray() if value.dtype.kind in "biufcmMU":
                self.arrays.append(value)
                return {"array": len(self.arrays) - 1}
            case np.ndarray() if value.dtype == object:
                return {"objects": write([list(value.shape), value.ravel().tolist()])}
            case pd.Categorical():
                return {"categories": write([value.codes, value.categories, value.ordered])}
            case pd.api.extensions.ExtensionArray():
                return {"column": write([str(value.dtype), value.tolist()])}
            case pd.RangeIndex():
                return {"range": write([value.start, value.stop, value.step, value.name])}
            case pd.MultiIndex():
                return {"levels": write([list(value.levels), list(value.codes), list(value.names)])}
            case pd.Index():
                return {"index": write([_contents(value), value.name])}
            case pd.Series():
                return {"series": write([_contents(value), value.index, value.name, value.attrs])}
            case pd.DataFrame():
                columns = [_contents(column) for _, column in value.items()]
                return {"table": write([columns, value.index, value.columns, value.attrs])}
            case _ if value is pd.NA or value is pd.NaT:
                return {"missing": str(value)}
            case pd.Interval():
                return {"interval": write([value.left, value.right, value.closed])}
            case datetime.date():
                return {
                    "time" if isinstance(value, datetime.datetime) else "date": value.isoformat()
                }
        raise DataError(
            f"A {type(value).__name__} cannot be saved. Files hold models, rates, numbers, text, "
            "arrays, tables, and lists and dicts of those. A Posterior has its own save."
        )


def _contents(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _objects(shape: list[int], items: list[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _column(kind: str, items: list[Any]) -> Any:
    """Before pandas 3, "str" is no type of column, and would make "nan" of a missing value."""
    return pd.Series(items, dtype=kind).array


def _series(values: Any, index: pd.Index, name: Any, attrs: dict[Any, Any]) -> pd.Series:
    series = pd.Series(values, index, values.dtype, name)
    series.attrs = attrs
    return series


def _table(columns: list[Any], index: pd.Index, names: pd.Index, attrs: Any) -> pd.DataFrame:
    require(all(len(x) == len(index) for x in columns), "must have a value in each row")
    each = {i: pd.Series(column, dtype=column.dtype) for i, column in enumerate(columns)}
    table = pd.DataFrame(each, range(len(index))).set_axis(index).set_axis(names, axis=1)
    table.attrs = attrs
    return table


_TYPES: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "complex": lambda x: complex(*x),
    "tuple": tuple,
    "objects": lambda x: _objects(*x),
    "categories": lambda x: pd.Categorical.from_codes(*x),
    "column": lambda x: _column(*x),
    "range": lambda x: pd.RangeIndex(*x[:3], name=x[3]),
    "levels": lambda x: pd.MultiIndex(x[0], x[1], names=x[2]),
    "index": lambda x: pd.Index(x[0], x[0].dtype, name=x[1], tupleize_cols=False),
    "series": lambda x: _series(*x),
    "table": lambda x: _table(*x),
    "missing": lambda x: pd.NaT if x == "NaT" else pd.NA,
    "interval": lambda x: pd.Interval(*x),
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


class Reader:
    def __init__(self, array: Callable[[int], np.ndarray]) -> None:
        used: set[int] = set()

        def once(number: int) -> np.ndarray:
            """A `Writer` names each array once. To copy one again and again would fill memory."""
            require(number not in used, f"names the array {number} a second time")
            used.add(number)
            return array(number)

        self._types = _TYPES | {"array": lambda number: once(check(number, int))}

    def read(self, saved: Any) -> Any:
        if isinstance(saved, list):
            return [self._read_at(i, item) for i, item in enumerate(saved)]
        if not isinstance(saved, dict):
            return saved
        require(len(saved) == 1, f"must name one type, and not {list(saved)}")
        ((kind, contents),) = saved.items()
        if kind == "dict":
            pairs = check(contents, [list])
            return {self.read(key): self._read_at(key, each) for key, each in pairs}
        require(kind in self._types, f"has the unknown type {kind!r}")
        return self._types[kind](self.read(contents))

    def _read_at(self, key: Any, saved: Any) -> Any:
        if not isinstance(saved, list | dict):
            return saved
        with field(key):
            return self.read(saved)
