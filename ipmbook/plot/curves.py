"""A rate over its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.model.interface import definition_of
from ipmbook.model.predictor import LinearPredictor
from ipmbook.model.rates import Part, Transition
from ipmbook.model.tables import Table, as_table, require_column
from ipmbook.plot.style import PALETTE, axes, colour, plain

_POINTS = 150
_GROUPS = 12


def rate(
    rate: Part,
    data: Table | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A rate or transition as a curve, over the observations.

    Counts and yes-or-no outcomes are shown as means of equal-sized groups with two standard
    errors, under the fit's 95% confidence band. A transition is shown with every point, and a band
    that should hold 95% of them.

    Parameters
    ----------
    rate : Rate or Transition
    data : DataFrame, optional
        By default the rows that it was fitted to. The curve spans their range.
    x, y : str, optional
        The variable along the axis, by default its first; and the column of outcomes, by default
        the response or the rate's name. Without such a column only the curve is drawn.
    by : str, optional
        Draw a curve for each level of this variable, such as ``"year"``.
    at : dict, optional
        Values for the other variables, which are otherwise held at their medians or modes.

    Examples
    --------
    >>> ewes = ipm.datasets.sheep(source="synthetic")
    >>> ax = ipm.plot.rate(ipm.fit_rate("survived ~ z", ewes, "bernoulli", name="survival"))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('z', 'survival')
    """
    if data is None and not hasattr(rate, "data"):
        raise ModelError(f"{rate.name!r} was not fitted, so give a table for the curve to span.")
    table = as_table(getattr(rate, "data") if data is None else data)  # noqa: B009
    for name in [*rate.variables, *filter(None, [x, y, by])]:
        if name not in (at or {}):
            require_column(table, name, "The plot")
    known = [*rate.variables, *definition_of(rate).optional]
    if unused := [name for name in at or {} if name not in known]:
        raise ModelError(f"at= has {listing(unused)}, but {rate.name!r} takes {listing(known)}.")
    numeric = table.select_dtypes("number").columns
    linear = [p for p in definition_of(rate).predictors if isinstance(p, LinearPredictor)]
    levelled = {name for p in linear for name in p.levelled}
    choices = [name for name in rate.variables if name in numeric and name != by]
    x = x or min(choices, key=levelled.__contains__, default=None)
    if x is None:
        raise ModelError(f"{rate.name!r} has no numeric variable to plot against. Give x=.")
    y = y or str(getattr(rate, "response", rate.name))
    table, ax = table.dropna(subset=x), axes(ax)
    if y in table:
        _observations(
            ax, table[[x, y]].dropna().astype(float), not definition_of(rate).family.is_discrete
        )

    held = {
        name: table[name].median()
        if name in set(numeric) - levelled
        else table[name].mode().iloc[0]
        for name in rate.variables
        if name not in (x, by, *(at or {}))
    }
    groups = list(table.groupby(by, observed=True)) if by else [(None, table)]
    for i, (level, rows) in enumerate(groups):
        span = np.linspace(rows[x].min(), rows[x].max(), _POINTS)
        grid = pd.DataFrame({x: np.unique(rows[x]) if x in levelled else span})
        grid = grid.assign(**held, **(at or {}), **({by: level} if by else {}))
        mean = rate.predict(grid)
        if len(groups) > len(PALETTE):
            ax.plot(grid[x], mean, color=colour(0), linewidth=0.7, alpha=0.6)
            continue
        ax.plot(grid[x], mean, color=colour(i), label=plain(level) if by else None)
        if isinstance(rate, Transition):
            lower, upper = (rate.quantile(grid, p) for p in (0.025, 0.975))
            ax.fill_between(grid[x], lower, upper, color=colour(i), alpha=0.15, lw=0)
        elif hasattr(rate, "confidence_band"):
            band = rate.confidence_band(grid)
            ax.fill_between(grid[x], band.lower, band.upper, color=colour(i), alpha=0.2, lw=0)
    if by and len(groups) <= len(PALETTE):
        ax.legend(title=plain(by))
    ax.set(xlabel=plain(x), ylabel=plain(rate.name))
    return ax


def _observations(ax: Axes, points: pd.DataFrame, singly: bool) -> None:
    x, y = points.iloc[:, 0], points.iloc[:, 1]
    if singly:
        ax.scatter(x, y, s=5, color="0.45", alpha=0.35, linewidths=0, rasterized=True)
    else:
        group_means(ax, x, y, "0.3")


def group_means(ax: Axes, x: pd.Series, y: pd.Series, shade: str) -> None:
    """Means of equal-sized groups, with two standard errors."""
    x, y = x.reset_index(drop=True), y.reset_index(drop=True)
    groups = x if x.nunique() <= _GROUPS else pd.qcut(x, _GROUPS, labels=False, duplicates="drop")
    outcomes = y.groupby(groups)
    errors = 2 * outcomes.sem().fillna(0)
    ax.errorbar(
        x.groupby(groups).mean(), outcomes.mean(), errors, fmt="o", ms=3, lw=0.8, color=shade
    )
