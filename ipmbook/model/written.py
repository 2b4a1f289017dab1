"""The predictor and parameters of a rate that is written down, not fitted."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, suggestion
from ipmbook.errors import ModelError
from ipmbook.formula.terms import parse_formula
from ipmbook.model.effects import covariance_parameters
from ipmbook.model.families import Family
from ipmbook.model.predictor import FunctionPredictor, LinearPredictor, Predictor, RandomEffect

Coefficients: TypeAlias = Sequence[float] | Mapping[str, float] | pd.Series | np.ndarray


def shape_parameter(name: str, family: Family, **given: float | None) -> dict[str, float]:
    """The family's further parameter, out of the arguments that could hold one."""
    wanted = family.shape and family.shape.name
    for key, value in given.items():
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
    designs = [parsed.fixed, *(term.design for term in parsed.random)]
    if parsed.smooths or any(f.needs_data for d in designs for term in d.terms for f in term):
        raise ModelError(
            f"{formula!r} has a term that is defined by data. Fit it with fit_rate or "
            "fit_transition, or list a category's levels: C(site, levels=['a', 'b'])."
        )
    effects = tuple(RandomEffect(term.group, term.design) for term in parsed.random)
    predictor = LinearPredictor(name, parsed.fixed, effects)
    values = _in_order(coef, parsed.fixed.names, name, argument)
    parameters = {
        key: finite(value, f"The coefficient {key!r}")
        for key, value in zip(predictor.coefficients, values, strict=True)
    }
    if set(random or {}) != {effect.group for effect in effects}:
        raise ModelError(
            f"{name!r} has random effects of {listing(e.group for e in effects)} in its formula, "
            f"and standard deviations for {listing(random or {})}. Give one for each, as in "
            "'z + (1 | year)' with random={'year': 0.3}."
        )
    for effect in effects:
        parameters |= _spread_of(effect.labels(name), (random or {})[effect.group])
    return predictor, parameters


def _in_order(coef: Any, terms: Sequence[str], name: str, argument: str) -> list[Any]:
    if isinstance(coef, Mapping) or (isinstance(coef, pd.Series) and coef.index.dtype.kind != "i"):
        given = {str(key).replace(" ", ""): value for key, value in coef.items()}
        keys = [term.replace(" ", "") for term in terms]
        if set(given) == set(keys):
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
    )


def _spread_of(labels: list[str], given: Any) -> dict[str, float]:
    values = np.atleast_1d(np.asarray(given, dtype=float))
    if values.shape == (len(labels),):
        return {f"{label}.sd": float(sd) for label, sd in zip(labels, values, strict=True)}
    is_square = values.shape == (len(labels), len(labels)) and np.allclose(values, values.T)
    if not is_square or np.linalg.eigvalsh(values)[0] < -1e-12:
        raise ModelError(
            f"Give a standard deviation for each of {listing(labels)}, or their covariance matrix "
            "(symmetric and positive semi-definite)."
        )
    return covariance_parameters(labels, values)
