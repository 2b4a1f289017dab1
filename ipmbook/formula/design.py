"""The columns of a linear predictor, built from the terms of a formula.

Columns are separate arrays that broadcast against one another. A column that depends only on the
year stays as long as the years, and one that depends only on size as long as the mesh.
"""

import ast
import dataclasses
import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError
from ipmbook.formula import arithmetic
from ipmbook.linalg.arrays import Array

Variables = Mapping[str, Array]


def levels_in(values: np.ndarray) -> tuple[Any, ...]:
    """The distinct values in order, with whole numbers as integers."""
    found = pd.factorize(values, sort=True)[1].tolist()
    return tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in found)


def positions(
    values: Array, levels: tuple[Any, ...], what: str, allow_unseen: bool = False
) -> np.ndarray:
    """Where each value stands among `levels`; -1 for an unseen one, if that is allowed."""
    values = np.asarray(values)
    found = pd.Index(levels).get_indexer(values.ravel())
    if (found < 0).any() and not allow_unseen:
        raise DataError(
            f"{what!r} has no level {listing(pd.unique(values.ravel()[found < 0]))}: nothing was "
            f"estimated for it. The known levels are {listing(levels)}."
        )
    return found.reshape(values.shape)


@dataclass(frozen=True)
class Factor:
    """One variable, or arithmetic on variables, that is a number or a category."""

    text: str
    tree: ast.expr
    wrapper: str | None = None  # "C", "center" or "scale"
    levels: tuple[Any, ...] | None = None
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def parse(cls, text: str) -> Self:
        tree = arithmetic.parse(text)
        wrapper = arithmetic.called(tree)
        levels = None
        match tree:
            case ast.Call(args=[inner], keywords=[]) if wrapper in ("C", "factor"):
                tree, wrapper = inner, "C"
            case ast.Call(args=[inner], keywords=[]) if wrapper in ("center", "scale"):
                tree = inner
            case ast.Call(
                args=[inner], keywords=[ast.keyword(arg="levels", value=ast.List() as given)]
            ) if wrapper == "C":
                try:
                    tree, levels = inner, tuple(ast.literal_eval(given))
                except ValueError:
                    raise ModelError(f"The levels in {text!r} must be text or numbers.") from None
                text = f"C({ast.unparse(inner)})"
            case _:
                wrapper = None
        arithmetic.variables_in(tree)
        return cls(
            tree.id if isinstance(tree, ast.Name) and not wrapper else text, tree, wrapper, levels
        )

    @property
    def variables(self) -> tuple[str, ...]:
        return arithmetic.variables_in(self.tree)

    @property
    def needs_data(self) -> bool:
        return self.wrapper is not None and self.levels is None

    def learn(self, data: Variables) -> Self:
        """This factor with its levels, or its mean and spread, taken from `data`."""
        values = arithmetic.evaluate(self.tree, data)
        if self.wrapper in ("center", "scale"):
            values = arithmetic.as_number(values, self.text)
            spread = values.std(ddof=1) if self.wrapper == "scale" else 1.0
            return dataclasses.replace(self, centre=values.mean(), spread=spread or 1.0)
        if self.levels is None and (self.wrapper == "C" or arithmetic.is_text(values)):
            levels = levels_in(values)
            if len(levels) < 2:
                raise DataError(
                    f"{self.text!r} has the one level {listing(levels)} in the rows that can be "
                    "used. Take it out of the formula."
                )
            return dataclasses.replace(self, levels=levels)
        return self

    def columns(self, variables: Variables, first: int = 0) -> list[Array]:
        values = arithmetic.evaluate(self.tree, variables)
        if self.levels is None:
            return [(arithmetic.as_number(values, self.text) - self.centre) / self.spread]
        found = positions(values, self.levels, self.text)
        return [(found == i).astype(float) for i in range(first, len(self.levels))]

    def labels(self, first: int) -> list[str]:
        if self.levels is None:
            return [self.text]
        return [f"{self.text}[{level}]" for level in self.levels[first:]]


def _term_names(term: Sequence[Factor], firsts: list[int]) -> list[str]:
    return [
        ":".join(x) or "Intercept" for x in itertools.product(*map(Factor.labels, term, firsts))
    ]


def _term_columns(term: Sequence[Factor], firsts: list[int], variables: Variables) -> list[Array]:
    factors = (f.columns(variables, first) for f, first in zip(term, firsts, strict=True))
    return [functools.reduce(operator.mul, x, np.ones(())) for x in itertools.product(*factors)]


@dataclass(frozen=True)
class Design:
    """Terms, each a product of factors. The empty term is the intercept."""

    terms: tuple[tuple[Factor, ...], ...]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        factors = itertools.chain(*self.terms)
        return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))

    def learn(self, data: Variables) -> "Design":
        return Design(tuple(tuple(factor.learn(data) for factor in term) for term in self.terms))

    @cached_property
    def _first_levels(self) -> list[list[int]]:
        """R's rule: a category loses its first level if the rest of its term is in the model."""
        present = {frozenset(factor.text for factor in term) for term in self.terms}
        firsts = []
        for term in self.terms:
            texts = frozenset(factor.text for factor in term)
            firsts.append([int(texts - {factor.text} in present) for factor in term])
            if len(term) == 1 and term[0].levels is not None:
                present.add(frozenset())  # All levels of a category add up to an intercept.
        return firsts

    @cached_property
    def names(self) -> tuple[str, ...]:
        pairs = zip(self.terms, self._first_levels, strict=True)
        return tuple(name for term, firsts in pairs for name in _term_names(term, firsts))

    def columns(self, variables: Variables) -> list[Array]:
        pairs = zip(self.terms, self._first_levels, strict=True)
        return [x for term, firsts in pairs for x in _term_columns(term, firsts, variables)]

    def split(self, name: str, variables: Variables) -> dict[str, tuple[Array, tuple[Factor, ...]]]:
        """Each column that uses the variable `name`: the rest of it, and the factors that do."""
        found = {}
        for term, firsts in zip(self.terms, self._first_levels, strict=True):
            if factors := tuple(f for f in term if name in f.variables):
                rest = [
                    (f, first) for f, first in zip(term, firsts, strict=True) if f not in factors
                ]
                columns = _term_columns([f for f, _ in rest], [i for _, i in rest], variables)
                for label, column in zip(_term_names(term, firsts), columns, strict=True):
                    found[label] = column, factors
        return found

    def matrix(self, variables: Variables, rows: int) -> np.ndarray:
        """The columns side by side, for a table of `rows` rows."""
        matrix = np.empty((rows, len(self.names)))
        for j, column in enumerate(self.columns(variables)):
            matrix[:, j] = column
        return matrix
