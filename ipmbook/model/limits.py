"""The range of a rate's data, and the limits beyond which ``clamp=`` holds it constant."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmbook._checks import listing, suggestion
from ipmbook.errors import ModelError
from ipmbook.formula.evaluation import Variables, is_text
from ipmbook.formula.grammar import Name, called, walk
from ipmbook.formula.inverse import layers
from ipmbook.model.predictor import LinearPredictor, Predictor
from ipmbook.model.tables import as_list

Limits = Mapping[str, tuple[float, float]]
Clamp = bool | str | Sequence[str] | Mapping[str, Any] | None


def numbers_of(predictors: Sequence[Predictor], with_offsets: bool = True) -> list[str]:
    """The variables that they take as numbers, and not only as levels or in conditions."""
    factors = [x for p in predictors for x in (*p.factors, *(p.offsets if with_offsets else ()))]
    names = (name for factor in factors if not factor.is_category for name in factor.variables)
    return [x for x in dict.fromkeys(names) if any(x in p.required for p in predictors)]


def ranges_in(predictors: Sequence[Predictor], variables: Variables) -> Limits:
    ranges = {}
    for name in numbers_of(predictors):
        if not is_text(values := variables[name]) and np.isfinite(values).any():
            ranges[name] = float(np.nanmin(values)), float(np.nanmax(values))
    return ranges


def is_straight(predictor: Predictor, variable: str) -> bool:
    """Whether it is linear in this variable, or in one function of it such as its logarithm."""
    if not isinstance(predictor, LinearPredictor):
        return variable not in predictor.required
    trees = {x.tree for x in predictor.factors if variable in x.variables and not x.is_category}
    is_smoothed = any(variable in x.variables for curve in predictor.curves for x in curve.factors)
    is_plain = all(layers(tree)[-1].part == Name(variable) for tree in trees)
    is_power = any(called(node) == "^" for tree in trees for node in walk(tree))
    return len(trees) < 2 and is_plain and not (is_smoothed or is_power)


def _pair(given: Any, name: str) -> tuple[float, float]:
    if np.ndim(given) == 1 and len(given) == 2:
        low, high = (
            side if x is None else x for x, side in zip(given, (-np.inf, np.inf), strict=True)
        )
        if isinstance(low, numbers.Real | float) and isinstance(high, numbers.Real | float):  # noqa: SIM102
            if float(low) < float(high):
                return float(low), float(high)
    raise ModelError(f"clamp needs a lower and a higher limit of {name!r}, or None; got {given!r}.")


def limits_from(clamp: Clamp, predictors: Sequence[Predictor], ranges: Limits) -> Limits:
    """With True, an offset's own variable is left free: an area of 1 need not be in the data."""
    if clamp is None:
        return {}
    if clamp is False:
        return dict.fromkeys(ranges, (-np.inf, np.inf))
    known, rate = numbers_of(predictors), predictors[0].prefix
    if any(not hasattr(predictor, "clamped") for predictor in predictors):
        raise ModelError(f"{rate!r} has a Python function, so clamp inside it, with np.clip.")
    names = numbers_of(predictors, with_offsets=False) if clamp is True else as_list(clamp)
    for name in names:
        if name not in known:
            raise ModelError(
                f"Cannot clamp {name!r} in {rate!r}.{suggestion(name, known)} The variables that "
                f"it takes as numbers are {listing(known)}."
            )
    if isinstance(clamp, Mapping):
        return {name: _pair(clamp[name], name) for name in names}
    if names and not ranges:
        raise ModelError(
            f"{rate!r} has no data, so give the limits: clamp={{{names[0]!r}: (0, 5)}}."
        )
    return {name: ranges[name] for name in names if name in ranges}
