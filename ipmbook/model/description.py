"""The form of a rate as plain values, and back: what `save` and posteriors both keep of it.

Arrays and tuples may come back as lists. What is written is that of version 4 and later. It adds
free expressions to version 3; 1 and 2 are those of `save`.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ipmbook._fields import Each, Maybe, check, field, require
from ipmbook.errors import ModelError
from ipmbook.families import family_named
from ipmbook.formula import arithmetic, evaluation, grammar, learning, printing
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor, warn_of_precedence
from ipmbook.formula.groupings import Grouping
from ipmbook.formula.response import Response
from ipmbook.formula.spline import SplineBasis
from ipmbook.formula.terms import response_from
from ipmbook.model.definition import Definition
from ipmbook.model.limits import Limits
from ipmbook.model.predictor import Curve, FreePredictor, LinearPredictor, Predictor, RandomEffect

Saved = dict[str, Any]

# These names are the format. They are listed so that a new attribute cannot change it unnoticed.
_FACTOR = {"text": str, "is_listed": bool, "levels": Maybe(tuple), "is_logical": bool}
_BASIS = {"centre": float, "spread": float, "knots": object, "order": int, "weights": object}
_RESPONSE = {"text": str, "arithmetic": str, "outcome": Maybe(str), "ranges": Each([float])}


def take(source: Any, names: Iterable[str]) -> Saved:
    return {
        name: source[name] if isinstance(source, dict) else getattr(source, name) for name in names
    }


def _factor(factor: Factor) -> Saved:
    return take(factor, _FACTOR) | {"arithmetic": printing.text(factor.tree)}


def _design(design: Design) -> Saved:
    terms = [list(map(_factor, term)) for term in design.terms]
    return {"terms": terms, "is_literal": design.is_literal}


def _term(term: Curve | RandomEffect) -> Saved:
    own = term.grouping
    grouping = own and {"of": list(map(printing.text, own.trees)), "levels": own.levels}
    return {"grouping": grouping, "coef": term.coef}


def _predictor(predictor: Predictor) -> Saved:
    if isinstance(predictor, FreePredictor):
        return {
            "name": predictor.prefix,
            "expression": printing.text(predictor.tree),
            "keys": dict(predictor.keys),
            "pieces": {name: printing.text(x) for name, x in predictor.pieces.items()},
        }
    if not isinstance(predictor, LinearPredictor):
        raise ModelError(
            f"{predictor.prefix!r} is a Python function, which cannot be saved: a file holds no "
            "code. Write it as text, such as 'age > 0' with parameters={}, or save the other rates "
            "in a dict and build the model again after loading."
        )
    curves = [
        {
            **_term(curve),
            "of": list(map(_factor, curve.factors)),
            "bases": [take(basis, _BASIS) for basis in curve.bases],
            "is_deviation": curve.is_deviation,
            "by": curve.by and _factor(curve.by),
        }
        for curve in predictor.curves
    ]
    return {
        "name": predictor.prefix,
        **_design(predictor.fixed),
        "effects": [_term(effect) | _design(effect.design) for effect in predictor.effects],
        "curves": curves,
        "offsets": list(map(_factor, predictor.offsets)),
        "allow_unseen": predictor.allow_unseen,
    }


def _tree(text: str, version: int, is_term: bool = False) -> grammar.Tree:
    tree = grammar.parse(text, grammar.R if version > 1 else grammar.FORMAT_1)
    evaluation.require_valid(tree, is_term)  # It refuses anything but arithmetic.
    require(not learning.needs_data(tree), "lacks what it learnt from the data")
    return tree


def _levels(saved: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(tuple(x) if isinstance(x, list) else x for x in saved)


def _numbers(saved: Any, key: str) -> np.ndarray:
    with field(key):
        return np.array(check(np.asarray(saved[key]), np.ndarray), float)


def _factor_from(saved: Saved, version: int) -> Factor:
    if version < 3:
        wrapper = check(saved, {"wrapper": Maybe(str)})["wrapper"]
        require(wrapper in (None, "C", "center", "scale"), "is unknown", "wrapper")
        saved = (
            ({"is_logical": False} if version == 1 else {}) | saved | {"is_listed": wrapper == "C"}
        )
    check(saved, {**_FACTOR, "arithmetic": str})
    with field("arithmetic"):
        factor = Factor(tree=_tree(saved["arithmetic"], version, True), **take(saved, _FACTOR))
    factor = replace(factor, levels=factor.levels and _levels(factor.levels))
    if saved.get("wrapper") in ("center", "scale"):  # What it had learnt was kept beside the tree.
        check(saved, {"centre": float, "spread": float})
        return replace(factor, tree=learning.scaled(factor.tree, saved["centre"], saved["spread"]))
    return factor


def _factors_from(saved: Saved, key: str, version: int) -> tuple[Factor, ...]:
    with field(key):
        return tuple(_factor_from(x, version) for x in check(saved[key], [dict]))


def _design_from(saved: Saved, version: int) -> Design:
    check(saved, {"terms": [list]} | ({"is_literal": bool} if version > 1 else {}))
    terms = tuple(_factors_from({"terms": term}, "terms", version) for term in saved["terms"])
    return Design(terms, saved.get("is_literal", True))


def _grouping_from(saved: Saved, version: int) -> Grouping | None:
    if version < 3:
        name = check(saved, {"group": Maybe(str), "levels": tuple})["group"]
        return Grouping((grammar.Name(name),), _levels(saved["levels"])) if name else None
    own = check(saved, {"grouping": Maybe({"of": [str], "levels": tuple})})["grouping"]
    with field("grouping"):
        return own and Grouping(tuple(_tree(x, version) for x in own["of"]), _levels(own["levels"]))


def _effect_from(saved: Saved, version: int) -> RandomEffect:
    key, grouping = "coef" if version > 2 else "estimates", _grouping_from(saved, version)
    require(grouping, "has no grouping")
    assert grouping is not None
    coef = None if check(saved, {key: object})[key] is None else _numbers(saved, key)
    effect = RandomEffect(grouping, _design_from(saved, version), coef)
    shape = len(grouping.levels), len(effect.design.names)
    is_whole = np.shape(saved[key]) == (shape if grouping.levels else ())
    require(is_whole, f"must be for the {shape[0]} levels and {shape[1]} terms", key)
    return effect


def basis_from(saved: Saved) -> SplineBasis:
    arrays: Saved = {key: _numbers(check(saved, _BASIS), key) for key in ("knots", "weights")}
    knots, weights = arrays.values()
    require(knots.ndim == 1 and (np.diff(knots) > 0).all(), "must be a list that rises", "knots")
    require(weights.ndim == 2 and len(weights) == len(knots) + 2, "must suit the knots", "weights")
    require(saved["order"] in (1, 2), "must be 1 or 2", "order")
    return SplineBasis(**take(saved, _BASIS) | arrays)


def _curve_from(saved: Saved, version: int) -> Curve:
    if version < 3:
        check(saved, {"of": dict, "basis": dict})
        saved = saved | {"of": [saved["of"]], "bases": [saved["basis"]], "by": None}
    check(
        saved,
        {"of": list, "bases": [dict], "coef": object, "is_deviation": bool, "by": Maybe(dict)},
    )
    with field("bases"):
        bases = tuple(map(basis_from, saved["bases"]))
    factors, grouping = _factors_from(saved, "of", version), _grouping_from(saved, version)
    require(0 < len(factors) == len(bases), "must have a basis for each variable", "bases")
    size, coef = int(np.prod([x.weights.shape[1] for x in bases])), _numbers(saved, "coef")
    wanted = (len(grouping.levels), size) if grouping else (size,)
    require(coef.shape == wanted, "does not suit the group and its levels", "coef")
    with field("by"):
        by = None if saved["by"] is None else _factor_from(saved["by"], version)
    return Curve(factors, bases, coef, grouping, saved["is_deviation"], by)


def _free_from(saved: Saved) -> FreePredictor:
    check(saved, {"name": str, "expression": str, "keys": Each(str), "pieces": Each(str)})
    with field("expression"):
        texts = [saved["expression"], *saved["pieces"].values()]
        tree, *pieces = (arithmetic.written_out(arithmetic.read(x, ["pi"])[1], {}) for x in texts)
        named = dict(zip(saved["pieces"], pieces, strict=True))
        predictor = FreePredictor(saved["name"], tree, saved["keys"], named)
        require(not predictor.arithmetic.needs_data, "lacks what it learnt from the data")
    return predictor


def _predictor_from(saved: Saved, version: int) -> LinearPredictor | FreePredictor:
    if version > 3 and "expression" in check(saved, dict):
        return _free_from(saved)
    saved = saved if version > 2 else check(saved, dict) | {"offsets": []}
    lists = {"effects": [dict], "curves": [dict], "offsets": list}
    check(saved, {"name": str, **lists, "allow_unseen": bool})
    terms: dict[str, Any] = {"effects": (), "curves": ()}
    for key, read in [("effects", _effect_from), ("curves", _curve_from)]:
        for i, own in enumerate(saved[key]):
            with field(key, i):
                terms[key] += (read(own, version),)
    predictor = LinearPredictor(
        saved["name"],
        _design_from(saved, version),
        offsets=_factors_from(saved, "offsets", version),
        allow_unseen=saved["allow_unseen"],
        **terms,
    )
    if version == 1:
        warn_of_precedence(predictor.prefix, predictor.factors)
    return predictor


def _limits(limits: Limits) -> Saved:
    """An open side is None, which JSON can hold."""
    return {name: [x if np.isfinite(x) else None for x in pair] for name, pair in limits.items()}


def _limits_from(saved: Saved, key: str) -> Limits:
    with field(key):
        pairs = check(saved[key], Each([Maybe(float)])).items()
        return {x: (-np.inf if a is None else a, np.inf if b is None else b) for x, (a, b) in pairs}


def _response(response: Response) -> Saved:
    saved = take(response, ["text", "outcome"])
    return saved | {"arithmetic": printing.text(response.tree), "ranges": dict(response.ranges)}


def _response_from(saved: Saved | str) -> Response:
    if isinstance(saved, dict):
        check(saved, _RESPONSE)
        with field("arithmetic"):
            response = Response(saved["text"], _tree(saved["arithmetic"], 2), None, saved["ranges"])
        with field("outcome"):
            return response.stating(saved["outcome"])
    try:  # Format 1 has the text alone, and a column's name without its backticks.
        return Response.of(response_from(saved, grammar.FORMAT_1))
    except ModelError:
        return Response(saved, grammar.Name(saved))


def describe(part: Definition) -> Saved:
    return {
        "is_transition": part.is_transition,
        "family": part.family.name,
        "link": part.family.link.name,
        "mean": _predictor(part.predictor),
        "log_sd": part.spread and _predictor(part.spread),
        "response": part.response and _response(part.response),
        "ranges": _limits(part.ranges),
        "clamp": _limits(part.clamp),
    }


def restore(saved: Saved, version: int) -> dict[str, Any]:
    """Those fields of a `Definition`, by name. The caller has checked that `saved` has them."""
    is_transition, of_sd, left = saved["is_transition"], saved["log_sd"], saved["response"]
    with field("family"):
        family = family_named(saved["family"], saved.get("link"), is_transition)
    with field("mean"):
        mean = _predictor_from(saved["mean"], version)
    with field("log_sd"):
        spread = None if of_sd is None else _predictor_from(of_sd, version)
    with field("response"):
        response = None if left is None else _response_from(left)
    return {
        "is_transition": is_transition,
        "family": family,
        "predictor": mean,
        "spread": spread,
        "response": response,
        "ranges": _limits_from(saved, "ranges"),
        "clamp": _limits_from(saved, "clamp"),
    }
