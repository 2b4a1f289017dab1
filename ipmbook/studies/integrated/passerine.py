"""The simulation study: a songbird with a fixed, heritable trait ``z``, counted after breeding.

The environment ``e`` is 1 in the step from year 0, and rises by 1 each year. It has no effect in
scenario I, harms all alike in II, and in III spares those with a large trait.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ipmbook as ipm
from ipmbook._batch import ignored_warnings, recorded_warnings
from ipmbook._checks import listing, one_of
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import ConvergenceError, DataError, IpmbookWarning, ModelError
from ipmbook.model.tables import as_list
from ipmbook.studies.scale import run

__all__ = [
    "MODELS",
    "SCENARIOS",
    "Fieldwork",
    "Results",
    "fieldwork",
    "fit",
    "forecast",
    "founders",
    "growth_errors",
    "life_cycle",
    "realised",
    "simulate",
    "simulation_study",
    "truth",
]

#: The coefficients of the paper's Table S1, by scenario, rate and term.
SCENARIOS = {
    "I": {
        "survival": {"Intercept": -1.0, "adult": 1.0, "z": 0.5},
        "fledged": {"Intercept": 0.5, "z": 0.17},
    },
    "II": {
        "survival": {"Intercept": 0.5, "adult": 1.0, "z": 0.5, "e": -0.18},
        "fledged": {"Intercept": 0.6, "z": 0.17, "e": -0.08},
    },
    "III": {
        "survival": {"Intercept": 1.0, "adult": 1.0, "z": 0.5, "e": -0.55, "z:e": 0.25},
        "fledged": {"Intercept": 0.7, "z": 0.15, "e": -0.5, "z:e": 0.15},
    },
}
#: Counts with no trait; individual records alone; and both, with totals, classes or measurements.
MODELS = ["pop", "ind", "C1", "C2", "C3"]
TRAIT = ipm.Trait("z", -6, 6, bins=50)
YEARS = pd.DataFrame({"year": range(20), "e": range(1, 21)})
FITTED_YEARS, FOUNDERS, SAMPLED, MOST_BIRDS = 10, 100, 0.5, 20_000
CLASS_EDGES = np.array([-np.inf, -0.5, 0.5, np.inf])
_QUICK: dict[str, Any] = {"method": "laplace", "draws": 120}
_DRIFT = "Chance in individual fates"
_FAMILIES = {"survival": "bernoulli", "fledged": "poisson"}


def _terms(scenario: str, rate: str, has_trait: bool = True) -> str:
    terms = list(SCENARIOS[one_of(scenario, SCENARIOS, "scenario")][rate])[1:]
    return " + ".join(term for term in terms if has_trait or "z" not in term) or "1"


def life_cycle(rates: Mapping[str, Any], trait: ipm.Trait = TRAIT) -> ipm.IPM:
    """Only survivors breed. Without a rate ``inheritance`` the model has no trait.

    Examples
    --------
    >>> from ipmbook.studies.integrated import passerine
    >>> survival = ipm.Rate("survival", "adult", "bernoulli", coef=[-1.0, 1.0])
    >>> fledged = ipm.Rate("fledged", "1", "poisson", coef=[0.5])
    >>> model = passerine.life_cycle({"survival": survival, "fledged": fledged})
    >>> round(ipm.growth_rate(model), 3)
    0.943
    """
    young, old = rates["survival"].at(adult=0), rates["survival"].at(adult=1)
    births = rates["fledged"] * rates.get("inheritance", 1)
    return ipm.IPM(
        trait if "inheritance" in rates else None,
        P={("juvenile", "adult"): young, ("adult", "adult"): old},
        F={("juvenile", "juvenile"): young * births, ("adult", "juvenile"): old * births},
        eviction="rescale",  # Late in scenario III, the kernel depends on where the mesh ends.
    )


def truth(scenario: str, trait: ipm.Trait = TRAIT) -> ipm.IPM:
    """The model that the populations are simulated from.

    Examples
    --------
    >>> from ipmbook.studies.integrated import passerine
    >>> model = passerine.truth("II")
    >>> [round(ipm.growth_rate(model.at(e=e)), 2) for e in (1, 10)]
    [1.92, 0.93]
    """
    rates: dict[str, Any] = {
        name: ipm.Rate(name, _terms(scenario, name), family, SCENARIOS[scenario][name])
        for name, family in _FAMILIES.items()
    }
    return life_cycle(
        rates | {"inheritance": ipm.Transition("inheritance", "z", [0, 0.3], 1)}, trait
    )


def _trend(scenario: str) -> dict[str, np.ndarray] | None:
    return {"e": np.arange(1, 22)} if "e" in SCENARIOS[scenario]["survival"] else None


def founders(trait: ipm.Trait = TRAIT) -> np.ndarray:
    """The expected numbers in year 0: adults alone, with a standard normal trait.

    Examples
    --------
    >>> from ipmbook.studies.integrated import passerine
    >>> numbers = ipm.project(passerine.truth("I"), passerine.founders(), years=3)
    >>> numbers.sum(axis=1).round().tolist()
    [100.0, 137.0, 145.0, 162.0]
    """
    density = np.exp(-0.5 * trait.midpoints**2)
    return np.append(0 * density, FOUNDERS * density / density.sum())


def simulate(scenario: str, seed: Seed = None) -> pd.DataFrame:
    """Every bird in years 0 to 20, or until they die out or number over 20,000.

    Examples
    --------
    >>> from ipmbook.studies.integrated import passerine
    >>> census = passerine.simulate("I", seed=1)
    >>> census[census.year == 0].stage.value_counts().to_dict()
    {'adult': 100}
    """
    rng = np.random.default_rng(seed)
    first = pd.DataFrame({"stage": "adult", "z": rng.standard_normal(FOUNDERS)})
    environment = _trend(scenario)
    census = ipm.simulate(
        truth(scenario), first, 21, rng, environment=environment, limit=MOST_BIRDS
    )
    return census.assign(adult=(census.stage == "adult") * 1)


class Fieldwork(NamedTuple):
    """What was seen up to year 10: `records` by rate, and `counts` as C1, C2 and C3.

    Examples
    --------
    >>> from ipmbook.studies.integrated import passerine
    >>> field = passerine.fieldwork(passerine.simulate("I", seed=1), seed=1)
    >>> list(field.records), list(field.counts["C2"].columns)
    (['survival', 'fledged', 'inheritance'], ['year', 'lower', 'upper', 'count'])
    """

    records: dict[str, pd.DataFrame]
    counts: dict[str, pd.DataFrame]


def fieldwork(census: pd.DataFrame, filiations: float = 0.2, seed: Seed = None) -> Fieldwork:
    """Sample a census as in the paper's Appendix S1.

    Half the founders and half of all chicks are found and marked, and then followed for life. A
    share `filiations` of marked mothers' chicks are marked in the nest. Half the adults are counted
    each year. One seed gives the same chances whatever `filiations` is.

    Examples
    --------
    >>> from ipmbook.studies.integrated import passerine
    >>> census = passerine.simulate("I", seed=1)
    >>> field = passerine.fieldwork(census, filiations=0.02, seed=1)
    >>> ipm.Counts(field.counts["C1"], stages="adult", detection=0.5)
    Counts: 11 rows, from 0 to 10
    """
    rng, census = np.random.default_rng(seed), census[census.year <= FITTED_YEARS]
    birds = census.drop_duplicates("id").set_index("id")
    is_marked, in_nest = rng.random((2, len(birds))) < np.array([[SAMPLED], [filiations]])
    mother, born = birds.index.get_indexer(birds.mother.fillna(-1)), birds.year.to_numpy()
    for year in range(FITTED_YEARS + 1):
        in_nest[born == year] &= (is_marked[mother] & (mother >= 0))[born == year]
        is_marked |= in_nest & (born == year)
    followed = census[census.id.isin(birds.index[is_marked]) & (census.year < FITTED_YEARS)]
    z = birds.z.to_numpy()
    pairs = pd.DataFrame({"z": z[mother[in_nest]], "z_chick": z[in_nest]})

    seen = census.loc[(census.adult == 1) & (rng.random(len(census)) < SAMPLED), ["year", "z"]]
    # After an extinction the surveys go on, and find nothing.
    years = np.arange(FITTED_YEARS + 1 if census.attrs.get("ended") != "limit" else born.max() + 1)
    classes = np.zeros((len(years), 3), int)
    np.add.at(classes, (seen.year, np.digitize(seen.z, CLASS_EDGES[1:-1])), 1)
    limits = {
        "lower": np.tile(CLASS_EDGES[:-1], len(years)),
        "upper": np.tile(CLASS_EDGES[1:], len(years)),
    }
    surveys = pd.DataFrame({"year": years, "count": 0})
    counts = {
        "C1": surveys.assign(count=classes.sum(1)),
        "C2": pd.DataFrame({"year": years.repeat(3), **limits, "count": classes.ravel()}),
        "C3": pd.concat([seen.assign(count=1), surveys], ignore_index=True),
    }
    return Fieldwork({"survival": followed, "fledged": followed, "inheritance": pairs}, counts)


def fit(model: str, scenario: str, field: Fieldwork, **options: Any) -> ipm.Posterior:
    """Fit one of `MODELS` with the scenario's own terms. `options` go to `fit_joint`.

    As in the paper, only ``"pop"`` has demographic chance, unless ``demographic=`` is given.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies.integrated import passerine

        field = passerine.fieldwork(passerine.simulate("I", seed=1), seed=1)
        posterior = passerine.fit("C3", "I", field, demographic=True, method="laplace", seed=1)
        posterior.summary().assign(true=passerine.truth("I").parameters)
    """
    has_trait = one_of(model, MODELS, "model") != "pop"
    rates = {
        name: {
            "formula": f"{response} ~ {_terms(scenario, name, has_trait)}",
            "family": _FAMILIES[name],
            "clamp": False,  # The true rates are straight lines, beyond the sample too.
        }
        for name, response in [("survival", "survived"), ("fledged", "fledged")]
    }
    if model != "ind":
        options |= {"model": life_cycle, "environment": YEARS}
        options["counts"] = ipm.Counts(
            field.counts[model if has_trait else "C1"],
            stages="adult",
            detection=SAMPLED,
            initial=founders() if has_trait else [0, 1],
            demographic=options.pop("demographic", not has_trait),
            traits=options.pop("traits", "multinomial"),
        )
    if not has_trait:
        return ipm.fit_joint(field.records["survival"], rates, **options)
    inheritance = {"formula": "z_chick ~ z", "clamp": False}
    return ipm.fit_joint(field.records, rates, {"inheritance": inheritance}, **options)


def _yearly(adults: Any, juveniles: Any, young: Any, old: Any) -> dict[str, np.ndarray]:
    """From arrays whose last axis is the years 0 to 20, or the 20 steps between them."""
    with np.errstate(invalid="ignore", divide="ignore"):
        present = np.where(adults > 0, adults, np.nan)
        return {
            "juvenile survival": young,
            "adult survival": old,
            "reproduction": juveniles[..., 1:] / present[..., 1:],
            "growth": adults[..., 1:] / present[..., :-1],
            "adults": adults[..., 1:],
        }


def _by_step(rates: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Rows by quantity and year, and a column for each draw."""
    index = pd.MultiIndex.from_product([list(rates), YEARS.e], names=["quantity", "year"])
    return pd.DataFrame(np.hstack(list(rates.values())).T, index)


def forecast(posterior: ipm.Posterior, seed: Seed = None, draws: int | None = None) -> pd.DataFrame:
    """The ``estimate`` (posterior mean) and 95% limits of each rate, in the step to each year.

    Examples
    --------
    With the ``posterior`` of the example in `fit`:

    .. code-block:: python

        passerine.forecast(posterior, seed=1).loc["adults"]
    """
    initial = None if "initial.N" in posterior.priors else founders()
    model = life_cycle(posterior.rates)
    table = posterior.forecast(
        model, YEARS, initial=initial, draws=draws, seed=np.random.default_rng(seed)
    ).draws
    names = ["N[adult]", "N[juvenile]", "survival[adult=0]", "survival[adult=1]"]
    rates = _yearly(*(table[name].to_numpy() for name in names))
    table = _by_step(rates).T
    lower, upper = table.quantile([0.025, 0.975]).to_numpy()
    return pd.DataFrame({"estimate": table.mean(), "lower": lower, "upper": upper})


def realised(census: pd.DataFrame) -> pd.Series:
    """What `forecast` estimates, as it happened in the whole population.

    Examples
    --------
    >>> from ipmbook.studies.integrated import passerine
    >>> rates = passerine.realised(passerine.simulate("I", seed=1))
    >>> list(rates.index.unique("quantity"))
    ['juvenile survival', 'adult survival', 'reproduction', 'growth', 'adults']
    """
    cells = census.groupby(["year", "adult"]).survived.agg(["size", "mean"]).unstack()
    cells = cells.reindex(range(21), columns=pd.MultiIndex.from_product([["size", "mean"], [0, 1]]))
    sizes = cells["size"].fillna(0)
    if census.attrs.get("ended") == "limit":
        sizes.loc[census.year.max() + 1 :] = np.nan
    rates = _yearly(*sizes[[1, 0]].to_numpy().T, *cells["mean"].to_numpy()[:-1].T)
    return _by_step(rates)[0]


def growth_errors(yearly: pd.DataFrame) -> pd.DataFrame:
    """The rows of `Results.yearly` that forecast the growth of a population that lasted.

    Each gains a ``bias``, the log ratio of estimate to truth, and its size, the ``error``. Growth
    has no estimate once every forecast population has died out, and that error is infinite.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies.integrated import passerine
    >>> yearly = {"quantity": "growth", "year": [10, 11], "estimate": 1.1, "true": 1.0}
    >>> passerine.growth_errors(pd.DataFrame(yearly)).round(3)
      quantity  year  estimate  true   bias  error
    1   growth    11       1.1   1.0  0.095  0.095
    """
    late = yearly[(yearly.quantity == "growth") & (yearly.year > FITTED_YEARS) & (yearly.true > 0)]
    with np.errstate(divide="ignore"):
        bias = np.log(late.estimate.fillna(0) / late.true)
    return late.assign(bias=bias, error=np.abs(bias))


class Results(NamedTuple):
    """The tables of `simulation_study`. Each row names its ``scenario`` and ``replicate``.

    Attributes
    ----------
    populations : DataFrame
        How each ``ended``, and its ``last`` year.
    fits : DataFrame
        For every ``model`` and share of ``filiations``, any ``error`` and ``warning``.
    parameters : DataFrame
        Each parameter's posterior ``mean`` and ``sd``, beside its ``true`` value.
    yearly : DataFrame
        The results of `forecast` with 20% of filiations, beside the ``true`` rates.

    Examples
    --------
    With the ``results`` of the example in `simulation_study`, the bias of each estimate:

    .. code-block:: python

        table = results.parameters
        (table["mean"] - table.true).groupby([table.scenario, table.model, table.parameter]).mean()
    """

    populations: pd.DataFrame
    fits: pd.DataFrame
    parameters: pd.DataFrame
    yearly: pd.DataFrame


def _ideal_counts(scenario: str, rng: np.random.Generator) -> pd.DataFrame:
    """C3 as its likelihood has it: Poisson around the expected numbers, apart from all else."""
    expected = ipm.project(truth(scenario), founders(), FITTED_YEARS, environment=_trend(scenario))[
        "adult"
    ]
    return expected.stack().pipe(
        lambda n: n.index.to_frame(index=False).assign(count=rng.poisson(SAMPLED * n))
    )


def _replicate(
    scenario: str, rng: np.random.Generator, labels: Sequence[str]
) -> list[list[pd.DataFrame]]:
    census, sampling = simulate(scenario, rng), int(rng.integers(2**31))
    true, rates = truth(scenario).parameters, realised(census)
    fields = {share: fieldwork(census, share, sampling) for share in [0.2, 0.02]}
    cases = [
        (m, m, share, fields[share])
        for share in fields
        for m in MODELS
        if share == 0.2 or m != "pop"
    ]
    cases.append(
        ("control", "C3", 0.2, fields[0.2]._replace(counts={"C3": _ideal_counts(scenario, rng)}))
    )
    cases.append(("chance", "C3", 0.2, fields[0.2]))
    fits, parameters, yearly = [], [], []
    for label, model, share, field in (case for case in cases if case[0] in labels):
        case, error = {"model": label, "filiations": share}, ""
        # The paper's models leave drift out.
        with recorded_warnings() as caught, ignored_warnings(IpmbookWarning, _DRIFT):
            try:
                options = _QUICK | ({"demographic": True} if label == "chance" else {})
                posterior = fit(model, scenario, field, seed=rng, **options)
                table = posterior.summary()[["mean", "sd"]].assign(true=true).dropna()
                parameters.append(table.reset_index().assign(**case))
                if share == 0.2 and label != "control":
                    table = forecast(posterior, rng).assign(true=rates)
                    yearly.append(table.reset_index().assign(**case))
            except (ConvergenceError, DataError, ModelError) as failure:
                error = str(failure)
        fits.append(case | {"error": error, "warning": " ".join(map(str, caught))})
    population = pd.DataFrame({"ended": [census.attrs["ended"]], "last": census.year.max()})
    return [[population], [pd.DataFrame(fits)], parameters, yearly]


def _scenarios(
    labels: Sequence[str], rng: np.random.Generator
) -> dict[str, list[list[pd.DataFrame]]]:
    streams = zip(SCENARIOS, rng.spawn(len(SCENARIOS)), strict=True)
    return {scenario: _replicate(scenario, stream, labels) for scenario, stream in streams}


def simulation_study(
    replicates: int = 30,
    seed: Seed = None,
    *,
    chance: bool = False,
    models: Sequence[str] = (*MODELS, "control"),
    **options: Any,
) -> Results:
    """Simulate each scenario, and fit each of `models` by the Laplace approximation.

    Models with a trait are fitted to 20% and to 2% of filiations. One more, ``"control"``, is C3
    with counts drawn from its own likelihood and not from the population. With `chance`, the model
    ``"chance"`` is C3 with demographic chance. No replicate is dropped: a fit that fails has its
    error in `Results.fits`. `options` go to `run`.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies.integrated import passerine

        results = passerine.simulation_study(replicates=2, seed=1, models=["ind", "C3"])
        passerine.growth_errors(results.yearly).groupby(["scenario", "model"]).error.median()
    """
    tables: list[list[pd.DataFrame]] = [[], [], [], []]
    labels = [one_of(x, [*MODELS, "control", "chance"], "A model") for x in as_list(models)]
    if not (labels := labels + ["chance"] * chance):
        raise ModelError(f"Give at least one of the models {listing(MODELS)}.")
    one = functools.partial(_scenarios, labels)
    done = run("passerine", one, replicates, seed, **options)
    for replicate, scenarios in done.items():
        for scenario, results in scenarios.items():
            for kept, new in zip(tables, results, strict=True):
                if new:
                    kept.append(pd.concat(new).assign(scenario=scenario, replicate=replicate))
    return Results(*(pd.concat(each or [pd.DataFrame()], ignore_index=True) for each in tables))
