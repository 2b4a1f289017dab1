"""How often the intervals of an IPM² hold the truth, with demographic chance and without."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import ipmbook as ipm
from ipmbook._batch import ignored_warnings
from ipmbook._checks import one_of
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import FitWarning
from ipmbook.studies.integrated import passerine, swallows
from ipmbook.studies.scale import run

__all__ = ["DESIGNS", "study"]

#: The paper's C3 in each scenario, and in I with the counts of another population; counts alone,
#: with Poisson error or none; and its swallows.
DESIGNS = [*passerine.SCENARIOS, "apart", "counts", "census", "swallows"]
_FORECAST = [2004, 2008, 2015]
_ADULTS, _YEARS = 150, 15


def _from_counts(is_exact: bool, rng: np.random.Generator) -> tuple[Any, pd.Series]:
    """Scenario I, but with a fecundity that is alike for all, and is the one unknown rate."""
    known = {
        "survival": ipm.Rate("survival", "adult + z", "bernoulli", [-1.0, 1.0, 0.5]),
        "inheritance": ipm.Transition("inheritance", "z", [0, 0.3], 1),
    }
    fledged = ipm.Rate("fledged", "1", "poisson", [0.5])
    first = pd.DataFrame({"stage": "adult", "z": rng.standard_normal(_ADULTS)})
    census = ipm.simulate(passerine.life_cycle(known | {"fledged": fledged}), first, _YEARS, rng)
    adults = np.bincount(census.year[census.stage == "adult"], minlength=_YEARS)
    table = {"year": range(_YEARS), "count": adults if is_exact else rng.poisson(adults)}

    def fit(demographic: bool, **options: Any) -> ipm.Posterior:
        return ipm.fit_joint(
            None,
            {"fledged": ("~ 1", "poisson")},
            counts=ipm.Counts(
                table, stages="adult", initial=passerine.founders(), demographic=demographic
            ),
            model=lambda rates: passerine.life_cycle(known | rates),
            **options,
        )

    return fit, fledged.parameters


def _pairs(
    posterior: ipm.Posterior, field: swallows.Study, rng: np.random.Generator
) -> pd.DataFrame:
    """The forecast of the counted sites together, as rows like those of parameters."""
    rain = field.environment[field.environment.year < swallows.END]
    each = (posterior.forecast(None, rain, population=x, seed=rng).draws["N"] for x in field.pairs)
    draws = functools.reduce(operator.add, each)[_FORECAST]
    lower, upper = draws.quantile([0.025, 0.975]).to_numpy()
    found = {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}
    table = pd.DataFrame(found).assign(true=field.pairs.sum(axis=1))
    return table.rename("pairs in {}".format).rename_axis("parameter")


def _replicate(design: str, chances: tuple[bool, ...], rng: np.random.Generator) -> pd.DataFrame:
    fit: Callable[..., ipm.Posterior]
    if (scenario := "I" if design == "apart" else design) in passerine.SCENARIOS:
        field = passerine.fieldwork(passerine.simulate(scenario, rng), seed=rng)
        if design == "apart":
            other = passerine.fieldwork(passerine.simulate(scenario, rng), seed=rng)
            field = field._replace(counts=other.counts)
        fit = functools.partial(passerine.fit, "C3", scenario, field)
        true = passerine.truth(scenario).parameters
    elif design == "swallows":
        sites, true = swallows.simulate(rng), swallows.life_cycle(swallows.TRUTH).parameters
        terms = {
            rate: [term for term in own if f"{rate}.{term}" in true]
            for rate, own in swallows.candidates("C3").items()
        }
        fit = functools.partial(swallows.fit, "C3", sites, terms)
    else:
        fit, true = _from_counts(design == "census", rng)
    tables = []
    for chance, stream in zip(chances, rng.spawn(len(chances)), strict=True):
        with ignored_warnings(FitWarning):
            posterior = fit(demographic=chance, method="laplace", draws=400, seed=stream)
        table = posterior.summary().assign(true=true).dropna(subset="true")
        if design == "swallows":
            table = pd.concat([table, _pairs(posterior.despite_problems(), sites, stream)])
        covers, doubted = table.true.between(table.lower, table.upper), bool(posterior.problems)
        tables.append(table.assign(demographic=chance, covers=covers, doubted=doubted))
    return pd.concat(tables).reset_index()


def study(
    design: str,
    replicates: int = 300,
    seed: Seed = None,
    demographic: tuple[bool, ...] = (False, True),
    **options: Any,
) -> pd.DataFrame:
    """Simulate one of `DESIGNS` many times, and fit each by the Laplace approximation.

    In ``"counts"`` and ``"census"``, 150 founding adults are followed for 15 years. Both are fitted
    with Poisson error. The swallows are fitted with the terms that they were simulated from, and
    their forecasts for three years count as parameters. `options` go to `run`.

    Returns
    -------
    DataFrame
        A row for each ``replicate``, ``parameter`` and setting of ``demographic``. Beside the
        posterior's summary are the ``true`` value, whether the 95% interval ``covers`` it, and
        whether the fit ``doubted`` its own approximation. Those that did are kept, since leaving
        them out would select the studies.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies.integrated import coverage

        results = coverage.study("counts", replicates=10, seed=1)
        results.groupby("demographic").covers.mean()
    """
    one = functools.partial(_replicate, one_of(design, DESIGNS, "design"), demographic)
    results = run(f"coverage-{design}", one, replicates, seed, **options)
    return pd.concat(results, names=["replicate"]).reset_index(level=0).reset_index(drop=True)
