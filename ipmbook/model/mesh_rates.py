"""A model's rates on its mesh, checked: errors for invalid values, warnings for a poor mesh."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ipmbook.errors import EvictionWarning, MeshWarning, ModelError, SurvivalWarning, _warn
from ipmbook.families.unfitted import Point
from ipmbook.formula.evaluation import Variables
from ipmbook.linalg.arrays import Array
from ipmbook.model import discretise
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle, Spread, Values
from ipmbook.model.flows import next_name
from ipmbook.model.states import YEAR, describe_state

# With an sd of 0.6 bins, the midpoint rule's total is off by up to 0.2%; with 0.5, by 1.4%.
NARROWEST_SD = 0.6
MOST_EVICTED = 0.005
MOST_MISSING = 0.05  # of the total of a density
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

    @cached_property
    def _excess(self) -> list[list[tuple[int, np.ndarray]]]:
        """For each transition that may evict too many: by stage, how many too many from a state."""
        beyond: dict[str, list[tuple[int, np.ndarray]]] = {}
        shares = {key: below + above - MOST_EVICTED for key, (below, above) in self.tails.items()}
        names = {key[1] for key, share in shares.items() if share.max() > 0}
        for flow, weight in zip(self.cycle.flows, self.weights, strict=True):
            for name in (name for name in flow.transitions if name in names):
                own = flow.source, weight * shares[flow.source, name]
                beyond.setdefault(name, []).append(own)
        return list(beyond.values())

    @property
    def may_evict(self) -> bool:
        return bool(self._excess)

    def evicts(self, structures: np.ndarray) -> np.ndarray:
        """For each year and its row of `structures`, whether there is eviction to warn of."""
        grids, found = self.cycle.space.split(structures), np.zeros(len(structures), bool)
        for own in self._excess:
            found |= sum((grids[stage] * excess).sum((1, 2, 3)) for stage, excess in own) > 0
        return found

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

    def _warn_of_total(self, stage: int, name: str) -> None:
        """Of a density, in the states where it is used and mostly stays on the mesh."""
        cycle, key = self.cycle, (stage, name)
        own = zip(cycle.flows, self.weights, strict=True)
        used = sum(w for flow, w in own if flow.source == stage and name in flow.transitions)
        below, inside, above = cycle.grid(name).masses(self.values[key].mean)
        within = np.where(used > 0, inside.sum(-1), 0)
        total = below + within + above
        total = np.where((used > 0) & ((sum(self.tails[key]) < 0.5) | (total > 1.5)), total, 1)
        if abs((worst := total.flat[np.argmax(abs(total - 1))]) - 1) <= MOST_MISSING:
            return
        fate = "taken as it is" if cycle.eviction in ("ignore", "truncate") else "scaled to 1"
        remedy = "it is too narrow or steep for the bins: use more, or integration='cdf'"
        if within.max() < 1 + MOST_MISSING < worst:
            trait = cycle.trait_of(name)
            remedy = (
                f"it goes on beyond the limits of {trait.name!r}. Where it should be 0, say so: "
                f"multiply it by a condition such as ({next_name(trait)} >= {trait.lower:g})"
            )
        _warn(
            f"On the mesh, the density of {name!r} integrates to {worst:.3g} in some states, "
            f"and is {fate}. Check that it is a density. If it is, {remedy}.",
            MeshWarning,
        )

    def warn_of_mesh(self) -> None:
        space = self.cycle.space
        narrowest: dict[str, float] = {}
        for stage, name in self.cycle.targets:
            family, value = self.cycle.parts[name].law, self.values[stage, name]
            if name in self.cycle.ahead:
                self._warn_of_total(stage, name)
            if name in self.cycle.ahead or isinstance(family, Point):
                continue
            response = self.cycle.transformed.get((stage, name))
            sd = response.least_sd(value) if response else family.variance(*value).min() ** 0.5
            narrowest[name] = min(sd, narrowest.get(name, sd))
            if self.cycle.integration == "midpoint" and np.count_nonzero(family.has_spike(*value)):
                _warn(
                    f"The density of {name!r} is infinite at a limit for some states, which the "
                    "midpoint rule cannot follow. Use integration='cdf'.",
                    MeshWarning,
                )
        for name, sd in narrowest.items():
            trait = self.cycle.trait_of(name)
            if sd < NARROWEST_SD * trait.width:
                _warn(
                    f"The mesh is too coarse for {name!r}: its sd ({sd:.3g}) is much less than the "
                    f"bin width ({trait.width:.3g}). Give {trait.name!r} at least "
                    f"{np.ceil((trait.upper - trait.lower) / sd):,.0f} bins.",
                    MeshWarning,
                )
        arriving = list(map(np.multiply, self.weights, self.reach))
        survival = self.cycle.survival(arriving)
        if any(grid.max() > MOST_SURVIVAL for grid in survival):
            most = space.join([grid.max(YEAR, keepdims=True) for grid in survival])
            warn_of_survival(most[0], space.index)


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

    @cached_property
    def _excess(self) -> Any:
        return self._cut(self._all_years._excess)


def warn_of_survival(survival: np.ndarray, index: pd.Index) -> None:
    over = np.flatnonzero(survival > MOST_SURVIVAL)
    if over.size:
        worst = int(np.argmax(survival))
        others = f" (and above 1 in {over.size - 1} more)" if over.size > 1 else ""
        _warn(
            f"Survival is {survival[worst]:.6g} in {describe_state(index, worst)}{others}. A "
            "column of P cannot sum to more than 1: move reproduction, clonal too, into F.",
            SurvivalWarning,
        )


def warn_of_eviction(cycle: LifeCycle, counts: Mapping[str, np.ndarray]) -> None:
    fate = {
        "rescale": "are spread back over the mesh",
        "boundary": "go to the last bin on that side",
        "ignore": "are lost",
        "truncate": "are spread back over the mesh",
        "nearer_end": "go to the end that is nearer to where they were",
    }[cycle.eviction]
    for name, (total, below, above) in counts.items():
        if below + above > MOST_EVICTED * total:
            trait = cycle.trait_of(name)
            remedy = "Lower the lower" if below > above else "Raise the upper"
            percent = 100 * (below + above) / total
            _warn(
                f"{name!r} has {percent:.{int(percent < 10)}f}% of individuals evicted from "
                f"[{trait.lower:g}, {trait.upper:g}]; they {fate}. {remedy} limit of "
                f"{trait.name!r}, unless it is a true bound.",
                EvictionWarning,
            )
