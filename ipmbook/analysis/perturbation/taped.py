r"""Derivatives of :math:`v K w` in a constant environment, which are too few to be worth compiling.

Each function gives None for a kernel that the tape cannot follow, or that is too large for it to
keep every step of. A backend takes those.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ipmbook._batch import held_warnings
from ipmbook.analysis.growth.asymptotic import eigenvectors
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.linalg import tape
from ipmbook.linalg.arrays import Array
from ipmbook.model.blocks import block_operator
from ipmbook.model.core import Core
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle, Values
from ipmbook.model.together import Together

_MOST_FLOATS = 2_500_000


def _gradient(
    cycle: LifeCycle, values: Callable[[Any], Values], at: Mapping[Any, Array], v: Array, w: Array
) -> dict[Any, np.ndarray] | None:
    def total(leaves: Any) -> Array:
        own = values(leaves)
        blocks = cycle.blocks(cycle.weights(own), cycle.spreads(own))
        return (v * block_operator(cycle.space, blocks).dot(w)).sum()

    try:
        return tape.gradient(total, at) if cycle.floats <= _MOST_FLOATS else None
    except NotImplementedError:
        return None


def _by_parameter(
    cycle: LifeCycle, parameters: Mapping[str, Array], inputs: CycleInputs, v: Array, w: Array
) -> dict[str, np.ndarray] | None:
    return _gradient(cycle, lambda leaves: cycle.values(leaves, inputs), parameters, v, w)


def _of_all(group: Together) -> list[dict[str, Any]] | None:
    """For every draw, in one pass. None if any has no answer."""
    if (rates := group.rates) is None:
        return None
    try:
        with held_warnings():  # Each draw gives its own, when its turn comes.
            roots = [group.kernels(place).perron for place in range(len(group))]
            v, w = np.swapaxes(list(map(eigenvectors, roots)), 0, 1)
    except (ModelError, ConvergenceError):
        return None
    v = v / [[perron.root] for perron in roots]
    if (found := _by_parameter(rates.cycle, group.parameters, rates.inputs, v, w)) is None:
        return None
    rows = np.reshape(list(found.values()), (len(found), len(group))).T
    return [dict(zip(found, row, strict=True)) for row in rows.tolist()]


def by_parameter(core: Core, v: np.ndarray, w: np.ndarray) -> Mapping[str, Any] | None:
    """`v` and `w` are the model's eigenvectors, with v K w = 1."""
    if core.among:
        group, place = core.among
        if by_parameter not in group.found:
            group.found[by_parameter] = _of_all(group)
        if each := group.found[by_parameter]:
            return dict(each[place])
    return _by_parameter(core.cycle, core.parameters, core.kernels.rates.inputs, v, w)


def by_rate(
    core: Core, v: np.ndarray, w: np.ndarray
) -> tuple[dict[Key, np.ndarray], dict[Key, np.ndarray]] | None:
    """The derivatives by each rate in each state, and those rates."""
    cycle, values = core.cycle, core.kernels.rates.values
    if any(part.is_density for part in cycle.parts.values()):
        return None
    rates = {
        key: np.broadcast_to(x.mean, (1, *cycle.space.shape(key[0]), *x.mean.shape[4:]))
        for key, x in values.items()
    }
    if sum(rates[key].size * trait.bins for key, trait in cycle.targets.items()) > _MOST_FLOATS:
        return None

    def with_means(means: Mapping[Key, Array]) -> Values:
        return {key: value._replace(mean=means[key]) for key, value in values.items()}

    slopes = _gradient(cycle, with_means, rates, v, w)
    return None if slopes is None else (slopes, rates)
