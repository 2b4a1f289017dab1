"""Projects a model at many posterior draws at once, one draw on each row of the year axis."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of
from ipmbook._memory import fits_in_memory
from ipmbook._progress import progress
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.bayes.forms import Form, with_blanks
from ipmbook.fit.integrated.covariates import WHAT, model_variables, read_environment
from ipmbook.fit.integrated.forecast import Forecast
from ipmbook.fit.integrated.linked import link, missing_years, rate_values
from ipmbook.fit.integrated.summaries import Fates, Summaries
from ipmbook.formula.groupings import Grouping
from ipmbook.model.blocks import block_operator
from ipmbook.model.cycle import Key, Spread, Values
from ipmbook.model.effects import effects_from, standard_name
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.kernels import require_divided
from ipmbook.model.paths import judge_path
from ipmbook.model.population import numbers_by_state
from ipmbook.model.states import YEAR, along
from ipmbook.model.tables import refuse_rows


def describe_states(model: IPM) -> list[Any]:
    """Enough to tell whether stored numbers are over the same states, in a form that JSON keeps."""
    space = core_of(model).cycle.space
    return [
        [name, *space.shape(i), *(x for trait in traits for x in (trait.lower, trait.upper))]
        for i, (name, traits) in enumerate(space.stages)
    ]


def _course(environment: Any, counts: Mapping[str, Any], population: Any) -> pd.DataFrame:
    """A row for each year, of one population."""
    is_years = isinstance(environment, range | list | np.ndarray)
    table = read_environment({"year": environment} if is_years else environment)
    if table is not None and (by := counts.get("by")) and population is not None:
        table = table[table[by] == population] if by in table else table.assign(**{by: population})
    if table is None or table.empty:
        raise DataError("Give the environment a row for each year of the forecast.")
    is_gap = np.diff(table.year, prepend=table.year.iloc[0] - 1) != 1
    refuse_rows(table, "year", is_gap, "one more than in the row before", WHAT)
    return table


def _known_numbers(
    model: IPM,
    values: Mapping[str, np.ndarray],
    counts: Mapping[str, Any],
    population: Any,
    first: int,
) -> np.ndarray:
    """The estimated numbers from the year `first` on: (draws, years, states)."""
    if "years" not in counts:
        raise ModelError("This fit had no counts, so give initial=, the numbers to start from.")
    if describe_states(model) != counts["states"]:
        raise ModelError(
            "The model's states are not those that were fitted. Keep its mesh and stages."
        )
    i = counts["populations"].index(one_of(population, counts["populations"], "population"))
    years = counts["years"][counts["starts"][i] :]
    if first not in years:
        raise DataError(
            f"The environment starts in {first}. It must start in a year of the counts, "
            f"{years[0]} to {years[-1]}, since each row drives the step from its year to the next."
        )
    return values["population"][:, first - counts["years"][0] : len(counts["years"]), i]


def _with_new_years(
    forms: Mapping[str, Form],
    values: Mapping[str, np.ndarray],
    parameters: Mapping[str, float],
    missing: Mapping[str, set[Any]],
    rng: np.random.Generator,
) -> tuple[dict[str, Form], dict[str, np.ndarray]]:
    """With effects drawn for the `missing` levels, correlated as the model's are."""
    forms, values = dict(forms), dict(values)
    owners: dict[str, dict[str, Grouping]] = {}
    for name, form in forms.items():
        for effect in form.template.predictor.effects:
            own = dict.fromkeys(effect.labels(name), effect.grouping)
            owners.setdefault(effect.grouping.name, {}).update(own)
    longer: dict[str, Grouping] = {}
    for own in (x for x in owners.values() if set(x) & set(missing)):
        new = sorted(set().union(*(missing.get(label, ()) for label in own)), key=repr)
        shape = len(values[next(iter(own))]), len(new)
        standard = {standard_name(label): rng.standard_normal(shape) for label in own}
        spreads = {name: x[:, None] for name, x in values.items() if x.ndim == 1}
        for label, drawn in effects_from(list(own), {**parameters, **spreads, **standard}).items():
            lacking = [i for i, level in enumerate(new) if level not in own[label].levels]
            values[label] = np.hstack([values[label], drawn[:, lacking]])
            levels = (*own[label].levels, *(new[i] for i in lacking))
            longer[label] = replace(own[label], levels=levels)
    return {name: form.with_groupings(longer) for name, form in forms.items()}, values


def _with_chance(
    own: Summaries, n: np.ndarray, fates: Fates, expected: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    basis = own.basis(expected)
    covariance, mean = own.step(own.basis(n), n, fates, basis)[1], own.expected(basis)
    root = own.root(covariance, basis)
    drawn = own.draw(mean, root, rng.standard_normal(mean.shape))
    # Rounding at random keeps the mean, and lets a population die out.
    rounded = np.floor(drawn + rng.random(drawn.shape))
    return np.asarray(own.numbers(basis, np.where(own.is_total, rounded, drawn)))


def forecast(
    model: IPM,
    forms: Mapping[str, Form],
    values: Mapping[str, np.ndarray],
    index: pd.Index,
    counts: Mapping[str, Any],
    environment: Any,
    initial: Any,
    population: Any,
    rng: np.random.Generator,
) -> Forecast:
    at_means = core_of(model)
    model, table = with_blanks(model, forms), _course(environment, counts, population)
    variables = model_variables(model, table[["year"]], table, WHAT)
    core, size = core_of(model), len(index)
    if "year" not in core.fixed and (
        missing := missing_years(core.cycle, forms, core.environment(variables))
    ):
        forms, values = _with_new_years(forms, values, core.parameters, missing, rng)
        core = core_of(with_blanks(model, forms))
    cycle, space = core.cycle, core.cycle.space
    years = table.year.iloc[0] + np.arange(len(table) + 1)
    floats = size * (4.0 * cycle.floats + len(years) * space.size)
    fits_in_memory(floats, f"A forecast of {size:,} draws", "Use fewer draws.")
    n = np.empty((size, len(years), space.size))
    if initial is None:
        known = _known_numbers(model, values, counts, population, years[0])[:, : len(years)]
    else:
        known = numbers_by_state(model, initial, "initial")[None, None]
    n[:, : known.shape[1]] = known
    # An effect of the year that has no estimate gets a new value in each draw.
    labels = cycle.effects.left_open(core.fixed)
    parameters = {
        k: along(YEAR, values[k]) if k in values else x for k, x in core.parameters.items()
    }
    totals: dict[str, dict[int, np.ndarray]] = {}
    summaries = Summaries(cycle)
    if counts.get("demographic"):
        require_divided(cycle)
    earlier: Values = {}
    spreads: dict[Key, Spread] = {}
    for t in progress(range(len(table)), "Forecasting"):
        now = {name: each[t : t + 1] for name, each in variables.items()}
        now = {"N": cycle.crowd(n[:, t])} | core.environment(now)
        standard = {standard_name(x): along(YEAR, rng.standard_normal(size)) for x in labels}
        rates = rate_values(cycle, parameters | standard, link(cycle, forms, now), values)
        for (stage, name), value in rates.items():
            cycle.parts[name].check_value(value, cycle.seen_by(name, cycle.variables(stage, now)))
            if name in cycle.ahead:  # It has no one value for an individual.
                continue
            sums = totals.setdefault(name, {}).setdefault(stage, np.empty((size, len(table))))
            sums[:, t] = (space.split(n[:, t])[stage] * value.mean).sum((1, 2, 3))
        if t + 1 < known.shape[1]:
            continue
        changed = {k: v for k, v in rates.items() if k not in earlier or not v.equals(earlier[k])}
        spreads, earlier = spreads | cycle.spreads(changed), rates
        with np.errstate(over="ignore", invalid="ignore"):
            n[:, t + 1] = block_operator(space, cycle.blocks(cycle.weights(rates), spreads)).dot(
                n[:, t]
            )
        if (is_bad := ~((n[:, t + 1] >= -1e-9) & (n[:, t + 1] < 1e150)).all(1)).any():
            raise ModelError(
                f"In {years[t + 1]} the numbers are negative or past all bounds, at draw "
                f"{listing(index[is_bad], 3)}. Check the kernel, or forecast fewer years."
            )
        if counts.get("demographic"):
            fates = summaries.fates(rates, spreads)
            n[:, t + 1] = _with_chance(summaries, n[:, t], fates, n[:, t + 1], rng)
    last = known.shape[1] - 1
    ahead = {name: each[last:] for name, each in variables.items()}
    judge_path(at_means, known[:, last].mean(0), len(table) - last, ahead)
    return Forecast(space, index, years, n, totals)
