"""All the numbers of a rate, by name: its parameters, its curves and its levels' effects.

A parameter is one number. A smooth, ``growth.smooth1``, has the coefficients of its basis, in a row
for each level if it has levels. A random effect, ``growth.year``, has a value for each level. Draws
of any of these have one more axis, which comes first.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ipmbook.model.definition import Definition, Numbers
from ipmbook.model.predictor import LinearPredictor, Predictor

Parameters = dict[str, np.ndarray]


def curve_name(prefix: str, number: int) -> str:
    return f"{prefix}.smooth{number + 1}"


def values_of(part: Definition) -> Parameters:
    """Where two terms have the same random effect, its value is their sum."""
    values = {name: np.array(value) for name, value in part.parameters.items()}
    for predictor in part.predictors:
        for i, curve in enumerate(predictor.curves):
            values[curve_name(predictor.prefix, i)] = curve.coef
        for effect in predictor.effects:
            for j, label in enumerate(effect.labels(predictor.prefix)):
                values[label] = values.get(label, 0.0) + effect.coef[:, j]  # type: ignore[index]
    return values


def _filled(predictor: Predictor, values: Mapping[str, Any]) -> Predictor:
    if not isinstance(predictor, LinearPredictor) or not (predictor.curves or predictor.effects):
        return predictor
    name, taken = predictor.prefix, set()
    found: dict[Any, Any] = {x: values[curve_name(name, i)] for i, x in enumerate(predictor.curves)}
    for effect in predictor.effects:
        labels = effect.labels(name)
        found[effect] = np.array([0 * values[x] if x in taken else values[x] for x in labels]).T
        taken.update(labels)
    return predictor.with_coefficients(found.__getitem__)


def numbers_from(part: Definition, values: Mapping[str, Any]) -> Numbers:
    """One draw of a rate, in the form that a model takes it."""
    parameters = {name: float(values[name]) for name in part.parameters}
    return parameters, [_filled(predictor, values) for predictor in part.predictors]


def with_coefficients(part: Definition, values: Mapping[str, Any]) -> Definition:
    """A new rate of the same form, with these values."""
    parameters, (mean, *spread) = numbers_from(part, values)
    return replace(part, predictor=mean, spread=next(iter(spread), None), parameters=parameters)


def each_draw(draws: Parameters) -> Iterator[dict[str, Any]]:
    columns = [x.tolist() if x.ndim == 1 else x for x in draws.values()]
    for row in zip(*columns, strict=True):
        yield dict(zip(draws, row, strict=True))
