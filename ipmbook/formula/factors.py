"""A factor: one variable, or arithmetic on variables, that is a number or a category."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError, ReadWarning, _warn
from ipmbook.formula import evaluation, grammar, printing
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.grammar import Call, Name, Precedence, Tree
from ipmbook.linalg.arrays import Array

_WRAPPERS = {"C": "C", "factor": "C", "as.factor": "C", "center": "center", "scale": "scale"}


class Columns(NamedTuple):
    """What a factor learns from: a table's variables, and what their types say of them."""

    used: Variables  # in the rows that are fitted
    every: Variables  # in all rows, from which R takes a mean and a spread
    categories: Collection[str] = ()
    logicals: Collection[str] = ()


def levels_in(values: np.ndarray) -> tuple[Any, ...]:
    """The distinct values in order, with whole numbers as integers."""
    found = pd.factorize(values, sort=True)[1].tolist()
    return tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in found)


def positions(
    values: Array, levels: tuple[Any, ...], what: str, allow_unseen: bool = False
) -> np.ndarray:
    """Where each value stands among `levels`; -1 for an unseen one, if that is allowed."""
    values, known = np.asarray(values), pd.Index(levels)
    if (known.dtype == bool) != (values.dtype == bool):  # pandas does not match True with 1.
        known = known * 1 if known.dtype == bool else known
        values = values * 1 if values.dtype == bool else values
    found = known.get_indexer(values.ravel())
    if (found < 0).any() and not allow_unseen:
        raise DataError(
            f"{what!r} has no level {listing(pd.unique(values.ravel()[found < 0]))}: nothing was "
            f"estimated for it. The known levels are {listing(levels)}."
        )
    return found.reshape(values.shape)


@dataclass(frozen=True)
class Factor:
    text: str
    tree: Tree
    wrapper: str | None = None  # "C", "center" or "scale"
    levels: tuple[Any, ...] | None = None
    centre: float = 0.0
    spread: float = 1.0
    is_logical: bool = False  # It then has two levels, whose columns are 1 - x and x.

    @classmethod
    def of(cls, tree: Tree, precedence: Precedence = grammar.R) -> Self:
        evaluation.require_shallow(tree)
        text = tree.name if isinstance(tree, Name) else printing.text(tree, precedence)
        wrapper, levels = _WRAPPERS.get(grammar.called(tree) or ""), None
        if wrapper and isinstance(call := tree, Call):
            signature = "x [levels]" if wrapper == "C" else "x"
            if (given := evaluation.matched(call, signature)) is None:
                usage = f"{call.function}({', '.join(signature.split())})"
                raise ModelError(f"{text!r} cannot be used in a formula. Write {usage}.")
            tree = given["x"]
            if "levels" in given:
                levels = evaluation.constants(given["levels"])
                if len(set(levels)) < max(len(levels), 1):
                    raise ModelError(f"{text!r} must list its levels, each once.")
                text = f"{call.function}({printing.text(tree, precedence)})"
        evaluation.require_valid(tree)
        is_logical = wrapper is None and evaluation.is_logical(tree)
        return cls(text, tree, wrapper, levels, is_logical=is_logical)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return grammar.variables_in(self.tree)

    @property
    def needs_data(self) -> bool:
        return self.wrapper is not None and self.levels is None

    @property
    def is_category(self) -> bool:
        return self.is_logical or self.levels is not None

    @property
    def size(self) -> int:
        """Its number of levels, or 1 for a number."""
        return 1 + self.is_logical if self.levels is None else len(self.levels)

    def learn(self, data: Columns) -> Self:
        """This factor with its levels, or its mean and spread, taken from `data`."""
        self._refuse_order_of_categories(data)
        if self.wrapper in ("center", "scale"):
            values = evaluation.as_number(evaluation.evaluate(self.tree, data.every), self.text)
            values = values[np.isfinite(values)]
            spread = values.std(ddof=1) if self.wrapper == "scale" and values.size > 1 else 1.0
            centre = values.mean() if values.size else 0.0
            return dataclasses.replace(self, centre=float(centre), spread=float(spread) or 1.0)
        if self.levels is not None:
            return self
        values, inner = evaluation.evaluate(self.tree, data.used), grammar.bare(self.tree)
        is_logical = evaluation.is_logical(self.tree, data.logicals)
        is_declared = isinstance(inner, Name) and inner.name in data.categories
        if not (self.wrapper or is_declared or evaluation.is_text(values)):
            return dataclasses.replace(self, is_logical=is_logical)
        if len(levels := levels_in(values.ravel())) < 2:
            raise DataError(
                f"{self.text!r} has the one level {listing(levels)} in the rows that can be "
                "used. Take it out of the formula."
            )
        if levels == (0, 1) and not self.wrapper:
            return dataclasses.replace(self, is_logical=True)
        is_truth = evaluation.is_logical(self.tree)
        return dataclasses.replace(self, levels=tuple(map(bool, levels)) if is_truth else levels)

    def _refuse_order_of_categories(self, data: Columns) -> None:
        """R would use the order or the codes of the levels, which only the table knows."""
        for node in grammar.walk(self.tree):
            if not isinstance(node, Call):
                continue
            is_order = bool({"<", "<=", ">", ">="} & set(node.function.split()))
            for x in map(grammar.bare, node.arguments):
                if not isinstance(x, Name) or x.name not in data.categories:
                    continue
                is_text = evaluation.is_text(data.used[x.name])
                if node.function == "as.numeric" or (is_order and is_text):
                    raise DataError(
                        f"{self.text!r} takes the category {x.name!r} as having an order. Add a "
                        f"column of numbers, or list the levels: I({x.name} %in% c(...))."
                    )

    def number(self, variables: Variables) -> Array:
        """The values of a factor that has no `levels`."""
        values = evaluation.as_number(evaluation.evaluate(self.tree, variables), self.text)
        return (values - self.centre) / self.spread

    def codes(self, variables: Variables) -> Array:
        """What `column` makes each level's column from."""
        if self.levels is None:
            return self.number(variables)
        return positions(evaluation.evaluate(self.tree, variables), self.levels, self.text)

    def column(self, codes: Array, level: int) -> Array:
        if self.levels is not None:
            return (codes == level).astype(float)
        return 1 - codes if self.is_logical and not level else codes

    def level_name(self, level: int, has_all: bool) -> Any:
        """None for a number, and for a logical whose only column is the one for true."""
        if self.levels is not None:
            return self.levels[level]
        return bool(level) if self.is_logical and has_all else None

    def latex(self) -> str:
        if self.wrapper is None:
            return printing.latex_factor(self.tree)
        return printing.latex(
            self.tree if self.wrapper == "C" else Call(self.wrapper, (self.tree,))
        )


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
            is_known &= ~(has_gap & pd.isna(evaluation.evaluate(factor.tree, variables)))
    return is_known
