"""Without JAX: derivatives by finite differences, and loops over years in NumPy.

A year's value of a parameter acts in that year alone, and a rate in one state acts on that column
of the kernel alone. So all years and states are nudged at once, and told apart in the result.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ipmbook._progress import progress
from ipmbook.analysis.backends import many_years
from ipmbook.analysis.backends.many_years import Parameters
from ipmbook.linalg.arrays import Array
from ipmbook.linalg.finite_differences import slopes
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle


def parameter_gradient(
    cycle: LifeCycle,
    shifting: tuple[Key, ...],
    parameters: Parameters,
    inputs: CycleInputs,
    v: Array,
    w: Array,
) -> tuple[Parameters, Parameters]:
    def total(name: str, value: Array) -> Array:
        if name in inputs.given:
            given = inputs.given | {name: value}
            values = cycle.values(parameters, inputs._replace(given=given))
        else:
            values = cycle.values({**parameters, name: value[()]}, inputs)
        spreads = many_years.spreads_of(cycle, shifting, values)
        by_row = (v * many_years.operator(cycle, values, spreads).dot(w)).sum(1)
        return by_row.reshape(value.shape) if value.size > 1 else by_row.sum()

    found = {
        name: slopes(functools.partial(total, name), inputs.given.get(name, value))
        for name, value in progress(parameters.items(), "Parameters")
    }
    yearly = {name: slope for name, slope in found.items() if name in inputs.given}
    return found | dict.fromkeys(yearly, 0.0), yearly


def rate_gradient(
    cycle: LifeCycle, years: int, parameters: Parameters, inputs: CycleInputs, v: Array, w: Array
) -> tuple[dict[Key, Array], dict[Key, Array]]:
    with np.errstate(all="ignore"):
        values = cycle.values(parameters, inputs)
        spreads = cycle.spreads(values)
    means = {key: many_years.mean_of(cycle, key, value) for key, value in values.items()}

    def by_column(key: Key, place: tuple[Any, ...], part: Array) -> Array:
        mean = np.array(means[key], float)
        mean[place] = part
        value = many_years.with_mean(cycle, key, values[key], mean)
        own = {key: cycle.spread(key, value)} if key in spreads else {}
        shares = many_years.operator(cycle, values | {key: value}, spreads | own).rdot(v) * w
        return cycle.space.split(shares if years > 1 else shares.sum(0, keepdims=True))[key[0]]

    rates = {key: many_years.in_every_state(cycle, key, years, mean) for key, mean in means.items()}
    found = {key: np.empty(rate.shape) for key, rate in rates.items()}
    for key, mean in means.items():
        for following in np.ndindex(mean.shape[4:]):  # Next values of the trait share a column.
            place = (..., *following)
            found[key][place] = slopes(functools.partial(by_column, key, place), mean[place])
    return found, rates


def run_years(
    cycle: LifeCycle,
    shifting: tuple[Key, ...],
    years: int,
    backward: bool,
    keep: bool,
    parameters: Parameters,
    inputs: CycleInputs,
    vector: Array,
) -> dict[str, Array]:
    def scan(step: Callable[..., Any], vector: Array) -> Any:
        growth, path = np.empty(years), np.empty((years, len(vector))) if keep else None
        for year in progress(range(years)[:: -1 if backward else 1], "Years"):
            vector, (growth[year], before) = step(vector, year)
            if path is not None:
                path[year] = before
        return vector, (growth, path)

    with np.errstate(all="ignore"):  # The result says whether all was valid.
        values = cycle.values(parameters, inputs)
        return many_years.through_years(cycle, shifting, backward, keep, values, vector, scan)
