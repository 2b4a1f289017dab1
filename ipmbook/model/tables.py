"""From a user's table to plain arrays."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, suggestion
from ipmbook.errors import DataError, ModelError

_TALLY = re.compile(r"n|(?i:counts?|numbers?|freq|frequency|abundance|total|individuals|pairs)")

Table = pd.DataFrame | Mapping[str, Any]


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame from one, or from a dict of columns and single values."""
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, Mapping):
        raise DataError(f"Give a DataFrame or a dict of columns, not {type(data).__name__}.")
    is_one_row = all(np.ndim(value) == 0 for value in data.values())
    try:
        return pd.DataFrame(dict(data), index=[0] if is_one_row else None)
    except ValueError as error:
        shapes = {name: np.shape(values) for name, values in data.items()}
        raise DataError(f"The columns must be flat and of one length, but are {shapes}.") from error


def require_column(table: pd.DataFrame, name: str, user: str) -> None:
    if name not in table:
        raise DataError(
            f"{user} needs the variable {name!r}, but the table has the columns "
            f"{listing(table.columns, 20)}.{suggestion(name, table.columns)}"
        )
    if table[name].ndim > 1:
        raise DataError(f"The table has more than one column named {name!r}. Rename one.")


def refuse_rows(table: pd.DataFrame, name: str, is_bad: Any, wanted: str, what: str) -> None:
    """Raise, naming the first rows of `what` in which the column `name` is not as `wanted`."""
    if (is_bad := np.asarray(is_bad)).any():
        raise DataError(
            f"In {what}, {name!r} is {listing(table[name][is_bad], 1)} in row "
            f"{listing(table.index[is_bad], 3)}. It must be {wanted}."
        )


def as_floats(table: pd.DataFrame, name: Any, what: str) -> np.ndarray:
    """A column as floats, with NaN for whatever is not a number."""
    return np.asarray(pd.to_numeric(column(table, name, what), errors="coerce"), dtype=float)


def numbers_in(table: pd.DataFrame, name: Any, what: str, missing: bool = False) -> np.ndarray:
    """A column as floats. Text is refused, and so are gaps unless `missing` allows them."""
    values = as_floats(table, name, what)
    refuse_rows(table, name, np.isnan(values) & ~(missing & table[name].isna()), "a number", what)
    return values


def whole_numbers_in(
    table: pd.DataFrame, name: Any, what: str, missing: bool = False
) -> np.ndarray:
    values = numbers_in(table, name, what, missing)
    is_bad = np.isinf(values) | (values < 0) | (values > np.floor(values))
    refuse_rows(table, name, is_bad, "a whole number from 0", what)
    return values


def unwrapped(years: np.ndarray) -> np.ndarray:
    """98, 99, 00 and 01 are 1998 to 2001. Other numbers stay as they are."""
    distinct = np.unique(years[np.isfinite(years)])
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] > 99:
        return years
    gaps = np.diff(distinct)
    if gaps.max() <= 50:
        return years
    return np.asarray(years + np.where(years <= distinct[gaps.argmax()], 2000, 1900))


def years_in_full(table: pd.DataFrame, what: str) -> np.ndarray:
    """The column ``year``, which is refused if it seems to run from 99 to 00."""
    years = whole_numbers_in(table, "year", what).astype(int)
    if (unwrapped(years) != years).any():
        raise DataError(
            f"In {what}, the years run from {years.min()} to {years.max()} with a long gap. Write "
            "years that pass a century in full."
        )
    return years


def as_list(given: Any) -> list[Any]:
    """One name or value, or several."""
    return list(given) if pd.api.types.is_list_like(given) else [given]


def identities(table: pd.DataFrame, id: Any, what: str) -> np.ndarray:
    """A number from 0 for each distinct value of the columns `id`, or -1 where one is missing."""
    if not (names := as_list(id)):
        raise DataError(f"{what} needs at least one column as its id.")
    codes = np.zeros(len(table))
    for name in names:
        own, distinct = pd.factorize(column(table, name, what))
        codes = pd.factorize(
            np.where((own < 0) | (codes < 0), np.nan, codes * len(distinct) + own)
        )[0]
    return np.asarray(codes)


def in_order_of(given: pd.Series | pd.DataFrame, labels: pd.Index, what: str, axis: int = 0) -> Any:
    """Read by its labels, unless those are only pandas's own numbering."""
    own = given.axes[axis]
    if len(own) == len(labels) and own.is_unique and labels.is_unique and own.isin(labels).all():
        return given.reindex(labels, axis=axis)
    if own.equals(labels) or own.equals(pd.RangeIndex(len(own))):
        return given
    if isinstance(own, pd.RangeIndex) and own.step == 1 and labels.dtype.kind != "i":
        return given
    raise ModelError(
        f"{what} is labelled {listing(own)}, but should be labelled {listing(labels)}. Make them "
        "agree, or pass its .to_numpy()."
    )


def refuse_tallies(table: pd.DataFrame, what: str, remedy: str, used: Any = ()) -> None:
    """For a table in which a row is one individual, and that seems to say how many each is."""
    for name in (x for x in table if _TALLY.fullmatch(str(x)) and x not in used):
        if pd.api.types.is_numeric_dtype(table[name]) and (table[name].dropna() != 1).any():
            raise DataError(
                f"Each row of {what} is one individual, so its column {name!r} would have no "
                f"effect. {remedy} Or drop the column."
            )


def with_index_as_column(table: pd.DataFrame) -> pd.DataFrame:
    name = table.index.name
    return table if name is None or name in table else table.assign(**{name: table.index})


def column(table: pd.DataFrame, name: str, user: str) -> np.ndarray:
    """A column as numbers if it holds numbers or truth values, and otherwise as objects."""
    require_column(table, name, user)
    values = table[name]
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype == object:
        values = values.astype(object).infer_objects()
    if pd.api.types.is_integer_dtype(values) and not values.hasnans:
        return np.asarray(values, dtype=np.int64)
    if pd.api.types.is_numeric_dtype(values) or pd.api.types.infer_dtype(values) == "boolean":
        return np.asarray(values.astype("Float64").to_numpy(float, na_value=np.nan))
    return np.asarray(values, dtype=object)
