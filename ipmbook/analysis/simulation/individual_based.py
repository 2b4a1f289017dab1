"""An individual-based run of a model, recorded as a census."""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import whole
from ipmbook._progress import progress
from ipmbook.analysis.checked import check_years
from ipmbook.analysis.environments.environment import Seed, one_year, with_density
from ipmbook.analysis.environments.year_effects import with_year_effects
from ipmbook.analysis.growth.projection import (
    crowd_of,
    require_events,
    sampled_years,
    yearly_variables,
)
from ipmbook.analysis.simulation.census_table import census_rows, without_copies
from ipmbook.analysis.simulation.individuals import crowding, founder_counts, founders, joined, step
from ipmbook.analysis.simulation.stage_fates import matrix_census, require_room
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import Model
from ipmbook.model.matrix import MatrixModel


def simulate(
    model: Model,
    individuals: Any = 300,
    years: int = 25,
    seed: Seed = None,
    *,
    environment: Any = None,
    limit: int | None = None,
    random_years: bool = True,
) -> pd.DataFrame:
    """Follow individuals one by one, with continuous trait values and chance in every fate.

    Parameters
    ----------
    model : IPM or MatrixModel
        If a formula uses ``N``, it is the number alive at each census, with any weights.
    individuals : int, array or DataFrame
        The founders: a number drawn from the stable structure, whole numbers in each state, or a
        table with a row for each.
    years : int
        The number of censuses. The table ends early if the population dies out.
    seed : int or Generator, optional
    environment : optional
        As for `project`.
    limit : int, optional
        End the table early if the population grows past this. ``attrs["ended"]`` says why it
        ended: ``"years"``, ``"extinct"`` or ``"limit"``.
    random_years : bool
        Draw new values of the random effects of ``year`` that the environment does not give. With
        False they are zero.

    Returns
    -------
    DataFrame
        A row for each individual at each census, ready for `fit_rate` and `fit_transition`:

        - ``year`` (from 0), ``id``, ``mother``, the stage, age and trait, and the environment. If
          that has a ``year`` of its own, the count from 0 is called ``time``.
        - ``survived``, ``offspring``, and for survivors ``stage_next`` and ``<trait>_next``.
        - The outcome of each Bernoulli rate, count and each transition, under its own name.
          It is missing where an earlier factor of the product had ruled it out, as breeding is for
          the dead in ``survival * breeding``. Of several offspring, one's trait is given.
          A rate of the next trait value has no column; ``stage_next`` shows what it did.
          If the census has a different column of that name, it is ``<name> (rate)``.

    Notes
    -----
    A Bernoulli rate or a count is drawn once for each individual and year, and shared between P
    and F. Constants and other rates in F are a chance for each offspring or, above 1, a Poisson
    mean. So is a Bernoulli rate marked by `Rate.per_offspring`. One that follows a count must be
    marked so, or else be written before the count. A MatrixModel has Poisson offspring.

    Examples
    --------
    >>> survival = ipm.Rate("survival", "1", family="bernoulli", coef=[1.0])
    >>> census = ipm.simulate(ipm.IPM(None, P=survival, F=0.4 * survival), 200, 10, seed=1)
    >>> list(census.columns)
    ['year', 'id', 'mother', 'survived', 'offspring', 'survival']
    """
    years, rng = whole(years, "years", 1), np.random.default_rng(seed)
    model, environment = with_year_effects(model, environment, random_years, in_order=True)
    variables = yearly_variables(model, environment, years, rng)
    if isinstance(model, MatrixModel):
        counts = founder_counts(model, individuals, variables, rng)
        return matrix_census(model, counts, years, _most(limit, counts.sum()), rng)
    herd, counts = founders(model, individuals, variables, rng)
    sample = sampled_years(model, variables, crowd_of(model, counts))
    require_events(sample)
    check_years(sample, with_traits=True)
    herd |= {"id": np.arange(len(herd["z"])), "mother": np.full(len(herd["z"]), -1)}

    censuses: list[pd.DataFrame] = []
    named = len(herd["z"])
    ended, most = "years", _most(limit, named)
    for year in progress(range(years), "Simulating"):
        if not 0 < len(herd["z"]) <= most:
            ended = "limit" if len(herd["z"]) else "extinct"
            break
        rows = len(herd["z"]) + sum(map(len, censuses))
        require_room(rows, 60.0 + 6 * len(core_of(model).cycle.parts))
        now = with_density(model, one_year(variables, year), crowding(model, herd).sum())
        lived = step(model, herd, now, rng)
        census, mothers = census_rows(model, herd, now, lived, year), herd["id"][lived.mothers]
        newborns = lived.newborns | {"id": named + np.arange(len(mothers)), "mother": mothers}
        named += len(mothers)
        censuses.append(census)
        herd = joined([lived.survivors, newborns])
    table = without_copies(pd.concat(censuses, ignore_index=True))
    table.attrs["ended"] = ended
    return table


def _most(limit: int | None, founders: int) -> float:
    return np.inf if limit is None else whole(limit, "limit", founders)
