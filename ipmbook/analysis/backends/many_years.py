r"""The kernels of many years at once, under NumPy or JAX.

A normal transition whose mean only shifts between years, by :math:`u_t`, needs no new matrix:

.. math:: e^{-(y - m - u_t)^2 / 2\sigma^2}
    \propto e^{-(y - m)^2 / 2\sigma^2} \, e^{u_t y / \sigma^2}

for each :math:`m`. So each year's matrix is one fixed matrix between two diagonal ones.
"""

from collections.abc import Callable, Mapping
from typing import Any

from ipmbook.linalg.arrays import Array, namespace
from ipmbook.linalg.operators import Operator
from ipmbook.model.blocks import block_operator
from ipmbook.model.cycle import Key, LifeCycle, Spread, Values
from ipmbook.model.definition import Value
from ipmbook.model.mesh_rates import LEAST_WEIGHT

Parameters = Mapping[str, Array]

# An entry of the fixed matrix underflows below exp(-708). Tilted by at most exp(250) either way,
# it is still negligible, and no square in a derivative overflows.
LARGEST_TILT = 250.0


def is_steady(value: Value) -> bool:
    return all(array is None or len(array) == 1 for array in value)


def _tilted(cycle: LifeCycle, key: Key, value: Value) -> tuple[Spread, Array]:
    """The yearly matrices of a transition that only shifts, and the largest exponent used."""
    xp, trait = namespace(value.mean), cycle.targets[key]
    base = value.mean[:1]
    matrix = cycle.spread(key, Value(base, value.sd)).matrix
    shift = value.mean[:, :1, :1, :1] - base[:, :1, :1, :1]
    slope = shift / value.sd**2
    after = xp.exp(slope * (trait.midpoints - (trait.lower + trait.upper) / 2))
    totals = xp.tensordot(after[:, 0, 0], matrix[0], (1, 3))
    return Spread(matrix, 1 / totals, after), xp.abs(slope).max() * (trait.upper - trait.lower) / 2


def spreads_of(cycle: LifeCycle, shifting: tuple[Key, ...], values: Values) -> dict[Key, Spread]:
    return {
        key: _tilted(cycle, key, values[key])[0]
        if key in shifting
        else cycle.spread(key, values[key])
        for key in cycle.landings
    }


def operator(cycle: LifeCycle, values: Values, spreads: Mapping[Key, Spread]) -> Operator:
    return block_operator(cycle.space, cycle.blocks(cycle.weights(values), spreads))


def mean_of(cycle: LifeCycle, key: Key, value: Value) -> Array:
    """What a derivative "by a rate" is taken by: for a density, the mean of the next value."""
    return cycle.grid(key[1]).mean(value.mean) if cycle.parts[key[1]].is_density else value.mean


def with_mean(cycle: LifeCycle, key: Key, value: Value, mean: Array) -> Value:
    """A density is moved along the trait, to first order."""
    if cycle.parts[key[1]].is_density:
        shift = (mean - mean_of(cycle, key, value))[..., None]
        mean = value.mean - shift * cycle.grid(key[1]).slope(value.mean)
    return value._replace(mean=mean)


def in_every_state(cycle: LifeCycle, key: Key, years: int, mean: Array) -> Array:
    return namespace(mean).broadcast_to(mean, (years, *cycle.space.shape(key[0]), *mean.shape[4:]))


def _checks(cycle: LifeCycle, values: Values, weights: list[Array]) -> list[Array]:
    checks = [weight.min() >= LEAST_WEIGHT for weight in weights]
    checks += [least.min() >= LEAST_WEIGHT for _, least in cycle.least_filters(values)]
    for (_, name), (mean, sd, shape) in values.items():
        low, high = cycle.parts[name].family.limits
        checks.append((mean.min() >= low) & (mean.max() <= high))
        checks.append(sd is None or not cycle.parts[name].family.has_sd or sd.min() > 0)
        if limits := cycle.parts[name].family.shape:
            checks.append((shape.min() > limits.lower) & (shape.max() < limits.upper))
    return checks


def through_years(
    cycle: LifeCycle,
    shifting: tuple[Key, ...],
    backward: bool,
    keep: bool,
    values: Values,
    vector: Array,
    scan: Callable[..., Any],
) -> dict[str, Array]:
    """Multiply `vector` by each year's kernel, scaling it to sum to 1 after each.

    ``scan(step, vector)`` runs the loop, as JAX's function of that name does. The result has each
    year's growth, the last vector, every vector if `keep`, whether all rates were valid, and
    whether the shortcut for `shifting` transitions stayed clear of overflow.
    """
    xp, weights = namespace(vector), cycle.weights(values)
    spreads, rebuilt, tilts = {}, {}, [0.0]
    for key in cycle.landings:
        if key in shifting:
            spreads[key], tilt = _tilted(cycle, key, values[key])
            tilts.append(tilt)
        elif is_steady(values[key]):
            spreads[key] = cycle.spread(key, values[key])
        else:
            rebuilt[key] = values[key]

    def step(vector: Array, year: Array) -> tuple[Array, tuple[Array, Array]]:
        def now(array: Array) -> Array:
            return array if array is None or len(array) == 1 else xp.asarray(array)[year][None]

        matrices = {key: Spread(*map(now, spread)) for key, spread in spreads.items()}
        matrices |= {key: cycle.spread(key, value.map(now)) for key, value in rebuilt.items()}
        kernel = block_operator(cycle.space, cycle.blocks(list(map(now, weights)), matrices))
        following = kernel.rdot(vector) if backward else kernel.dot(vector)
        growth = following.sum()
        return following / growth, (growth, vector if keep else None)

    last, (growth, path) = scan(step, vector)
    return {
        "last": last,
        "growth": growth,
        "path": path,
        "is_valid": xp.array(_checks(cycle, values, weights)).all(),
        "is_safe": xp.array(tilts).max() < LARGEST_TILT,
    }
