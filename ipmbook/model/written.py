"""The linear predictor or function, and the parameters, of a rate that is written down."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, suggestion
from ipmbook.errors import ModelError
from ipmbook.families import Family
from ipmbook.formula.groupings import Grouping
from ipmbook.formula.response import Response
from ipmbook.formula.terms import parse_formula, require_known_mean
from ipmbook.model.effects import covariance_parameters, sd_name
from ipmbook.model.predictor import (
    FunctionPredictor,
    LinearPredictor,
    Predictor,
    RandomEffect,
    distinct,
)

Coefficients: TypeAlias = Sequence[float] | Mapping[str, float] | pd.Series | np.ndarray


def shape_parameter(name: str, family: Family, **given: float | None) -> dict[str, float]:
    """The family's further parameter, out of the arguments that could hold one."""
    wanted = family.shape and family.shape.name
    for key, value in (dict.fromkeys([wanted] if wanted else []) | given).items():
        if (value is None) == (key == wanted):
            verb = "needs" if value is None else "has no"
            raise ModelError(f"The family of {name!r}, {family.name!r}, {verb} {key}=.")
    return {f"{name}.{wanted}": finite(given[wanted], f"{wanted} of {name!r}")} if wanted else {}


def specified(
    name: str,
    formula: Any,
    coef: Coefficients | None,
    random: Mapping[str, Any] | None,
    argument: str = "coef",
) -> tuple[Predictor, dict[str, float]]:
    if callable(formula):
        if coef is not None or random is not None:
            raise ModelError(f"{name!r} is a function, so put its coefficients inside it.")
        return FunctionPredictor(name, formula), {}
    if not isinstance(formula, str):
        raise ModelError(
            f"{name!r} needs a formula such as 'z' or a function, not {formula!r}. "
            "A constant can go straight into the kernel: 0.5 * rate."
        )
    parsed = parse_formula(formula)
    if parsed.smooths or any(factor.needs_data for factor in parsed.factors):
        raise ModelError(
            f"{formula!r} has a term that is defined by data. Fit it with fit_rate or "
            "fit_transition, or give what it would learn: C(site, levels=['a', 'b']), "
            "scale(z, 2.9, 0.25) or poly(z, 2, raw=TRUE)."
        )
    require_known_mean(parsed, formula, argument == "sd_coef")
    for doubt in parsed.doubts:
        raise ModelError(f"In {name!r}, {doubt}")
    if not isinstance(random, Mapping | None):
        raise ModelError(f"Give random of {name!r} as a dict by grouping: {{'year': 0.3}}.")
    fixed = parsed.fixed
    groupings = [Grouping(tuple(x.tree for x in term.group)) for term in parsed.random]
    effects = distinct(
        RandomEffect(grouping, term.design)
        for term, grouping in zip(parsed.random, groupings, strict=True)
    )
    predictor = LinearPredictor(name, fixed, effects, offsets=parsed.offsets)
    values = _in_order(coef, fixed.names, name, argument)
    if (
        not _is_labelled(coef)
        and parsed.is_expanded
        and list(fixed.names) != fixed.names_in_order_of_r
    ):
        raise ModelError(
            f"The {argument} of {name!r} could be in the order {listing(fixed.names)}, or in R's, "
            f"{listing(fixed.names_in_order_of_r)}. Give a dict by term."
        )
    parameters = {
        key: finite(value, f"The coefficient {key!r}")
        for key, value in zip(predictor.coefficients, values, strict=True)
    }
    groups: dict[str, dict[str, str]] = {}  # the label of each term
    for effect in predictor.effects:
        own = zip(effect.design.names, effect.labels(name), strict=True)
        groups.setdefault(effect.grouping.name, {}).update(own)
    if set(random or {}) != set(groups):
        raise ModelError(
            f"{name!r} has random effects of {listing(groups)} in its formula, "
            f"and standard deviations for {listing(random or {})}. Give one for each, as in "
            "'z + (1 | year)' with random={'year': 0.3}."
        )
    for group, labels in groups.items():
        given = _by_term((random or {})[group], list(labels), name)
        parameters |= _spread_of(list(labels.values()), given)
    return predictor, parameters


def response_of(formula: Any, family: Family) -> Response | None:
    """The left of a written formula, unless it only shows the family's link."""
    response = parse_formula(formula).response if isinstance(formula, str) else None
    if response is None or (family.link.name != "identity" and Response.of(response).is_curved):
        return None
    return Response.of(response)


def _is_labelled(given: Any) -> bool:
    is_table = isinstance(given, pd.Series | pd.DataFrame)
    return isinstance(given, Mapping) or (is_table and given.index.dtype.kind != "i")


def _plain(term: Any) -> str:
    """A term's name, however it is spaced, and in R's spelling or ours."""
    text = str(term).replace(" ", "").replace("^", "**")
    return "Intercept" if text == "(Intercept)" else text


def _by_term(given: Any, terms: Sequence[str], name: str) -> Any:
    """Standard deviations or a covariance matrix in the order of `terms`, if they have labels."""
    if not _is_labelled(given):
        return given
    if not isinstance(given, pd.DataFrame):
        return _in_order(given, terms, name, "random")
    rows = _in_order(dict(given.iterrows()), terms, name, "random")
    return [_in_order(row, terms, name, "random") for row in rows]


def _in_order(coef: Any, terms: Sequence[str], name: str, argument: str) -> list[Any]:
    if _is_labelled(coef) and not isinstance(coef, pd.DataFrame):
        given = {_plain(key): value for key, value in coef.items()}
        keys = list(map(_plain, terms))
        if set(given) == set(keys) and len(coef) == len(keys):
            return [given[key] for key in keys]
        hint = "".join(suggestion(key, terms) for key in given if key not in keys)
        got = f"{listing(coef.keys())}.{hint}"
    else:
        values = [] if coef is None else np.ravel(np.asarray(coef, dtype=object)).tolist()
        if len(values) == len(terms):
            return values
        got = f"{len(values)}."
    raise ModelError(
        f"{name!r} needs {len(terms)} coefficient{'s' * (len(terms) != 1)} in {argument}, "
        f"one for each of {listing(terms)}, but got {got}"
        + " If the text is the value itself, give parameters=, if only as {}."
        * (coef is None)
    )


def _spread_of(labels: list[str], given: Any) -> dict[str, float]:
    values = np.atleast_1d(np.asarray(given, dtype=float))
    if values.shape == (len(labels),):
        return {sd_name(label): float(sd) for label, sd in zip(labels, values, strict=True)}
    is_square = values.shape == (len(labels), len(labels)) and np.allclose(values, values.T)
    if not is_square or np.linalg.eigvalsh(values)[0] < -1e-12:
        raise ModelError(
            f"Give a standard deviation for each of {listing(labels)}, or their covariance matrix "
            "(symmetric and positive semi-definite)."
        )
    return covariance_parameters([(labels, values)])
