"""One year of a simulation as rows of a census. No column ever takes another's place."""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook.analysis.environments.environment import with_effects_shown
from ipmbook.analysis.simulation.individuals import Herd, Year
from ipmbook.errors import ModelError
from ipmbook.model.effects import standard_name
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM

_RATE = " (rate)"


def census_rows(
    model: IPM, herd: Herd, now: dict[str, np.ndarray], year: Year, number: int
) -> pd.DataFrame:
    cycle, space, size = core_of(model).cycle, core_of(model).cycle.space, len(herd["z"])
    names = np.array([*(stage.name for stage in space.stages), None])
    mother = pd.arrays.IntegerArray(herd["mother"], herd["mother"] < 0)
    environment = core_of(model).environment(now)
    clock = "time" if "year" in [*environment, *space.names] else "year"
    census: dict[str, Any] = {clock: number, "id": herd["id"], "mother": mother}
    later: dict[str, Any] = {
        "survived": (year.stage_next >= 0) * 1,
        "offspring": np.bincount(year.mothers, minlength=size),
    }
    if space.has_stages:
        census["stage"], later["stage_next"] = names[herd["stage"]], names[year.stage_next]
    if space.ages is not None:
        census["age"] = herd["age"]
    for i, trait in enumerate(space.traits):
        for name in {trait.name, f"{trait.name}_next"} & {*census, *later}:
            raise ModelError(f"A census has a column {name!r} already. Rename the trait.")
        census[trait.name], later[f"{trait.name}_next"] = herd["z"][:, i], year.z_next[:, i]
    for name, value in environment.items():
        census[f"{name} (environment)" if name in census | later else name] = np.repeat(value, size)
    census |= dict(zip(map(standard_name, space.latent_effects), herd["quality"].T, strict=True))
    table = with_effects_shown(model, pd.DataFrame(census | later))
    outcomes = [
        x for x in dict.fromkeys(p.prefix for p in cycle.parts.values()) if x in year.records
    ]
    table = table.assign(**{x + _RATE * (x in table): year.records[x] for x in outcomes})
    shown = [x for x in table if x not in census | later and x not in outcomes and _RATE not in x]
    return table[[*(x for x in table if x not in shown), *shown]]


def without_copies(table: pd.DataFrame) -> pd.DataFrame:
    """A rate that is named after its response, such as ``survived``, often is that column."""
    for column in [x for x in table if x.endswith(_RATE) and x.removesuffix(_RATE) in table]:
        name = column.removesuffix(_RATE)
        own, outcomes = pd.to_numeric(table[name], errors="coerce").astype(float), table[column]
        if own.equals(outcomes):
            table = table.drop(columns=column)
    return table
