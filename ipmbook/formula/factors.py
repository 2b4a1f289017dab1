"""A factor: one variable, or arithmetic on variables, that is a number, columns or a category."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError, ReadWarning, _warn
from ipmbook.formula import evaluation, grammar, learning, printing
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.grammar import Call, Constant, Name, Precedence, Tree
from ipmbook.formula.groupings import levels_in, positions
from ipmbook.linalg.arrays import Array


class Columns(NamedTuple):
    """What a factor learns from: a table's variables, and what their types say of them."""

    used: Variables  # in the rows that are fitted
    every: Variables  # in all rows, from which R takes a mean and a spread
    categories: Collection[str] = ()
    logicals: Collection[str] = ()
    baselines: Mapping[str, Any] = MappingProxyType({})  # the first level of each ordered category


def category_in(tree: Tree) -> tuple[Tree, dict[str, Tree] | None]:
    """What stands inside ``factor()`` and the like, and their settings; None if there are none."""
    settings = None
    while grammar.called(call := grammar.bare(tree)) in evaluation.CATEGORIES:
        assert isinstance(call, Call)
        settings = evaluation.arguments(call) | (settings or {})
        tree = settings.pop("x")
    return tree, settings


@dataclass(frozen=True)
class Factor:
    text: str
    tree: Tree  # with what it has learnt, and without any ``factor()`` around it
    is_listed: bool = False  # as a category, by ``factor()``
    levels: tuple[Any, ...] | None = None
    is_logical: bool = False  # It then has two levels, whose columns are 1 - x and x.
    baseline: Any = None  # the level to put first, once they are known

    @classmethod
    def of(cls, tree: Tree, precedence: Precedence = grammar.R, is_term: bool = False) -> Self:
        evaluation.require_shallow(tree)
        text = tree.name if isinstance(tree, Name) else printing.text(tree, precedence)
        inner, settings = category_in(tree)
        evaluation.require_valid(inner, is_term and settings is None)
        if settings is None:
            return cls(text, tree, is_logical=evaluation.is_logical(tree))
        baseline, *others = evaluation.constants(settings["ref"]) if "ref" in settings else [None]
        levels = evaluation.constants(settings["levels"]) if "levels" in settings else None
        if others or (levels is not None and len(set(levels)) < max(len(levels), 1)):
            raise ModelError(f"{text!r} must list its levels, each once, and one baseline at most.")
        if levels is None:
            return cls(text, inner, True, baseline=baseline)
        text = f"{grammar.called(grammar.bare(tree))}({printing.text(inner, precedence)})"
        return cls(text, inner, True, baseline=baseline)._with_levels(levels)

    def _with_levels(self, levels: tuple[Any, ...]) -> Self:
        if self.baseline is not None:
            if (first := str(self.baseline)) not in map(str, levels):
                raise DataError(f"{self.text!r} has no level {first!r}; it has {listing(levels)}.")
            levels = tuple(sorted(levels, key=lambda x: str(x) != first))
        return dataclasses.replace(self, levels=levels, baseline=None)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return grammar.variables_in(self.tree)

    @property
    def needs_data(self) -> bool:
        return (self.is_listed and self.levels is None) or learning.needs_data(self.tree)

    @property
    def is_category(self) -> bool:
        return self.is_logical or self.levels is not None

    @cached_property
    def _is_basis(self) -> bool:
        return grammar.called(grammar.bare(self.tree)) in evaluation.BASES

    @cached_property
    def size(self) -> int:
        """Its number of levels or columns."""
        if isinstance(call := grammar.bare(self.tree), Call) and self._is_basis:
            return 1 if self.needs_data else evaluation.basis(call)(np.zeros(1)).size
        return 1 + self.is_logical if self.levels is None else len(self.levels)

    def informed(self, variables: Variables) -> Self:
        """With what its functions learn from these rows."""
        return dataclasses.replace(self, tree=learning.learnt(self.tree, variables))

    def clamped(self, limits: Mapping[str, tuple[float, float]]) -> Self:
        """With these variables held at their limits when they are beyond them."""

        def clamp(node: Tree) -> Tree:
            if not isinstance(node, Name) or node.name not in limits:
                return node
            for function, limit in zip(["pmax", "pmin"], limits[node.name], strict=True):
                node = Call(function, (node, Constant(limit))) if np.isfinite(limit) else node
            return node

        if self.levels is not None:
            return self
        return dataclasses.replace(self, tree=grammar.rewritten(self.tree, clamp))

    def learn(self, data: Columns) -> Self:
        """This factor with its levels, knots, mean or the like taken from `data`."""
        self._refuse_order_of_categories(data)
        return self.informed(data.every)._classified(data)

    def _classified(self, data: Columns) -> Self:
        if self.levels is not None:
            return self
        values, inner = evaluation.evaluate(self.tree, data.used), grammar.bare(self.tree)
        is_logical = evaluation.is_logical(self.tree, data.logicals)
        is_declared = isinstance(inner, Name) and inner.name in data.categories
        if not (self.is_listed or is_declared or evaluation.is_text(values)):
            return dataclasses.replace(self, is_logical=is_logical)
        if len(levels := levels_in(values.ravel())) < 2:
            raise DataError(
                f"{self.text!r} has the one level {listing(levels)} in the rows that can be "
                "used. Take it out of the formula."
            )
        if levels == (0, 1) and not self.is_listed:
            return dataclasses.replace(self, is_logical=True)
        is_truth = evaluation.is_logical(self.tree)
        return self._with_levels(tuple(map(bool, levels)) if is_truth else levels)

    def _refuse_order_of_categories(self, data: Columns) -> None:
        """R would use the order or the codes of the levels, which only the table knows."""
        for node in grammar.walk(self.tree):
            if not isinstance(node, Call):
                continue
            is_order = bool({"<", "<=", ">", ">="} & set(node.function.split()))
            for given in node.arguments:
                x, outer = grammar.bare(category_in(given)[0]), grammar.called(given)
                if not isinstance(x, Name) or x.name not in data.categories:
                    continue
                is_text = evaluation.is_text(data.used[x.name])
                is_code = node.function in ("as.numeric", "as.integer") and outer != "as.character"
                if is_code or (is_order and is_text):
                    raise DataError(
                        f"{self.text!r} takes the category {x.name!r} as having an order. Add a "
                        f"column of numbers, or list the levels: I({x.name} %in% c(...))."
                    )

    def number(self, variables: Variables) -> Array:
        """The values of a factor that has no `levels`."""
        return evaluation.as_number(evaluation.evaluate(self.tree, variables), self.text)

    def codes(self, variables: Variables) -> Array:
        """What `column` makes each level's column from."""
        if self.levels is None:
            return self.number(variables)
        return positions(evaluation.evaluate(self.tree, variables), self.levels, self.text)

    def column(self, codes: Array, level: int) -> Array:
        if self.levels is not None:
            return (codes == level).astype(float)
        if self._is_basis:
            return codes[..., level]
        return 1 - codes if self.is_logical and not level else codes

    def level_name(self, level: int, has_all: bool) -> Any:
        """None for a number, and for a logical whose only column is the one for true."""
        if self.levels is not None:
            return self.levels[level]
        if self._is_basis:
            return level + 1
        return bool(level) if self.is_logical and has_all else None

    @cached_property
    def written(self) -> Tree:
        """Its tree as the user gave it, before it learnt anything or was clamped."""
        if self.text in self.variables:
            return Name(self.text)
        if printing.text(self.tree, grammar.FORMAT_1) == self.text:
            return self.tree
        return category_in(grammar.parse(self.text))[0]

    def latex(self) -> str:
        return (printing.latex if self.is_listed else printing.latex_factor)(self.written)


def warn_of_precedence(name: str, factors: Collection[Factor]) -> None:
    """For a rate from a file of format 1, whose conditions were read with Python's precedence."""
    for factor in factors:
        if grammar.called(tree := grammar.bare(factor.tree)) and not _is_same_in_r(tree):
            _warn(
                f"In the saved {name!r}, {factor.text!r} was read as {printing.text(tree)}, and "
                "keeps that meaning. R reads it otherwise. Write or fit the rate again.",
                ReadWarning,
            )


def _is_same_in_r(tree: Tree) -> bool:
    return not any(
        grammar.called(side) in ("&", "|")
        for node in grammar.walk(tree)
        if isinstance(node, Call) and grammar.is_comparison(node)
        for side in node.arguments
    )


def rows_with_values(factors: Collection[Factor], variables: Variables, rows: int) -> np.ndarray:
    """Where every factor has a value, as R decides it. ``ifelse`` may not need what is missing."""
    is_known = np.ones(rows, bool)
    for factor in factors:
        has_gap = np.zeros(rows, bool)
        for name in factor.variables:
            has_gap |= pd.isna(variables[name])
        if has_gap.any():
            values = evaluation.evaluate(learning.learnt(factor.tree, variables), variables)
            is_known &= ~(has_gap & pd.isna(values[..., 0] if factor._is_basis else values))
    return is_known
