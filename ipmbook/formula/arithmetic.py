"""The arithmetic allowed inside a formula, such as ``log(mass)`` or ``I(age > 0)``.

The text is parsed and walked, never run. That keeps a formula inert wherever it came from, and
lets the same formula be evaluated on JAX tracers.
"""

import ast
import copy
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.linalg.arrays import Array, namespace

_ARITHMETIC: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: lambda a, b: (a != 0) & (b != 0),
    ast.BitOr: lambda a, b: (a != 0) | (b != 0),
}
_COMPARISONS: dict[type, Callable[..., Array]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARITY = dict.fromkeys(
    ["I", "abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt", "tanh"], 1
) | {"maximum": 2, "minimum": 2}


def parse(text: str) -> ast.expr:
    """Parse `text`, reading R's ``^`` as a power and backticks or dots as parts of names."""
    quoted: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        token = match.group()
        if token.startswith("`"):
            key = f"_quoted_{len(quoted)}"
            quoted[key] = token[1:-1]
            return key
        return "**" if token == "^" else token

    class Names(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            return ast.Name(quoted.get(node.id, node.id))

        def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
            owner = self.visit(node.value)
            return ast.Name(f"{owner.id}.{node.attr}") if isinstance(owner, ast.Name) else node

    try:
        source = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'|\^""", rewrite, text.strip())
        tree: ast.expr = Names().visit(ast.parse(source, mode="eval").body)
    except SyntaxError as error:
        raise ModelError(f"Cannot read {text!r} in the formula: {error.msg}.") from None
    return tree


def unparse(tree: ast.expr) -> str:
    """Text that `parse` reads back as the same tree, whatever its variables are called."""

    class Quoted(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            return ast.Name(f"`{node.id}`")

    return ast.unparse(Quoted().visit(copy.deepcopy(tree)))


def called(node: ast.expr) -> str | None:
    """The name of the function that `node` calls, if it is a call."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id.removeprefix("np.").removeprefix("numpy.")
    return None


def variables_in(node: ast.expr) -> tuple[str, ...]:
    """The variables that `node` reads. Anything but plain arithmetic is refused."""
    match node:
        case ast.Name(id=name):
            return (name,)
        case ast.Constant(value=int() | float() | str()):
            return ()
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            children = [left, right]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
            children = [operand]
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(
            type(op) in _COMPARISONS for op in ops
        ):
            children = [left, *rest]
        case ast.Call(args=args, keywords=[]) if _ARITY.get(called(node) or "") == len(args):
            children = args
        case _:
            raise ModelError(
                f"{ast.unparse(node)!r} cannot be used in a formula. Formulas take arithmetic, "
                f"comparisons and {listing(_ARITY, 20)}, as in I(z**2). For anything else, add a "
                "column to the data or give a Python function in place of the formula."
            )
    return tuple(dict.fromkeys(name for child in children for name in variables_in(child)))


def evaluate(node: ast.expr, variables: Mapping[str, Array]) -> Array:
    """The value of a tree that `variables_in` has accepted."""

    def number(child: ast.expr) -> Array:
        return as_number(evaluate(child, variables), ast.unparse(child))

    with np.errstate(all="ignore"):  # Callers name the row or state where a value is not finite.
        match node:
            case ast.Name(id=name):
                return variables[name]
            case ast.Constant(value=value):
                return np.asarray(value)
            case ast.BinOp(left=left, op=op, right=right):
                return _ARITHMETIC[type(op)](number(left), number(right))
            case ast.UnaryOp(op=op, operand=operand):
                return _ARITHMETIC[type(op)](number(operand))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                sides = [evaluate(side, variables) for side in [left, *rest]]
                if len({is_text(side) for side in sides}) > 1:
                    raise ModelError(f"{ast.unparse(node)!r} compares text with a number.")
                tests = (_COMPARISONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
                return functools.reduce(operator.and_, tests)
        assert isinstance(node, ast.Call)
        if called(node) == "I":
            return evaluate(node.args[0], variables)
        arguments = [number(argument) for argument in node.args]
        return getattr(namespace(*arguments), str(called(node)))(*arguments)


def is_text(values: Array) -> bool:
    return bool(values.dtype.kind in "OUS")


def as_number(values: Any, what: str) -> Array:
    if is_text(values):
        raise ModelError(f"{what!r} must be a number, but holds {listing(values.flat[:1])}.")
    return values.astype(float)
