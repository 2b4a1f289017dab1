r"""The parts of the analyses that JAX compiles: exact derivatives, and loops over years.

Importing this module imports JAX, so the others import it only when it is needed. Each function
is compiled once for each form of life cycle, whatever the parameter values.

A normal transition whose mean only shifts between years, by :math:`u_t`, needs no new matrix:

.. math:: e^{-(y - m - u_t)^2 / 2\sigma^2}
    \propto e^{-(y - m)^2 / 2\sigma^2} \, e^{u_t y / \sigma^2}

for each :math:`m`. So each year's matrix is one fixed matrix between two diagonal ones.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ipmbook.linalg.arrays import Array
from ipmbook.linalg.compiling import compiled
from ipmbook.linalg.operators import Operator
from ipmbook.model.blocks import block_operator
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle, Spread, Values
from ipmbook.model.definition import Value
from ipmbook.model.mesh_rates import LEAST_WEIGHT, MOST_SURVIVAL

Parameters = Mapping[str, Array]

# An entry of the fixed matrix underflows below exp(-708). Tilted by at most exp(250) either way,
# it is still negligible, and no square in a derivative overflows.
LARGEST_TILT = 250.0


def _is_steady(value: Value) -> bool:
    return all(len(array) == 1 for array in jax.tree.leaves(value))


def _tilted(cycle: LifeCycle, key: Key, value: Value) -> tuple[Spread, Array]:
    """The yearly matrices of a transition that only shifts, and the largest exponent used."""
    trait = cycle.targets[key]
    base = value.mean[:1]
    matrix = cycle.spread(key, Value(base, value.sd)).matrix
    shift = value.mean[:, :1, :1, :1] - base[:, :1, :1, :1]
    slope = shift / value.sd**2
    after = jnp.exp(slope * (trait.midpoints - (trait.lower + trait.upper) / 2))
    totals = jnp.einsum("ty,aqzy->taqz", after[:, 0, 0], matrix[0])
    return Spread(matrix, 1 / totals, after), jnp.abs(slope).max() * (trait.upper - trait.lower) / 2


def _operator(cycle: LifeCycle, shifting: tuple[Key, ...], values: Values) -> Operator:
    spreads = {
        key: _tilted(cycle, key, values[key])[0]
        if key in shifting
        else cycle.spread(key, values[key])
        for key in cycle.landings
    }
    return block_operator(cycle.space, cycle.blocks(cycle.weights(values), spreads))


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
        return (v * _operator(cycle, shifting, values).dot(w)).sum()

    given = {name: value * 1.0 for name, value in inputs.given.items()}
    gradient: tuple[Parameters, Parameters] = jax.grad(total, (0, 1))(parameters, given)
    return gradient


@compiled(static=2)
def rate_gradient(
    cycle: LifeCycle, years: int, parameters: Parameters, inputs: CycleInputs, v: Array, w: Array
) -> tuple[dict[Key, Array], dict[Key, Array]]:
    """The derivatives of the same sum by each rate in each year and state, and those rates.

    A density is moved along the trait, and its rate is its mean.
    """
    values = cycle.values(parameters, inputs)
    grids = {key: cycle.grid(key[1]) for key in values if cycle.parts[key[1]].is_density}
    means = {k: grids[k].mean(x.mean) if k in grids else x.mean for k, x in values.items()}
    rates = {
        key: jnp.broadcast_to(mean, (years, *cycle.space.shape(key[0]), *mean.shape[4:]))
        for key, mean in means.items()
    }

    def with_mean(key: Key, mean: Array) -> Value:
        if key in grids:
            shift = (mean - means[key])[..., None]
            mean = values[key].mean - shift * grids[key].slope(values[key].mean)
        return values[key]._replace(mean=mean)

    # A transition that is the same in all years needs one matrix of slopes, not one for each year.
    can_share = years > 1 and len(cycle.space.traits) == 1
    steady = [key for key in cycle.targets if can_share and _is_steady(values[key])]

    def product(values: Values, spreads: Mapping[Key, Spread]) -> Array:
        blocks = cycle.blocks(cycle.weights(values), spreads)
        return (v * block_operator(cycle.space, blocks).dot(w)).sum()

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
    """Multiply `vector` by each year's kernel, scaling it to sum to 1 after each.

    Gives each year's growth, the last vector, every vector if `keep`, whether all rates were
    valid, and whether the shortcut for `shifting` transitions stayed clear of overflow.
    """
    values = cycle.values(parameters, inputs)
    weights = cycle.weights(values)
    spreads, rebuilt, tilts = {}, {}, [0.0]
    for key in cycle.landings:
        if key in shifting:
            spreads[key], tilt = _tilted(cycle, key, values[key])
            tilts.append(tilt)
        elif _is_steady(values[key]):
            spreads[key] = cycle.spread(key, values[key])
        else:
            rebuilt[key] = values[key]

    def step(vector: Array, year: Array) -> tuple[Array, tuple[Array, Array]]:
        def now(array: Array) -> Array:
            return array if len(array) == 1 else jax.lax.dynamic_slice_in_dim(array, year, 1)

        amounts, matrices, moves = jax.tree.map(now, (weights, spreads, rebuilt))
        matrices |= {key: cycle.spread(key, value) for key, value in moves.items()}
        kernel = block_operator(cycle.space, cycle.blocks(amounts, matrices))
        following = kernel.rdot(vector) if backward else kernel.dot(vector)
        growth = following.sum()
        return following / growth, (growth, vector if keep else None)

    last, (growth, path) = jax.lax.scan(step, vector, np.arange(years), reverse=backward)
    checks = [weight.min() >= LEAST_WEIGHT for weight in weights]
    checks += [least.min() >= LEAST_WEIGHT for _, least in cycle.least_filters(values)]
    plain = [w * (not cycle.is_thinned(flow)) for flow, w in zip(cycle.flows, weights, strict=True)]
    checks += [grid.max() <= MOST_SURVIVAL for grid in cycle.survival(plain)]
    for (_, name), (mean, sd, shape) in values.items():
        low, high = cycle.parts[name].family.limits
        checks.append((mean.min() >= low) & (mean.max() <= high))
        checks.append(sd is None or not cycle.parts[name].family.has_sd or sd.min() > 0)
        if limits := cycle.parts[name].family.shape:
            checks.append((shape.min() > limits.lower) & (shape.max() < limits.upper))
    return {
        "last": last,
        "growth": growth,
        "path": path,
        "is_valid": jnp.array(checks).all(),
        "is_safe": jnp.array(tilts).max() < LARGEST_TILT,
    }
