"""The life cycle, and the columns of the paper's Table 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import ipmbook as ipm

AGES = 12
ADULT, OLD, OLDEST = "I(age > 0)", "I(age > 6)", "I(age > 10)"
_ADULT = ipm.Rate("adult", lambda age: age > 0)


def life_cycle(rates: Mapping[str, Any], bins: int = 200, **options: Any) -> ipm.IPM:
    """Twelve ages by mass.

    The rates are ``survival``, ``fertility``, ``twinning``, ``growth`` and ``inheritance``. Without
    the last two there is no mass. Yearlings do not breed, unless ``adult`` is given as 1. `options`
    go to `IPM`.
    """
    fawns = rates.get("adult", _ADULT) * rates["fertility"] * (1 + rates["twinning"])
    return ipm.IPM(
        ipm.Trait("z", 1, 44, bins) if "growth" in rates else None,
        P=rates["survival"] * rates.get("growth", 1),
        F=0.5 * fawns * rates.get("inheritance", 1),
        ages=AGES,
        **options,
    )


def table_row(model: ipm.IPM) -> pd.Series:
    """The columns of Table 1. Its generation time is ln R0 / ln lambda."""
    life, means = ipm.life_history(model), ipm.stable_means(model)
    return pd.Series(
        {
            "log10_lambda": np.log10(ipm.growth_rate(model)),
            "R0": life.net_reproductive_rate,
            "generation_time": life.generation_time,
            "survival": means.survival,
            "recruitment": means.recruitment,
            "life_expectancy": life.life_expectancy,
        }
    )
