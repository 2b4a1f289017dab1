"""Reads a formula into its response, fixed terms, offsets, random effects and smooths."""

import functools
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from ipmbook.errors import ModelError
from ipmbook.formula import evaluation, grammar, printing
from ipmbook.formula.algebra import Algebra
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import Call, Constant, Name, Precedence, R, Tree
from ipmbook.formula.smooths import SmoothTerm, crossed, numeric, read_smooth

#: Names that R gives a value to, unless the table has such a column.
BUILT_IN = {"pi": "3.141592653589793", "T": "TRUE", "F": "FALSE", "Inf": "1e309"}
_IN_TABLES = BUILT_IN | {"fitted": grammar.FITTED}


@dataclass(frozen=True)
class RandomTerm:
    """``(z | year)``: coefficients that differ at random among the levels of a group."""

    design: Design
    group: tuple[Factor, ...]  # Several make a level of each combination.


@dataclass(frozen=True)
class Offset:
    factor: Factor


Special = tuple[RandomTerm, ...] | SmoothTerm | Offset


@dataclass(frozen=True)
class Formula:
    response: Factor | None
    fixed: Design
    random: tuple[RandomTerm, ...]
    smooths: tuple[SmoothTerm, ...]
    right: str  # the text after the tilde
    is_expanded: bool  # Some of its terms or columns are not written out one by one.
    removed: tuple[Factor, ...]  # R leaves out the rows that lack these too.
    doubts: tuple[str, ...] = ()  # where R's reading would leave something without effect
    offsets: tuple[Factor, ...] = ()
    trials: Factor | None = None  # For ``cbind``, whose response is the share that succeeded.

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Everything on the right-hand side that needs a value, groupings too."""
        found = [*self.fixed.factors, *self.offsets]
        for term in self.random:
            found += [*term.design.factors, *term.group]
        for smooth in self.smooths:
            found += [*smooth.factors, *smooth.group, *smooth.by]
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
        value = _IN_TABLES.get(token.text)
        if token.text == "." and not text[: token.start].replace(" ", "").endswith("fitted("):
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
    random = tuple(dict.fromkeys(term for x in others if isinstance(x, tuple) for term in x))
    offsets = tuple(x.factor for x in others if isinstance(x, Offset))
    smooths = tuple(x for x in others if isinstance(x, SmoothTerm))
    is_expanded = max(fixed.literal().widths, default=0) > 1 or any(
        node.function in ("*", "/", "^") for node in _operators(tree)
    )
    kept = {*fixed.factors, *(f for term in random for f in term.design.factors)}
    removed = tuple(x for x in reader.atoms if isinstance(x, Factor) and x not in kept)
    response = response_from(left, precedence) if left else None
    trials = None
    if response and grammar.called(grammar.parse(left, precedence)) == "cbind":
        assert isinstance(response.tree, Call)
        trials = Factor("the number of trials", response.tree.arguments[1])
    rest = is_expanded, removed, _doubts(tree), offsets, trials
    return Formula(response, fixed, random, smooths, right, *rest)


def require_known_mean(formula: Formula, text: str, is_of_sd: bool) -> None:
    """``fitted()`` is for an sd, in functions that need nothing else."""
    mean = grammar.FITTED
    if mean in formula.variables and not is_of_sd:
        raise ModelError(f"In {text!r}, {mean} can only be used in the formula of an sd.")
    together = [x.variables for x in formula.factors]
    together += [tuple(v for x in term.factors for v in x.variables) for term in formula.smooths]
    apart = [x for term in formula.smooths for x in (*term.by, *term.group)]
    apart += [x for x in formula.factors if x.is_listed]
    is_mixed = any(mean in names and len(names) > 1 for names in together)
    if is_mixed or any(mean in x.variables for x in apart):
        raise ModelError(
            f"In {text!r}, {mean} must be a number, in a function of itself alone. Join it to "
            f"other variables as {mean}:x."
        )


def response_from(text: str, precedence: Precedence = R) -> Factor:
    """It keeps the name that it was written with, since a fit is named after it."""
    match tree := grammar.parse(text, precedence):
        case Call("cbind") if len(pair := tree.children) == 2:
            tree = Call("/", (pair[0], Call("+", pair)))
    factor = Factor.of(tree, precedence)
    name = factor.text if isinstance(tree, Name) else text
    return Factor(name, factor.tree, factor.is_listed, factor.levels)


def _operators(tree: Tree) -> Iterator[Call]:
    """Those that join terms, and not those inside a function."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Call) and node.function in "+-*:/(|^":
            yield node
            waiting += node.arguments


def _is_one_term(tree: Tree) -> bool:
    """Whether crossing it with itself adds nothing, as it does not for ``log(z)`` or ``a:b``."""
    has_several = any(grammar.called(x) in ("+", "-", "*", "/") for x in _operators(tree))
    return not has_several and tree != Name(".")


def _doubts(tree: Tree) -> tuple[str, ...]:
    found = []
    for node in _operators(tree):
        match node:
            case Call("^", (base, Constant(power))) if power != 1 and _is_one_term(base):
                name = printing.text(base)
                found.append(
                    f"{name}^{power} would mean {name} alone, as it does in R. For the power, "
                    f"write I({name}^{power})."
                )
    return tuple(found)


class _Reader:
    def __init__(self, text: str, precedence: Precedence) -> None:
        self._text, self._precedence = text, precedence
        self.atoms: list[Factor | Special] = []
        self._numbers: dict[object, int] = {}

    def terms(self, tree: Tree) -> tuple[Design, list[Special]]:
        expanded = Algebra(tree, self._number, self._text, self._precedence is not R)
        plain: list[tuple[Factor, ...]] = [()] * expanded.has_intercept
        others = []
        for term in expanded.terms:
            atoms = [self.atoms[i] for i in term]
            if special := [x for x in atoms if not isinstance(x, Factor)]:
                if len(atoms) > 1:
                    raise ModelError(
                        f"Cannot read {self._text!r}. Add a smooth, an offset or a random effect "
                        "with +, as a whole term."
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

    def _atom(self, tree: Tree) -> Factor | Special:
        match tree:
            case Call("(", (Call("|" | "||") as bar,)):
                return self._random(bar)
            case Call("|" | "||"):
                raise ModelError(
                    f"In {grammar.shortened(self._text)}, put a random effect in brackets: "
                    "+ (1 | year). Put a condition inside I()."
                )
            case Call() if grammar.called(tree) in ("s", "te", "ti", "hgam"):
                return read_smooth(tree, self._precedence)
            case Call("offset", (inner,), ()):
                return Offset(numeric(inner, self._precedence))
        return Factor.of(tree, self._precedence, is_term=True)

    def _random(self, bar: Call) -> tuple[RandomTerm, ...]:
        """As in lme4, ``a/b`` is ``a`` and ``a:b``, and ``||`` makes a term of each effect."""
        evaluation.require_shallow(bar)
        piece, (left, right) = f"({printing.text(bar)})", bar.arguments
        design, others = self.terms(left)
        if others:
            raise ModelError(f"Cannot read {piece!r}. Write (1 | year) or (z | year).")
        if not design.terms:
            raise ModelError(f"{piece!r} has no effect left of its bar. Write (1 | year).")
        designs = [design] if bar.function == "|" else [Design((x,)) for x in design.terms]
        groups = Algebra(right, lambda x: crossed(x, self._precedence), self._text).terms
        if not groups:
            raise ModelError(f"{piece!r} has no grouping right of its bar. Write (1 | year).")
        return tuple(
            RandomTerm(own, tuple(itertools.chain(*group))) for group in groups for own in designs
        )
