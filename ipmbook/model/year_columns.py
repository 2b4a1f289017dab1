"""Refuses a model and a table of years that disagree on what sets a variable or an effect."""

from collections.abc import Collection

import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import ModelError
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM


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


def require_year_effects(model: IPM, table: pd.DataFrame) -> None:
    """Each year effect must come once, from the model's fixed variables or from the `table`."""
    effects, known = core_of(model).cycle.effects, {*table, *core_of(model).fixed}
    for group in effects.given_twice(table, known):
        raise ModelError(
            f"Each year would get two effects: the estimate for the environment's {group!r}, and "
            "a new one. Drop that column, or the new effects."
        )
    for rate, group in effects.open_curves("year", known):
        raise ModelError(
            f"{rate!r} has a curve for each {group}, and new curves cannot be drawn. Select among "
            f"the fitted ones with a table: {{{group!r}: [...]}}. Or for the shared curve in every "
            f"year, give IPM(..., groupings={{{group!r}: 'zero'}})."
        )
    if labels := effects.left_open(known):
        raise ModelError(
            f"The random effects {listing(labels)} would be zero in every year, since this table "
            "of years does not give them. To draw them, use (Environment(table) + "
            "Environment.random_effects()).sample(200, seed=1, model=model). To leave them out, "
            "give IPM(..., groupings={'year': 'zero'})."
        )
