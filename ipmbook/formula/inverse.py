"""Undoes the function of one variable that a response applies, such as ``log(seeds + 1)``."""

import functools
from typing import NamedTuple

import numpy as np

from ipmbook.formula import arithmetic, evaluation, grammar
from ipmbook.formula.grammar import Call, Name, Tree
from ipmbook.linalg.arrays import Array, namespace

RESPONSE = "(response)"  # stands for the response's value in an inverse
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)

# In these, u is a function's value, and c is its other argument.
_CURVES = {
    "log": "exp(u)",
    "log2": "2^u",
    "log10": "10^u",
    "log1p": "exp(u) - 1",
    "sqrt": "pmax(u, 0)^2",
    "exp": "log(pmax(u, 1e-300))",
    "qlogis": "plogis(u)",
    "qnorm": "pnorm(u)",
    "asin": "sin(u)",
}
#: By the function, and by whether the variable is its first argument.
_WITH_CONSTANT = {
    ("+", True): "u - c",
    ("+", False): "u - c",
    ("-", True): "u + c",
    ("-", False): "c - u",
    ("*", True): "u / c",
    ("*", False): "u / c",
    ("/", True): "u * c",
    ("/", False): "c / u",
    ("^", True): "pmax(u, 1e-300)^(1 / c)",
    ("log", True): "c^u",
}


class Layer(NamedTuple):
    """A part of a response, and that part as a function of `RESPONSE`."""

    part: Tree
    inverse: Tree
    is_curved: bool  # if more than a change of units lies between the two


def _undone(call: Call) -> tuple[Tree, str, dict[str, Tree], bool] | None:
    """Its argument that has variables, its inverse with the constants in that, and if it bends."""
    name, arguments = str(grammar.called(call)), call.children
    varying = [x for x in arguments if grammar.variables_in(x)]
    if len(varying) != 1:
        return None
    if name == "scale":  # A centred value is of no use in a kernel, so this is always undone.
        given = evaluation.matched(call, "x center scale") or {}
        return (varying[0], "u * scale + center", given, True) if len(given) == 3 else None
    if len(arguments) == 1:
        if name == "-":
            return varying[0], "-u", {}, False
        return (varying[0], _CURVES[name], {}, True) if name in _CURVES else None
    key = name, arguments[0] is varying[0]
    if len(arguments) == 2 and key in _WITH_CONSTANT:
        is_curved = name in ("^", "log") or key == ("/", False)
        return varying[0], _WITH_CONSTANT[key], {"c": arguments[key[1]]}, is_curved
    return None


def layers(response: Tree) -> list[Layer]:
    """From the whole response inwards, for as long as each step can be undone."""
    found = [Layer(grammar.bare(response), Name(RESPONSE), False)]
    while isinstance(outer := found[-1].part, Call) and (step := _undone(outer)):
        inner, text, constants, is_curved = step
        inverse = arithmetic.substituted(grammar.parse(text), {**constants, "u": found[-1].inverse})
        found.append(Layer(grammar.bare(inner), inverse, is_curved or found[-1].is_curved))
    return found


@functools.lru_cache(maxsize=64)
def _compiled(inverse: Tree) -> arithmetic.Arithmetic:
    return arithmetic.Arithmetic(inverse, [RESPONSE])


def natural_mean(inverse: Tree, mean: Array, sd: Array) -> Array:
    """The mean of `inverse` over a normal response, by Gauss-Hermite quadrature.

    For a logarithm that is exp(mean + sd^2 / 2). It is never below zero, which
    exp(mean) - 1 would be where ``log(seeds + 1)`` is extrapolated.
    """
    formula, xp = _compiled(inverse), namespace(mean, sd)
    responses = (mean + np.zeros(()))[..., None] + (sd + np.zeros(()))[..., None] * _NODES
    with np.errstate(all="ignore"):
        values = formula(formula.known_values({}), {RESPONSE: responses})
    return xp.maximum((values * _WEIGHTS).sum(-1) / _WEIGHTS.sum(), 0.0)
