"""Refuses a model and a table of years that disagree on what sets a variable or an effect."""

import re
from collections.abc import Collection, Iterator

import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.model.effects import standard_name
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM

_YEAR = re.compile(
    r"(?:f|obs|census)?[_.]?(?:years?|yr)(?:[_.]?(?:f|t|fac|factor))?", re.IGNORECASE
)


def open_year_groups(model: IPM) -> Iterator[str]:
    """The groupings that plainly are the year, unless the model itself settles their effects."""
    cycle, fixed = core_of(model).cycle, set(core_of(model).fixed)
    names = {name for variables in cycle.groupings.values() for name in variables}
    for group in sorted(filter(_YEAR.fullmatch, names), key=lambda x: (x != "year", x)):
        labels = cycle.renewed_with(group)
        if labels != cycle.space.latent_effects and not {group, *labels} & fixed:
            yield group


def refuse_fixed_columns(model: IPM, table: pd.DataFrame, spared: Collection[str] = ()) -> None:
    fixed = core_of(model).fixed
    names = [
        x for x in fixed if x in table and x not in spared and (table[x] != fixed[x]).any(axis=None)
    ]
    if names:
        raise ModelError(
            f"The environment's {listing(names)} would have no effect, because at() has fixed it. "
            "Drop the column, or use the model from before at()."
        )


def require_year_effects(model: IPM, columns: Collection[str]) -> None:
    for group in open_year_groups(model):  # Rates from two files may spell it in two ways.
        _require_effects(model, group, columns)


def _require_effects(model: IPM, group: str, columns: Collection[str]) -> None:
    cycle = core_of(model).cycle
    labels = cycle.renewed_with(group)
    is_drawn = standard_name(labels[0]) in columns
    known = {*columns, *core_of(model).fixed}
    is_estimated = group in cycle.optional and any(
        group in variables and set(variables) <= known for variables in cycle.groupings.values()
    )
    if is_drawn and is_estimated:
        raise ModelError(
            f"Each year would get two effects: the estimate for the environment's {group!r}, and "
            "a new one. Drop that column, or the new effects."
        )
    elif not (is_drawn or is_estimated or any(label in columns for label in labels)):
        raise ModelError(
            f"The random effects of {group!r} would be zero in every year, since the environment "
            "does not give them, and the years would vary too little. To draw them as well, give "
            f"random_years=True, or add Environment.random_effects({group!r}) to the environment. "
            f"To leave them out, give random_years=False, or model.at({{{labels[0]!r}: 0}})."
        )
