"""Kernel expressions: sums and products of rates, transitions and constants.

An expression is held multiplied out, as a sum of terms. A term is a constant, the rates in the
order written, and at most one transition for each trait. It also remembers how it was written, for
display.
"""

import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ipmbook._checks import finite
from ipmbook._frozen import Frozen
from ipmbook.errors import ModelError
from ipmbook.linalg.arrays import Array
from ipmbook.model.definition import Definition

_MOST_FACTORS, _MOST_NESTED = 20_000, 200


class Difference(NamedTuple):
    """``1 - rate``, kept as one factor so that no term is negative."""

    plus: tuple["Term", ...]
    minus: tuple["Term", ...]


class Term(NamedTuple):
    constant: float
    factors: tuple[str | Difference, ...] = ()  # rates by name
    transitions: tuple[str, ...] = ()


# A rate's name, a constant, or (operator, left, right).
Written = str | float | tuple[str, "Written", "Written"]


def factor_value(factor: str | Difference, rate: Callable[[str], Array]) -> Array:
    if isinstance(factor, str):
        return rate(factor)
    return weight(factor.plus, rate) - weight(factor.minus, rate)


def weight(terms: Iterable[Term], rate: Callable[[str], Array]) -> Array:
    """The sum of `terms` without their transitions, given each rate's value."""
    total: Array = None
    for term in terms:
        product: Array = term.constant
        for factor in term.factors:
            product = product * factor_value(factor, rate)
        total = product if total is None else total + product
    return 0.0 if total is None else total


def rates_in(terms: Iterable[Term]) -> Iterator[str]:
    """The name of every rate in `terms`, as often as it occurs."""
    for term in terms:
        for factor in term.factors:
            yield from [factor] if isinstance(factor, str) else rates_in(factor.plus + factor.minus)


def merge_parts(groups: Iterable[dict[str, Definition]]) -> dict[str, Definition]:
    merged: dict[str, Definition] = {}
    for group in groups:
        for name, part in group.items():
            if merged.setdefault(name, part) is not part:
                raise ModelError(
                    f"Two different rates are both named {name!r}. Use one object in both places, "
                    "or give each its own name (name= when fitting)."
                )
    return merged


def write(written: Written, name: Callable[[str], str] = str, times: str = " * ") -> str:
    """An expression as it was written, with only the brackets that it needs."""
    if isinstance(written, str):
        return name(written)
    if not isinstance(written, tuple):
        return f"{written:.6g}"
    sign, left, right = written

    def side(child: Written, bracket_sums: bool) -> str:
        text = write(child, name, times)
        is_sum = isinstance(child, tuple) and child[0] != "*"
        return f"({text})" if bracket_sums and is_sum else text

    between = times if sign == "*" else f" {sign} "
    return side(left, sign == "*") + between + side(right, sign != "+")


class Expression(Frozen):
    """Rates, transitions and constants joined by ``*``, ``+`` and ``1 - rate``."""

    _terms: tuple[Term, ...]
    _written: Written
    _parts: dict[str, Definition]
    _size = 1  # its rates and constants, once it is multiplied out
    _depth = 0  # its operations, one upon another
    __array_ufunc__ = None  # So that np.float64(0.5) * rate comes here.

    def _join(self, sign: str, other: "Expression", terms: Iterable[Term]) -> "Expression":
        size, depth = self._size + other._size, 1 + max(self._depth, other._depth)
        if sign == "*":
            size = self._size * (len(other._terms) or 1) + other._size * (len(self._terms) or 1)
        if size > _MOST_FACTORS:
            raise ModelError(
                f"Multiplied out, this expression has over {_MOST_FACTORS:,} rates and constants. "
                "Collect like terms, as in 2 * e for e + e, or write the arithmetic in one Rate."
            )
        if depth > _MOST_NESTED:
            raise ModelError(
                f"This expression has over {_MOST_NESTED} operations, one upon another. Add up a "
                "long sum in groups, as in sum(terms[:150]) + sum(terms[150:])."
            )
        return Expression()._set(
            _size=size,
            _depth=depth,
            _terms=tuple(terms),
            _written=(sign, self._written, other._written),
            _parts=merge_parts([self._parts, other._parts]),
        )

    def __mul__(self, other: "Expression | float") -> "Expression":
        other = as_expression(other)
        parts = self._parts | other._parts
        products = (_times(a, b, parts) for a in self._terms for b in other._terms)
        return self._join("*", other, products)

    def __add__(self, other: "Expression | float") -> "Expression":
        other = as_expression(other)
        return self._join("+", other, self._terms + other._terms)

    def __sub__(self, other: "Expression | float") -> "Expression":
        other = as_expression(other)
        for term in self._terms + other._terms:
            if term.transitions:
                raise ModelError(
                    f"The transition {term.transitions[0]!r} cannot be part of a subtraction. "
                    "Subtract rates first: (1 - rate) * transition."
                )
        return self._join("-", other, [Term(1.0, (Difference(self._terms, other._terms),))])

    def __truediv__(self, other: float) -> "Expression":
        if finite(other, "A divisor in a kernel") <= 0:
            raise ModelError(f"A divisor in a kernel must be positive, not {other!r}.")
        return self * (1 / other)

    def __rmul__(self, other: float) -> "Expression":
        return as_expression(other) * self

    def __radd__(self, other: float) -> "Expression":
        # Leaving out the zero that sum() starts from keeps it out of the printed model.
        return self if isinstance(other, int) and other == 0 else as_expression(other) + self

    def __rsub__(self, other: float) -> "Expression":
        return as_expression(other) - self

    def __repr__(self) -> str:
        return write(self._written)


def _times(a: Term, b: Term, parts: dict[str, Definition]) -> Term:
    for first, second in itertools.product(a.transitions, b.transitions):
        traits = parts[first].gives, parts[second].gives
        if None in traits or traits[0] == traits[1]:
            raise ModelError(
                f"{first!r} and {second!r} both give the next trait value, so they cannot be "
                "multiplied. Add them as alternatives: p * one + (1 - p) * other. If they are of "
                "two traits, give each its own with trait=."
            )
    return Term(a.constant * b.constant, a.factors + b.factors, a.transitions + b.transitions)


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if not isinstance(value, numbers.Real):
        raise ModelError(
            "A kernel is made of Rate and Transition objects and numbers, not "
            f"{type(value).__name__}. Wrap a function as Rate(name, function); "
            "give arrays to MatrixModel."
        )
    constant = finite(value, "A constant in a kernel")
    if constant < 0:
        raise ModelError(f"A constant in a kernel cannot be negative ({value}). Write 1 - rate.")
    terms = (Term(constant),) if constant else ()
    return Expression()._set(_terms=terms, _written=constant, _parts={})
