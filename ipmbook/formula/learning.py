"""Writes into a tree what its functions learn from the data, as R's ``makepredictcall`` does.

``scale(z)`` becomes ``scale(z, center=2.9, scale=0.25)``, and ``ns(z, 3)`` gets its knots. The
tree then gives each row its value without regard to any other, however deeply the call is nested,
and is saved as its text. As in R, they learn from every row in which their own argument is known.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ipmbook.errors import DataError, ModelError
from ipmbook.formula import bases, evaluation, printing
from ipmbook.formula.evaluation import Variables, count, flag, numbers
from ipmbook.formula.grammar import Call, Constant, Tree, bare, called, rewritten, walk
from ipmbook.formula.groupings import levels_in

Given = Mapping[str, Tree]
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=len(x) > 1),
    "var": lambda x: np.var(x, ddof=len(x) > 1),
    "min": np.min,
    "max": np.max,
    "range": lambda x: [x.min(), x.max()],
}


def _listed(values: Iterable[Any]) -> Call:
    return Call("c", tuple(Constant(x.item() if isinstance(x, np.generic) else x) for x in values))


def _is_flag(tree: Tree) -> bool:
    return isinstance(getattr(tree, "value", None), bool)


def _is_open(node: Tree) -> bool:
    """Whether this call has something to learn."""
    name = called(node)
    if not isinstance(node, Call) or name in (None, "list"):
        return False
    if name in ("as.numeric", "as.integer"):
        return called(bare(evaluation.arguments(node)["x"])) in ("C", "factor", "as.factor")
    if name == "scale":
        given = evaluation.arguments(node)
        return any(_is_flag(given.get(key, Constant(True))) for key in ("center", "scale"))
    if name in evaluation.BASES:
        given = evaluation.arguments(node)
        if name == "poly":
            return "coefs" not in given and not flag(given, "raw", False)
        return "Boundary.knots" not in given or ("df" in given and "knots" not in given)
    return name == "center" or name in evaluation.SUMMARIES


def needs_data(tree: Tree) -> bool:
    return any(map(_is_open, walk(tree)))


def scaled(tree: Tree, centre: float, spread: float) -> Call:
    return Call("scale", (tree,), (("center", Constant(centre)), ("scale", Constant(spread))))


def _scale(given: Given, x: np.ndarray, is_scaled: bool) -> Call:
    def setting(key: str, default: bool, found: float, none: float) -> float:
        if key in given and not _is_flag(given[key]):
            return float(numbers(given[key])[0])
        return found if flag(given, key, default) else none

    centre = setting("center", True, float(x.mean()), 0.0)
    spread = float(np.sqrt(((x - centre) ** 2).sum() / max(len(x) - 1, 1))) or 1.0
    return scaled(given["x"], centre, setting("scale", is_scaled, spread, 1.0))


def _poly(call: Call, given: Given, x: np.ndarray) -> dict[str, Tree]:
    if (degree := count(given, "degree", 1)) >= (distinct := len(np.unique(x))):
        raise DataError(
            f"{printing.text(call)} needs more distinct values than its degree, and has {distinct}."
        )
    alpha, norm2 = bases.recurrence(x, degree)
    return {"coefs": Call("list", (), (("alpha", _listed(alpha)), ("norm2", _listed(norm2))))}


def _spline(call: Call, given: Given, x: np.ndarray) -> dict[str, Tree]:
    found = {"Boundary.knots": given.get("Boundary.knots") or _listed([x.min(), x.max()])}
    if "df" in given and "knots" not in given:
        ends = numbers(found["Boundary.knots"])
        least = 1 if called(call) == "ns" else count(given, "degree", 3)
        least += flag(given, "intercept", False)
        shares = np.linspace(0, 1, count(given, "df", least, least) - least + 2)[1:-1]
        inside = x[(x >= ends.min(initial=np.inf)) & (x <= ends.max(initial=-np.inf))]
        knots = np.quantile(inside if inside.size else x, shares)
        # As in R, one that ties with an end moves an eighth of the way to the next.
        for end in ends:
            if (others := knots[knots != end] - end).size:
                knots[knots == end] += others[np.abs(others).argmin()] / 8
        found["knots"] = _listed(knots)
    return found


def learnt(tree: Tree, variables: Variables) -> Tree:
    def learn(node: Tree) -> Tree:
        if not isinstance(node, Call) or not _is_open(node):
            return node
        name, given = str(called(node)), evaluation.arguments(node)
        evaluation.require_valid(given["x"], takes_category=True)
        values = evaluation.evaluate(given["x"], variables).ravel()
        if isinstance(inner := bare(given["x"]), Call) and name.startswith("as."):
            own = evaluation.arguments(inner)
            return Call("match", (own["x"], own.get("levels") or _listed(levels_in(values))))
        x = evaluation.as_number(values, given["x"])
        if not (x := x[np.isfinite(x)]).size:
            raise DataError(f"{printing.text(given['x'])!r} is missing or infinite in every row.")
        if name in ("scale", "center"):
            return _scale(given, x, name == "scale")
        if name in evaluation.BASES:
            found = {**given, **(_poly if name == "poly" else _spline)(node, given, x)}
            return Call(name, (found.pop("x"),), tuple(found.items()))
        if name != "quantile":
            return _listed(np.ravel(_SUMMARIES[name](x)))
        if not (((shares := numbers(given["probs"])) >= 0) & (shares <= 1)).all():
            raise ModelError(f"In {printing.text(node)}, probs must be from 0 to 1.")
        return _listed(np.quantile(x, shares))

    with np.errstate(all="ignore"):
        return rewritten(tree, learn) if needs_data(tree) else tree
