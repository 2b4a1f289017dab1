"""Reads a formula into its response, fixed terms, random effects and smooths."""

import functools
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from ipmbook._checks import one_of, whole
from ipmbook.errors import ModelError
from ipmbook.formula import evaluation, grammar, printing
from ipmbook.formula.algebra import Algebra
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import Call, Constant, Name, Precedence, R, Tree

HGAM_TYPES = ("G", "GS", "GI", "S", "I")
#: Names that R gives a value to, unless the table has such a column.
BUILT_IN = {"pi": "3.141592653589793", "T": "TRUE", "F": "FALSE", "Inf": "1e309"}


@dataclass(frozen=True)
class RandomTerm:
    """``(z | year)``: coefficients that differ at random among the levels of a group."""

    design: Design
    group: str


@dataclass(frozen=True)
class SmoothTerm:
    """``s(z)`` or ``hgam(z, year, "GS")``."""

    factor: Factor
    group: str | None
    type: str
    size: int


@dataclass(frozen=True)
class Formula:
    response: Factor | None
    fixed: Design
    random: tuple[RandomTerm, ...]
    smooths: tuple[SmoothTerm, ...]
    right: str  # the text after the tilde
    is_expanded: bool  # Some of its terms or columns are not written out one by one.
    removed: tuple[Factor, ...]  # R leaves out the rows that lack these too.
    doubts: tuple[str, ...] = ()  # where it is read as in R, but seldom meant so

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Everything on the right-hand side that needs a value, groupings too."""
        found = list(self.fixed.factors)
        for term in self.random:
            found += [*term.design.factors, Factor.of(Name(term.group))]
        for smooth in self.smooths:
            found += [smooth.factor, *(Factor.of(Name(x)) for x in [smooth.group] if x)]
        return tuple(dict.fromkeys(found))

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """Every variable on the right-hand side."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))


def for_table(text: str, columns: Collection[object]) -> str:
    """`text` with R's dot, which stands for all other columns, and its built-in names filled in."""
    tokens, pieces, end = grammar.tokens(text), [], 0
    tilde = next((i for i, token in enumerate(tokens) if token.text == "~"), 0)
    outcomes = {token.text.strip("`") for token in tokens[:tilde]}
    for token, following in itertools.pairwise(tokens):
        if token.kind != "name" or token.text in columns or following.text in ("(", "="):
            continue
        value = BUILT_IN.get(token.text)
        if token.text == ".":
            others = [printing.text(Name(str(name))) for name in columns if name not in outcomes]
            value = f"({' + '.join(others) or 1})"
        if value is not None:
            pieces += [text[end : token.start], value]
            end = token.start + len(token.text)
    return "".join([*pieces, text[end:]])


@functools.lru_cache(maxsize=256)
def parse_formula(text: str, is_format_1: bool = False) -> Formula:
    """`is_format_1` reads it as it was meant when files of that format were written."""
    precedence = grammar.FORMAT_1 if is_format_1 else R
    tildes = [token.start for token in grammar.tokens(text) if token.text == "~"]
    left, right = (text[: tildes[0]].strip(), text[tildes[0] + 1 :]) if tildes else ("", text)
    if len(tildes) > 1 or not right.strip():
        raise ModelError(
            f"Cannot read {grammar.shortened(text)}. Write it like 'survived ~ z + age'."
        )
    tree = grammar.parse(text, precedence)
    if tildes and grammar.called(tree) != "~":
        raise ModelError(f"Cannot read {grammar.shortened(text)}: its ~ is inside brackets.")
    tree = tree.arguments[-1] if tildes and isinstance(tree, Call) else tree
    reader = _Reader(text, precedence)
    fixed, others = reader.terms(tree)
    random = tuple(x for x in others if isinstance(x, RandomTerm))
    if len({term.group for term in random}) < len(random):
        raise ModelError(
            f"{text!r} uses a grouping twice. Put its effects in one term, like (z | year)."
        )
    smooths = tuple(x for x in others if isinstance(x, SmoothTerm))
    is_expanded = max(fixed.literal().widths, default=0) > 1 or any(
        node.function in ("*", "/", "^") for node in _operators(tree)
    )
    kept = {*fixed.factors, *(f for term in random for f in term.design.factors)}
    removed = tuple(x for x in reader.atoms if isinstance(x, Factor) and x not in kept)
    response = response_from(left, precedence) if left else None
    return Formula(response, fixed, random, smooths, right, is_expanded, removed, _doubts(tree))


def response_from(text: str, precedence: Precedence = R) -> Factor:
    """It keeps the name that it was written with, since a fit is named after it."""
    factor = Factor.of(tree := grammar.parse(text, precedence), precedence)
    return Factor(factor.text if isinstance(tree, Name) else text, factor.tree, factor.wrapper)


def _operators(tree: Tree) -> Iterator[Call]:
    """Those that join terms, and not those inside a function."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Call) and node.function in "+-*:/(|^":
            yield node
            waiting += node.arguments


def _doubts(tree: Tree) -> tuple[str, ...]:
    found = []
    for node in _operators(tree):
        match node:
            case Call("^", (Name(name), Constant(power))) if power != 1:
                found.append(
                    f"{name}^{power} means {name} alone, as it does in R. For the power, write "
                    f"I({name}^{power})."
                )
    return tuple(found)


class _Reader:
    def __init__(self, text: str, precedence: Precedence) -> None:
        self._text, self._precedence = text, precedence
        self.atoms: list[Factor | RandomTerm | SmoothTerm] = []
        self._numbers: dict[object, int] = {}

    def terms(self, tree: Tree) -> tuple[Design, list[RandomTerm | SmoothTerm]]:
        expanded = Algebra(tree, self._number, self._text, self._precedence is not R)
        plain: list[tuple[Factor, ...]] = [()] * expanded.has_intercept
        others = []
        for term in expanded.terms:
            atoms = [self.atoms[i] for i in term]
            if special := [x for x in atoms if not isinstance(x, Factor)]:
                if len(atoms) > 1:
                    raise ModelError(
                        f"Cannot read {self._text!r}. Add a smooth or a random effect with +, as "
                        "a whole term."
                    )
                others += special
            else:
                plain.append(tuple(x for x in atoms if isinstance(x, Factor)))
        return Design(tuple(plain)), others

    def _number(self, tree: Tree) -> int:
        atom = self._atom(tree)
        # Spacing and spare brackets do not make a factor another.
        is_name = isinstance(tree, Name)
        key = (atom.text, atom.levels, is_name) if isinstance(atom, Factor) else atom
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.atoms.append(atom)
        return self._numbers[key]

    def _atom(self, tree: Tree) -> Factor | RandomTerm | SmoothTerm:
        match tree:
            case Call("(", (Call("|" | "||") as bar,)):
                return self._random(bar)
            case Call("|" | "||"):
                raise ModelError(
                    f"In {grammar.shortened(self._text)}, put a random effect in brackets: "
                    "+ (1 | year). Put a condition inside I()."
                )
            case Call("s" | "hgam"):
                return self._smooth(tree)
        return Factor.of(tree, self._precedence)

    def _group(self, tree: Tree, piece: str) -> str:
        match tree:
            case Name(name) | Call("(" | "C" | "factor" | "as.factor", (Name(name),), ()):
                return name
        raise ModelError(
            f"The grouping in {piece!r} must be one variable. To nest or combine groupings, "
            "add a column that names each combination."
        )

    def _random(self, bar: Call) -> RandomTerm:
        evaluation.require_shallow(bar)
        piece, (left, group) = f"({printing.text(bar)})", bar.arguments
        design, others = self.terms(left)
        if bar.function == "||" or others:
            raise ModelError(f"Cannot read {piece!r}. Write (1 | year) or (z | year).")
        if not design.terms:
            raise ModelError(f"{piece!r} has no effect left of its bar. Write (1 | year).")
        return RandomTerm(design, self._group(group, piece))

    def _smooth(self, call: Call) -> SmoothTerm:
        evaluation.require_shallow(call)
        piece = printing.text(call)
        given = evaluation.matched(call, "x [k]" if call.function == "s" else "x group type [k]")
        if given is None:
            raise ModelError(
                f'Cannot read {piece!r}. Write s(z), s(z, k=6) or hgam(z, year, "GS") as a whole '
                "term."
            )

        def constant(key: str, default: int | str) -> object:
            node = given.get(key, Constant(default))
            return node.value if isinstance(node, Constant) else printing.text(node)

        kind = one_of(constant("type", "G"), HGAM_TYPES, f"The type in {piece!r}")
        group = self._group(given["group"], piece) if kind != "G" else None
        evaluation.require_valid(given["x"])
        factor = Factor(Factor.of(given["x"], self._precedence).text, given["x"])
        return SmoothTerm(factor, group, kind, whole(constant("k", 10), f"k in {piece!r}", 3))
