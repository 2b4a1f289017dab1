"""Years as people write them: 2021, 98, or T3."""

import re

import numpy as np
import pandas as pd

from ipmbook.model.tables import as_floats, unwrapped

_NUMBERED = re.compile(r"([^\W\d]*[ _.']?)(\d{1,4})")


def years_in(table: pd.DataFrame, name: str, what: str) -> np.ndarray:
    """NaN where there is none."""
    years = as_floats(table, name, what)
    if table[name].dtype.kind in "mM":
        return np.full(len(table), np.nan)
    if np.isnan(years).all():
        codes, labels = pd.factorize(table[name])
        matches = [_NUMBERED.fullmatch(str(label).strip()) for label in labels]
        if len({match[1].lower() for match in matches if match}) == 1:
            years = np.array([*(float(x[2]) if x else np.nan for x in matches), np.nan])[codes]
    return unwrapped(years)
