"""The next trait values of the individuals of one stage, and the rates that depend on those."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.linalg.arrays import Array
from ipmbook.model import discretise
from ipmbook.model.cycle import LifeCycle, with_next_axis
from ipmbook.model.definition import Value
from ipmbook.model.densities import Grid, grid_of
from ipmbook.model.flows import Flow, next_name
from ipmbook.model.mesh_rates import LEAST_WEIGHT
from ipmbook.model.trait import Trait

_SLICES = 800  # A density is drawn from as a histogram of about so many, if there are fewer bins.
_PIECE_FLOATS = 1_000_000
_ERROR_OF_TOTAL = 0.05  # by which the midpoint rule may carry a density's total past 1


def _of_rows(arrays: Mapping[str, Array], rows: np.ndarray) -> dict[str, Array]:
    return {name: x[rows] if np.size(x) > 1 else x for name, x in arrays.items()}


@dataclass(frozen=True)
class Moves:
    cycle: LifeCycle
    stage: int
    values: Mapping[str, Value]  # of the parts that need no next value
    z: np.ndarray
    variables: Mapping[str, np.ndarray]
    resolved: Mapping[str, Array]  # parameters and random effects
    rng: np.random.Generator
    _totals: dict[str, np.ndarray] = field(default_factory=dict)

    def _value(self, name: str, rows: np.ndarray) -> Value:
        return self.values[name].map(lambda x: np.broadcast_to(x, len(self.z))).of_rows(rows)

    def _sliced(self, name: str) -> Trait:
        trait = self.cycle.ahead[name]
        return replace(trait, bins=trait.bins * max(_SLICES // trait.bins, 1))

    def _chances(
        self, name: str, rows: np.ndarray, grid: Grid, states: Mapping[str, np.ndarray]
    ) -> Iterator[np.ndarray]:
        """A density's chances in each bin of `grid`, for a few of `rows` at a time."""
        part = self.cycle.parts[name]
        for own in np.array_split(rows, 1 + len(rows) * len(grid.points) // _PIECE_FLOATS):
            variables, values = (with_next_axis(_of_rows(x, own)) for x in (states, self.resolved))
            variables[next_name(self.cycle.ahead[name])] = grid.points
            with np.errstate(all="ignore"):
                density = grid.cleaned(part.value(part.inputs(variables), values).mean)
            part.check_value(Value(density), variables)
            chances = grid.probabilities(density, self.cycle.eviction)
            yield np.broadcast_to(chances, (len(own), grid.bins))

    def total(self, flow: Flow) -> Array:
        """For each individual, the integral of a flow's densities, which multiplies the flow.

        It is the kernel's, for her bin. From anywhere else a narrow peak could fall on a midpoint.
        """
        total: Array = 1.0
        for name in (x for x in flow.transitions if x and x in self.cycle.ahead):
            if name not in self._totals:
                states, everyone = dict(self.variables), np.arange(len(self.z))
                for trait in self.cycle.space.stages[self.stage].traits:
                    bins = np.digitize(states[trait.name], trait.edges[1:-1])
                    states[trait.name] = trait.midpoints[bins]
                each = self._chances(name, everyone, self.cycle.grid(name), states)
                found = np.concatenate([chances.sum(1) for chances in each])
                self._totals[name] = np.where(found < 1 + _ERROR_OF_TOTAL, found.clip(0, 1), found)
            total = total * self._totals[name]
        return total

    def draw(self, name: str, which: int, rows: np.ndarray, joined: Array) -> np.ndarray:
        """Next values of one trait; NaN if lost. `joined` has any normal values of a copula."""
        cycle, trait = self.cycle, self.cycle.space.traits[which]
        if name in cycle.ahead:
            places = []
            for chances in self._chances(name, rows, grid_of(self._sliced(name)), self.variables):
                reached = chances.cumsum(1)
                chosen = (reached < self.rng.random((len(reached), 1)) * reached[:, -1:]).sum(1)
                places.append(chosen + self.rng.random(len(chosen)))
            return np.asarray(trait.lower + np.concatenate(places) * self._sliced(name).width)
        noise = self.rng.standard_normal(len(rows)) if joined is None else joined[rows]
        response = cycle.transformed.get((self.stage, name))
        response = response and response.of_individuals(self.variables, rows)
        rules = trait, cycle.eviction, cycle.parts[name].law, response, self.z[rows, which]
        return discretise.draw(self.rng, self._value(name, rows), noise, *rules)

    def as_recorded(self, name: str, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        """A transition that is named after its response is recorded on that scale."""
        part, response = self.cycle.parts[name], self.cycle.transformed.get((self.stage, name))
        if response and part.response and part.response.text == part.prefix:
            outcome = response.of_individuals(self.variables, rows).at(z[:, None])[:, 0]
            return np.where(np.isnan(z), np.nan, outcome)
        return z

    def filtered(self, flow: Flow, rows: np.ndarray, z: np.ndarray | None) -> Array:
        """The product of a flow's filters at these next values; 0 for those who were lost."""
        if z is None:
            return 1.0
        is_kept, product = ~np.isnan(z).any(1), np.zeros(len(rows))
        rows, traits = rows[is_kept], self.cycle.space.traits
        variables = _of_rows(self.variables, rows)
        variables |= zip(map(next_name, traits), z[is_kept].T, strict=True)
        rates = {}
        for part in map(self.cycle.parts.__getitem__, flow.filter_rates):
            inputs = self.cycle.effects.inputs(part, variables)
            value = part.value(inputs, _of_rows(self.resolved, rows))
            part.check_value(value, variables)
            rates[part.name] = value.mean
        product[is_kept] = 1.0
        for which in range(len(traits)):
            product[is_kept] *= flow.filtered(which, rates.__getitem__)
        if product.min(initial=0) < LEAST_WEIGHT:
            raise ModelError(
                f"A factor with {next(flow.filter_rates)!r} is {product.min():.4g} for some "
                "individual, and cannot be negative. In 1 - rate the rate must be a probability."
            )
        return np.maximum(product, 0)
