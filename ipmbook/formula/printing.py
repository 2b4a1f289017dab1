"""A tree as text that parses back to it, or as LaTeX.

The text is also a term's name, and so part of its parameters' names. It is the same however the
term was spaced, and it writes a power as ``**``.
"""

import itertools
from collections.abc import Callable
from typing import Any

from ipmbook.formula import grammar
from ipmbook.formula.grammar import Call, Constant, Name, Precedence, R, Tree

_ATOM = 200
_BRACKETS = r"\left({}\right)"
_ESCAPES = {c: "\\" + c for c in "#$%&_{} "} | {
    "\\": r"\backslash{}",
    "^": r"\wedge{}",
    "~": r"\sim{}",
    "<": r"\lt{}",
    ">": r"\gt{}",
    "`": "'",
    "\n": r"\ ",
}
_LATEX_SIGNS = {
    "*": r"\cdot",
    "<": r"\lt",
    ">": r"\gt",
    "<=": r"\le",
    ">=": r"\ge",
    "==": "=",
    "!=": r"\ne",
    "&": r"\wedge",
    "|": r"\vee",
    "!": r"\neg ",
    "%%": r"\bmod",
    "%": r"\bmod",
    "%/%": r"\mathbin{\mathrm{div}}",
    "%in%": r"\in",
}


def _unbracketed(tree: Tree) -> Tree:
    while isinstance(tree, Call) and tree.function in ("(", "{"):
        tree = tree.arguments[0]
    return tree


def _binding(tree: Tree, precedence: Precedence) -> int:
    if not isinstance(tree, Call) or (sign := tree.function.split()[0]) not in [*precedence, "!"]:
        return _ATOM
    if len(tree.arguments) > 1 or sign == "~":
        return precedence[sign]
    return grammar.NOT if sign == "!" else grammar.SIGN


def _operands(
    tree: Call, precedence: Precedence, write: Callable[[Tree], str], brackets: str = "({})"
) -> list[str]:
    """An operator's operands, bracketed where they must be, and where a comparison was."""
    own, last, found = _binding(tree, precedence), len(tree.arguments) - 1, []
    for i, given in enumerate(tree.arguments):
        child = _unbracketed(given)
        may_tie = i == (last if tree.function == "^" else 0) and not grammar.is_comparison(tree)
        is_loose = _binding(child, precedence) < own + (not may_tie)
        is_kept = child is not given and grammar.is_comparison(child) and last > 0
        found.append(brackets.format(write(child)) if is_loose or is_kept else write(child))
    return found


def _joined(signs: list[str], operands: list[str]) -> str:
    if len(operands) == 1:
        return signs[0] + operands[0]
    rest = itertools.chain(*zip(signs, operands[1:], strict=True))
    return " ".join([operands[0], *rest])


def text(tree: Tree, precedence: Precedence = R) -> str:
    def write(tree: Tree) -> str:
        tree = _unbracketed(tree)
        if isinstance(tree, Name):
            is_plain = grammar.is_plain_name(tree.name) or tree.name == grammar.FITTED
            return tree.name if is_plain else f"`{tree.name}`"
        if isinstance(tree, Constant):
            return "1e309" if tree.value == float("inf") else repr(tree.value)
        if _binding(tree, precedence) == _ATOM:
            named = [f"{key}={write(value)}" for key, value in tree.keywords]
            return f"{tree.function}({', '.join([*map(write, tree.arguments), *named])})"
        operands = _operands(tree, precedence, write)
        if tree.function == ":":
            return ":".join(operands)
        return _joined(tree.function.replace("^", "**").split(), operands)

    return write(tree)


def latex_name(name: Any) -> str:
    """Any text, escaped."""
    escaped = "".join(_ESCAPES.get(character, character) for character in str(name))
    return escaped if len(escaped) == 1 and escaped.isalpha() else rf"\mathrm{{{escaped}}}"


def latex(tree: Tree) -> str:
    tree = grammar.bare(tree)
    if isinstance(tree, Name):
        return latex_name(tree.name)
    if isinstance(tree, Constant):
        is_number = type(tree.value) in (int, float)
        return f"{tree.value:.6g}" if is_number else latex_name(tree.value)
    name = str(grammar.called(tree))
    if name == "/":
        return r"\frac{{{}}}{{{}}}".format(*map(latex, tree.arguments))
    if _binding(tree, R) == _ATOM:
        named = [f"{latex_name(key)} = {latex(value)}" for key, value in tree.keywords]
        inner = ", ".join([*map(latex, tree.arguments), *named])
        forms = {"sqrt": r"\sqrt{%s}", "abs": r"\left|%s\right|", "c": r"\{%s\}"}
        return forms[name] % inner if name in forms else rf"{latex_name(name)}\left({inner}\right)"
    plain = Call(name, tuple(map(grammar.bare, tree.arguments)))
    if name == "^":
        base = _operands(Call(name, (plain.arguments[0], Constant(1))), R, latex, _BRACKETS)[0]
        return f"{{{base}}}^{{{latex(tree.arguments[1])}}}"
    signs = [_LATEX_SIGNS.get(sign, sign) for sign in name.split()]
    return _joined(signs, _operands(plain, R, latex, _BRACKETS))


def latex_factor(tree: Tree) -> str:
    """As one factor of a product. A condition stands in square brackets, for 1 if it is true."""
    binding = _binding(tree := grammar.bare(tree), R)
    if binding < R["+"] or grammar.called(tree) == "%in%":
        return rf"\left[{latex(tree)}\right]"
    is_closed = binding > grammar.SIGN or grammar.called(tree) in ("*", "/")
    return latex(tree) if is_closed else rf"\left({latex(tree)}\right)"
