"""Reads a formula into its fixed terms, random effects and smooths."""

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from ipmbook._checks import one_of, whole
from ipmbook.errors import ModelError
from ipmbook.formula import arithmetic
from ipmbook.formula.design import Design, Factor

HGAM_TYPES = ("G", "GS", "GI", "S", "I")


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

    @property
    def variables(self) -> tuple[str, ...]:
        """Every variable on the right-hand side."""
        names = list(self.fixed.variables)
        for term in self.random:
            names += [*term.design.variables, term.group]
        for smooth in self.smooths:
            names += [*smooth.factor.variables, *filter(None, [smooth.group])]
        return tuple(dict.fromkeys(names))


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    *left, right = _split(text, "~")
    if len(left) > 1 or not right.strip():
        raise ModelError(f"Cannot read the formula {text!r}. Write it like 'survived ~ z + age'.")
    response = Factor.parse(left[0].strip()) if left and left[0].strip() else None

    plain, random, smooths = [], [], []
    for sign, piece in _summands(right):
        sides = _split(piece[1:-1], "|") if piece[:1] + piece[-1:] == "()" else []
        is_smooth = re.match(r"(s|hgam)\s*\(", piece)
        if sign == "+" and len(sides) > 1:
            random.append(_random_term(piece, sides))
        elif sign == "+" and is_smooth:
            smooths.append(_smooth_term(piece))
        else:
            plain.append(f"{sign} {piece}")

    groups = [term.group for term in random]
    if len(set(groups)) < len(groups):
        raise ModelError(
            f"{text!r} uses a grouping twice. Put its effects in one term, like (z | year)."
        )
    return Formula(response, _design(" ".join(["1", *plain]), text), tuple(random), tuple(smooths))


def _split(text: str, separators: str, keep: bool = False) -> list[str]:
    """Split at separators that stand outside all brackets and quotes."""
    pieces, start, depth = [], 0, 0
    for token in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", text, flags=re.DOTALL):
        character = token.group()
        depth += (character in "([{") - (character in ")]}")
        if depth == 0 and character in separators:
            pieces.append(text[start : token.start()])
            start = token.start() if keep else token.end()
    return [*pieces, text[start:]]


def _summands(text: str) -> Iterator[tuple[str, str]]:
    text = text.strip()
    for piece in _split(text if text[0] in "+-" else "+" + text, "+-", keep=True)[1:]:
        yield piece[0], piece[1:].strip()


def _design(text: str, whole_formula: str) -> Design:
    import formulaic  # Importing it takes a noticeable part of a second.

    try:
        parsed = formulaic.Formula(text.replace("^", "**"), _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ModelError(f"Cannot read the formula {whole_formula!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ModelError(f"In {whole_formula!r}, put a random effect in brackets: + (1 | year).")
    terms = []
    for term in parsed:
        factors = [factor for factor in term.factors if factor.expr != "1"]
        texts = [f"`{f.expr}`" if f.eval_method.value == "lookup" else f.expr for f in factors]
        terms.append(tuple(map(Factor.parse, texts)))
    return Design(tuple(sorted(terms, key=bool)))


def _name(tree: ast.expr, piece: str) -> str:
    if not isinstance(tree, ast.Name):
        raise ModelError(
            f"The grouping in {piece!r} must be one variable. To nest or combine groupings, "
            "add a column that names each combination."
        )
    return tree.id


def _random_term(piece: str, sides: list[str]) -> RandomTerm:
    if len(sides) != 2 or ":" in sides[1]:
        raise ModelError(f"Cannot read {piece!r}. Write (1 | year) or (z | year).")
    design = _design(sides[0], piece)
    if not design.terms:
        raise ModelError(f"{piece!r} has no effect left of its bar. Write (1 | year).")
    return RandomTerm(design, _name(arithmetic.parse(sides[1]), piece))


def _smooth_term(piece: str) -> SmoothTerm:
    usage = f'Cannot read {piece!r}. Write s(z), s(z, k=6) or hgam(z, year, "GS") as a whole term.'
    call = arithmetic.parse(piece) if len(_split(piece, ":*/")) == 1 else None
    if not isinstance(call, ast.Call) or not call.args:
        raise ModelError(usage)
    slots = ["x", "k"] if arithmetic.called(call) == "s" else ["x", "group", "type", "k"]
    given = dict(zip(slots, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if len(call.args) > len(slots) or set(given) | {"k"} != set(slots):
        raise ModelError(usage)

    def constant(key: str, default: object) -> object:
        node = given.get(key, ast.Constant(default))  # type: ignore[arg-type]
        return node.value if isinstance(node, ast.Constant) else ast.unparse(node)

    kind = one_of(constant("type", "G"), HGAM_TYPES, f"The type in {piece!r}")
    group = _name(given["group"], piece) if kind != "G" else None
    arithmetic.variables_in(given["x"])
    factor = Factor(ast.unparse(given["x"]), given["x"])
    return SmoothTerm(factor, group, kind, whole(constant("k", 10), f"k in {piece!r}", 3))
