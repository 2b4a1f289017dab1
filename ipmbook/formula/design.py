"""The columns of a linear predictor, built from the terms of a formula.

Columns are separate arrays that broadcast against one another. A column that depends only on the
year stays as long as the years, and one that depends only on size as long as the mesh.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.errors import ModelError
from ipmbook.formula import printing
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import Columns, Factor
from ipmbook.linalg.arrays import Array

Term = tuple[Factor, ...]
Cell = tuple[int, ...]  # a level of each factor in a term


def term_name(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "Intercept"


def _product(columns: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, columns, np.ones(()))


@dataclass(frozen=True)
class Design:
    """Terms, each a product of factors. The empty term is the intercept.

    The columns span what those of R's ``model.matrix`` do. They keep the order in which the terms
    were written, and leave out any that would repeat the others whatever the data.
    """

    terms: tuple[Term, ...]
    is_literal: bool = False  # See `literal`.

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(itertools.chain(*self.terms))

    def changed(self, change: Callable[[Factor], Factor]) -> "Design":
        new = {factor: change(factor) for factor in dict.fromkeys(self.factors)}
        return Design(tuple(tuple(new[x] for x in term) for term in self.terms), self.is_literal)

    def learn(self, data: Columns) -> "Design":
        return self.changed(lambda factor: factor.learn(data))

    def literal(self) -> "Design":
        """The reading that files of format 1 have, and that a written rate may be given in.

        A logical is the number 0 or 1. A category loses its first level only if the rest of its
        term is itself a term, and no other column is left out.
        """
        plain = functools.partial(dataclasses.replace, is_logical=False)
        return Design(self.terms, is_literal=True).changed(plain)

    @cached_property
    def _by_degree(self) -> list[int]:
        return sorted(range(len(self.terms)), key=lambda i: len(self.terms[i]))

    @cached_property
    def _first_levels(self) -> list[list[int]]:
        """R's rule: a category loses its first level if an earlier term has the rest of its own."""
        firsts: list[list[int]] = [[] for _ in self.terms]
        earlier: list[frozenset[str]] = []
        has_constant = () in self.terms
        has_levels = any(len(term) == 1 and term[0].levels for term in self.terms)
        for i in self._by_degree:
            own = frozenset(factor.text for factor in self.terms[i])
            for factor in self.terms[i]:
                rest = own - {factor.text}
                if not factor.is_category:
                    is_covered = False
                elif not rest and factor.is_logical and has_levels:
                    is_covered = True  # The same fit as R's, with a column for each of those.
                elif not rest:  # All levels of a category add up to an intercept.
                    is_covered, has_constant = has_constant, True
                elif self.is_literal or not has_constant:
                    is_covered = rest in earlier
                    has_constant |= not self.is_literal  # R treats only the first one so.
                else:
                    is_covered = any(map(rest.issubset, earlier))
                firsts[i].append(int(is_covered))
            earlier.append(own)
        return firsts

    @property
    def unmatched(self) -> Iterator[tuple[Term, Factor]]:
        """Where R's rule drops a level that nothing stands in for, as in ``z:x + z:site``."""
        for term, firsts in zip(self.terms, self._first_levels, strict=True):
            for factor in itertools.compress(term, firsts):
                rest = set(term) - {factor}
                others = (set(x) - rest for x in self.terms if x != term and rest <= set(x))
                if rest and not any(all(f.is_category for f in more) for more in others):
                    yield term, factor

    @cached_property
    def widths(self) -> list[int]:
        """The most columns that each term can have. Unlike `names`, it costs nothing."""
        return [
            math.prod(f.size - first for f, first in zip(term, firsts, strict=True))
            for term, firsts in zip(self.terms, self._first_levels, strict=True)
        ]

    @property
    def widest(self) -> Term:
        return self.terms[self.widths.index(max(self.widths))]

    @cached_property
    def _cells(self) -> list[list[Cell]]:
        if (width := sum(self.widths)) > 10_000:
            what = f"The term {term_name(self.widest)!r}"
            fits_in_memory(float(min(width, 10**100)) ** 2, what, "Use fewer levels or factors.")
        cells: list[list[Cell]] = [[] for _ in self.terms]
        spanned: set[frozenset[str]] = set()
        for i in self._by_degree:
            term, own = self.terms[i], set()
            ranges = (range(x, f.size) for f, x in zip(term, self._first_levels[i], strict=True))
            for cell in itertools.product(*ranges):
                # A column at a category's first level adds only what the term without it has.
                pairs = zip(term, cell, strict=True)
                own.add(adds := frozenset(f.text for f, x in pairs if x or not f.is_category))
                if self.is_literal or adds not in spanned:
                    cells[i].append(cell)
            spanned |= own
        return cells

    def _labelled(self) -> Iterator[list[tuple[Factor, object]]]:
        for term, firsts, cells in zip(self.terms, self._first_levels, self._cells, strict=True):
            for cell in cells:
                each = zip(term, cell, firsts, strict=True)
                yield [(factor, factor.level_name(x, not first)) for factor, x, first in each]

    @cached_property
    def names(self) -> tuple[str, ...]:
        names = tuple(
            ":".join(f.text if x is None else f"{f.text}[{x}]" for f, x in column) or "Intercept"
            for column in self._labelled()
        )
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ModelError(f"Two terms would both be named {listing(twice, 1)}. Rename a column.")
        return names

    @property
    def names_in_order_of_r(self) -> list[str]:
        """R puts main effects before interactions, and varies a term's first factor fastest."""
        keys = [
            (len(term), i, cell[::-1])
            for i, term in enumerate(self.terms)
            for cell in self._cells[i]
        ]
        return [name for _, name in sorted(zip(keys, self.names, strict=True))]

    def latex(self) -> list[str]:
        """Each column in LaTeX, and nothing for the intercept."""

        def one(factor: Factor, level: object) -> str:
            suffix = "" if level is None else f"_{{{printing.latex_name(level)}}}"
            return f"{{{factor.latex()}}}{suffix}" if suffix else factor.latex()

        return [r"\,".join(itertools.starmap(one, column)) for column in self._labelled()]

    def columns(
        self, variables: Variables, takes: Callable[[Factor], bool] = lambda factor: True
    ) -> Iterator[Array]:
        """Each column, or the part of it that comes from the factors that it `takes`."""
        for term, cells in zip(self.terms, self._cells, strict=True):
            codes = {i: f.codes(variables) for i, f in enumerate(term) if takes(f)}
            for cell in cells:
                yield _product(term[i].column(x, cell[i]) for i, x in codes.items())

    def matrix(self, variables: Variables, rows: int) -> np.ndarray:
        """The columns side by side, for a table of `rows` rows."""
        what = f"A table of {rows:,} rows for {len(self.names):,} coefficients"
        fits_in_memory(float(rows) * len(self.names), what, "Use fewer rows at a time.")
        matrix = np.empty((rows, len(self.names)))
        with np.errstate(all="ignore"):  # Callers name the row where a column is not finite.
            for j, column in enumerate(self.columns(variables)):
                matrix[:, j] = column
        return matrix
