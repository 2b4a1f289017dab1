"""A rate, with any fit behind it, as plain values and back."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._fields import Each, Maybe, check, field, require
from ipmbook.families import OF_RATES, OF_TRANSITIONS, family_named
from ipmbook.fit.estimates import Estimates, square_root
from ipmbook.fit.fitted import Fitted, FittedRate, FittedTransition
from ipmbook.fit.records import Records
from ipmbook.formula.response import Response
from ipmbook.formula.terms import parse_formula
from ipmbook.model.effects import sd_name
from ipmbook.model.predictor import FunctionPredictor, LinearPredictor
from ipmbook.model.rates import Part, Rate, Transition
from ipmbook.storage import predictors

Saved = dict[str, Any]

# These names are the format. They are listed so that a new attribute cannot change it unnoticed.
_PART = {
    "is_transition": bool,
    "family": str,
    "mean": dict,
    "log_sd": Maybe(dict),
    "parameters": Each(float),
    "held": Each(object),
    "trait": Maybe(str),
}
_RECORDS = {
    "text": str,
    "response": str,
    "y": np.ndarray,
    "variables": Each(object),
    "index": pd.Index,
    "positions": np.ndarray,
    "dropped": int,
}
_ESTIMATES = {
    "method": str,
    "coef": np.ndarray,
    "eta": np.ndarray,
    "edf": float,
    "log_sd": np.ndarray,
    "shape": Maybe(float),
    "effect_covariances": [np.ndarray],
    "marginal_log_likelihood": Maybe(float),
}


def describe(part: Part, with_fit: bool) -> Saved:
    saved: Saved = {
        "is_transition": isinstance(part, Transition),
        "family": part.family,
        "mean": predictors.describe(part._predictor),
        "log_sd": part._spread and predictors.describe(part._spread),
        "parameters": part._parameters,
        "held": part._held,
        "trait": part._trait,
        "response": part._response and predictors.describe_response(part._response),
        "per_offspring": part._is_per_offspring,
    }
    if with_fit and isinstance(part, Fitted):
        loadings = part._estimates.loadings and part._estimates.loadings()
        saved["fit"] = predictors.take(part._records, _RECORDS) | predictors.take(
            part._estimates, [*_ESTIMATES, "root"]
        )
        if loadings is not None:
            arrays = loadings.data, loadings.indices, loadings.indptr
            saved["fit"]["loadings"] = [*arrays, loadings.shape]
    return saved


def _sparse(saved: list[Any]) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array(tuple(saved[:3]), saved[3])
    matrix.check_format()
    return matrix


def _require_parameters(
    saved: Saved, mean: LinearPredictor, spread: LinearPredictor | None, shape: str | None
) -> None:
    keys = [*mean.coefficients, *(spread.coefficients if spread else ())]
    keys += [sd_name(label) for effect in mean.effects for label in effect.labels(mean.prefix)]
    own = [shape, "sd" if saved["is_transition"] and not spread else None]
    keys += [f"{mean.prefix}.{name}" for name in own if name]
    check(saved["parameters"], dict.fromkeys(keys, float), "parameters")
    for key in set(saved["parameters"]) - set(keys):
        require(key.startswith("cor("), "belongs to none of the rate's terms", "parameters", key)


def _with_fit(part: Part, fit: Saved, version: int) -> Fitted:
    mean, spread, family = part._predictor, part._spread, part._family
    assert isinstance(mean, LinearPredictor) and not isinstance(spread, FunctionPredictor)
    errors = "root" if version > 1 else "covariance"
    check(fit, {**_RECORDS, **_ESTIMATES, errors: np.ndarray})
    rows, width = len(fit["index"]), len(mean.coefficients)
    of_sd = len(spread.coefficients) if spread else int(not family.is_discrete)
    shapes = dict.fromkeys(["y", "positions", "eta"], (rows,))
    shapes |= {"coef": (width,), "log_sd": (of_sd,)}
    for key, shape in {**shapes, errors: (width + of_sd + bool(family.shape),) * 2}.items():
        require(fit[key].shape == shape, f"must have the shape {shape}", key)
    require((fit["shape"] is None) == (family.shape is None), "does not suit the family", "shape")
    sizes = [(len(effect.design.names),) * 2 for effect in mean.effects]
    is_matched = [x.shape for x in fit["effect_covariances"]] == sizes
    require(is_matched, "must have a matrix for each random effect", "effect_covariances")
    with field("text"):
        formula = parse_formula(fit["text"], mean.fixed.is_literal)
        assert formula.response is not None, "it has no response"
    for name in [*formula.response.variables, *part.variables, *part._optional]:
        is_column = np.shape(fit["variables"].get(name)) == (rows,)
        require(is_column, f"must be a column of {rows} values", "variables", name)
    designs: Saved = {"fixed": mean.fixed, "spread": spread and spread.fixed}
    records = Records(formula=formula, family=family, **designs, **predictors.take(fit, _RECORDS))
    root = fit["root"] if version > 1 else square_root(fit["covariance"])
    estimates = Estimates(
        root=root, effects=mean.effects, curves=mean.curves, **predictors.take(fit, _ESTIMATES)
    )
    if "loadings" in fit or mean.effects or mean.curves:
        check(fit, {"loadings": list})
        loadings = functools.partial(_sparse, fit["loadings"])
        estimates = dataclasses.replace(estimates, loadings=loadings)
        with field("loadings"):
            loadings()
    kind: type[Fitted] = FittedTransition if isinstance(part, Transition) else FittedRate
    return kind._from(mean.prefix, records, estimates, mean.allow_unseen)


def restore(saved: Saved, version: int) -> Part:
    newer = {"response": Maybe(dict), "per_offspring": bool}
    check(saved, _PART | (newer if version > 1 else {"response": Maybe(str)}))
    is_transition = saved["is_transition"]
    with field("family"):
        family = family_named(saved["family"], OF_TRANSITIONS if is_transition else OF_RATES)
    with field("mean"):
        mean = predictors.restore(saved["mean"], version)
    with field("log_sd"):
        spread = None if saved["log_sd"] is None else predictors.restore(saved["log_sd"], version)
    _require_parameters(saved, mean, spread, family.shape and family.shape.name)
    part: Part = object.__new__(Transition if is_transition else Rate)
    with field("parameters"):
        part._assemble(family, mean, saved["parameters"], spread, saved["held"])
    with field("response"):
        response = (
            None if saved["response"] is None else predictors.restore_response(saved["response"])
        )
    if "fit" in saved:
        with field("fit"):
            part = fitted = _with_fit(part, saved["fit"], version)
        for key, value in part._parameters.items():
            is_same = np.isclose(value, saved["parameters"].get(key, np.nan))
            require(is_same, "differs from that of the fit", "parameters", key)
        if version == 1 and (left := fitted._records.formula.response):
            response = Response.of(left, fitted._records.variables)
    is_each = saved.get("per_offspring", False)
    return part._set(_trait=saved["trait"], _response=response, _is_per_offspring=is_each)
