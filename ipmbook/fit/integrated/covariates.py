"""Looks up each year's environment for rows of counts or recaptures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.tables import (
    as_table,
    column,
    refuse_rows,
    require_column,
    whole_numbers_in,
    with_index_as_column,
)
from ipmbook.model.year_columns import refuse_fixed_columns

WHAT = "the environment"


def read_environment(given: Any) -> pd.DataFrame | None:
    if given is None:
        return None
    table = with_index_as_column(as_table(given))
    return table.assign(year=whole_numbers_in(table, "year", WHAT).astype(int))


def with_environment(
    rows: pd.DataFrame, environment: pd.DataFrame | None, names: Iterable[str], what: str
) -> pd.DataFrame:
    """`rows` with those of the variables `names` that the environment has.

    Rows are matched by year or, if the environment has several for a year, by all shared columns.
    The index of `rows` holds the labels that an error names.
    """
    if environment is None:
        return rows
    keys = ["year"] if environment.year.is_unique else [k for k in rows if k in environment]
    repeated = environment.duplicated(keys)
    refuse_rows(environment, "year", repeated, f"there once for each {listing(keys)}", WHAT)
    found = pd.MultiIndex.from_frame(environment[keys]).get_indexer(
        pd.MultiIndex.from_frame(rows[keys])
    )
    for i in np.flatnonzero(found < 0)[:1]:
        wanted = ", ".join(f"{key} {rows[key].iloc[i]}" for key in keys)
        raise DataError(
            f"Row {listing(rows.index[[i]])} of {what} needs the environment of {wanted}, which is "
            f"not there. Its years run from {environment.year.min()} to {environment.year.max()}, "
            "and each row drives the step from its year to the next."
        )
    used = environment.iloc[found]
    names = [name for name in names if name in environment and name not in keys]
    for name in names:
        require_column(environment, name, WHAT)
        refuse_rows(used, name, used[name].isna(), "known in every year that is used", WHAT)
    return rows.assign(**{name: used[name].to_numpy() for name in names})


def model_variables(
    model: IPM, rows: pd.DataFrame, environment: pd.DataFrame | None, what: str
) -> dict[str, np.ndarray]:
    """The variables that the model takes from each of `rows` and its environment. N is its own."""
    cycle = core_of(model).cycle
    names = [*cycle.required, *cycle.optional, *cycle.settable]
    names = [
        name for name in dict.fromkeys(names) if name != "N" and name not in core_of(model).fixed
    ]
    table = with_environment(rows, environment, names, what)
    if environment is not None:
        refuse_fixed_columns(model, environment, spared=list(rows))
    return {name: column(table, name, WHAT) for name in names if name in table}
