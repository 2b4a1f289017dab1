"""The weights of a table's rows, and their numbers of trials."""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import Name, parse
from ipmbook.formula.terms import Formula
from ipmbook.model.tables import column, in_order_of


def _given(weights: Any, table: pd.DataFrame) -> np.ndarray:
    if isinstance(weights, str):
        factor = Factor.of(Name(weights) if weights in table else parse(weights))
        variables = {name: column(table, name, "weights") for name in factor.variables}
        return np.broadcast_to(factor.informed(variables).number(variables), len(table))
    if isinstance(weights, pd.Series):
        if weights.index.is_unique and table.index.isin(weights.index).all():
            weights = weights.loc[table.index]
        weights = in_order_of(weights, table.index, "weights").astype("Float64")
    try:
        values = pd.array(weights, "Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) != len(table):
        raise DataError(
            f"weights must name a column, or be a number for each of the {len(table):,} rows."
        )
    return np.asarray(values)


def weights_of(
    formula: Formula, weights: Any, table: pd.DataFrame, every: Variables, is_used: np.ndarray
) -> dict[str, np.ndarray]:
    """Any ``"trials"`` and ``"weights"``, for every row of the table. NaN is missing."""
    found = {}
    if formula.trials is not None:
        trials = formula.trials.informed(every).number(every)
        found["trials"] = np.broadcast_to(trials, len(table))
    if weights is not None:
        found["weights"] = _given(weights, table)
    for what, values in found.items():
        if (is_bad := is_used & ((values < 0) | np.isinf(values))).any():
            raise DataError(
                f"The {what} are {values[is_bad][0]:g} in row {listing(table.index[is_bad], 3)}. "
                "They must be finite, and not negative."
            )
    return found
