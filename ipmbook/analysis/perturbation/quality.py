r"""Good and bad years, and populations of good and bad individuals.

The mean of :math:`n` random effects with standard deviation :math:`s` has the quantile
:math:`\Phi^{-1}(q) \, s / \sqrt{n}`. A year is shared by everyone, so there :math:`n = 1`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from ipmbook._checks import finite, listing, suggestion
from ipmbook.analysis.growth.asymptotic import growth_rate
from ipmbook.errors import ModelError
from ipmbook.model.effects import sd_name, short_label
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM


def _labels(model: IPM, group: str, rates: str | Sequence[str] | None) -> dict[str, str]:
    """The random effect that each of `rates` stands for."""
    groups = core_of(model).cycle.groups if isinstance(model, IPM) else {}
    if group not in groups:
        raise ModelError(
            f"No rate has a random effect of {group!r}; the groupings are {listing(groups)}. "
            f"Add (1 | {group}) to a formula."
        )
    if group in core_of(model).fixed:
        raise ModelError(f"{group!r} is fixed by model.at(), so it has no typical level to shift.")
    names = (part.prefix for part in core_of(model).cycle.parts.values())
    labels = {short_label(label): label for label in groups[group]}
    intercepts = {name: labels[key] for name in names if (key := f"{name}.{group}") in labels}
    known = labels | {label: label for label in groups[group]} | intercepts
    chosen = list(intercepts) if rates is None else [rates] if isinstance(rates, str) else rates
    for name in [name for name in chosen if name not in known] if chosen else ["an intercept"]:
        raise ModelError(
            f"There is no effect of {group!r} for {name!r}.{suggestion(name, known)} "
            f"Choose rates from {listing(known)}."
        )
    return {name: known[name] for name in chosen}


def shift_quality(
    model: IPM,
    group: str,
    quantile: float = 0.75,
    *,
    size: float = 1,
    rates: str | Sequence[str] | None = None,
) -> IPM:
    """The model with random effects moved from zero to a quantile of their mean.

    Parameters
    ----------
    model : IPM
    group : str
        The grouping in terms such as ``(1 | year)`` or ``(1 | id)``.
    quantile : float
        Each rate moves to its own quantile, whatever the correlations among them.
    size : float
        The number of levels averaged: 1 for a year, or the number of individuals in a population.
    rates : str or list, optional
        The rates whose intercepts move; by default, all that have this effect. Name a random slope
        by its label, such as ``"growth.id.z"``.

    Examples
    --------
    >>> litter = ipm.Rate("litter", "1 + (1 | year)", "poisson", [0.0], random={"year": 0.2})
    >>> round(ipm.growth_rate(ipm.shift_quality(ipm.IPM(None, 0, litter), "year", 0.975)), 3)
    1.48
    """
    if not 0 < finite(quantile, "quantile") < 1 or finite(size, "size") < 1:
        raise ModelError(
            f"quantile must be between 0 and 1, and size at least 1: {quantile}, {size}."
        )
    sds = scipy.special.ndtri(quantile) / np.sqrt(size)
    labels = _labels(model, group, rates).values()
    return model.at(
        {
            x: core_of(model).fixed.get(x, 0) + sds * core_of(model).parameters[sd_name(x)]
            for x in labels
        }
    )


def contrast_quality(
    model: IPM,
    group: str,
    analysis: Callable[[IPM], Any] = growth_rate,
    *,
    quantile: float = 0.75,
    size: float = 1,
    rates: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """An analysis at low and at high quality, for each rate alone and for ``"all"`` together.

    High is `shift_quality` to `quantile`, and low to ``1 - quantile``.

    Returns
    -------
    DataFrame
        The columns ``low`` and ``high``, by rate. If `analysis` gives a Series, they stand under
        each of its labels.

    Examples
    --------
    >>> litter = ipm.Rate("litter", "1 + (1 | id)", "poisson", [0.0], random={"id": 0.2})
    >>> ipm.contrast_quality(ipm.IPM(None, 0, litter), "id", size=100).round(3).loc["all"].tolist()
    [0.987, 1.014]
    """
    if not 0.5 <= finite(quantile, "quantile") < 1:
        raise ModelError(f"quantile is that of high quality, from 0.5 to 1; got {quantile}.")
    names = list(_labels(model, group, rates))
    cases = [*([name] for name in names), names]
    index = pd.Index([*names, "all"], name="rate")
    results = {
        side: [analysis(shift_quality(model, group, q, size=size, rates=case)) for case in cases]
        for side, q in [("low", 1 - quantile), ("high", quantile)]
    }
    if np.isscalar(results["low"][0]):
        return pd.DataFrame(results, index)
    tables = {side: pd.DataFrame(rows).set_axis(index) for side, rows in results.items()}
    return pd.DataFrame(
        {(name, side): tables[side][name] for name in tables["low"] for side in tables}
    )
