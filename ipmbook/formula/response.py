"""A transition's response, and which part of it is the next value of the trait.

In ``log(z_next) ~ log(z)`` that is ``z_next``, and the logarithm must be undone. In
``log(mass_next) ~ z``, for a trait z that is already a logarithm, it is the whole response. So it
is settled only when the trait is known: by the names, and where they do not tell, by the values.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.formula import evaluation, grammar, printing
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import Call, Name, Tree
from ipmbook.formula.inverse import layers

NEXT = "(next)"  # stands for the trait's next value in a transformation
_LATER = r"(?:next|new|end|final|later|t?p?\d+|t[_.]?plus[_.]?1)"
_CURVED = ("log", "log10", "log1p", "log2", "sqrt", "qlogis", "qnorm", "asin", "^")


def is_next_of(name: str, trait: str) -> bool:
    """As in ``size_next``, ``sizeNext``, ``size.t1`` and ``next_size``."""
    stem = re.escape(re.sub(r"(?:[_.]t|[_.]?t?[01]|[_.]now)$", "", trait) or trait)
    pattern = rf"(?:{re.escape(trait)}|{stem})[_. ]?{_LATER}|next[_. ]?{stem}"
    return name != trait and bool(re.fullmatch(pattern, name, re.IGNORECASE))


def _replaced(tree: Tree, part: str, new: Tree) -> Tree:
    if printing.text(tree := grammar.bare(tree)) == part:
        return new
    if not isinstance(tree, Call):
        return tree
    arguments = tuple(_replaced(x, part, new) for x in tree.arguments)
    keywords = tuple((key, _replaced(x, part, new)) for key, x in tree.keywords)
    return Call(tree.function, arguments, keywords)


class Reading(NamedTuple):
    outcome: str  # the part of the response that is the next trait value
    rival: str | None = None  # another that it might as well be


@dataclass(frozen=True)
class Response:
    text: str
    tree: Tree
    outcome: str | None = None  # if that was stated
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls,
        factor: Factor,
        variables: evaluation.Variables | None = None,
        outcome: str | None = None,
    ) -> Self:
        """With the range in which nine tenths of the values of each part, and variable, lie."""
        parts = dict(cls(factor.text, factor.tree)._parts())
        ranges = {}
        others = {printing.text(Name(name)): Name(name) for name in variables or ()}
        for text, tree in (parts | others).items() if variables else ():
            values = evaluation.evaluate(tree, variables or {})
            if not evaluation.is_text(values) and (values := values[np.isfinite(values)]).size:
                low, high = np.quantile(values * 1.0, [0.05, 0.95])
                ranges[text] = float(low), float(high)
        return cls(factor.text, factor.tree, None, ranges).stating(outcome)

    def stating(self, outcome: str | None) -> Self:
        """With the part that is the next trait value named."""
        if outcome is None:
            return self
        stated = Name(outcome) if outcome in self.variables else grammar.parse(str(outcome))
        evaluation.require_shallow(stated)
        if (text := printing.text(grammar.bare(stated))) not in (parts := dict(self._parts())):
            raise ModelError(
                f"outcome must be a part of the response, one of {listing(parts)}; got {text!r}."
            )
        return replace(self, outcome=text)

    def _parts(self) -> Iterator[tuple[str, Tree]]:
        """From the whole to the single variables."""
        for node in map(grammar.bare, grammar.walk(self.tree)):
            if grammar.variables_in(node):
                yield printing.text(node), node

    @property
    def variables(self) -> tuple[str, ...]:
        return grammar.variables_in(self.tree)

    @property
    def is_curved(self) -> bool:
        """Whether it is a logarithm or the like, whose mean is not that of what was measured."""
        return grammar.called(grammar.bare(self.tree)) in _CURVED

    @property
    def inverse(self) -> Tree | None:
        """For a rate: what a kernel needs, as a function of `RESPONSE`. None if it is the same."""
        each = layers(self.tree)
        if self.outcome is None:
            return each[-1].inverse if each[-1].is_curved else None
        for layer in each:
            if printing.text(layer.part) == self.outcome:
                return None if layer is each[0] else layer.inverse
        raise ModelError(
            f"{self.text!r} cannot be undone as far as {self.outcome!r}. The outcome can be "
            f"{listing(printing.text(layer.part) for layer in each)}."
        )

    def transformation(self, outcome: str) -> Tree | None:
        """The response as a function of `NEXT`, or None if it is that value itself."""
        tree = _replaced(self.tree, outcome, Name(NEXT))
        return tree if isinstance(tree, Call) else None

    def read(self, trait: str, limits: tuple[float, float], terms: Collection[Factor]) -> Reading:
        """Which part is the next value of `trait`, given the `terms` of the right-hand side."""
        parts, names = dict(self._parts()), self.variables
        whole, own = printing.text(grammar.bare(self.tree)), printing.text(Name(trait))
        if self.outcome or len(parts) < 2:
            return Reading(self.outcome or whole)
        is_relative = trait in names and len(names) > 1

        def is_possible(text: str) -> bool:
            inside = set(grammar.variables_in(parts[text])) - {trait}
            rest = set(grammar.variables_in(_replaced(self.tree, text, Name(NEXT)))) - {NEXT}
            return bool(inside) and not inside & rest if is_relative else not rest

        def fits(text: str) -> bool:
            low, high = self.ranges.get(text, limits)
            slack = (high - low) / 10
            return limits[0] - slack <= low and high <= limits[1] + slack

        def distance(text: str) -> float:
            return float(np.abs(np.subtract(self.ranges.get(text, np.inf), self.ranges[own])).sum())

        possible = list(filter(is_possible, parts))
        fitting = list(filter(fits, possible))
        leaves = {name: printing.text(Name(name)) for name in names}
        for name, leaf in leaves.items():
            if is_next_of(name, trait) or names == (trait,):
                is_belied = not fits(leaf) and whole in fitting and not is_relative
                return Reading(whole, leaf) if is_belied else Reading(leaf)
        if is_relative:
            if own in self.ranges:
                return Reading(min(possible, key=distance))
            return Reading(whole, possible[-1] if possible[-1] != whole else None)
        for name, leaf in leaves.items():
            if any(is_next_of(name, other) for other in names):
                return Reading(leaf)  # It is a change in something else, which a kernel refuses.
        # The same function of the trait on the right, as in log(seedling) ~ log(size).
        right = {printing.text(grammar.bare(factor.written)) for factor in terms}
        for text in possible[1:]:
            if printing.text(_replaced(self.tree, text, Name(trait))) in right:
                return Reading(text)
        if len(fitting) < 2 and self.ranges:
            return Reading(fitting[0] if fitting else whole)
        rival = (fitting or possible)[-1]
        if rival == whole:
            return Reading(whole)
        for name, leaf in leaves.items():
            if trait.lower() in re.split(r"[_. ]", name.lower()) and leaf in fitting:
                return Reading(leaf, whole if self.ranges else None)  # as in z_offspring
        if own in self.ranges:
            nearest = min(fitting, key=distance)
            return Reading(
                nearest, None if nearest == whole else whole if whole in fitting else None
            )
        is_of_another = not self.ranges and any("next" in name.lower() for name in names)
        return Reading(whole, None if is_of_another else rival)
