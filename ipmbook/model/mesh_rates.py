"""A model's rates on its mesh, with errors for values that are not valid."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.formula.evaluation import Variables
from ipmbook.linalg.arrays import Array
from ipmbook.model import discretise
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle, Spread, Values
from ipmbook.model.states import describe_state

MOST_SURVIVAL = 1 + 1e-8
LEAST_WEIGHT = -1e-12


class MeshRates:
    """The value of every rate and the weight of every flow, in one year or in several."""

    def __init__(
        self,
        cycle: LifeCycle,
        parameters: Mapping[str, Array],
        environment: Variables,
        inputs: CycleInputs,
    ) -> None:
        self.cycle, self._environment, self.inputs = cycle, environment, inputs
        self._take(cycle.values(parameters, inputs))

    def during(self, years: slice) -> "MeshRates":
        """Some of its years, which need no new checks."""
        return _Some(self, years)

    def with_values(self, values: Values) -> "MeshRates":
        """The same life cycle, with these values in place of what its formulas give."""
        other = object.__new__(MeshRates)
        other.cycle, other._environment, other.inputs = self.cycle, self._environment, self.inputs
        other._take(self.values | values)
        return other

    def _take(self, values: Values) -> None:
        cycle, self.values = self.cycle, values
        for (stage, name), value in values.items():
            if not cycle.parts[name].is_valid(value):
                variables = cycle.seen_by(name, cycle.variables(stage, self._environment))
                cycle.parts[name].check_value(value, variables)
        with np.errstate(all="ignore"):
            self.weights = [self._checked(i, w) for i, w in enumerate(cycle.weights(self.values))]
            for i, least in cycle.least_filters(values):
                self._checked(i, least)

    @property
    def undeclared(self) -> dict[str, str]:
        """The groupings whose effects are zero only by default, each with a rate that has one."""
        effects = self.cycle.effects
        return effects.undeclared(self._environment) if effects.named(None) else {}

    def reuse_spreads(self, earlier: "MeshRates") -> None:
        """Take those that have not changed from another year, or version, of the life cycle."""
        values = self.values
        changed = {k: values[k] for k in earlier.spreads if not values[k].equals(earlier.values[k])}
        self.spreads = earlier.spreads | self._spreads_of(changed)
        if not changed and "tails" in vars(earlier):
            self.tails = earlier.tails

    @cached_property
    def spreads(self) -> dict[Key, Spread]:
        return self._spreads_of(self.values)

    def _spreads_of(self, values: Values) -> dict[Key, Spread]:
        with np.errstate(all="ignore"):
            spreads = self.cycle.spreads(values)
        for (_, name), spread in spreads.items():
            if not math.isfinite(spread.matrix.sum()):
                raise ModelError(
                    f"{name!r} gives NaN on the mesh: its sd is far out of scale with its mean or "
                    "with the bins. Check its units."
                )
        return spreads

    @cached_property
    def reach(self) -> list[np.ndarray]:
        cycle = self.cycle
        return [cycle.reach(x, self.spreads if cycle.is_thinned(x) else {}) for x in cycle.flows]

    def _checked(self, number: int, weight: np.ndarray) -> np.ndarray:
        if weight.min() >= 0 and weight.max() < np.inf:
            return weight
        is_valid = np.isfinite(weight) & (weight >= LEAST_WEIGHT)
        if not is_valid.all():
            flow, space = self.cycle.flows[number], self.cycle.space
            shape = (len(weight), *space.shape(flow.source))
            i = int(np.argmin(np.broadcast_to(is_valid, shape)))
            kernel = "F" if flow.is_birth else "P" if self.cycle.is_divided else "K"
            position = space.slices[flow.source].start + i % np.prod(shape[1:])
            raise ModelError(
                f"{kernel} is {np.broadcast_to(weight, shape).flat[i]:.4g} "
                f"at {describe_state(space.index, position)}, and cannot be negative or infinite. "
                "Check its rates there; in 1 - rate the rate must be a probability."
            )
        return np.maximum(weight, 0)

    @cached_property
    def tails(self) -> dict[tuple[int, str], tuple[np.ndarray, np.ndarray]]:
        cycle = self.cycle
        return {
            key: cycle.grid(key[1]).tails(self.values[key].mean)
            if key[1] in cycle.ahead
            else discretise.tails(
                self.values[key], trait, cycle.parts[key[1]].law, cycle.transformed.get(key)
            )
            for key, trait in cycle.targets.items()
        }

    def evicted(self, structure: np.ndarray) -> dict[str, np.ndarray]:
        """For each transition: how many make it, and how many fall below and above the limits."""
        grids = self.cycle.space.split(structure[None])
        counts: dict[str, np.ndarray] = {}
        for flow, weight in zip(self.cycle.flows, self.weights, strict=True):
            for name in filter(None, flow.transitions):
                movers = grids[flow.source] * weight
                each = (movers, *(movers * share for share in self.tails[flow.source, name]))
                count = np.array([x.sum() / len(x) for x in each])
                counts[name] = counts.get(name, 0) + count
        return counts


class _Some(MeshRates):
    """Most of it is cut from the whole only when it is asked for."""

    def __init__(self, whole: MeshRates, years: slice) -> None:
        self.cycle, self._all_years, self._chosen_years = whole.cycle, whole, years
        self.values = {key: value.map(self._cut) for key, value in whole.values.items()}
        self.weights = list(map(self._cut, whole.weights))
        if "spreads" in vars(whole):
            self.spreads = {key: Spread(self._cut(x.matrix)) for key, x in whole.spreads.items()}

    def _cut(self, tree: Any) -> Any:
        """Every array over the years in a nest of them."""
        if isinstance(tree, np.ndarray):
            return tree[self._chosen_years] if tree.ndim >= 4 and len(tree) > 1 else tree
        if isinstance(tree, dict):
            return {key: self._cut(x) for key, x in tree.items()}
        if isinstance(tree, list | tuple):
            return getattr(tree, "_make", type(tree))(map(self._cut, tree))
        return tree

    @cached_property
    def inputs(self) -> CycleInputs:  # type: ignore[override]
        return cast(CycleInputs, self._cut(self._all_years.inputs))

    @cached_property
    def _environment(self) -> Variables:  # type: ignore[override]
        each = self._all_years._environment.items()
        return {name: x[self._chosen_years] if len(x) > 1 else x for name, x in each}
