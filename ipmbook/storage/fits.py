"""The fit behind a rate, as plain values and back."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._fields import Each, Maybe, check, field, require
from ipmbook.errors import ConvergenceError
from ipmbook.fit.estimates import Estimates, Maximum, only_in_spread
from ipmbook.fit.fitted import Fitted, FittedRate, FittedTransition, parameters_of
from ipmbook.fit.free.expression_records import formula_of
from ipmbook.fit.free.own_density import LogDensity
from ipmbook.fit.records import Records
from ipmbook.formula.factors import Columns, Factor
from ipmbook.formula.response import Response
from ipmbook.formula.terms import Formula, RandomTerm, parse_formula
from ipmbook.linalg.whitening import square_root
from ipmbook.model import description
from ipmbook.model.definition import Definition
from ipmbook.model.limits import ranges_in
from ipmbook.model.predictor import FunctionPredictor, LinearPredictor

Saved = dict[str, Any]

# These names are the format. They are listed so that a new attribute cannot change it unnoticed.
_RECORDS = {
    "text": str,
    "response": str,
    "y": np.ndarray,
    "variables": Each(object),
    "index": pd.Index,
    "positions": np.ndarray,
    "dropped": int,
}
_RECORDS_3 = {"weights": Maybe(np.ndarray), "trials": Maybe(np.ndarray), "weighted_by": Maybe(str)}
_ESTIMATES_3 = {"sd": object, "spread_edf": float}
_ESTIMATES_6 = {"edf_correction": float, "maximum": Maybe([float])}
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


def describe_fit(rate: Fitted) -> Saved:
    saved = description.take(rate._records, _RECORDS | _RECORDS_3)
    saved |= description.take(rate._estimates, [*_ESTIMATES, *_ESTIMATES_3, "root"])
    if (loadings := rate._estimates.loadings and rate._estimates.loadings()) is not None:
        saved["loadings"] = [loadings.data, loadings.indices, loadings.indptr, loadings.shape]
    saved |= {"edf_correction": rate._estimates.edf_correction, "maximum": None}
    if rate._estimates.maximum is not None:
        with contextlib.suppress(ConvergenceError):  # The fit is worth saving all the same.
            saved["maximum"] = list(rate._maximum)
    return saved


def _refitted_maximum(part: Definition, saved: Records) -> Maximum:
    """For a file that does not have it. The rate's terms are fitted again to the saved rows."""
    from ipmbook.fit.engine.maximum import maximum_of  # It needs scipy.sparse, slow to import.

    mean, spread = part.predictor, part.spread
    assert isinstance(mean, LinearPredictor)
    terms = [RandomTerm(x.design, tuple(map(Factor.of, x.grouping.trees))) for x in mean.effects]
    formula, of_sd = _with_terms(mean, tuple(terms)), None
    if isinstance(spread, LinearPredictor):
        of_sd = _with_terms(spread, ())
    columns = Columns(saved.variables, saved.variables)
    return maximum_of(dataclasses.replace(saved, formula=formula, spread=of_sd, columns=columns))


def _with_terms(predictor: LinearPredictor, random: tuple[RandomTerm, ...]) -> Formula:
    terms: Saved = {"fixed": predictor.fixed, "random": random, "offsets": predictor.offsets}
    return dataclasses.replace(parse_formula("1"), **terms)


def _sparse(saved: list[Any]) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array(tuple(saved[:3]), saved[3])
    matrix.check_format()
    return matrix


def _with_fit(part: Definition, fit: Saved, version: int) -> Fitted:
    mean, spread, family = part.predictor, part.spread, part.family
    assert not isinstance(mean, FunctionPredictor) and not isinstance(spread, FunctionPredictor)
    errors = "root" if version > 1 else "covariance"
    check(fit, {**_RECORDS, **_ESTIMATES, errors: np.ndarray})
    rows, width = len(fit["index"]), len(mean.coefficients)
    of_sd = len(only_in_spread(mean, spread)) if spread else int(family.has_sd)
    shapes = dict.fromkeys(["y", "positions", "eta"], (rows,))
    shapes |= {"coef": (width,), "log_sd": (of_sd,)}
    size = width + of_sd + bool(family.shape)
    size += sum(curve.coef.size for curve in spread.curves) if spread else 0
    for key, shape in {**shapes, errors: (size, *fit[errors].shape[-1:])}.items():
        require(fit[key].shape == shape, f"must have the shape {shape}", key)
    require((fit["shape"] is None) == (family.shape is None), "does not suit the family", "shape")
    sizes = [(len(effect.design.names),) * 2 for effect in mean.effects]
    is_matched = [x.shape for x in fit["effect_covariances"]] == sizes
    require(is_matched, "must have a matrix for each random effect", "effect_covariances")
    with field("text"):
        text = fit["text"]
        formula = (
            parse_formula(text, mean.fixed.is_literal)
            if isinstance(mean, LinearPredictor)
            else formula_of(text)
        )
        assert formula.response is not None, "it has no response"
    for name in [*formula.response.variables, *part.variables, *part.optional]:
        is_column = np.shape(fit["variables"].get(name)) == (rows,)
        require(is_column, f"must be a column of {rows} values", "variables", name)
    if version < 3:
        assert isinstance(spread, LinearPredictor | None)
        ones = spread.fixed.matrix(fit["variables"], rows) if spread else np.ones(of_sd)
        fit = (
            fit
            | dict.fromkeys(_RECORDS_3)
            | {"sd": np.exp(ones @ fit["log_sd"]), "spread_edf": of_sd}
        )
    check(fit, _RECORDS_3 | _ESTIMATES_3)
    for key in ["sd", "weights", "trials"]:
        values = np.asarray(1.0 if fit[key] is None and key != "sd" else fit[key])
        is_valid = values.shape in ((), (rows,)) and values.dtype == float and (values > 0).all()
        require(is_valid, f"must be positive, and of {rows} rows", key)
    records = Records(
        formula=formula,
        family=LogDensity() if part.is_density else family,
        **description.take(fit, _RECORDS | _RECORDS_3),
    )
    root = fit["root"] if version > 1 else square_root(fit["covariance"])
    estimates = Estimates(
        root=root, mean=mean, spread=spread, **description.take(fit, _ESTIMATES | _ESTIMATES_3)
    )
    if "loadings" in fit or mean.effects or mean.curves:
        check(fit, {"loadings": list})
        loadings = functools.partial(_sparse, fit["loadings"])
        estimates = dataclasses.replace(estimates, loadings=loadings)
        with field("loadings"):
            loadings()
    fit = (
        check(fit, _ESTIMATES_6) if version > 5 else fit | {"edf_correction": 0.0, "maximum": None}
    )
    estimates = dataclasses.replace(estimates, edf_correction=fit["edf_correction"])
    if fit["maximum"]:
        with field("maximum"):
            estimates = dataclasses.replace(estimates, maximum=Maximum(*fit["maximum"]))
    elif mean.effects and not estimates.has_smooths:
        maximum = functools.partial(_refitted_maximum, part, records)
        estimates = dataclasses.replace(estimates, maximum=maximum)
    kind: type[Fitted] = FittedTransition if part.is_transition else FittedRate
    if version < 5 and part.response and not part.is_density:  # It lacked some of its ranges.
        ranges = Response.of(Factor.of(part.response.tree), records.variables).ranges
        part = dataclasses.replace(part, response=dataclasses.replace(part.response, ranges=ranges))
    if version == 1:
        part = dataclasses.replace(part, response=Response.of(formula.response, records.variables))
    parameters = parameters_of(estimates, family, part.is_transition, part.response)
    part = dataclasses.replace(part, parameters=parameters)
    if version < 3:
        part = dataclasses.replace(part, ranges=ranges_in(part.predictors, records.variables))
    return kind._from(part, records, estimates)


def restore_fit(part: Definition, saved: Saved, version: int) -> Fitted:
    with field("fit"):
        fitted = _with_fit(part, saved["fit"], version)
    for key, value in fitted.parameters.items():
        is_new = version < 5 and not part.is_transition and key == f"{part.prefix}.sd"
        is_same = np.isclose(value, part.parameters.get(key, value if is_new else np.nan))
        require(is_same, "differs from that of the fit", "parameters", key)
    return fitted
