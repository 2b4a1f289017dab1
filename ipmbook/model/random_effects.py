"""What a life cycle does with the random effects of each grouping.

Those of ``year`` are drawn afresh in each simulated year, and are zero in a constant environment.
Those of any other grouping are as the argument ``groupings=`` declares: lifelong, averaged over,
zero, or the year under another name. One that is not declared is zero too, but an analysis whose
answer depends on that is refused; see `verdicts`.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of, suggestion
from ipmbook.errors import ModelError
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.groupings import Grouping
from ipmbook.model.definition import Definition
from ipmbook.model.effects import averaged_name, correlation_name, level_label, standard_name
from ipmbook.model.latent import Latent
from ipmbook.model.predictor import Inputs, RandomEffect
from ipmbook.model.states import StateSpace

MEANINGS = ("lifelong", "average", "zero", "year")


class Effect(NamedTuple):
    """One random effect of one rate; or for ``year:age``, that of one age."""

    label: str
    part: Definition
    term: RandomEffect
    level: dict[str, Any]  # the states, and the rate's fixed variables, that its grouping names

    @property
    def group(self) -> str:
        return self.term.grouping.name

    @property
    def drawn_as(self) -> str:
        """The label of its value in a simulated year."""
        return level_label(self.label, self.level)


def _levels(part: Definition, grouping: Grouping, space: StateSpace) -> list[dict[str, Any]]:
    """The levels that are all present in one year."""
    values: dict[str, Any] = {name: [x] for name, x in part.held.items()}
    if space.ages:
        values.setdefault("age", range(space.ages))
    if space.has_stages:
        values.setdefault("stage", [stage.name for stage in space.stages])
    names = [name for name in grouping.variables if name in values]
    cells = itertools.product(*(values[name] for name in names))
    return [dict(zip(names, cell, strict=True)) for cell in cells]


class RandomEffects:
    """`declared` has the meaning of each grouping, by its name or by one of its variables."""

    def __init__(
        self, parts: Mapping[str, Definition], space: StateSpace, declared: Mapping[str, str]
    ) -> None:
        self.declared, self._parts, self._states = dict(declared), parts, space.names
        terms = [x for part in parts.values() for x in part.predictor.effects]
        curves = [x for part in parts.values() for x in part.predictor.curves if x.is_deviation]
        #: Each grouping by name. Those of curves, such as a hierarchical smooth's, are among them.
        self.groupings = {x.grouping.name: x.grouping for x in terms}
        self.groupings |= {x.grouping.name: x.grouping for x in curves if x.grouping}
        self.meanings = {name: self._meaning(x) for name, x in self.groupings.items()}
        self._effects = list(self._each(space))
        self._fitted_groupings = [x.grouping for x in terms if x.coef is not None]
        #: By grouping, the labels of its effects.
        self.groups = self._gathered(lambda x: x.group, lambda x: x.label)
        #: The sets of effects that are drawn together. Each age has its own set of ``year:age``.
        self.sets = self._gathered(lambda x: level_label(x.group, x.level), lambda x: x.drawn_as)

    def _meaning(self, grouping: Grouping) -> str | None:
        if grouping.name in self.declared:
            return self.declared[grouping.name]
        declared = {"year": "year"} | self.declared
        of_years = [x for x in grouping.variables if x == "year" or declared.get(x) == "year"]
        if of_years:
            meanings = {declared.get(name) for name in grouping.variables}
            if meanings & {"average", "lifelong"}:  # Many plots each have their own year:plot.
                return "average"
            return declared[of_years[0]]
        # The inner grouping of site/plot, which is site:plot, may be called plot.
        inner = [x for x in grouping.variables if x in declared and x not in self.groupings]
        return declared[inner[-1]] if inner else None

    def _each(self, space: StateSpace) -> Iterator[Effect]:
        for part in self._parts.values():
            for term in part.predictor.effects:
                is_crossed = len(term.grouping.variables) > 1
                is_split = is_crossed and self.meanings[term.grouping.name] in ("year", None)
                levels = _levels(part, term.grouping, space) if is_split else [{}]
                for level, label in itertools.product(levels, term.labels(part.prefix)):
                    yield Effect(label, part, term, level)

    def _gathered(self, key: Any, value: Any) -> dict[str, tuple[str, ...]]:
        gathered: dict[str, dict[str, None]] = {}
        for effect in self._effects:
            gathered.setdefault(key(effect), {})[value(effect)] = None
        return {name: tuple(labels) for name, labels in gathered.items()}

    def named(self, meaning: str | None) -> list[str]:
        """The groupings that have this meaning."""
        return [name for name, own in self.meanings.items() if own == meaning]

    def labels(self, meaning: str) -> tuple[str, ...]:
        """Of all the effects that have this meaning."""
        own = (x.drawn_as for x in self._effects if self.meanings[x.group] == meaning)
        return tuple(dict.fromkeys(own))

    def renewed_with(self, group: str) -> tuple[str, ...]:
        """The effects that a new level brings: a new year is a new ``site:year`` too."""
        effects = (x for x in self._effects if group in (x.group, *x.term.grouping.variables))
        own = (x.drawn_as for x in effects if self.meanings[x.group] not in ("lifelong", "average"))
        return tuple(dict.fromkeys(own))

    def _has_level(self, part: Definition, grouping: Grouping, known: Collection[str]) -> bool:
        return grouping.is_in({*known, *self._states, *part.held})

    def _is_estimated(self, effect: Effect, known: Collection[str]) -> bool:
        has_level = self._has_level(effect.part, effect.term.grouping, known)
        return has_level and effect.term.coef is not None

    def _is_given(self, effect: Effect, known: Collection[str]) -> bool:
        names = effect.label, effect.drawn_as, standard_name(effect.drawn_as)
        return any(name in known for name in names) or self._is_estimated(effect, known)

    def left_open(self, known: Collection[str]) -> tuple[str, ...]:
        """The year effects that none of these variables gives."""
        effects = (x for x in self._effects if self.meanings[x.group] == "year")
        return tuple(dict.fromkeys(x.drawn_as for x in effects if not self._is_given(x, known)))

    def given_twice(self, table: pd.DataFrame, known: Collection[str]) -> list[str]:
        """The groupings with an effect that is drawn in a year that has its estimate too."""
        drawn = [x for x in self._effects if standard_name(x.drawn_as) in table]
        drawn = [x for x in drawn if self._is_estimated(x, known)]
        fitted = table[~self.are_new_years(table)] if drawn else table
        return [x.group for x in drawn if fitted[standard_name(x.drawn_as)].any()]

    def are_new_years(self, table: pd.DataFrame) -> np.ndarray:
        """For each row, whether it names a year, and no rate has an estimate for that year."""
        is_named, is_fitted = False, np.zeros(len(table), bool)
        for grouping in (x for x in self._fitted_groupings if self.meanings[x.name] == "year"):
            for i, name in enumerate(grouping.variables):
                if name in table and (name == "year" or self.declared.get(name) == "year"):
                    years = [x[i] if isinstance(x, tuple) else x for x in grouping.levels]
                    is_named, is_fitted = True, is_fitted | table[name].isin(years).to_numpy()
        return np.asarray(is_named & ~is_fitted)

    def open_curves(self, meaning: str | None, known: Collection[str]) -> list[tuple[str, str]]:
        """Each rate and grouping of this meaning that has a curve for each level, but no level."""
        return [
            (part.name, curve.grouping.name)
            for part in self._parts.values()
            for curve in part.predictor.curves
            if curve.is_deviation
            and curve.grouping is not None
            and self.meanings[curve.grouping.name] == meaning
            and not self._has_level(part, curve.grouping, known)
        ]

    def undeclared(self, known: Collection[str]) -> dict[str, str]:
        """The groupings whose effects are zero only by default, each with a rate that has one."""
        effects = [x for x in self._effects if self.meanings[x.group] is None]
        set_by_label = {x.group for x in effects if x.label in known}
        found = {x.group: x.part.name for x in effects if not self._is_given(x, known)}
        found |= {group: rate for rate, group in self.open_curves(None, known)}
        return {group: rate for group, rate in found.items() if group not in set_by_label}

    def inputs(self, part: Definition, variables: Variables) -> list[Inputs]:
        """Those of a rate, with the columns of the effects that are averaged or drawn by level."""
        inputs = part.inputs(variables)
        for effect in self._effects:
            if effect.part.name != part.name:
                continue
            slopes = inputs[0].slopes
            if effect.level:
                states = [name for name in effect.level if name not in part.held]
                column = slopes[effect.label]
                for name in states:
                    column = column * (variables[name] == effect.level[name])
                slopes[effect.drawn_as] = column
            elif self.meanings[effect.group] == "average" and not self._is_given(effect, variables):
                slopes[averaged_name(effect.label)] = slopes[effect.label]
            elif self.meanings[effect.group] == "lifelong" and self._is_estimated(
                effect, variables
            ):
                slopes.pop(effect.label, None)  # A chosen level has its own effect, and no other.
        return inputs

    def why_not_as_declared(self, parameters: Mapping[str, float]) -> Iterator[str]:
        """Whatever keeps a grouping from being lifelong or averaged over."""
        for meaning in ("lifelong", "average"):
            for rate, group in self.open_curves(meaning, ()):
                yield (
                    f"{rate!r} has a curve for each {group}, so its effects cannot be {meaning!r}. "
                    f"Give 'zero' for the shared curve, or choose one with at({group}=...)."
                )
        averaged = [x for x in self._effects if self.meanings[x.group] == "average"]
        for effect in (x for x in averaged if not x.part.can_be_averaged):
            yield (
                f"The effects of {effect.group!r} on {effect.part.name!r} cannot be averaged over: "
                "that needs a normal or log-normal transition, with its usual link and an sd that "
                "does not follow its mean. Make them 'lifelong' or 'zero'."
            )
        for first, second in itertools.combinations(averaged, 2):
            name = correlation_name(first.label, second.label)
            if first.part.prefix != second.part.prefix and parameters.get(name):
                yield (
                    f"Each rate is averaged over {first.group!r} by itself, which would lose "
                    f"{name!r}. Make the effects 'lifelong', or set that correlation to 0."
                )


def read_groupings(
    given: Any, latent: Any, parts: Mapping[str, Definition], space: StateSpace
) -> dict[str, str]:
    """Check the arguments ``groupings=`` and ``latent=``, and give them as one dict."""
    if not isinstance(given, Mapping | None):
        raise ModelError(f"Give groupings as a dict, such as {{'plot': 'average'}}; not {given!r}.")
    if not isinstance(latent, Latent | None):
        raise ModelError(f"latent must be a Latent, such as Latent('id'), not {latent!r}.")
    declared, groupings = dict(given or {}), RandomEffects(parts, space, {}).groupings
    if latent is not None and declared.setdefault(latent.group, "lifelong") != "lifelong":
        raise ModelError(f"latent= makes {latent.group!r} lifelong. Take it out of groupings=.")
    known = {name for own in groupings.values() for name in (own.name, *own.variables)}
    for name, meaning in declared.items():
        one_of(meaning, MEANINGS, f"In groupings, the meaning of {name!r}")
        if name not in known:
            raise ModelError(
                f"No rate has a random effect of {name!r}.{suggestion(name, known)} Add "
                f"(1 | {name}) to a formula; the groupings now are {listing(groupings)}."
            )
    return declared


def with_quality(space: StateSpace, effects: RandomEffects, latent: Latent | None) -> StateSpace:
    """The states, with classes of quality for the lifelong effects."""
    labels = tuple(dict.fromkeys([*space.latent_effects, *effects.labels("lifelong")]))
    if not labels:
        return space
    latent = latent or Latent(effects.named("lifelong")[0])
    return replace(space, latent=latent, latent_effects=labels)


def how_to_declare(group: str) -> str:
    return (
        f"Say what they are, with IPM(..., groupings={{{group!r}: ...}}): 'lifelong' if an "
        "individual keeps its effect for life, as a latent state; 'average' to average each rate "
        f"over the levels; 'zero' for a typical level; or 'year' if {group!r} is the year."
    )
