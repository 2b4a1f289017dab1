"""A life cycle without its parameter values, and the steps from values to a kernel.

    environment --inputs--> columns --values--> rates on the mesh --blocks--> P and F

Only the first step needs NumPy. The others run on a tape and under JAX as well, which gives
derivatives with respect to parameters (through `values`) and to rates as curves (through `blocks`).
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ipmbook._memory import fits_in_memory
from ipmbook.errors import ModelError
from ipmbook.families.unfitted import Point
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.grammar import Constant, Tree, variables_in
from ipmbook.formula.response import NEXT
from ipmbook.linalg.arrays import Array, namespace
from ipmbook.model.blocks import Block
from ipmbook.model.crowding import weights_of
from ipmbook.model.definition import Definition, Value
from ipmbook.model.densities import Grid, grid_of
from ipmbook.model.discretise import bin_probabilities
from ipmbook.model.draws import Draw
from ipmbook.model.effects import effects_from, standard_name
from ipmbook.model.expression import Term, Written, rates_in, weight
from ipmbook.model.flows import Flow, looks_ahead, next_name
from ipmbook.model.latent import Latent
from ipmbook.model.predictor import FreePredictor, Inputs
from ipmbook.model.random_effects import RandomEffects, with_quality
from ipmbook.model.readings import read_outcomes
from ipmbook.model.states import YEAR, Stage, StateSpace, along
from ipmbook.model.trait import Trait
from ipmbook.model.transformed import Transformed
from ipmbook.model.unknown_variables import why_unknown

Key = tuple[int, str]  # a stage, and a part evaluated on its states
Values = dict[Key, Value]


class CycleInputs(NamedTuple):
    parts: dict[Key, list[Inputs]]
    given: dict[str, Array]  # parameters and random effects that the environment sets


class Spread(NamedTuple):
    """A transition's bin probabilities, as diag(before) matrix diag(after); or a filter's rate."""

    matrix: Array
    before: Array | None = None
    after: Array | None = None


def means(values: Values, stage: int) -> dict[str, Array]:
    return {name: value.mean for (where, name), value in values.items() if where == stage}


def with_next_axis(variables: Mapping[str, Array]) -> dict[str, Array]:
    return {name: x[..., None] if np.ndim(x) else x for name, x in variables.items()}


def on_grid(array: Array) -> Array:
    return array if getattr(array, "ndim", 0) else along(YEAR, namespace(array).asarray(array))


class LifeCycle:
    """States, flows and the form of each rate.

    Life cycles of the same form compare equal, so JAX compiles once for all of them. The values of
    a rate that uses a trait's next value, and of a density, have a last axis over that.
    """

    def __init__(
        self,
        space: StateSpace,
        flows: tuple[Flow, ...],
        parts: dict[str, Definition],
        written: dict[tuple[str, int, int], Written],
        integration: str,
        eviction: str | None,
        outcomes: Mapping[str, str] | None = None,
        density: Tree | None = None,
        draws: tuple[Draw, ...] = (),
        is_inherited: bool = False,
        constants: Mapping[str, Any] | None = None,
        groupings: Mapping[str, str] | None = None,
    ) -> None:
        self.space, self.flows, self.parts, self.written = space, flows, parts, written
        self.integration, self.eviction = integration, eviction or "rescale"
        self.is_eviction_chosen = eviction is not None and not is_inherited
        #: Whether its settings came from a publication or an old file, where they may or may not
        #: have been decisions. They are obeyed, with a warning where they move an answer.
        self.is_inherited = is_inherited
        self.passed: dict[Hashable, Any] = {}  # the questions that `verdicts` has found no fault in
        self.density, self.draws = density, draws
        self.constants = dict(constants or {})  # of `response_variables`, as `at` has fixed them
        self.is_divided = all(kernel != "K" for kernel, _, _ in written)
        self.effects = RandomEffects(parts, space, groupings or {})
        self.groups = self.effects.groups
        self.keys = list(dict.fromkeys((x.source, name) for x in flows for name in x.names))
        self.targets: dict[Key, Trait] = {
            (flow.source, name): trait
            for flow in flows
            for name, trait in zip(flow.transitions, space.stages[flow.target].traits, strict=True)
            if name
        }
        #: Whatever has a `Spread`: the transitions, and the rates in filters.
        self.landings: dict[Key, Trait] = self.targets | {
            (flow.source, name): space.traits[which]
            for flow in flows
            for which, factor in flow.filters
            for name in rates_in([Term(1.0, (factor,))])
        }
        #: The parts that are evaluated at next values of a trait.
        self.ahead = {
            name: trait
            for (_, name), trait in self.landings.items()
            if parts[name].is_density or looks_ahead(parts[name], [trait])
        }
        if outcomes is None:
            outcomes = read_outcomes(parts, {name: x for (_, name), x in self.targets.items()})
        self.outcomes = outcomes  # by transition, the part of its response that is the next trait
        self.transformations = {
            name: tree
            for name, outcome in outcomes.items()
            if (response := parts[name].response) and (tree := response.transformation(outcome))
        }
        for (_, name), trait in self.targets.items():
            low, high = parts[name].family.limits
            is_bounded = name not in self.transformations and name not in self.ahead
            if is_bounded and (trait.lower < low or trait.upper > high):
                raise ModelError(
                    f"{name!r} is {parts[name].family.name}, which lies between {low:g} and "
                    f"{high:g}. Keep the limits of {trait.name!r} within those."
                )
        forms: list[Any] = [
            (p.name, p.family, p.is_drawn, p.inverse, *((type(x), x.form) for x in p.predictors))
            for p in parts.values()
        ]
        forms += [(name, x, *parts[name].held.items()) for name, x in self.transformations.items()]
        forms += self.constants.items()
        for name in self.transformations:
            if isinstance(parts[name].family, Point) or name in self.ahead:
                raise ModelError(
                    f"{name!r} is a point mass or a density, so it cannot have a function of the "
                    "next value on the left. Write that value itself, with parameters=."
                )
        forms += [*self.effects.sets.items(), *self.effects.meanings.items()]
        self._form = (space, flows, integration, eviction, density, *forms)
        self._hash = hash(self._form)
        fits_in_memory(
            4.0 * self.floats,
            f"This kernel over {space.size:,} states",
            "Use fewer bins, ages or quality nodes.",
        )

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LifeCycle) and self._form == other._form

    @cached_property
    def floats(self) -> int:
        """How many numbers one year's kernel takes to store."""
        return self.floats_with(self.space.traits)

    def floats_with(self, traits: Sequence[Trait]) -> int:
        """How many it would take on another mesh."""
        space, by_name = self._space_with(traits), {trait.name: trait for trait in traits}
        total = space.size * len(self.parts)
        filtered = [(x.source, name) for x in self.flows if x.filters for name in x.names]
        for stage, name in [*self.landings, *filter(self.landings.__contains__, filtered)]:
            part, trait = self.parts[name], by_name[self.landings[stage, name].name]
            has_quality = set(part.effect_labels) & set(space.latent_effects)
            names = [*part.variables, *variables_in(self.transformations.get(name, Constant(0)))]
            has_trait = any(each in names for each in by_name)
            used = ["age" in names, has_quality, has_trait or len(traits) > 1]
            points = trait.bins
            if part.is_density:
                points = 3 * len(grid_of(trait, self.integration).points)
            total += math.prod(itertools.compress(space.shape(stage), used)) * points
        return total

    @cached_property
    def required(self) -> dict[str, str]:
        """The variables that the environment must give, each with a rate that needs it."""
        pairs = [(v, p.name) for p in self.parts.values() for v in p.variables]
        own = {*self.space.names, *map(next_name, self.space.traits)}
        return {variable: name for variable, name in pairs if variable not in own}

    @cached_property
    def optional(self) -> list[str]:
        """Groupings whose levels have estimates."""
        groups = (group for p in self.parts.values() for group in p.optional)
        return [group for group in dict.fromkeys(groups) if group not in self.space.names]

    @cached_property
    def settable(self) -> list[str]:
        """The parameters and random effects that an environment may set."""
        labels = [label for labels in self.groups.values() for label in labels]
        drawn = [label for labels in self.effects.sets.values() for label in labels]
        parameters = [key for part in self.parts.values() for key in part.parameters]
        plain = [key for key in parameters if not key.startswith("cor(")]
        return list(dict.fromkeys([*plain, *labels, *drawn, *map(standard_name, drawn)]))

    @cached_property
    def thresholds(self) -> list[str]:
        """The parameters that may move a jump, which the mesh follows only in steps."""
        predictors = (x for part in self.parts.values() for x in part.predictors)
        free = (x for x in predictors if isinstance(x, FreePredictor))
        return list(dict.fromkeys(key for predictor in free for key in predictor.thresholds))

    @cached_property
    def transformed(self) -> dict[Key, Transformed]:
        """The transitions that give a function of the next trait value, on the mesh."""
        return {
            (stage, name): Transformed(
                self.parts[name], tree, trait, self.space.variables(stage), self.constants
            )
            for (stage, name), trait in self.targets.items()
            if (tree := self.transformations.get(name))
        }

    @cached_property
    def response_variables(self) -> list[str]:
        """What the responses of transitions need beside the states, as a census interval is."""
        found = (
            variable
            for name, tree in self.transformations.items()
            for variable in variables_in(tree)
            if variable not in (NEXT, *self.space.names, *self.parts[name].held)
        )
        return list(dict.fromkeys(found))

    def trait_of(self, transition: str) -> Trait:
        return next(trait for (_, name), trait in self.targets.items() if name == transition)

    def changed(self, **changes: Any) -> "LifeCycle":
        names = "space flows parts written integration outcomes density draws is_inherited"
        own = {name: getattr(self, name) for name in [*names.split(), "constants"]}
        own |= {"eviction": self.stated_eviction, "groupings": self.effects.declared}
        return LifeCycle(**own | changes)

    @property
    def stated_eviction(self) -> str | None:
        return self.eviction if self.is_eviction_chosen or self.is_inherited else None

    def with_parts(self, parts: dict[str, Definition]) -> "LifeCycle":
        """The same life cycle with other versions of its rates."""
        is_alike = all(part.response == self.parts[name].response for name, part in parts.items())
        return self.changed(parts=parts, outcomes=self.outcomes if is_alike else None)

    def declaring(self, groupings: Mapping[str, str], latent: Latent | None = None) -> "LifeCycle":
        """The same life cycle with these meanings for some groupings."""
        declared = self.effects.declared | dict(groupings)
        effects = RandomEffects(self.parts, self.space, declared)
        space = with_quality(self.space, effects, self.space.latent or latent)
        return self.changed(space=space, groupings=declared)

    def _space_with(self, traits: Sequence[Trait]) -> StateSpace:
        stages = tuple(Stage(name, own and tuple(traits)) for name, own in self.space.stages)
        return dataclasses.replace(self.space, stages=stages)

    def with_traits(self, traits: Sequence[Trait]) -> "LifeCycle":
        """The same life cycle on another mesh."""
        return self.changed(space=self._space_with(traits))

    def crowding_at(self, parameters: Mapping[str, float] | None) -> np.ndarray:
        """What an individual in each state adds to N. Rates in the density need `parameters`."""
        if self.density is None:
            return np.ones(self.space.size)
        stages = map(self.space.variables, range(len(self.space.stages)))
        weights = [weights_of(self.density, x, self.parts, parameters) for x in stages]
        return np.asarray(self.space.join(weights)[0])

    @cached_property
    def crowding(self) -> np.ndarray:
        """The same for all values of the parameters, as a fit to counts needs it."""
        return self.crowding_at(None)

    def crowd(self, n: Array) -> Array:
        """N, for numbers by state or for rows of them."""
        return n.sum(-1) if self.density is None else n @ self.crowding

    def require(self, environment: Mapping[str, Any]) -> None:
        for variable, name in self.required.items():
            if variable not in environment:
                why = why_unknown(variable, environment, self.space, self.draws)
                raise ModelError(f"{name!r} uses {why}")

    def variables(self, stage: int, environment: Variables) -> dict[str, Array]:
        """Everything that a rate can see, given one array of years for each variable."""
        by_year = {name: along(YEAR, values) for name, values in environment.items()}
        return by_year | self.space.variables(stage)

    def grid(self, density: str) -> Grid:
        return grid_of(self.ahead[density], self.integration)

    def seen_by(self, name: str, variables: dict[str, Array]) -> dict[str, Array]:
        """The `variables` of a stage, with the next trait value if this part uses it."""
        if (trait := self.ahead.get(name)) is None:
            return variables
        points = self.grid(name).points if self.parts[name].is_density else trait.midpoints
        return with_next_axis(variables) | {next_name(trait): points.reshape(1, 1, 1, 1, -1)}

    def inputs(
        self, environment: Variables, known: Mapping[Key, list[Inputs]] | None = None
    ) -> CycleInputs:
        """Those that are `known` already are not found again."""
        self.require(environment)
        stages = [self.variables(i, environment) for i in range(len(self.space.stages))]
        with np.errstate(all="ignore" if self.ahead else None):  # A density is tried far outside.
            parts = {
                (stage, name): (known or {}).get((stage, name))
                or self.effects.inputs(self.parts[name], self.seen_by(name, stages[stage]))
                for stage, name in self.keys
            }
        given = {name: stages[0][name] for name in self.settable if name in environment}
        return CycleInputs(parts, given)

    def with_effects(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """`values`, and the random effects that have standard normal values there."""
        values = dict(values)
        for labels in self.effects.sets.values():
            drawn = [label for label in labels if standard_name(label) in values]
            for label, effect in effects_from(drawn, values).items():
                values[label] = values.get(label, 0.0) + effect
        return values

    def resolve(self, parameters: Mapping[str, Array], inputs: CycleInputs) -> dict[str, Array]:
        """The value of everything that multiplies a column."""
        return self.with_effects({**parameters, **inputs.given, **self.space.standard_quality})

    def values(self, parameters: Mapping[str, Array], inputs: CycleInputs) -> Values:
        resolved = self.resolve(parameters, inputs)
        return {key: self._value(key[1], own, resolved) for key, own in inputs.parts.items()}

    def _value(self, name: str, inputs: list[Inputs], resolved: Mapping[str, Array]) -> Value:
        part = self.parts[name]
        if name not in self.ahead:
            return part.value(inputs, resolved).map(on_grid)
        value = part.value(inputs, with_next_axis(resolved))
        value = value.map(lambda x: x if np.ndim(x) else on_grid(x)[..., None])
        return Value(self.grid(name).cleaned(value.mean)) if part.is_density else value

    def spread(self, key: Key, value: Value) -> Spread:
        stage, name = key
        if key not in self.targets:
            return Spread(value.mean if name in self.ahead else value.mean[..., None])
        if name in self.ahead:
            return Spread(self.grid(name).probabilities(value.mean, self.eviction))
        trait, law, now = self.targets[key], self.parts[name].law, None
        if self.eviction == "nearer_end":
            now = self.space.variables(stage).get(trait.name)
        rules = self.integration, self.eviction, law, self.transformed.get(key), now
        return Spread(bin_probabilities(value, trait, *rules))

    def weights(self, values: Values) -> list[Array]:
        """How many individuals each flow takes from one individual in each state."""
        return [on_grid(weight(f.terms, means(values, f.source).__getitem__)) for f in self.flows]

    def least_filters(self, values: Values) -> Iterator[tuple[int, Array]]:
        """For each flow that has filters, by its number: their least value from each state."""
        for i, flow in ((i, x) for i, x in enumerate(self.flows) if x.filters):
            keys = [(flow.source, name) for name in flow.filter_rates]
            rates = {key[1]: self.spread(key, values[key]).matrix for key in keys}
            for which in {which for which, _ in flow.filters}:
                yield i, flow.filtered(which, rates.__getitem__).min(-1)

    def is_thinned(self, flow: Flow) -> bool:
        """Whether a filter, or a density's own total, changes how many arrive."""
        return bool(flow.filters) or any(name in self.ahead for name in flow.transitions)

    def reach(self, flow: Flow, spreads: Mapping[Key, Spread]) -> Array:
        """By how much, apart from any loss by eviction or error of integration."""
        total: Array = 1.0
        for i, name in enumerate(flow.transitions if self.is_thinned(flow) else ()):
            if name:
                whole = 1.0 if name in self.ahead else spreads[flow.source, name].matrix.sum(-1)
                total = total * self.spread_in(flow, i, spreads).matrix.sum(-1) / (whole + 1e-300)
        return total

    def survival(self, weights: list[Array]) -> list[Array]:
        """The sum of the weights of P's flows, in each stage."""
        survival = [on_grid(0.0)] * len(self.space.stages)
        for flow, amount in zip(self.flows, weights, strict=True):
            if self.is_divided and not flow.is_birth:
                survival[flow.source] = survival[flow.source] + amount
        return survival

    def blocks(self, weights: list[Array], spreads: Mapping[Key, Spread]) -> list[Block]:
        blocks = []
        for flow, amount in zip(self.flows, weights, strict=True):
            own = [self.spread_in(flow, i, spreads) for i in range(len(flow.transitions))]
            own = own if any(flow.transitions) else []
            after = own[0].after if own else None
            amount = amount if after is None else amount * own[0].before
            matrices = tuple(spread.matrix for spread in own)
            blocks.append(Block(flow.source, flow.target, flow.is_birth, amount, matrices, after))
        return blocks

    def spread_in(self, flow: Flow, which: int, spreads: Mapping[Key, Spread]) -> Spread:
        if name := flow.transitions[which]:
            spread = spreads[flow.source, name]
            if not flow.filters:
                return spread
            kept = flow.filtered(which, lambda rate: spreads[flow.source, rate].matrix)
            return spread._replace(matrix=spread.matrix * kept)
        if not any(flow.transitions):
            return Spread(None)
        stage = self.space.stages[flow.source]  # One of two traits keeps its value.
        return Spread(np.eye(stage.bins[which])[stage.bin_of(which)][None, None, None])

    def spreads(self, values: Values) -> dict[Key, Spread]:
        return {key: self.spread(key, values[key]) for key in self.landings if key in values}
