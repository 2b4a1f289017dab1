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
    go to `IPM`. As in the paper, effects of ``id`` are zero unless those say otherwise.

    Examples
    --------
    >>> from ipmbook.studies import roe_deer
    >>> survival = ipm.Rate("survival", "I(age > 0)", "bernoulli", coef=[0.5, 1.5])
    >>> model = roe_deer.life_cycle({"survival": survival, "fertility": 0.7, "twinning": 0.5})
    >>> len(model.states), round(ipm.growth_rate(model), 2)
    (12, 1.16)
    """
    fawns = rates.get("adult", _ADULT) * rates["fertility"] * (1 + rates["twinning"])
    parameters = (key for rate in rates.values() for key in dict(getattr(rate, "parameters", {})))
    if "latent" not in options and any(".id." in key for key in parameters):
        options.setdefault("groupings", {"id": "zero"})
    return ipm.IPM(
        ipm.Trait("z", 1, 44, bins) if "growth" in rates else None,
        P=rates["survival"] * rates.get("growth", 1),
        F=0.5 * fawns * rates.get("inheritance", 1),
        ages=AGES,
        **options,
    )


def table_row(model: ipm.IPM) -> pd.Series:
    """The columns of Table 1. Its generation time is ln R0 / ln lambda.

    Examples
    --------
    >>> from ipmbook.studies import roe_deer
    >>> model = roe_deer.life_cycle({"survival": 0.8, "fertility": 0.7, "twinning": 0.5})
    >>> roe_deer.table_row(model).round(2)
    log10_lambda       0.07
    R0                 2.10
    generation_time    4.95
    survival           0.80
    recruitment        0.36
    life_expectancy    5.00
    dtype: float64
    """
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
