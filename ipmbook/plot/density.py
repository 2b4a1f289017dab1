"""The long run of a density-dependent population."""

import pandas as pd
from matplotlib.axes import Axes

from ipmbook.model.tables import as_table, require_column
from ipmbook.plot.style import axes, colour, plain


def bifurcation(runs: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """From `ipmbook.bifurcation`: the sizes visited, and the equilibrium, dashed if unstable.

    Examples
    --------
    >>> recruits = ipm.Rate("recruits", "N", family="poisson", coef=[1.5, -0.01])
    >>> model = ipm.IPM(None, P=0, F=recruits)
    >>> ax = ipm.plot.bifurcation(ipm.bifurcation(model, "recruits.Intercept", [1.5, 2.2, 2.6]))
    >>> ax.get_legend_handles_labels()[1]
    ['sizes visited', 'stable equilibrium', 'unstable equilibrium']
    """
    for name in ["N", "equilibrium", "modulus"]:
        require_column(as_table(runs), name, "The plot of a result of bifurcation")
    ax, resting = axes(ax), runs.groupby(level=0).first()
    ax.scatter(
        runs.index, runs.N, s=4, color=colour(0), linewidths=0, label="sizes visited", zorder=3
    )
    is_stable = resting.modulus < 1
    for shown, style, label in [(is_stable, "-", "stable"), (~is_stable, "--", "unstable")]:
        if shown.any():
            curve = resting.equilibrium.where(shown | shown.shift(fill_value=False))
            ax.plot(resting.index, curve, style, color=colour(1), label=f"{label} equilibrium")
    ax.set(xlabel=plain(runs.index.name), ylabel="population size, N")
    ax.legend(markerscale=2)
    return ax
