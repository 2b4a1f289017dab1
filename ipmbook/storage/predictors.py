"""A linear predictor and a response as plain values, and back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ipmbook._fields import Each, Maybe, check, field, require
from ipmbook.errors import ModelError
from ipmbook.formula import evaluation, grammar, printing
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor, warn_of_precedence
from ipmbook.formula.response import Response
from ipmbook.formula.spline import SplineBasis
from ipmbook.formula.terms import response_from
from ipmbook.model.predictor import Curve, LinearPredictor, Predictor, RandomEffect

Saved = dict[str, Any]

# These names are the format. They are listed so that a new attribute cannot change it unnoticed.
_FACTOR = {
    "text": str,
    "wrapper": Maybe(str),
    "levels": Maybe(tuple),
    "centre": float,
    "spread": float,
}
_BASIS = {
    "centre": float,
    "spread": float,
    "knots": np.ndarray,
    "order": int,
    "weights": np.ndarray,
}
_CURVE = {"coef": np.ndarray, "group": Maybe(str), "levels": tuple, "is_deviation": bool}
_EFFECT = {"group": str, "levels": tuple, "estimates": Maybe(np.ndarray)}
_RESPONSE = {"text": str, "arithmetic": str, "outcome": Maybe(str), "ranges": Each([float])}


def take(source: Any, names: Iterable[str]) -> Saved:
    return {
        name: source[name] if isinstance(source, dict) else getattr(source, name) for name in names
    }


def _factor(factor: Factor) -> Saved:
    return take(factor, [*_FACTOR, "is_logical"]) | {"arithmetic": printing.text(factor.tree)}


def _design(design: Design) -> Saved:
    terms = [list(map(_factor, term)) for term in design.terms]
    return {"terms": terms, "is_literal": design.is_literal}


def describe(predictor: Predictor) -> Saved:
    if not isinstance(predictor, LinearPredictor):
        raise ModelError(
            f"{predictor.prefix!r} is a Python function, which cannot be saved: a file holds no "
            "code. Write it as a formula, such as 'I(age > 0) - 1', or save the other rates in a "
            "dict and build the model again after loading."
        )
    return {
        "name": predictor.prefix,
        **_design(predictor.fixed),
        "effects": [take(e, _EFFECT) | _design(e.design) for e in predictor.effects],
        "curves": [
            take(c, _CURVE) | {"of": _factor(c.factor), "basis": take(c.basis, _BASIS)}
            for c in predictor.curves
        ],
        "allow_unseen": predictor.allow_unseen,
    }


def _tree(saved: Saved, version: int) -> grammar.Tree:
    with field("arithmetic"):
        tree = grammar.parse(saved["arithmetic"], grammar.R if version > 1 else grammar.FORMAT_1)
        evaluation.require_valid(tree)  # It refuses anything but arithmetic.
    return tree


def _factor_from(saved: Saved, version: int) -> Factor:
    require(saved["wrapper"] in (None, "C", "center", "scale"), "is unknown", "wrapper")
    return Factor(
        tree=_tree(saved, version),
        is_logical=saved.get("is_logical", False),
        **take(saved, _FACTOR),
    )


def restore(saved: Saved, version: int) -> LinearPredictor:
    factor = {**_FACTOR, "arithmetic": str} | ({"is_logical": bool} if version > 1 else {})
    design: Saved = {"terms": [[factor]]} | ({"is_literal": bool} if version > 1 else {})
    lists = {"effects": [_EFFECT | design], "curves": [{**_CURVE, "of": factor, "basis": _BASIS}]}
    check(saved, {"name": str, **design, **lists, "allow_unseen": bool})

    def design_from(own: Saved) -> Design:
        with field("terms"):
            terms = tuple(tuple(_factor_from(x, version) for x in term) for term in own["terms"])
        return Design(terms, own.get("is_literal", True))

    effects, curves = [], []
    for i, own in enumerate(saved["effects"]):
        with field("effects", i):
            effects.append(effect := RandomEffect(design=design_from(own), **take(own, _EFFECT)))
            shape = len(effect.levels), len(effect.design.names)
            is_whole = np.shape(own["estimates"]) == (shape if effect.levels else ())
            require(
                is_whole, f"must be for the {shape[0]} levels and {shape[1]} terms", "estimates"
            )
    for i, own in enumerate(saved["curves"]):
        with field("curves", i):
            with field("basis"):
                size = (basis := SplineBasis(**take(own["basis"], _BASIS)))(np.zeros(1)).size
            curves.append(Curve(_factor_from(own["of"], version), basis, **take(own, _CURVE)))
            wanted = (len(own["levels"]), size) if own["group"] else (size,)
            require(own["coef"].shape == wanted, "does not suit the group and its levels", "coef")
    predictor = LinearPredictor(
        saved["name"], design_from(saved), tuple(effects), tuple(curves), saved["allow_unseen"]
    )
    if version == 1:
        warn_of_precedence(predictor.prefix, predictor.factors)
    return predictor


def describe_response(response: Response) -> Saved:
    saved = take(response, ["text", "outcome"])
    return saved | {"arithmetic": printing.text(response.tree), "ranges": dict(response.ranges)}


def restore_response(saved: Saved | str) -> Response:
    if isinstance(saved, dict):
        check(saved, _RESPONSE)
        with field("outcome"):
            return Response(saved["text"], _tree(saved, 2), None, saved["ranges"]).stating(
                saved["outcome"]
            )
    try:  # Format 1 has the text alone, and a column's name without its backticks.
        return Response.of(response_from(saved, grammar.FORMAT_1))
    except ModelError:
        return Response(saved, grammar.Name(saved))
