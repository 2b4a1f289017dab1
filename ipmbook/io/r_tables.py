"""An R data frame as a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ReadWarning, _warn
from ipmbook.io.contents import chosen_table
from ipmbook.io.numbers import Typing, typed
from ipmbook.io.r_objects import Frame, Labels, Tags, read_r


def _is_flat(column: Any) -> bool:
    if isinstance(column, list):
        return all(isinstance(cell, str | None) for cell in column)
    return isinstance(column, np.ndarray) and column.ndim == 1


def _is_table(item: Any) -> bool:
    """A plain list of vectors of one length counts too."""
    if isinstance(item, Frame) or not isinstance(item, dict):
        return isinstance(item, Frame)
    return all(map(_is_flat, item.values())) and len(set(map(len, item.values()))) == 1


def _flat_columns(frame: dict[str, Any], path: Path) -> dict[str, Any]:
    """A matrix gives a column for each of its own, named as R prints them."""
    columns, left_out = {}, []
    for name, values in frame.items():
        if _is_flat(values):
            columns[name] = values
        elif not isinstance(values, np.ndarray) or values.ndim > 2:
            left_out.append(name)
        elif values.shape[1] == 1:  # as scale() makes
            columns[name] = values[:, 0]
        else:
            labels = getattr(values, "labels", [None, None])[1] or range(1, values.shape[1] + 1)
            columns |= {f"{name}.{label}": values[:, i] for i, label in enumerate(labels)}
    if left_out:
        _warn(f"In {path}, {listing(left_out)} holds lists, and was left out.", ReadWarning)
    return columns


def _cells(values: Any, as_text: bool) -> pd.Series:
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    numbers = pd.Series(np.asarray(values))
    if as_text:
        return numbers.astype(object).map(lambda x: repr(x).removesuffix(".0")).astype(object)
    return numbers


def read_r_table(contents: bytes, table: str | None, wanted: Typing, path: Path) -> pd.DataFrame:
    found = read_r(contents, path)
    objects = found if contents.startswith(b"RD") else {path.stem: found}
    frames = {name: item for name, item in objects.items() if _is_table(item)}
    if not frames:
        raise DataError(f"{path} holds no data frame, or one with two columns of the same name.")
    columns = _flat_columns(frames[chosen_table(frames, table, path)], path)
    cells = pd.DataFrame({name: _cells(x, name in wanted.text) for name, x in columns.items()})
    tags = [name for name, x in columns.items() if isinstance(x, Tags)]
    wanted = wanted._replace(decimal=wanted.decimal or ".", text=[*wanted.text, *tags])
    result = typed(cells.set_axis(cells.index + 1), wanted, path)
    for name in (name for name, x in columns.items() if isinstance(x, Labels)):
        known = result[name].dropna()
        is_numbered = known.dtype.kind in "if" and cells[name].str.contains(r"\d").any()
        if is_numbered and (known % 1 == 0).all():
            result[name] = pd.Categorical(result[name], np.unique(known).astype(np.int64))
    return result
