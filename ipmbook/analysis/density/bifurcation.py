"""How a density-dependent population's long run changes with one parameter."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._batch import held_warnings, warn_once
from ipmbook._checks import listing, suggestion, whole
from ipmbook._memory import fits_in_memory
from ipmbook._progress import progress
from ipmbook.analysis.density.equilibria import NoEquilibrium, equilibrium, require_density
from ipmbook.analysis.growth.side_by_side import advance
from ipmbook.errors import ModelError
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM
from ipmbook.model.population import numbers_by_state
from ipmbook.model.risks import unchecked


def bifurcation(
    model: IPM,
    parameter: str,
    values: Sequence[float],
    *,
    initial: Any = None,
    burn_in: int = 500,
    years: int = 64,
) -> pd.DataFrame:
    """The sizes that a density-dependent population keeps visiting, for each value of a parameter.

    Parameters
    ----------
    model : IPM
    parameter : str
        The name of a parameter, or of a variable of the environment.
    values : list
    initial : array, Series or DataFrame, optional
        Numbers by state to start from. By default each run starts 10% above its equilibrium.
    burn_in, years : int
        The years that are discarded, and then those that are kept.

    Returns
    -------
    DataFrame
        For `plot.bifurcation`. Each kept year of each value has a row, with its ``N``, the
        ``equilibrium`` and the ``modulus`` of its eigenvalue, which is below 1 if it is stable.
        Where the population can only decline, the equilibrium is 0.

    Examples
    --------
    >>> recruits = ipm.Rate("recruits", "N", family="poisson", coef=[1.5, -0.01])
    >>> runs = ipm.bifurcation(ipm.IPM(None, 0, recruits), "recruits.Intercept", [1.5, 2.2, 2.6])
    >>> runs.N.round(3).groupby("recruits.Intercept").nunique().tolist()
    [1, 2, 4]
    """
    require_density(model)
    burn_in, years = whole(burn_in, "burn_in", 0), whole(years, "years", 1)
    known = [
        name for name in [*core_of(model).parameters, *core_of(model).cycle.required] if name != "N"
    ]
    if parameter not in known:
        raise ModelError(
            f"The model has no parameter or variable {parameter!r}.{suggestion(parameter, known)} "
            f"It has {listing(known)}."
        )
    if not len(grid := np.ravel(np.asarray(values, dtype=float))):
        raise ModelError("values is empty. Give the parameter's values to try.")
    what = f"A table of {len(grid):,} values by {years:,} years"
    fits_in_memory(len(grid) * (12.0 * years + 4 * len(model.states)), what, "Use fewer.")
    change = model.replace if parameter in core_of(model).parameters else model.at
    rows, starts, said, size = [], [], [], None
    for i, value in enumerate(progress(grid, "Equilibria")):
        is_checked = i in (0, len(grid) // 2, len(grid) - 1)
        with unchecked():  # Every value has the same mesh.
            changed = change({parameter: value})
        with held_warnings() as warned, contextlib.nullcontext() if is_checked else unchecked():
            size, modulus, start = _resting(changed, size or None)
        rows.append((size, modulus))
        starts.append(start if initial is None else numbers_by_state(model, initial, "initial"))
        said.append(warned)
    warn_once(said, "values")

    n, totals = np.array(starts), np.empty((len(grid), years))
    for year in progress(range(-burn_in, years), "Projecting"):
        n = advance(model, {parameter: grid}, n)
        totals[:, max(year, 0)] = core_of(model).crowd(n)
    table = pd.DataFrame(rows, pd.Index(grid, name=parameter), ["equilibrium", "modulus"])
    table = table.iloc[np.repeat(np.arange(len(grid)), years)]
    return table.assign(N=totals.ravel())[["N", "equilibrium", "modulus"]]


def _resting(model: IPM, near: float | None) -> tuple[float, float, np.ndarray]:
    """The equilibrium, its modulus, and numbers that are a little off it."""
    try:
        found = equilibrium(model, near)
    except NoEquilibrium:
        rare = kernels_of(model.at(N=1e-3)).perron
        if rare.root > 1:
            raise
        return 0.0, rare.root, np.full(len(model.states), 1 / len(model.states))
    # The tilt stirs up swings among the states that a change in the total alone could miss.
    tilt = np.linspace(1.05, 1.15, len(model.states))
    return found.size, abs(found.eigenvalue), found.numbers.to_numpy() * tilt
