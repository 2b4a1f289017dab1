"""The panels of a diagnostic report."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.special
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ipmbook.plot.curves import group_means
from ipmbook.plot.style import colour, plain

_MOST_POINTS = 3000
_LABELS = {"bins": "bins of {}", "lower": "lower limit of {}", "upper": "upper limit of {}"}


def _residuals(left: Axes, right: Axes, name: str, table: pd.DataFrame) -> None:
    step = -(-len(table) // _MOST_POINTS)
    x, y = table.iloc[::step].to_numpy().T
    left.scatter(x, y, s=4, color="0.6", alpha=0.4, linewidths=0)
    left.axhline(0, color="0.3", linewidth=0.8)
    group_means(left, table.iloc[:, 0], table.iloc[:, 1], colour(1))
    left.set(xlabel=plain(table.columns[0]), ylabel="residual", title=plain(name))
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_POINTS).astype(int))
    normal = scipy.special.ndtri((ranks + 0.5) / len(table))
    right.plot(normal, normal, color="0.3", linewidth=0.8)
    right.scatter(normal, np.sort(table.iloc[:, 1])[ranks], s=4, color=colour(0), linewidths=0)
    right.set(xlabel="normal quantile", ylabel="residual", title=plain(name))


def report_figure(
    residuals: Mapping[str, pd.DataFrame], evicted: Mapping[str, pd.Series], meshes: pd.DataFrame
) -> Figure:
    groups = list(meshes.groupby(["trait", "varied"], sort=False))
    traits = list(dict.fromkeys(curve.index.name for curve in evicted.values()))
    upper, lower = -(-len(residuals) // 2), -(-(len(traits) + len(groups)) // 4)
    figure = Figure((8.4, 2.0 * max(upper + lower, 1)), layout="constrained")
    panels = figure.subplots(max(upper + lower, 1), 4, squeeze=False)
    first, second = iter(panels[:upper].flat), iter(panels[upper:].flat)
    for name, table in residuals.items():
        _residuals(next(first), next(first), name, table)
    for trait, ax in zip(traits, second, strict=False):
        for i, (name, curve) in enumerate(evicted.items()):
            if curve.index.name == trait:
                ax.plot(curve.index, curve, color=colour(i), label=plain(name))
        ax.set(xlabel=plain(trait), ylabel="chance of eviction")
        ax.legend(fontsize="small", frameon=False, handlelength=1)
    for ((trait, varied), rows), ax in zip(groups, second, strict=False):
        ax.axhline(0, color="0.3", linewidth=0.8)
        ax.plot(rows.value, rows.change, "o-", color=colour(0), markersize=4)
        ax.set(xlabel=_LABELS[varied].format(plain(trait)), ylabel="change in λ")
        reach = 1.15 * max(1e-3, rows.change.abs().max())
        ax.set_ylim(-reach, reach)
    for ax in [*first, *second]:
        ax.set_axis_off()
    return figure
