"""A model's rates with their numbers left open, so that a posterior's values can fill them in.

Coefficients reach a kernel as its parameters. Smooths and the effects of known levels do not, so
they are added here as offsets. The year axis carries populations in a likelihood, under JAX, and
draws in a forecast, under NumPy.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ipmbook.fit.bayes.forms import Form, curve_name
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import positions
from ipmbook.linalg.arrays import Array
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle, Values, on_grid
from ipmbook.model.predictor import Inputs


class Link(NamedTuple):
    """One rate in one stage."""

    inputs: list[Inputs]
    levels: dict[str, Array]  # by random effect; -1 for a year that has no estimate
    curves: dict[str, tuple[Array | None, Array]]  # by smooth: the level and the basis


class Links(NamedTuple):
    parts: dict[Key, Link]
    given: dict[str, Array]


def link(cycle: LifeCycle, forms: Mapping[str, Form], environment: Variables) -> Links:
    """For a life cycle whose fitted rates are the blanks of `forms`."""
    inputs, parts = cycle.inputs(environment), {}
    for (stage, name), own in inputs.parts.items():
        levels: dict[str, Array] = {}
        part, curves = cycle.parts[name], {}
        held = {variable: on_grid(np.array(value)) for variable, value in part.held.items()}
        variables = cycle.variables(stage, environment) | held
        form = forms.get(part.prefix)
        for effect in form.effects if form else ():
            if (group := effect.group) in variables:
                found = positions(variables[group], effect.levels, group, group == "year")
                levels |= dict.fromkeys(effect.labels(part.prefix), found)
        for i, curve in enumerate(form.curves if form else ()):
            if curve.group in (None, *variables):
                level = curve.group and positions(variables[curve.group], curve.levels, curve.group)
                basis = curve.basis(curve.factor.number(variables))
                curves[curve_name(part.prefix, i)] = level, basis
        parts[stage, name] = Link(own, levels, curves)
    return Links(parts, inputs.given)


def _as_grid(array: Array) -> Array:
    return array.reshape(-1, *array.shape[-3:])


def rate_values(
    cycle: LifeCycle, parameters: Mapping[str, Array], links: Links, fitted: Mapping[str, Array]
) -> Values:
    """`fitted` holds the level effects and the smooths' coefficients, for one draw or for rows."""
    parts = {}
    for key, ((first, *rest), levels, curves) in links.parts.items():
        offsets = [
            _as_grid(fitted[label][..., level]) * (level >= 0) * first.slopes[label]
            for label, level in levels.items()
        ]
        for name, (level, basis) in curves.items():
            coef = fitted[name]
            coef = coef[..., None, None, None, None, :] if level is None else coef[..., level, :]
            offsets.append(_as_grid((coef * basis).sum(-1)))
        # An effect among the parameters is that of a new level.
        slopes = {name: x * (levels.get(name, -1) < 0) for name, x in first.slopes.items()}
        parts[key] = [Inputs(first.columns, slopes, [*first.offsets, *offsets]), *rest]
    return cycle.values(parameters, CycleInputs(parts, links.given))
