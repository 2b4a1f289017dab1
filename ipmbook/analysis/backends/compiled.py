"""With JAX: exact derivatives, and compiled loops over years.

Each function is compiled once for each form of life cycle, whatever the parameter values.
"""

import functools
from collections.abc import Mapping

import jax
import numpy as np

from ipmbook.analysis.backends import many_years
from ipmbook.analysis.backends.many_years import Parameters
from ipmbook.linalg.arrays import Array
from ipmbook.linalg.compiling import compiled
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle, Spread, Values
from ipmbook.model.definition import Value


@compiled(static=2)
def parameter_gradient(
    cycle: LifeCycle,
    shifting: tuple[Key, ...],
    parameters: Parameters,
    inputs: CycleInputs,
    v: Array,
    w: Array,
) -> tuple[Parameters, Parameters]:
    """The derivatives of the sum of v K w over rows: by parameter, and by what the years set."""

    def total(parameters: Parameters, given: dict[str, Array]) -> Array:
        values = cycle.values(parameters, inputs._replace(given=given))
        spreads = many_years.spreads_of(cycle, shifting, values)
        return (v * many_years.operator(cycle, values, spreads).dot(w)).sum()

    given = {name: value * 1.0 for name, value in inputs.given.items()}
    gradient: tuple[Parameters, Parameters] = jax.grad(total, (0, 1))(parameters, given)
    return gradient


@compiled(static=2)
def rate_gradient(
    cycle: LifeCycle, years: int, parameters: Parameters, inputs: CycleInputs, v: Array, w: Array
) -> tuple[dict[Key, Array], dict[Key, Array]]:
    """The derivatives of the same sum by each rate in each year and state, and those rates."""
    values = cycle.values(parameters, inputs)
    means = {key: many_years.mean_of(cycle, key, value) for key, value in values.items()}
    rates = {key: many_years.in_every_state(cycle, key, years, mean) for key, mean in means.items()}

    def with_mean(key: Key, mean: Array) -> Value:
        return many_years.with_mean(cycle, key, values[key], mean)

    # A transition that is the same in all years needs one matrix of slopes, not one for each year.
    can_share = years > 1 and len(cycle.space.traits) == 1
    steady = [key for key in cycle.targets if can_share and many_years.is_steady(values[key])]

    def product(values: Values, spreads: Mapping[Key, Spread]) -> Array:
        return (v * many_years.operator(cycle, values, spreads).dot(w)).sum()

    def slopes(key: Key) -> Array:
        def matrix(shift: Array) -> Array:
            return cycle.spread(key, with_mean(key, means[key] + shift)).matrix

        return jax.jvp(matrix, (0.0,), (1.0,))[1]

    def total(rates: dict[Key, Array]) -> Array:
        nudged = {k: x if k in steady else with_mean(k, rates[k]) for k, x in values.items()}
        spreads = cycle.spreads(values)
        return product(nudged, cycle.spreads(nudged)) + sum(
            product(values, spreads | {key: Spread(slopes(key), rates[key], 1.0)}) for key in steady
        )

    return jax.grad(total)(rates), rates


@compiled(static=5)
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
    """See `many_years.through_years`."""
    # Unsigned, so that an index is not first tested for being negative.
    scan = functools.partial(jax.lax.scan, xs=np.arange(years, dtype=np.uint32), reverse=backward)
    values = cycle.values(parameters, inputs)
    return many_years.through_years(cycle, shifting, backward, keep, values, vector, scan)
