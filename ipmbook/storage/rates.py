"""A rate, with any fit behind it, as plain values and back."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.fitted import Fitted, FittedRate, FittedTransition
from ipmbook.fit.records import Records
from ipmbook.formula import arithmetic
from ipmbook.formula.design import Design, Factor
from ipmbook.formula.spline import SplineBasis
from ipmbook.formula.terms import parse_formula
from ipmbook.model.families import OF_RATES, OF_TRANSITIONS, family_named
from ipmbook.model.predictor import Curve, LinearPredictor, Predictor, RandomEffect
from ipmbook.model.rates import Part, Rate, Transition

Saved = dict[str, Any]

# These names are the format. They are listed so that a new attribute cannot change it unnoticed.
_FACTOR = ("text", "wrapper", "levels", "centre", "spread")
_BASIS = ("centre", "spread", "knots", "order", "weights")
_CURVE = ("coef", "group", "levels", "is_deviation")
_EFFECT = ("group", "levels", "estimates")
_RECORDS = ("text", "response", "y", "variables", "index", "positions", "dropped")
_ESTIMATES = ("method", "coef", "covariance", "eta", "edf", "log_sd", "shape")
_MIXED = ("effect_covariances", "marginal_log_likelihood")


def _take(source: Any, names: tuple[str, ...]) -> Saved:
    return {
        name: source[name] if isinstance(source, dict) else getattr(source, name) for name in names
    }


def _factor(factor: Factor) -> Saved:
    return _take(factor, _FACTOR) | {"arithmetic": arithmetic.unparse(factor.tree)}


def _factor_from(saved: Saved) -> Factor:
    tree = arithmetic.parse(saved["arithmetic"])
    arithmetic.variables_in(tree)  # It refuses anything but arithmetic.
    return Factor(tree=tree, **_take(saved, _FACTOR))


def _design(design: Design) -> list[list[Saved]]:
    return [list(map(_factor, term)) for term in design.terms]


def _design_from(saved: list[list[Saved]]) -> Design:
    return Design(tuple(tuple(map(_factor_from, term)) for term in saved))


def _predictor(predictor: Predictor) -> Saved:
    if not isinstance(predictor, LinearPredictor):
        raise ModelError(
            f"{predictor.prefix!r} is a Python function, which cannot be saved: a file holds no "
            "code. Write it as a formula, such as 'I(age > 0) - 1', or save the other rates in a "
            "dict and build the model again after loading."
        )
    return {
        "name": predictor.prefix,
        "terms": _design(predictor.fixed),
        "effects": [_take(e, _EFFECT) | {"terms": _design(e.design)} for e in predictor.effects],
        "curves": [
            _take(c, _CURVE) | {"of": _factor(c.factor), "basis": _take(c.basis, _BASIS)}
            for c in predictor.curves
        ],
        "allow_unseen": predictor.allow_unseen,
    }


def _predictor_from(saved: Saved) -> LinearPredictor:
    effects = (
        RandomEffect(design=_design_from(e["terms"]), **_take(e, _EFFECT)) for e in saved["effects"]
    )
    curves = (
        Curve(_factor_from(c["of"]), SplineBasis(**_take(c["basis"], _BASIS)), **_take(c, _CURVE))
        for c in saved["curves"]
    )
    terms = _design_from(saved["terms"])
    return LinearPredictor(
        saved["name"], terms, tuple(effects), tuple(curves), saved["allow_unseen"]
    )


def describe(part: Part, with_fit: bool) -> Saved:
    saved: Saved = {
        "is_transition": isinstance(part, Transition),
        "family": part.family,
        "mean": _predictor(part._predictor),
        "log_sd": part._spread and _predictor(part._spread),
        "parameters": part._parameters,
        "held": part._held,
        "trait": part._trait,
        "response": part._response,
    }
    if with_fit and isinstance(part, Fitted):
        loadings = part._estimates.loadings and part._estimates.loadings()
        saved["fit"] = _take(part._records, _RECORDS) | _take(part._estimates, _ESTIMATES + _MIXED)
        if loadings is not None:
            arrays = loadings.data, loadings.indices, loadings.indptr
            saved["fit"]["loadings"] = [*arrays, loadings.shape]
    return saved


def _sparse(saved: list[Any]) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array(tuple(saved[:3]), saved[3])
    matrix.check_format()
    return matrix


def restore(saved: Saved) -> Part:
    is_transition, mean = saved["is_transition"], _predictor_from(saved["mean"])
    family = family_named(saved["family"], OF_TRANSITIONS if is_transition else OF_RATES)
    spread = saved["log_sd"] and _predictor_from(saved["log_sd"])
    part: Part = object.__new__(Transition if is_transition else Rate)
    part._assemble(family, mean, saved["parameters"], spread, saved["held"])
    if fit := saved.get("fit"):
        designs: Saved = {"fixed": mean.fixed, "spread": spread and spread.fixed}
        records = Records(
            formula=parse_formula(fit["text"]), family=family, **designs, **_take(fit, _RECORDS)
        )
        estimates = Estimates(
            effects=mean.effects, curves=mean.curves, **_take(fit, _ESTIMATES + _MIXED)
        )
        if "loadings" in fit:
            loadings = functools.partial(_sparse, fit["loadings"])
            estimates = dataclasses.replace(estimates, loadings=loadings)
            loadings()
        kind: type[Fitted] = FittedTransition if is_transition else FittedRate
        part = kind._from(mean.prefix, records, estimates, mean.allow_unseen)
        if not np.allclose(part.parameters, [saved["parameters"][k] for k in part._parameters]):
            raise ValueError(f"the parameters of {part.name!r} are not those of its fit")
    return part._set(_trait=saved["trait"], _response=saved["response"])
