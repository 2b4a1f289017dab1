r"""The course of individual lives.

With the fundamental matrix :math:`N = (I - P)^{-1}` and a cohort :math:`c`, life expectancy is
:math:`1^T N c`, and :math:`R_0` is the dominant eigenvalue of :math:`F N`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import one_of
from ipmbook.analysis.checked import checked, of_each, of_values
from ipmbook.analysis.environments.year_kinds import Models
from ipmbook.analysis.growth.asymptotic import overlap
from ipmbook.analysis.growth.repeated_steps import MOST_STEPS, walk
from ipmbook.analysis.lives.cohort import Cohort, refuse_both, stable_in
from ipmbook.analysis.lives.comparative import MEASURES, Comparative
from ipmbook.analysis.lives.lifetime_totals import Lifetime, lifetime
from ipmbook.analysis.lives.survivors import longevity, quasi_stationary_time
from ipmbook.analysis.metrics import Metrics, check_share, chosen, labelled
from ipmbook.analysis.undefined import explain
from ipmbook.linalg.operators import Operator
from ipmbook.model.kernels import Kernels
from ipmbook.model.states import describe_state
from ipmbook.model.tolerances import Figures, figure, in_whole_years

Average = Callable[[np.ndarray], Any]  # over the cohort, of a value for each state
_OF_MATURITY = {
    "maturity_probability",
    "age_at_maturity",
    "mature_life_expectancy",
    "mature_lifespan",
    "mature_log_ratio",
}
_NO_EVENTS = "this matrix no longer has the rates that say who breeds; give breeding="
_WHY_UNDEFINED = MEASURES | {
    "generation_time": "R0 is 0 or infinite, or growth does not come from reproduction",
    "parent_age": "the stable population has no births of any reproductive value",
    "cohort_generation_time": "the cohort's lifetime reproduction is 0 or infinite",
    "age_at_maturity": "no path leads from the start to breeding",
    "trait_at_death": "nobody dies in a stage with the trait",
    "keyfitz_entropy": f"the cohort has not settled after {MOST_STEPS:,} years",
    "longevity": f"more of the cohort than that is alive after {MOST_STEPS:,} years",
    "quasi_stationary_time": "the cohort dies out, or cycles, before its structure settles",
}
#: For measures that may be near zero, the least size on which a change in them is judged.
_NEAR_ZERO = {
    "trait_at_death": 0.5,
    "mature_log_ratio": 1.0,
    "demetrius_entropy": 0.5,
    "reproduction_gini": 0.5,
    "mortality_sd": 0.1,
}


def _of_measures(result: pd.Series | pd.DataFrame, given: dict[str, Any]) -> Figures:
    if isinstance(result, pd.DataFrame):
        return of_values(result, stable_in(given))
    # Progression and retrogression are moves between bins, so they change with any mesh.
    figures = of_each(result.drop(["progression", "retrogression"], errors="ignore"))
    for key, value in result.items():
        if key in ("longevity", "quasi_stationary_time"):
            figures[key] = in_whole_years(value)
        elif key in _NEAR_ZERO:
            figures[key] = figure(value, _NEAR_ZERO[key])
    return figures


@checked(_of_measures)
def life_history(
    model: Models,
    start: Any = None,
    *,
    metrics: Metrics = None,
    breeding: Any = None,
    entropy: str = "discrete",
    survivorship: float = 0.01,
    accuracy: float = 0.01,
    by_state: bool = False,
    environment: Any = None,
    first_year: Any = None,
) -> pd.Series | pd.DataFrame:
    """Lifespan, maturity, lifetime reproduction and generation time.

    Parameters
    ----------
    model : IPM, MatrixModel or a list of them
        A list is a random environment, with one model for each kind of year.
    start : int, str, array, Series or DataFrame, optional
        The cohort at its first census: a state's position, a stage's name, a distribution over the
        states, or a table of individuals. By default, the newborns of the stable population.
    metrics : list or "all", optional
        Which quantities to give, from the tables below. By default, those of the first.
    breeding : Rate, product of rates, dict of those by stage, number or array, optional
        The chance of breeding in a year, such as ``survival * breeding``. Maturity is first
        breeding. By default an IPM's F says who breeds: those to whom the chances before its count
        happen, as in ``flowering * seeds``; or with no such chance but survival, those whose count
        is above zero. In a MatrixModel, as in Rage, all breed in a stage that has offspring. A
        number is the chance in every state that has offspring, so 1 gives that rule for an IPM.
    entropy : {"discrete", "continuous"}
        Keyfitz's entropy as the life expectancy lost by deaths over that at birth (1 for constant
        survival), or by the continuous-time formula summed over censuses, -sum(l log l) / sum(l).
    survivorship : float
        The share of the cohort that is left at the age of ``longevity``.
    accuracy : float
        For ``quasi_stationary_time``: the share of survivors that may still be in other states
        than their final structure has them in (Keyfitz's distance).
    by_state : bool
        Give a table with a row for each state at the first census, such as each birth size.
    environment : DataFrame or Environment, optional
        A finite set of years, independent or a Markov chain. The results then average over
        sequences of years.
    first_year : optional
        The cohort's first year, by its value in the column ``year`` or its row label.

    Returns
    -------
    Series, or DataFrame if `by_state`
        The quantities below. One that is infinite or undefined (NaN) comes with an
        `UndefinedWarning`, and its reason is in ``result.attrs["undefined"]``.

    Notes
    -----
    ==========================  ================================================================
    ``net_reproductive_rate``   R0, growth per generation
    ``generation_time``         log R0 / log lambda, and its limit at lambda = 1
    ``parent_age``              mean age of parents in the stable population, weighted by their
                                offspring's reproductive value
    ``cohort_generation_time``  mean age of the cohort when its offspring are first counted
    ``lifetime_reproduction``   mean number of offspring in a life
    ``life_expectancy``         mean number of censuses alive, counting the first
    ``lifespan_variance``       its variance; ``lifespan_sd`` is the square root
    ``maturity_probability``    the chance of ever breeding
    ``age_at_maturity``         mean census of first breeding, the first census being 1
    ``trait_at_death``          mean trait at the last census alive (models with a trait)
    ``keyfitz_entropy``         below 1 if mortality rises with age (not `by_state`)
    ==========================  ================================================================

    The first three describe a stable population, so they are left out in a random environment and
    `by_state`. So are these, which comparative studies use. Here l and f are the cohort's
    survivorship and fertility at age a, as in `life_table`.

    ==========================  ================================================================
    ``recruitment``             offspring for each individual of the stable population
    ``progression``             the chance that a survivor moves to a larger trait value, or in a
                                model without one to a later state; a mean over that population
    ``retrogression``           the same for moving to a smaller or earlier one
    ``demetrius_entropy``       -sum(p log p), for p in proportion to l f / lambda ** a: 0 if all
                                reproduction is at one age
    ``mature_life_expectancy``  censuses alive from that of first breeding on, for those who breed
    ``mature_lifespan``         all their censuses, from the start
    ``mature_log_ratio``        log(life_expectancy / age_at_maturity), which often goes by the
                                name of mature life expectancy
    ``reproduction_gini``       the Gini index of f: 0 if it is equal at all ages
    ``mortality_sd``            the standard deviation over ages of the chance of dying
    ==========================  ================================================================

    The last two use 100 evenly spaced ages, up to the last at which 1% of the cohort, or of its
    reproduction, is left. Two more say how far a `life_table` is worth reading.

    ==========================  ================================================================
    ``longevity``               the first age, from 0, with no more than `survivorship` alive
    ``quasi_stationary_time``   the first census, from 1, at which the survivors are within
                                `accuracy` of their final structure. From then on mortality and
                                fertility are level because the states cannot tell ages apart
                                (not `by_state`, nor in a random environment)
    ==========================  ================================================================

    Examples
    --------
    >>> model = ipm.MatrixModel(P=[[0, 0], [0.5, 0.5]], F=[[0, 1], [0, 0]])
    >>> ipm.life_history(model)[["generation_time", "life_expectancy"]].round(6).tolist()
    [3.0, 2.0]
    """
    one_of(entropy, ["discrete", "continuous"], "entropy")
    refuse_both(start, by_state)
    cohort = Cohort(model, environment, first_year)
    life = cohort.life
    expectancy = life.total(np.ones(cohort.P.size))
    if by_state:
        average = cohort.mean_by_state
        values = _individual(cohort, life, expectancy, average)
        keys = chosen(metrics, list(values), ["longevity"])
    else:
        is_born = (born := cohort.start(start)) > 0

        def average(values: np.ndarray) -> Any:
            return born.dot(values * is_born)

        values = {} if cohort.years else _generations(cohort.kernels, life)
        values |= _individual(cohort, life, expectancy, average)
        more = ["longevity"] if cohort.years else [*MEASURES, "longevity", "quasi_stationary_time"]
        keys = chosen(metrics, [*values, "keyfitz_entropy"], more)
    check_share(survivorship, "survivorship")
    check_share(accuracy, "accuracy")
    knows_breeding = cohort.knows_breeding(breeding)
    if knows_breeding and not _OF_MATURITY.isdisjoint(keys):
        values |= _maturity(cohort, breeding, average)
    if "longevity" in keys:
        values["longevity"] = longevity(cohort.P, average, values["life_expectancy"], survivorship)
    result: pd.Series | pd.DataFrame
    if by_state:
        values = {key: values[key] for key in keys}
        result = pd.DataFrame(values, cohort.model.states)
    else:
        if "keyfitz_entropy" in keys:
            values["keyfitz_entropy"] = _keyfitz(cohort.P, born, expectancy, entropy)
        if "quasi_stationary_time" in keys:
            values["quasi_stationary_time"] = quasi_stationary_time(cohort.P, born, accuracy)
        measures = Comparative(cohort, life, born, breeding, values)
        values = {key: values[key] if key in values else getattr(measures, key) for key in keys}
        result = labelled(values, "life_history")
    result.attrs["undefined"] = _explain(values, cohort, life, knows_breeding)
    return result


def _generations(kernels: Kernels, life: Lifetime) -> dict[str, Any]:
    perron, R0 = kernels.perron, life.net_reproductive_rate(kernels.F)
    parent_age = generation_time = np.nan
    if perron.root > 0:
        births = perron.left @ kernels.F.quickest().dot(perron.right)
        if births > 1e-14 * overlap(perron) > 0:
            parent_age = perron.root * overlap(perron) / births
        log_growth = np.log(perron.root)
        if abs(log_growth) < 1e-7:  # Here the ratio has lost more digits than its limit is off by.
            generation_time = parent_age
        elif 0 < R0 < np.inf:
            generation_time = np.log(R0) / log_growth
    return {
        "net_reproductive_rate": R0,
        "generation_time": generation_time,
        "parent_age": parent_age,
    }


def _mean(average: Average, values: np.ndarray) -> Any:
    if not (endless := np.isinf(values)).any():
        return average(values)
    return np.where(average(endless * 1.0) > 0, np.inf, average(np.where(endless, 0, values)))


def _maturity(cohort: Cohort, breeding: Any, average: Average) -> dict[str, Any]:
    chance, not_bred = cohort.before_breeding(breeding)
    youth = lifetime(not_bred)
    ever = youth.total(chance)
    with np.errstate(invalid="ignore", divide="ignore"):
        probability = _mean(average, ever)
        age = _mean(average, youth.total(ever)) / probability
    return {"maturity_probability": probability, "age_at_maturity": age}


def _individual(
    cohort: Cohort, life: Lifetime, expectancy: np.ndarray, average: Average
) -> dict[str, Any]:
    """The two measures of maturity are left as NaN, in their places."""
    mean = functools.partial(_mean, average)
    offspring = life.total(cohort.kernels.F.quickest().column_sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        lifespan = mean(expectancy)
        variance = np.maximum(mean(life.total(2 * expectancy - 1)) - lifespan**2, 0)
        variance = np.where(np.isinf(lifespan), np.inf, variance)
        values = {
            "cohort_generation_time": mean(life.total(offspring)) / mean(offspring),
            "lifetime_reproduction": mean(offspring),
            "life_expectancy": lifespan,
            "lifespan_variance": variance,
            "lifespan_sd": np.sqrt(variance),
            "maturity_probability": np.nan * lifespan,
            "age_at_maturity": np.nan * lifespan,
        }
        if (z := cohort.trait_values()) is not None:
            has_trait = ~np.isnan(z)
            deaths = np.maximum(1 - cohort.P.column_sums, 0) * has_trait
            total = mean(life.total(deaths * np.where(has_trait, z, 0)))
            values["trait_at_death"] = total / mean(life.total(deaths))
    return values


def _keyfitz(P: Operator, born: np.ndarray, expectancy: np.ndarray, form: str) -> float:
    if np.isinf(expectancy[born > 0]).any():
        return np.nan
    expectancy = np.where(np.isinf(expectancy), 0, expectancy)  # The cohort never gets there.
    at_birth, total = float(expectancy @ born), 0.0

    def sum_over(rows: np.ndarray) -> float:
        rows = rows[rows.any(1)]
        alive = rows.sum(1)
        if form == "discrete":
            return float((1 - rows @ P.column_sums / alive) @ (rows @ expectancy))
        return float(-alive @ np.log(alive))

    for rows in walk(P, born):
        last, following = rows[-1], P.dot(rows[-1])
        alive, remaining = last.sum(), float(expectancy @ last)
        if remaining < 1e-13 * at_birth:
            return (total + sum_over(rows)) / at_birth
        survival = following.sum() / alive
        if np.abs(following - survival * last).sum() <= 1e-11 * survival * alive:
            # From here survival is constant, and the sums over later ages are geometric.
            decay = survival * np.log(survival or 1) * remaining / alive
            tail = remaining if form == "discrete" else -remaining * (np.log(alive) + decay)
            return float(total + sum_over(rows[:-1]) + tail) / at_birth
        total += sum_over(rows)
    return np.nan


def _explain(
    values: dict[str, Any], cohort: Cohort, life: Lifetime, knows_breeding: bool
) -> dict[str, str]:
    immortality = "survival is above 1"
    if life.immortal.any():
        states = cohort.model.states
        state = describe_state(states, int(np.argmax(life.immortal)) % len(states))
        immortality = f"{state} is immortal, with survival of 1 or more"
    reasons = {}
    for key, value in values.items():
        if np.ndim(value) == 0 and math.isfinite(value):
            continue
        if key in _OF_MATURITY and not knows_breeding:
            reasons[key] = _NO_EVENTS
        elif np.isinf(value).any() or (
            life.immortal.any() and key == "keyfitz_entropy" and np.isnan(value)
        ):
            reasons[key] = immortality
        elif np.isnan(value).any():
            reasons[key] = _WHY_UNDEFINED[key]
    return explain(reasons)
