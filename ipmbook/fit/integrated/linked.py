"""A model's rates with their numbers left open, so that a posterior's values can fill them in.

Coefficients reach a kernel as its parameters. Smooths and the effects of known levels do not, so
they are added here as offsets. The year axis carries populations in a likelihood, under JAX, and
draws in a forecast, under NumPy.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ipmbook.fit.bayes.forms import Form
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.groupings import positions
from ipmbook.linalg.arrays import Array
from ipmbook.model.coefficients import curve_name
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle, Values, on_grid
from ipmbook.model.effects import without_level
from ipmbook.model.predictor import Inputs, Predictor


class Link(NamedTuple):
    """One predictor of one rate in one stage."""

    inputs: Inputs
    levels: dict[str, Array]  # by random effect; -1 for a year that has no estimate
    curves: tuple[tuple[Array | None, Array] | None, ...]  # the level and the basis, if in use


class Links(NamedTuple):
    parts: dict[Key, list[Link]]
    given: dict[str, Array]


def _link(predictor: Predictor, inputs: Inputs, variables: Variables) -> Link:
    levels: dict[str, Array] = {}
    curves = []
    for effect in predictor.effects:
        if effect.grouping.is_in(variables):
            found = effect.grouping.positions(variables, "year" in effect.grouping.variables)
            labels = effect.labels(predictor.prefix)
            levels |= dict.fromkeys(labels, found)
            columns = dict(zip(labels, effect.design.columns(variables), strict=True))
            inputs = inputs._replace(slopes=inputs.slopes | columns)  # A lifelong one had none.
    for curve in predictor.curves:
        own = curve.grouping
        is_used = own is None or own.is_in(variables)
        level = None
        if own and is_used:
            remedy = " New curves cannot be drawn. Use a shared curve with a random intercept."
            level = positions(own.values(variables), own.levels, own.name, remedy=remedy)
        curves.append((level, curve.known_columns(variables)) if is_used else None)
    return Link(inputs._replace(waiting=()), levels, tuple(curves))


def seen_by(cycle: LifeCycle, key: Key, environment: Variables) -> dict[str, Array]:
    """The variables of one rate in one stage."""
    held = {name: on_grid(np.array(value)) for name, value in cycle.parts[key[1]].held.items()}
    return cycle.seen_by(key[1], cycle.variables(key[0], environment) | held)


def link(cycle: LifeCycle, forms: Mapping[str, Form], environment: Variables) -> Links:
    """For a life cycle whose fitted rates are the blanks of `forms`."""
    inputs, parts = cycle.inputs(environment), {}
    for key, own in inputs.parts.items():
        part, variables = cycle.parts[key[1]], seen_by(cycle, key, environment)
        parts[key] = [
            _link(predictor, x, variables) if part.prefix in forms else Link(x, {}, ())
            for predictor, x in zip(part.predictors, own, strict=True)
        ]
    return Links(parts, inputs.given)


def missing_years(
    cycle: LifeCycle, forms: Mapping[str, Form], environment: Variables
) -> dict[str, set[Any]]:
    """By effect, the levels such as ``year:age`` that the kernel meets and the fit has not got."""
    found: dict[str, set[Any]] = {}
    for key in (key for key in cycle.keys if cycle.parts[key[1]].prefix in forms):
        part, variables = cycle.parts[key[1]], seen_by(cycle, key, environment)
        for effect in part.predictor.effects:
            own = effect.grouping
            if "year" in own.variables and own.is_in(variables):
                new = set(own.values(variables)[own.positions(variables, True) < 0].tolist())
                for label in effect.labels(part.prefix) if new else ():
                    found.setdefault(label, set()).update(new)
    return found


def _filled(predictor: Predictor, link: Link, fitted: Mapping[str, Array]) -> Inputs:
    (columns, slopes, offsets, waiting), levels, curves = link
    offsets = list(offsets)
    for label, level in levels.items():
        effects = fitted[label][..., level]
        offsets.append(effects.reshape(-1, *level.shape[1:]) * (level >= 0) * slopes[label])
    for i, (curve, known) in enumerate(zip(predictor.curves, curves, strict=False)):
        if known is not None:
            (level, basis), coef = known, fitted[curve_name(predictor.prefix, i)]
            axes = (1,) * max(basis.ndim - 2, 3) if level is None else level.shape[1:]
            coef = coef if level is None else coef[..., level, :]
            products = coef.reshape(-1, *axes, coef.shape[-1]) * basis
            if curve.waits:
                waiting += (products,)
            else:
                offsets.append(products.sum(-1))
    # An effect among the parameters is that of a new level.
    slopes = {name: x * (levels.get(without_level(name), -1) < 0) for name, x in slopes.items()}
    return Inputs(columns, slopes, offsets, waiting)


def rate_values(
    cycle: LifeCycle, parameters: Mapping[str, Array], links: Links, fitted: Mapping[str, Array]
) -> Values:
    """`fitted` holds the level effects and the smooths' coefficients, for one draw or for rows."""
    parts = {
        key: [_filled(*x, fitted) for x in zip(cycle.parts[key[1]].predictors, own, strict=True)]
        for key, own in links.parts.items()
    }
    return cycle.values(parameters, CycleInputs(parts, links.given))
