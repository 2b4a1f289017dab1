"""The paper's six models and three tests, for the tables of `field_study`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import scipy.special

import ipmbook as ipm
from ipmbook._batch import ignored_warnings
from ipmbook._checks import one_of
from ipmbook.errors import DataError, FitWarning, _warn
from ipmbook.studies.roe_deer.model import ADULT, OLD, OLDEST

#: Table 1's models: their number of age classes, and whether they have mass and individual effects.
MODELS = {
    1: (1, False, False),
    2: (2, False, False),
    3: (3, False, False),
    4: (4, False, False),
    5: (3, True, False),
    6: (3, True, True),
}
_CLASSES = f"{ADULT} + {OLD}"

Tables = Mapping[str, pd.DataFrame]


def _fit(rate: str, terms: str, tables: Tables, **options: Any) -> Any:
    """A variance at zero is an ordinary result here, and shows in the fit's summary."""
    with ignored_warnings(FitWarning, "estimated at zero"):
        if rate in ("growth", "inheritance"):
            return ipm.fit_transition(f"{rate} ~ {terms}", tables[rate], **options)
        return ipm.fit_rate(f"{rate} ~ {terms}", tables[rate], "bernoulli", **options)


def fit(model: int, tables: Tables) -> dict[str, Any]:
    """The rates of one of `MODELS`, for `life_cycle`. All have year effects.

    If the oldest females are too few to fit, they join the class below, with a warning.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import roe_deer

        tables = roe_deer.field_study(roe_deer.calibrate(), seed=1)
        rates = roe_deer.fit(5, tables)
        roe_deer.table_row(roe_deer.life_cycle(rates))
    """
    classes, has_mass, has_id = MODELS[one_of(model, MODELS, "model")]
    rates: dict[str, Any] = {} if classes > 1 else {"adult": 1}
    for rate in ["survival", "fertility", "twinning", *["growth", "inheritance"] * has_mass]:
        ages = [ADULT, OLD, OLDEST][rate not in ("survival", "growth") : classes - 1]
        terms = [
            "z" if has_mass else "1",
            "(1 | year)",
            *["(1 | id)"] * (has_id and rate != "survival"),
        ]
        terms += ages if rate != "inheritance" else []
        options = {"sd": _CLASSES} if rate == "growth" else {}
        try:
            rates[rate] = _fit(rate, " + ".join(terms), tables, **options)
        except DataError:
            if terms[-1] != OLDEST:
                raise
            _warn(
                f"The oldest females are too few for {rate!r}, and join the class below.",
                FitWarning,
            )
            rates[rate] = _fit(rate, " + ".join(terms[:-1]), tables)
    return rates


def _ratio_test(small: ipm.Fitted, large: ipm.Fitted) -> pd.Series:
    statistic = max(2 * (large.marginal_log_likelihood - small.marginal_log_likelihood), 0)
    df = len(large.parameters) - len(small.parameters)
    return pd.Series({"chi2": statistic, "df": df, "p": scipy.special.chdtrc(df, statistic)})


def growth_test(tables: Tables) -> pd.Series:
    """The likelihood-ratio test of a slope on mass for each age class, in growth.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import roe_deer

        tables = roe_deer.field_study(roe_deer.calibrate(), seed=1)
        roe_deer.growth_test(tables)[["chi2", "df", "p"]]
    """
    forms = (f"z {sign} ({_CLASSES}) + (1 | year)" for sign in "+*")
    return _ratio_test(
        *(_fit("growth", terms, tables, sd=_CLASSES, method="ML") for terms in forms)
    )


def frailty_test(tables: Tables) -> pd.Series:
    """The likelihood-ratio test of individual effects on survival, and their ``sd``.

    As in the paper, ``p`` is from a chi-squared with 1 df. A variance cannot be negative, so that
    is cautious: about twice the true value.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import roe_deer

        tables = roe_deer.field_study(roe_deer.calibrate(), seed=1)
        roe_deer.frailty_test(tables)[["p", "sd"]]
    """
    small, large = (
        _fit("survival", f"z + {_CLASSES}{more}", tables) for more in ["", " + (1 | id)"]
    )
    return pd.Series({**_ratio_test(small, large), "sd": large.parameters["survival.id.sd"]})


def variance_models(tables: Tables, rate: str = "growth") -> pd.Series:
    """The marginal AIC, above the best, of four models for the spread of growth or inheritance.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies import roe_deer

        tables = roe_deer.field_study(roe_deer.calibrate(), seed=1)
        roe_deer.variance_models(tables, "growth").sort_values()  # The best has 0.
    """
    is_growth = one_of(rate, ["growth", "inheritance"], "rate") == "growth"
    ages = _CLASSES if is_growth else OLD
    terms, aic = f"z + {ages if is_growth else 1} + (1 | year)", {}
    for label, sd in {
        "constant": "1",
        "age": ages,
        "mass": "z",
        "age and mass": f"z + {ages}",
    }.items():
        fitted = _fit(rate, terms, tables, sd=sd, method="ML")
        aic[label] = 2 * (len(fitted.parameters) - fitted.marginal_log_likelihood)
    return pd.Series(aic, name=rate) - min(aic.values())
