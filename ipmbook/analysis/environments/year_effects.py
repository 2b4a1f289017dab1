"""Adds to an environment the random effects of the year that it does not give."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of
from ipmbook.analysis.environments.environment import Environment, as_environment
from ipmbook.errors import ModelError
from ipmbook.model.draws import sample_years
from ipmbook.model.effects import standard_name
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM
from ipmbook.model.random_effects import how_to_declare


def with_year_effects(
    model: Any, environment: Any, random_years: bool, in_order: bool = False
) -> tuple[Any, Any]:
    """The model and its environment, with new year effects drawn, or else held at zero.

    A model that draws variables of its own does so, unless it is given an environment. The
    environment stays None if nothing varies.
    """
    one_of(random_years, [True, False], "random_years")
    if isinstance(model, list | tuple):
        return [_in_typical_year(each, random_years) for each in model], environment
    if not isinstance(model, IPM):
        return model, environment
    core = core_of(model)
    own_names = {name for draw in core.cycle.draws for name in draw.names}
    if environment is None and own_names - set(core.fixed):
        environment = Environment(functools.partial(sample_years, core.cycle.draws, core.fixed))
    if not _has_open_years(model):
        return model, environment
    if not random_years:
        if environment is None and not in_order:
            environment = pd.DataFrame(index=[0])
        return model_from(core.with_effects_at_zero("year")), environment
    if environment is None:
        return model, Environment._of(functools.partial(_with_new_effects, None))
    source = as_environment(environment, in_order)
    if source._function is None and not _lacking(model, source._table):
        return model, source  # It stays a finite set of years, whose kernels can be kept.
    return model, Environment._of(functools.partial(_with_new_effects, source))


def _has_open_years(model: IPM) -> bool:
    effects, fixed = core_of(model).cycle.effects, core_of(model).fixed
    return bool(effects.left_open(fixed) or effects.open_curves("year", fixed))


def _in_typical_year(model: Any, random_years: bool) -> Any:
    """One of a list of models, each of which stands for one kind of year."""
    if random_years and isinstance(model, IPM) and _has_open_years(model):
        raise ModelError(
            "Year effects are not drawn for a list of models, and would be zero. Give one model "
            "and a table of years. Or to leave them out, give random_years=False."
        )
    return model


def _lacking(model: IPM, table: pd.DataFrame) -> dict[str, Any]:
    """The year effects that a table does not give, each with the rows that lack it."""
    core = core_of(model)
    effects, known = core.cycle.effects, {*table, *core.fixed}
    lacking: dict[str, Any] = dict.fromkeys(effects.left_open(known), True)
    if (is_new := effects.are_new_years(table)).any():
        without_years = known - {"year", *effects.named("year")}
        return dict.fromkeys(effects.left_open(without_years), is_new) | lacking
    return lacking


def _with_new_effects(
    source: Environment | None, rng: np.random.Generator, years: int, model: IPM | None
) -> pd.DataFrame:
    assert model is not None
    table = pd.DataFrame(index=range(years)) if source is None else source._draw(rng, years, model)
    lacking = _lacking(model, table)
    normals = rng.standard_normal((years, len(lacking)))
    drawn = pd.DataFrame(normals, table.index, list(map(standard_name, lacking)))
    for label, is_lacking in lacking.items():
        drawn[standard_name(label)] *= is_lacking
    return pd.concat([table, drawn], axis=1)


def why_nothing_varies(model: IPM) -> str:
    """For a model that needs an environment, and was given none."""
    core = core_of(model)
    if groups := list(core.cycle.effects.undeclared(core.fixed)):
        return (
            f"Only random effects of 'year' are drawn by default, and this model's are of "
            f"{listing(groups)}. {how_to_declare(groups[0])}"
        )
    message = (
        "Nothing varies: give an environment, such as a table of years. Only a model with random "
        "effects of 'year' needs none."
    )
    if "N" in core.cycle.required:
        message += " For density dependence in a constant environment, use equilibrium."
    return message
