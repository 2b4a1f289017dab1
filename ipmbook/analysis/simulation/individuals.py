"""Living individuals, and one year of their lives."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import whole
from ipmbook._memory import fits_in_memory
from ipmbook.analysis.growth.projection import kernels_in, spread_out
from ipmbook.analysis.simulation.moves import Moves
from ipmbook.analysis.simulation.yearly_fates import Fates
from ipmbook.errors import ModelError
from ipmbook.model.crowding import weights_of
from ipmbook.model.effects import correlation_name, standard_name
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import require_divided
from ipmbook.model.parameters import copulas
from ipmbook.model.population import individuals_in, numbers_by_state

Herd = dict[str, np.ndarray]  # one row for each living individual


class Year(NamedTuple):
    """What became of a herd."""

    stage_next: np.ndarray  # -1 for the dead
    z_next: np.ndarray
    records: dict[str, np.ndarray]  # the outcomes that a census would see
    mothers: np.ndarray  # each newborn's, as a row of the herd
    survivors: Herd
    newborns: Herd


def founders(
    model: IPM, given: Any, variables: dict[str, np.ndarray], rng: np.random.Generator
) -> tuple[Herd, np.ndarray]:
    """The first individuals, and their number in each state."""
    require_divided(core_of(model).cycle)
    if not isinstance(given, pd.DataFrame):
        counts = founder_counts(model, given, variables, rng)
        return in_states(model, counts, rng), counts
    herd = individuals_in(model, given, "individuals")
    counts = _not_empty(numbers_by_state(model, given, "individuals"))
    return herd | {"quality": _new_quality(model, len(given), rng)}, counts


def _not_empty(counts: np.ndarray) -> np.ndarray:
    if not counts.any():
        raise ModelError("There are no individuals to start from.")
    return counts


def founder_counts(
    model: Model, given: Any, variables: dict[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    if isinstance(given, numbers.Real):
        total = whole(given, "individuals", 1)
        fits_in_memory(60.0 * total, f"{total:,} individuals", "Use fewer, or use project.")
        shares = spread_out(model, total, lambda N: kernels_in(model, variables, 0, N).K)
        return rng.multinomial(total, shares)
    counts = numbers_by_state(model, given, "individuals")
    if (counts % 1).any():
        raise ModelError("individuals must be whole numbers. Round them, or give a total.")
    fits_in_memory(
        60.0 * counts.sum(), f"{counts.sum():,.0f} individuals", "Use fewer, or use project."
    )
    return _not_empty(counts.astype(int))


def _new_quality(model: IPM, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((count, len(core_of(model).cycle.space.latent_effects)))


def in_states(model: IPM, counts: np.ndarray, rng: np.random.Generator) -> Herd:
    """Individuals in these numbers, each placed at random within its bin."""
    space = core_of(model).cycle.space
    herds = []
    for i, stage in enumerate(space.stages):
        here = counts[space.slices[i]]
        age, quality, bins = np.unravel_index(np.repeat(np.arange(len(here)), here), space.shape(i))
        z = np.full((len(age), len(space.traits)), np.nan)
        for j, trait in enumerate(stage.traits):
            z[:, j] = trait.lower + (stage.bin_of(j)[bins] + rng.random(len(age))) * trait.width
        standard = space.quality[0].T[quality]
        herds.append({"stage": np.full(len(age), i), "age": age, "z": z, "quality": standard})
    return joined(herds)


def joined(herds: list[Herd]) -> Herd:
    return {key: np.concatenate([herd[key] for herd in herds]) for key in herds[0]}


def among(herd: Herd, rows: np.ndarray) -> Herd:
    return {key: values[rows] for key, values in herd.items()}


def crowding(model: IPM, herd: Herd) -> np.ndarray:
    """What each individual adds to N."""
    core = core_of(model)
    weights, tree = np.ones(len(herd["z"])), core.cycle.density
    if tree is None:
        return weights
    for stage in np.unique(herd["stage"]):
        rows = np.flatnonzero(herd["stage"] == stage)
        states = _states(model, stage, herd, rows)
        weights[rows] = weights_of(tree, states, core.cycle.parts, core.parameters)
    return weights


def step(model: IPM, herd: Herd, now: dict[str, np.ndarray], rng: np.random.Generator) -> Year:
    """Each variable of `now` has one value, or one for each individual."""
    core = core_of(model)
    cycle, size = core.cycle, len(herd["z"])
    stage_next, z_next = np.full(size, -1), np.full_like(herd["z"], np.nan)
    records: dict[str, np.ndarray] = {}
    pairs = copulas(cycle, core.parameters)
    correlations = {pair: core.parameters[correlation_name(*pair)] for pair in pairs}
    births = [(np.zeros(0, int), np.zeros(0, int), herd["z"][:0])]
    for stage in np.unique(herd["stage"]):
        rows = np.flatnonzero(herd["stage"] == stage)
        own = {name: x if len(x) == 1 else x[rows] for name, x in now.items()}
        variables = core.environment(own) | _states(model, stage, herd, rows)
        given = {name: variables[name] for name in cycle.settable if name in variables}
        resolved = cycle.with_effects(core.parameters | given)
        values = {}
        names = (name for where, name in cycle.keys if where == stage and name not in cycle.ahead)
        for part in map(cycle.parts.__getitem__, names):
            values[part.name] = part.value(cycle.effects.inputs(part, variables), resolved)
            part.check_value(values[part.name], variables)
        moves = Moves(cycle, stage, values, herd["z"][rows], variables, resolved, rng)
        fates = Fates(moves, correlations)
        for source, target, z in fates.survivors:
            stage_next[rows[source]], z_next[rows[source]] = target, z
        births += [
            (rows[source], np.full(len(z), target), z) for source, target, z in fates.newborns
        ]
        for name, outcome in fates.records.items():
            records.setdefault(name, np.full(size, np.nan))[rows] = outcome

    mothers, stages, sizes = map(np.concatenate, zip(*births, strict=True))
    alive = stage_next >= 0
    survivors = among(herd | {"stage": stage_next, "z": z_next, "age": herd["age"] + 1}, alive)
    newborns = {
        "stage": stages,
        "age": np.zeros(len(mothers), int),
        "z": sizes,
        "quality": _new_quality(model, len(mothers), rng),
    }
    return Year(stage_next, z_next, records, mothers, survivors, newborns)


def _states(model: IPM, stage: int, herd: Herd, rows: np.ndarray) -> dict[str, np.ndarray]:
    space = core_of(model).cycle.space
    name, traits = space.stages[stage]
    states = dict(
        zip(map(standard_name, space.latent_effects), herd["quality"][rows].T, strict=True)
    )
    if name is not None:
        states["stage"] = np.array([name])
    if space.ages is not None:
        states["age"] = np.minimum(herd["age"][rows], space.ages - 1)
    for i, trait in enumerate(traits):
        states[trait.name] = herd["z"][rows, i]
    return states
