"""Expands the operators of a formula, as R's ``terms`` does: ``a * b`` is ``a + b + a:b``."""

import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

from ipmbook.errors import ModelError
from ipmbook.formula import grammar
from ipmbook.formula.grammar import Call, Constant, Tree

Atom = TypeVar("Atom", bound=Hashable)
_MOST_TERMS = 2000
_JOINING = ("+", "-", ":", "*", "/", "%in%", "^")


class Algebra(Generic[Atom]):
    """`terms` in the order written, each a product of what `atom` makes of the operands."""

    def __init__(
        self, tree: Tree, atom: Callable[[Tree], Atom], text: str, is_format_1: bool = False
    ) -> None:
        self._atom, self._text, self._is_format_1 = atom, grammar.shortened(text), is_format_1
        self._work = 0
        self.has_intercept = True
        self.terms = [term for term in self._expanded(tree, True) if term]

    def _refusal(self, why: str) -> ModelError:
        return ModelError(f"Cannot read {self._text}: {why}.")

    def _distinct(self, terms: Iterable[tuple[Atom, ...]]) -> list[tuple[Atom, ...]]:
        found: dict[frozenset[Atom], tuple[Atom, ...]] = {}
        for term in terms:
            found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
            self._work += len(term)
            if len(found) > _MOST_TERMS or self._work > _MOST_TERMS**2 // 2:
                raise self._refusal(f"it expands to too many terms. The most is {_MOST_TERMS:,}")
        return list(found.values())

    def _expanded(self, tree: Tree, is_added: bool) -> list[tuple[Atom, ...]]:
        # A long sum is deep on its left, so that side is a loop and not a recursion.
        steps = []
        while isinstance(tree, Call) and tree.function in _JOINING and len(tree.arguments) == 2:
            steps.append((tree.function, tree.arguments[1]))
            tree = tree.arguments[0]
        terms = self._operand(tree, is_added)
        for sign, right in reversed(steps):
            if sign == "^":
                terms = self._power(terms, right)
            else:
                terms = self._join(terms, sign, self._expanded(right, is_added != (sign == "-")))
        return terms

    def _operand(self, tree: Tree, is_added: bool) -> list[tuple[Atom, ...]]:
        match tree:
            case Constant(0 | 1 as value):
                self.has_intercept = is_added == bool(value)
                return [()] if self._is_format_1 and value else []
            case Constant(value) if not self._is_format_1:
                raise self._refusal(
                    f"{value!r} is not a term. Put arithmetic inside I(), and a name in backticks"
                )
            case Call("-", (inner,)):
                self._expanded(inner, not is_added)
                return []
            case Call("+" | "(", (inner,)) if grammar.called(inner) not in ("|", "||"):
                return self._expanded(inner, is_added)
        return [(self._atom(tree),)]

    def _join(
        self, left: list[tuple[Atom, ...]], sign: str, right: list[tuple[Atom, ...]]
    ) -> list[tuple[Atom, ...]]:
        if sign == "+":
            return self._distinct(left + right)
        if sign == "-":
            removed = set(map(frozenset, right))
            return self._distinct(term for term in left if frozenset(term) not in removed)
        if not left or (not right and sign == ":"):  # R would drop the other side without a word.
            raise self._refusal(f"one side of {sign} has no term. Put arithmetic inside I()")
        if sign == "%in%" and self._is_format_1:
            left, sign, right = right, "/", left
        if sign == "%in%":
            return self._distinct((*term, *itertools.chain(*right)) for term in left)
        if sign == "/":
            outer = tuple(dict.fromkeys(itertools.chain(*left)))
            return self._distinct(left + [outer + term for term in right])
        pairs = (a + b for a in left for b in right)
        return self._distinct(pairs if sign == ":" else itertools.chain(left, right, pairs))

    def _power(self, base: list[tuple[Atom, ...]], power: Tree) -> list[tuple[Atom, ...]]:
        value = power.value if isinstance(power := grammar.bare(power), Constant) else ""
        if isinstance(value, str) or not (value >= 1 and float(value).is_integer()):
            raise self._refusal("the power of a term must be a whole number. Write I(z^0.5)")
        terms = base
        for _ in range(min(int(value), len(base) + 1) - 1):
            terms = self._distinct(a + b for a in base for b in terms)
        return terms
