r"""Long-run growth in a random environment.

.. math:: \log \lambda_s = \lim_{T \to \infty} \frac{1}{T} \sum_{t < T} \log \frac{N_{t+1}}{N_t}

It is estimated from one long sequence of years. Successive terms are correlated through the
population's structure, so the standard error comes from the means of 30 consecutive batches.
"""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import whole
from ipmbook._frozen import Frozen
from ipmbook._memory import fits_in_memory
from ipmbook.analysis.checked import check_years
from ipmbook.analysis.environments.crowded_run import CrowdedRun
from ipmbook.analysis.environments.environment import (
    Seed,
    as_environment,
    with_density,
)
from ipmbook.analysis.environments.long_run import DrawnRun, Run, SelectedRun
from ipmbook.analysis.environments.year_effects import why_nothing_varies, with_year_effects
from ipmbook.analysis.environments.year_kinds import Models, Years, choice_among
from ipmbook.analysis.growth.asymptotic import require_model
from ipmbook.errors import ModelError
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM, aligned
from ipmbook.model.risks import is_outermost, noting

_BATCHES = 30
# Past this, the rows of a table are built as they come and not kept: memory would otherwise grow
# with rows times kernel size.
_MOST_STORED_FLOATS = 5_000_000


class StochasticGrowth(Frozen):
    """The result of `stochastic_growth`. Give it to `sensitivity` or `elasticity`.

    Attributes
    ----------
    log_rate : float
        The estimate of log lambda_s.
    se : float
        Its Monte Carlo standard error, by batch means. It says nothing of parameter uncertainty.

    Examples
    --------
    >>> poor, good = ipm.MatrixModel([[0.5]], [[0.4]]), ipm.MatrixModel([[0.5]], [[0.85]])
    >>> result = ipm.stochastic_growth([poor, good], years=5000, seed=1)
    >>> round(result.rate, 1), result.se < 0.01, len(result.yearly)
    (1.1, True, 5000)
    """

    log_rate: float
    se: float
    _run: Run

    def __init__(self, run: Run) -> None:
        yearly = np.log(run.growth)
        batches = min(_BATCHES, len(yearly))
        length = len(yearly) // batches
        means = yearly[: batches * length].reshape(batches, length).mean(1)
        se = means.std(ddof=1) * np.sqrt(length / len(yearly))
        self._set(_run=run, log_rate=float(yearly.mean()), se=float(se))

    @property
    def rate(self) -> float:
        """The stochastic growth rate, lambda_s."""
        return float(np.exp(self.log_rate))

    @property
    def _time(self) -> pd.Index:
        return pd.RangeIndex(self._run.years, name="time")

    @property
    def yearly(self) -> pd.Series:
        """log(N' / N) in each year after the burn-in."""
        return pd.Series(np.log(self._run.growth), self._time, name="log_growth")

    @property
    def environment(self) -> pd.DataFrame:
        """What was drawn in each of those years, and ``N`` if the model depends on it."""
        return self._run.table().set_axis(self._time)

    @cached_property
    def structure(self) -> pd.DataFrame:
        """The share in each state at the start of each year, in a table of years by states."""
        return pd.DataFrame(self._run.w, self._time, self._run.model.states, copy=True)

    @cached_property
    def reproductive_value(self) -> pd.DataFrame:
        """The reproductive value at the start of each year, with a population mean of 1."""
        return pd.DataFrame(self._run.v(), self._time, self._run.model.states)

    def __repr__(self) -> str:
        return (
            f"StochasticGrowth(log_rate={self.log_rate:.5f}, se={self.se:.2g}, "
            f"years={self._run.years})"
        )


def stochastic_growth(
    model: Models,
    environment: Any = None,
    years: int = 10_000,
    burn_in: int = 1_000,
    seed: Seed = None,
    *,
    random_years: bool = True,
    initial: Any = None,
) -> StochasticGrowth:
    """The long-run growth rate when the environment varies at random.

    Parameters
    ----------
    model : IPM, or a list of models
        From a list, one model is chosen each year.
    environment : DataFrame, callable or Environment, optional
        A table whose rows are drawn at random, a function ``(rng, n) -> DataFrame``, or an
        `Environment`. A model with random effects of ``year`` needs none, and nor does one from
        PADRINO that has distributions for its variables.
    years : int
        The number of years averaged over.
    burn_in : int
        Years run first, and again afterwards for the reproductive value, and not counted.
    seed : int or Generator, optional
        The same seed gives the same years to every model, which makes differences precise.
    random_years : bool
        Draw new values of the random effects of ``year`` that the environment does not give. With
        False they are zero.
    initial : number, array, Series or DataFrame, optional
        For a model that uses ``N``, as for `project`. By default it starts near the equilibrium of
        an average year.

    Notes
    -----
    If a rate uses ``N``, and the environment has no such column, it is the population's own size.
    Then ``result.environment["N"]`` has its fluctuations, and `log_rate` is near 0 if it persists.
    Sensitivities hold that sequence of N fixed, so they are those of a rare type that invades it.
    For the growth of a population that is itself rare, give ``model.at(N=0)``.

    Examples
    --------
    >>> poor, good = ipm.MatrixModel([[0]], [[0.5]]), ipm.MatrixModel([[0]], [[2.0]])
    >>> result = ipm.stochastic_growth([poor, good], seed=1)
    >>> abs(result.log_rate) < 2 * result.se
    True
    """
    years, burn_in = whole(years, "years", 2), whole(burn_in, "burn_in", 0)
    fits_in_memory(8.0 * (years + 2 * burn_in), f"{years:,} years", "Use fewer years.")
    rng = np.random.default_rng(seed)
    if not isinstance(model, list | tuple):
        require_model(model)
    model, environment = with_year_effects(model, environment, random_years)
    models = aligned(model) if isinstance(model, list | tuple) else [model]
    is_crowded = any(isinstance(x, IPM) and with_density(x, {}, 1) for x in models)
    length, table = years + 2 * burn_in, None
    if isinstance(model, IPM):
        if environment is None:
            raise ModelError(why_nothing_varies(model))
        environment = as_environment(environment)
        rows = np.inf if environment._function else len(environment._table)
        is_crowded &= rows == np.inf or "N" not in environment._table
        if is_crowded or rows * core_of(model).cycle.floats > _MOST_STORED_FLOATS:
            table, kinds = environment._draw(rng, length, model), np.zeros(length, int)
            is_crowded &= "N" not in table
    elif is_crowded:
        if not all(isinstance(x, IPM) for x in models):
            raise ModelError("Some of these models use N, so all must be IPMs.")
        kinds = (choice := choice_among(models, environment))._path(rng, length)
        table = choice._table.iloc[kinds].reset_index(drop=True)
    if initial is not None and not is_crowded:
        raise ModelError(
            "initial is for a model whose N is its own size. Others forget their start."
        )
    run: Run
    with noting() if is_outermost() else contextlib.nullcontext() as risks:
        if table is None:
            run = SelectedRun(Years(model, environment), years, burn_in, rng)
        elif is_crowded:
            run = CrowdedRun(models, kinds, table, years, burn_in, initial)
        else:
            run = DrawnRun(models[0], table, years, burn_in)
        result = StochasticGrowth(run)
    if risks:
        check_years(*run.sample())
    return result
