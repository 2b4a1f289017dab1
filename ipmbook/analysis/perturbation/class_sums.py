"""Sums of a table over states, by age, stage, trait, or classes of those."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of
from ipmbook.errors import ModelError

By = str | Sequence[str] | Mapping[str, Sequence[float] | None]


def _classes(values: pd.Index, starts: Any) -> pd.CategoricalIndex:
    starts = np.ravel(starts)
    is_numeric = values.dtype.kind in "if" and starts.dtype.kind in "if" and starts.size
    if not is_numeric or not (np.diff(starts) > 0).all() or not starts[0] <= values.min():
        raise ModelError(
            f"Give the classes of {values.name!r} as the rising numbers at which they start, the "
            f"first no higher than {values.min()!r}; got {listing(starts)}."
        )
    if values.dtype.kind == "i" and not (starts % 1).any():
        labels = [
            f"{a:g}" if b == a + 1 else f"{a:g}-{b - 1:g}" for a, b in itertools.pairwise(starts)
        ]
    else:
        labels = [f"[{a:g}, {b:g})" for a, b in itertools.pairwise(starts)]
    found = pd.cut(values, [*starts, np.inf], right=False, labels=[*labels, f"{starts[-1]:g}+"])
    return pd.CategoricalIndex(found, name=values.name)


def sum_by(table: pd.DataFrame, by: By) -> pd.DataFrame:
    """States without the trait come under a missing label, so that nothing is lost."""
    levels = by if isinstance(by, Mapping) else dict.fromkeys([by] if isinstance(by, str) else by)
    keys, states = [], table.index
    if not levels:
        raise ModelError(f"by must name some of {listing(states.names)}.")
    for name, starts in levels.items():
        values = states.get_level_values(one_of(name, list(states.names), "by"))
        if starts is not None:
            values = _classes(values, starts)
        elif values.dtype.kind not in "if":  # Stages keep their order.
            values = pd.CategoricalIndex(values, values.unique(), name=name)
        keys.append(values)
    return table.groupby(keys, dropna=False, observed=True).sum()
