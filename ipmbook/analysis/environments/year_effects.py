"""Random effects of the year, beside an environment that may or may not say what they are."""

import functools
import operator
from collections.abc import Collection
from typing import Any

import pandas as pd

from ipmbook._checks import listing, one_of
from ipmbook.analysis.environments.environment import Environment, as_environment
from ipmbook.errors import ModelError
from ipmbook.model.draws import sample_years
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.year_columns import open_year_groups


def with_year_effects(
    model: Any, environment: Any, random_years: bool | None, in_order: bool = False
) -> tuple[Any, Any]:
    """The model and environment with new effects drawn (True), or with them held at zero.

    A model that draws variables of its own does so, unless it is given an environment.
    """
    if environment is None and isinstance(model, IPM):
        draws, fixed = core_of(model).cycle.draws, core_of(model).fixed
        if any(name not in fixed for draw in draws for name in draw.names):
            environment = Environment(functools.partial(sample_years, draws, fixed))
    if one_of(random_years, [None, False, True], "random_years") is None:
        return model, environment
    if not isinstance(model, IPM) or not (names := list(open_year_groups(model))):
        if not random_years:
            return model, environment
        groups: Collection[str] = core_of(model).cycle.groups if isinstance(model, IPM) else ()
        raise ModelError(
            "random_years=True needs one IPM with random effects of 'year' that are not fixed by "
            f"at(). The groupings are {listing(groups)}."
        )
    if not random_years:
        if environment is None and not in_order:
            environment = pd.DataFrame(index=[0])
        labels = (label for name in names for label in core_of(model).cycle.renewed_with(name))
        return model.at(dict.fromkeys(labels, 0.0)), environment
    effects = functools.reduce(operator.add, map(Environment.random_effects, names))
    if environment is None:
        return model, effects
    return model, as_environment(environment, in_order) + effects


def require_variation(model: IPM) -> None:
    """For a model that was given no environment."""
    cycle = core_of(model).cycle
    if cycle.renewed_with("year"):
        return
    if groups := list(cycle.groups):
        group = next(open_year_groups(model), groups[0])
        raise ModelError(
            f"Only random effects of 'year' are drawn by default, and this model's are of "
            f"{listing(groups)}. Give the environment Environment.random_effects({group!r})."
        )
    raise ModelError(
        "Nothing varies: give an environment, such as a table of years. Only a model with random "
        "effects of 'year' needs none."
        + " For density dependence in a constant environment, use equilibrium."
        * ("N" in cycle.required)
    )
