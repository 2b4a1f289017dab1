"""An R data frame as a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
    is_flat = isinstance(item, dict) and all(map(_is_flat, item.values()))
    return isinstance(item, Frame) or (is_flat and len(set(map(len, item.values()))) == 1)


def _columns(contents: bytes, table: str | None, path: Path) -> dict[str, Any]:
    """A matrix gives a column for each of its own, named as R prints them."""
    found = read_r(contents, path)
    objects = found if contents.startswith(b"RD") else {path.stem: found}
    frames = {name: item for name, item in objects.items() if _is_table(item)}
    if not frames:
        raise DataError(f"{path} holds no data frame, or one with two columns of the same name.")
    columns = {}
    for name, values in frames[chosen_table(frames, table, path)].items():
        if _is_flat(values):
            columns[name] = values
        elif not isinstance(values, np.ndarray) or values.ndim > 2:
            _warn(f"In {path}, the column {name!r} holds lists, and was left out.", ReadWarning)
        elif values.shape[1] == 1:  # as scale() makes
            columns[name] = values[:, 0]
        else:
            labels = getattr(values, "labels", [None, None])[1] or range(1, values.shape[1] + 1)
            columns |= {f"{name}.{label}": values[:, i] for i, label in enumerate(labels)}
    return columns


def read_r_table(contents: bytes, table: str | None, wanted: Typing, path: Path) -> pd.DataFrame:
    """R's own numbers stay as they are, and its text is read as that of any file."""
    result: dict[str, Any] = {}
    for name, values in _columns(contents, table, path).items():
        cells = pd.Series(
            values, range(1, len(values) + 1), name=name, dtype=getattr(values, "dtype", object)
        )
        if name in wanted.text and cells.dtype != object:
            cells = cells.map(lambda x: repr(x).removesuffix(".0")).astype(object)
        is_text = name in wanted.text or isinstance(values, Tags)
        result[name] = typed(cells, wanted, is_text, path)
        if (
            isinstance(values, Labels)
            and cells.dropna().str.fullmatch(r"-?[1-9]\d*|0").all()
            and not is_text
        ):
            result[name] = pd.Categorical(
                result[name], np.unique(result[name].dropna()).astype(int)
            )
    return pd.DataFrame(result).reset_index(drop=True)
