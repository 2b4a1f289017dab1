"""The value of a tree, such as ``log(mass)`` or ``I(age > 0)``, on NumPy or JAX arrays.

A truth value is 1 or 0, and a missing value is NaN. As in R, what is missing spreads to the result
unless the result is the same whatever it might be: ``FALSE & NA`` is false.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, suggestion
from ipmbook.errors import ModelError
from ipmbook.formula import bases, printing
from ipmbook.formula.distributions import DISTRIBUTIONS
from ipmbook.formula.grammar import (
    COMPARISONS,
    Call,
    Constant,
    Name,
    Tree,
    bare,
    called,
    is_comparison,
    shortened,
    walk,
)
from ipmbook.linalg.arrays import Array, namespace, special

Variables = Mapping[str, Array]
Function = Callable[..., Array]

_DEEPEST = 120
_MOST_LISTED = 10_000


def _numpy(name: str) -> Function:
    return lambda *values: getattr(namespace(*values), name)(*values)


def _scipy(name: str) -> Function:
    return lambda values: getattr(special(values), name)(values)


def _across(name: str) -> Function:
    return lambda *values: functools.reduce(_numpy(name), values)


def _truth(x: Array) -> Array:
    return namespace(x).where(x != x, np.nan, (x != 0) * 1.0)


def _and(a: Array, b: Array) -> Array:
    return namespace(a, b).where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b))


def _or(a: Array, b: Array) -> Array:
    return 1 - _and(1 - _truth(a), 1 - _truth(b))


def _ifelse(test: Array, yes: Array, no: Array) -> Array:
    xp = namespace(test, yes, no)
    return xp.where(test != test, np.nan, xp.where(test != 0, yes, no))


def _log(x: Array, base: Array = None) -> Array:
    if isinstance(base, np.ndarray | float) and np.ndim(base) == 0 and base in (2, 10):
        return _numpy(f"log{base:g}")(x)  # A ratio of logarithms puts 1000 just below 3.
    return _numpy("log")(x) if base is None else _numpy("log")(x) / _numpy("log")(base)


def _round(x: Array, digits: Array = 0.0) -> Array:
    """As in R 4, to the nearer neighbour of the number as stored, so that 0.15 gives 0.1."""
    xp = namespace(x, digits)
    scale = 10 ** xp.floor(digits + 0.5)
    steps = xp.floor(x * scale)
    below, above = steps / scale, xp.ceil(x * scale) / scale
    is_below = xp.where(x - below == above - x, steps % 2 == 0, x - below < above - x)
    return xp.where(xp.isfinite(steps), xp.where(is_below, below, above), x)


_SAME = "abs cos cosh exp expm1 floor log10 log1p log2 sign sin sinh sqrt tan tanh trunc".split()  # noqa: SIM905
_RENAMED = {"ceiling": "ceil", "acos": "arccos", "asin": "arcsin", "atan": "arctan"}
_SPECIAL = {"qlogis": "logit", "qnorm": "ndtri", "lgamma": "gammaln", "gamma": "gamma"}
# Each with the names of its arguments. One in brackets may be left out, and dots take any number.
_FUNCTIONS: dict[str, tuple[Function, str]] = {
    **{name: (_numpy(_RENAMED.get(name, name)), "x") for name in [*_SAME, *_RENAMED]},
    **{name: (_scipy(own), "x") for name, own in _SPECIAL.items()},
    **{
        name: (function, " ".join(["x", *(k if v is None else f"[{k}]" for k, v in rest.items())]))
        for name, (function, rest) in DISTRIBUTIONS.items()
    },
    **dict.fromkeys(["pmax", "maximum"], (_across("maximum"), "...")),
    **dict.fromkeys(["pmin", "minimum"], (_across("minimum"), "...")),
    "log": (_log, "x [base]"),
    "round": (_round, "x [digits]"),
    "ifelse": (_ifelse, "test yes no"),
    "as.logical": (_truth, "x"),
    **dict.fromkeys(["as.numeric", "as.double", "as.vector", "c"], (lambda x: x, "x")),
    "is.na": (lambda x: (x != x) * 1.0, "x"),
    "as.integer": (_numpy("trunc"), "x"),
}
#: Those that make a category of their first argument.
CATEGORIES = {
    **dict.fromkeys(["C", "factor", "as.factor"], "x [levels]"),
    "as.character": "x",
    "relevel": "x ref",
}
#: Those that make several columns of it.
BASES = {
    "poly": "x [degree] [coefs] [raw] [simple]",
    "ns": "x [df] [knots] [intercept] [Boundary.knots]",
    "bs": "x [df] [knots] [degree] [intercept] [Boundary.knots]",
}
#: Those that `learning` replaces by their values in the data.
SUMMARIES = {
    **dict.fromkeys(["mean", "median", "sd", "var", "min", "max", "range"], "x [na.rm]"),
    "quantile": "x probs [na.rm]",
}
# In all of these only x varies from row to row. The other arguments are settings.
_WITH_SETTINGS = CATEGORIES | BASES | SUMMARIES
_WITH_SETTINGS |= {"scale": "x [center] [scale]", "center": "x", "match": "x table"}
_MOST_COLUMNS = 1000
_PAIR = Call(":", (Constant(0), Constant(1)))
_OPERATORS: dict[str, Function] = {
    "+": lambda a, b=None: a if b is None else a + b,
    "-": lambda a, b=None: -a if b is None else a - b,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "%%": operator.mod,
    "%": operator.mod,
    "%/%": operator.floordiv,
    "&": _and,
    "|": _or,
    "!": lambda x: 1 - _truth(x),
}
_TESTS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
_ADVICE = {
    "&&": "Write & to join two conditions.",
    "||": "Write | to join two conditions.",
    "max": "For the larger of two values in each row, write pmax.",
    "min": "For the smaller of two values in each row, write pmin.",
    "c": "Several values can only follow %in%, or be a setting such as knots.",
    **dict.fromkeys(["pmin", "pmax"], "Give it only the values: it takes no na.rm."),
    "ordered": "Write factor(x).",
    "diag": "For random effects without correlations, write (1 + z || g).",
    "us": "For correlated random effects, write (1 + z | g).",
    "logit": "Write qlogis.",
    **dict.fromkeys(["inv_logit", "invlogit", "inv.logit", "expit"], "Write plogis."),
    "sum": "For a sum over the population, use N, and give the IPM its weights as density=.",
    "cut": "Add a column with pd.cut, or write conditions such as I(age > 2).",
    "interaction": "Write a:b, or a * b.",
    "cbind": "It stands alone on the left: cbind(successes, failures) ~ z.",
    "fitted": "Write fitted(), and only in the formula of an sd.",
    "t2": "Write te(x, z).",
    **dict.fromkeys(
        ["hgam", "offset", "s", "te", "ti"],
        "It must be added as a whole term, and not stand inside another function.",
    ),
}


def _refusal(tree: Tree, why: str) -> ModelError:
    return ModelError(f"{shortened(printing.text(tree))} cannot be used in a formula. {why}")


def matched(call: Call, signature: str) -> dict[str, Tree] | None:
    """The arguments by name, matched as R does; or None if they do not fit `signature`."""
    if signature == "...":
        is_valid = call.arguments and not call.keywords
        return {str(i): x for i, x in enumerate(call.arguments)} if is_valid else None
    slots, given = [x.strip("[]") for x in signature.split()], dict(call.keywords)
    free = [slot for slot in slots if slot not in given]
    if len(free) + len(call.keywords) != len(slots) or len(call.arguments) > len(free):
        return None
    given |= zip(free, call.arguments, strict=False)
    if any(x not in given for x in signature.split() if x[0] != "["):
        return None
    return {slot: given[slot] for slot in slots if slot in given}


def constants(tree: Tree) -> tuple[Any, ...]:
    """The values of ``c("a", "b")``, ``1:3`` or one constant."""
    match bare(tree):
        case Constant(value):
            return (value,)
        case Call("c", items, ()):
            values = (value for item in items for value in constants(item))
            if len(listed := tuple(itertools.islice(values, _MOST_LISTED + 1))) <= _MOST_LISTED:
                return listed
        case Call("-", (Constant(int() | float() as value),)):
            return (-value,)
        case Call(":", (first, last)):
            match constants(first), constants(last):
                case (int(a),), (int(b),) if abs(b - a) < _MOST_LISTED:
                    return tuple(range(a, b + 1) if a <= b else range(a, b - 1, -1))
    raise _refusal(
        tree, f"Here it takes up to {_MOST_LISTED:,} values, such as c('a', 'b') or 1:3."
    )


def require_shallow(tree: Tree) -> None:
    if tree.depth > _DEEPEST:
        raise ModelError(
            f"A term of the formula has over {_DEEPEST} operations, one upon another. Add it to "
            "the table as a column."
        )


def arguments(call: Call) -> dict[str, Tree]:
    """Those of a known function, by name."""
    name = str(called(call))
    if name not in _FUNCTIONS and name not in _WITH_SETTINGS:
        known = sorted([*_FUNCTIONS, *_WITH_SETTINGS])
        usual = (
            f"The function {name!r} is not known.{suggestion(name, known)} Add a column to "
            "the data, or give a Python function in place of the formula. Formulas take "
            f"arithmetic, as in I(z**2), comparisons and {', '.join(known)}."
        )
        raise _refusal(call, _ADVICE.get(name, usual))
    given = matched(call, signature := _WITH_SETTINGS.get(name) or _FUNCTIONS[name][1])
    if given is None or ("na.rm" in given and "na.rm" not in dict(call.keywords)):
        raise _refusal(call, _ADVICE.get(name, f"Write {name}({', '.join(signature.split())})."))
    if name == "poly" and called(given.get("coefs", Call("list", ()))) != "list":
        raise _refusal(call, "It takes one variable. For two, write poly(x, 2) * poly(z, 2).")
    return given


def _operands(call: Call) -> tuple[Tree, ...]:
    name = str(called(call))
    if name == "%in%":
        return call.arguments[:1]
    if name in _OPERATORS or is_comparison(call):
        return call.arguments
    given = arguments(call)
    if name in DISTRIBUTIONS:
        if {"rate", "scale"} <= given.keys():
            raise _refusal(call, "Give rate or scale, but not both.")
        defaults = DISTRIBUTIONS[name][1].items()
        return given["x"], *(given.get(key, Constant(value or 0)) for key, value in defaults)
    return (given["x"],) if name in _WITH_SETTINGS else tuple(given.values())


def operation(call: Call) -> tuple[Function, tuple[Tree, ...]]:
    """A call on numbers that are yet to be estimated or varied, and its operands."""
    name, operands = str(called(call)), _operands(call)
    if is_comparison(call):
        return lambda *sides: _compared(call, [namespace(x).asarray(x) for x in sides]), operands
    if name not in _OPERATORS and name not in _FUNCTIONS:
        raise _refusal(call, _ADVICE.get(name, f"{name} cannot take a parameter."))
    return _OPERATORS.get(name) or _FUNCTIONS[name][0], operands


def require_valid(tree: Tree, is_term: bool = False, takes_category: bool = False) -> None:
    """Refuse anything that `evaluate` does not know. Only a whole term may be several columns."""
    require_shallow(tree)
    if not isinstance(tree := bare(tree), Call):
        return
    name = str(called(tree))
    if name in BASES and not is_term:
        raise _refusal(tree, "It is several columns, so it can only be a term, or part of a:b.")
    if name in ("range", "quantile") and len(numbers(arguments(tree).get("probs", _PAIR))) > 1:
        raise _refusal(tree, "It is several values. Only knots take those.")
    if name in CATEGORIES and not takes_category:
        raise _refusal(tree, "It is a category, which takes ==, != and %in%, and no arithmetic.")
    if name == "%in%":
        constants(tree.arguments[1])
    takes_category = name in ("==", "!=", "%in%", "as.numeric", "as.integer", *CATEGORIES)
    for operand in _operands(tree):
        require_valid(operand, takes_category=takes_category)


def numbers(tree: Tree) -> np.ndarray:
    """A setting, such as ``3``, ``c(0.5, log(2))`` or ``log(c(2, 5))``."""
    match tree := bare(tree):
        case Call("c", items, ()):
            return np.concatenate([np.zeros(0), *map(numbers, items)])
        case Call(":") | Constant(int() | float()):
            return np.array(constants(tree), float)
        case Call() if not any(isinstance(node, Name) for node in walk(tree)):
            name, values = str(called(tree)), list(map(numbers, _operands(tree)))
            function = _OPERATORS.get(name) or _FUNCTIONS.get(name, [None])[0]
            if function and len({len(x) for x in values} - {1}) < 2:
                with np.errstate(all="ignore"):
                    return np.asarray(function(*values))
    raise _refusal(tree, "Here it takes numbers, such as 3 or c(1.5, 2).")


def flag(given: Mapping[str, Tree], key: str, default: bool) -> bool:
    match tree := bare(given.get(key, Constant(default))):
        case Constant(0 | 1 as value):
            return bool(value)
    raise _refusal(tree, f"{key} must be TRUE or FALSE.")


def count(given: Mapping[str, Tree], key: str, default: int, least: int = 1) -> int:
    values = numbers(tree := given.get(key, Constant(default)))
    if len(values) != 1 or not least <= values[0] <= _MOST_COLUMNS or values[0] % 1:
        raise _refusal(tree, f"{key} must be a whole number from {least} to {_MOST_COLUMNS:,}.")
    return int(values[0])


@functools.lru_cache(maxsize=256)
def basis(call: Call) -> bases.Basis:
    """Of a call that has all its settings."""
    name, given = called(call), arguments(call)
    if name == "poly":
        degree = count(given, "degree", 1)
        if flag(given, "raw", False):
            return bases.powers(degree)
        coefs = given["coefs"]
        if isinstance(coefs, Call) and (both := matched(coefs, "alpha norm2")):
            alpha, norm2 = map(numbers, both.values())
            if (len(alpha), len(norm2)) == (degree, degree + 2) and (norm2 > 0).all():
                return bases.orthogonal_polynomials(alpha, norm2)
        raise _refusal(call, "Leave coefs out, or give them as R prints them.")
    knots, ends = numbers(given.get("knots", Call("c", ()))), numbers(given["Boundary.knots"])
    is_span = len(ends) == 2 and np.isfinite(ends).all() and ends[0] != ends[1]
    if not is_span or not ((ends.min() < knots) & (knots < ends.max())).all():
        raise _refusal(call, "Its knots must lie between its ends. Give a smaller df, or knots=.")
    degree, has_intercept = count(given, "degree", 3), flag(given, "intercept", False)
    if degree > 10 or len(knots) > _MOST_COLUMNS:
        raise _refusal(call, f"It takes a degree of up to 10, and {_MOST_COLUMNS:,} knots.")
    return bases.b_splines(knots, np.sort(ends), degree, has_intercept, name == "ns")


def _with_settings(call: Call, x: Array) -> Array:
    name, given = called(call), arguments(call)
    if name in CATEGORIES:
        return x
    if name == "match":
        found = pd.Index(constants(given["table"])).unique().get_indexer(x.ravel()) + 1.0
        return np.where(found > 0, found, np.nan).reshape(x.shape)
    if name in BASES:
        return basis(call)(as_number(x, given["x"]))
    centre, spread = (numbers(given[key]) for key in ("center", "scale"))
    if len(centre) != 1 or len(spread) != 1:
        raise _refusal(call, "center and scale are TRUE, FALSE or one number.")
    return (as_number(x, given["x"]) - centre[0]) / spread[0]


def is_logical(tree: Tree, logical_variables: Collection[str] = ()) -> bool:
    """Whether R would give true or false, and not a number."""
    if isinstance(tree := bare(tree), Name):
        return tree.name in logical_variables
    if isinstance(tree, Constant):
        return isinstance(tree.value, bool)
    if tree.function == "ifelse":
        return all(is_logical(x, logical_variables) for x in _operands(tree)[1:])
    return is_comparison(tree) or tree.function in ("&", "|", "!", "%in%", "as.logical", "is.na")


def is_text(values: Array) -> bool:
    return bool(values.dtype.kind in "OUS")


def as_number(values: Any, what: str | Tree) -> Array:
    if is_text(values):
        what = what if isinstance(what, str) else printing.text(what)
        raise ModelError(f"{what!r} must be a number, but holds {listing(values.flat[:1])}.")
    return values.astype(float)


def _require_alike(call: Call, kinds: set[bool]) -> None:
    if len(kinds) > 1:
        raise ModelError(f"{printing.text(call)!r} compares text with a number.")


def _compared(call: Call, sides: list[Array]) -> Array:
    _require_alike(call, set(map(is_text, sides)))
    results = []
    for sign, a, b in zip(call.function.split(), sides, sides[1:], strict=False):
        if is_text(a):
            is_missing, a, b = pd.isna(a) | pd.isna(b), a.astype(str), b.astype(str)
        else:
            is_missing = (a != a) | (b != b)
        outcome = _TESTS[COMPARISONS.index(sign)](a, b)
        results.append(namespace(a, b).where(is_missing, np.nan, outcome * 1.0))
    return functools.reduce(_and, results)


def _among(call: Call, values: Array) -> Array:
    listed = constants(call.arguments[1])
    _require_alike(call, {is_text(values), *(isinstance(x, str) for x in listed)})
    if is_text(values):
        return pd.Series(values.ravel()).isin(listed).to_numpy(float).reshape(values.shape)
    return namespace(values).isin(values, np.array(listed, float)) * 1.0


def _chosen_text(test: Array, yes: Array, no: Array) -> Array:
    if not (is_text(yes) and is_text(no)):
        raise ModelError("ifelse must choose between two numbers or between two texts.")
    return np.where(test != test, np.array(None), np.where(test != 0, yes, no))


def _value(tree: Tree, variables: Variables) -> Array:
    if isinstance(tree := bare(tree), Name):
        return variables[tree.name]
    if isinstance(tree, Constant):
        return np.asarray(tree.value)
    name, operands = str(called(tree)), _operands(tree)
    values = [_value(operand, variables) for operand in operands]
    if is_comparison(tree):
        return _compared(tree, values)
    if name == "%in%":
        return _among(tree, values[0])
    if name in _WITH_SETTINGS:
        return _with_settings(tree, values[0])
    if name == "ifelse" and any(map(is_text, values[1:])):
        return _chosen_text(as_number(values[0], operands[0]), *values[1:])
    result = (_OPERATORS.get(name) or _FUNCTIONS[name][0])(*map(as_number, values, operands))
    return namespace(result).asarray(result)


def evaluate(tree: Tree, variables: Variables) -> Array:
    """The value of a tree that `require_valid` has accepted, and that has nothing left to learn."""
    with np.errstate(all="ignore"):  # Callers name the row or state where a value is not finite.
        value = _value(tree, variables)
    return namespace(value).asarray(value)
