"""An individual-based run of a model, recorded as a census."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import fits_in_memory, whole
from ipmbook._progress import progress
from ipmbook.analysis.environment import Seed, one_year, with_density, with_effects_shown
from ipmbook.analysis.fates import Fates
from ipmbook.analysis.projection import kernels_in, yearly_variables
from ipmbook.errors import ModelError
from ipmbook.model.effects import correlation_name, standard_name
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.parameters import copulas
from ipmbook.model.population import individuals_in, numbers_by_state
from ipmbook.model.rates import Rate

Herd = dict[str, np.ndarray]  # one row for each living individual


def simulate(
    model: Model,
    individuals: Any = 300,
    years: int = 25,
    seed: Seed = None,
    *,
    environment: Any = None,
    limit: int | None = None,
) -> pd.DataFrame:
    """Follow individuals one by one, with continuous trait values and chance in every fate.

    Parameters
    ----------
    model : IPM or MatrixModel
        If a formula uses ``N``, it is the number alive at each census.
    individuals : int, array or DataFrame
        The founders: a number drawn from the stable structure, whole numbers in each state, or a
        table with a row for each.
    years : int
        The number of censuses. The table ends early if the population dies out.
    seed : int or Generator, optional
    environment : optional
        As for `project`.
    limit : int, optional
        End the table early if the population grows past this. ``attrs["ended"]`` says why it
        ended: ``"years"``, ``"extinct"`` or ``"limit"``.

    Returns
    -------
    DataFrame
        A row for each individual at each census, ready for `fit_rate` and `fit_transition`:

        - ``year`` (from 0), ``id``, ``mother``, the stage, age and trait, and the environment. If
          that has a ``year`` of its own, the count from 0 is called ``time``.
        - ``survived``, ``offspring``, and for survivors ``stage_next`` and ``<trait>_next``.
        - The outcome of each Bernoulli or Poisson rate and each transition, under its own name.
          It is missing where an earlier factor of the product had ruled it out, as breeding is for
          the dead in ``survival * breeding``. Of several offspring, one's trait is given.

    Notes
    -----
    A Bernoulli or Poisson rate is drawn once for each individual and year, and shared between P
    and F. Constants and other rates in F are a chance for each offspring or, above 1, a Poisson
    mean. A MatrixModel has Poisson offspring.

    Examples
    --------
    >>> survival = ipm.Rate("survival", "1", family="bernoulli", coef=[1.0])
    >>> census = ipm.simulate(ipm.IPM(None, P=survival, F=0.4 * survival), 200, 10, seed=1)
    >>> list(census.columns)
    ['year', 'id', 'mother', 'survived', 'offspring', 'survival']
    """
    years, rng = whole(years, "years", 1), np.random.default_rng(seed)
    variables = yearly_variables(model, environment, years, rng)
    if isinstance(model, IPM) and isinstance(individuals, pd.DataFrame):
        herd = individuals_in(model, individuals, "individuals")
        ipm, counts = model, numbers_by_state(model, individuals, "individuals")
        herd["quality"] = _new_quality(ipm, len(individuals), rng)
    else:
        counts = _founder_counts(model, individuals, variables, rng)
        ipm = model if isinstance(model, IPM) else _as_stages(model)
        herd = _founders(ipm, counts, rng)
    if not counts.any():
        raise ModelError("There are no individuals to start from.")
    kernels_in(model, variables, 0, counts.sum()).warn(counts)
    herd |= {"id": np.arange(len(herd["z"])), "mother": np.full(len(herd["z"]), -1)}

    censuses: list[pd.DataFrame] = []
    named = len(herd["z"])
    ended, most = "years", np.inf if limit is None else whole(limit, "limit", named)
    for year in progress(range(years), "Simulating"):
        if not 0 < len(herd["z"]) <= most:
            ended = "limit" if len(herd["z"]) else "extinct"
            break
        rows = len(herd["z"]) + sum(map(len, censuses))
        remedy = "Simulate fewer years or individuals, or use project for expected numbers."
        fits_in_memory(
            rows * (60.0 + 6 * len(ipm._cycle.parts)), f"A census of {rows:,} rows", remedy
        )
        now = with_density(ipm, one_year(variables, year), len(herd["z"]))
        census, survivors, newborns = _step(ipm, herd, now, rng)
        newborns["id"] = named + np.arange(len(newborns["z"]))
        named += len(newborns["z"])
        census.insert(0, "time" if "year" in census else "year", year)
        censuses.append(census)
        herd = {key: np.concatenate([survivors[key], newborns[key]]) for key in herd}
    table = pd.concat(censuses, ignore_index=True)
    table.attrs["ended"] = ended
    if isinstance(model, MatrixModel):
        labels = dict(zip(map(str, range(len(model.P))), model.states, strict=True))
        table = table.assign(stage=table.stage.map(labels), stage_next=table.stage_next.map(labels))
        return table.drop(columns=list(ipm._cycle.parts), errors="ignore")
    return table


def _as_stages(model: MatrixModel) -> IPM:
    """The same matrices as a model of stages "0", "1", ..., with Poisson offspring."""
    stages = list(map(str, range(len(model.P))))
    births = {
        (stages[j], stages[i]): Rate(f"F[{i}, {j}]", "1", "poisson", [np.log(model.F[i, j])])
        for i, j in np.argwhere(model.F)
    }
    moves = {(stages[j], stages[i]): model.P[i, j] for i, j in np.argwhere(model.P)}
    return IPM(None, moves or {("0", "0"): 0}, births, stages=stages)


def _founder_counts(
    model: Model, given: Any, variables: dict[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    if isinstance(given, numbers.Real):
        total = whole(given, "individuals", 1)
        fits_in_memory(60.0 * total, f"{total:,} individuals", "Use fewer, or use project.")
        return rng.multinomial(total, kernels_in(model, variables, 0, total).perron.right)
    counts = numbers_by_state(model, given, "individuals")
    if (counts % 1).any():
        raise ModelError("individuals must be whole numbers. Round them, or give a total.")
    return counts.astype(int)


def _new_quality(model: IPM, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((count, len(model._cycle.space.latent_effects)))


def _founders(model: IPM, counts: np.ndarray, rng: np.random.Generator) -> Herd:
    space = model._cycle.space
    herds = []
    for stage, (_, trait) in enumerate(space.stages):
        here = counts[space.slices[stage]]
        age, quality, bins = np.unravel_index(
            np.repeat(np.arange(len(here)), here), space.shape(stage)
        )
        z = np.full(len(age), np.nan)
        if trait is not None:
            z = trait.lower + (bins + rng.random(len(age))) * trait.width
        standard = space._quality[0].T[quality]
        herds.append({"stage": np.full(len(age), stage), "age": age, "z": z, "quality": standard})
    return {key: np.concatenate([herd[key] for herd in herds]) for key in herds[0]}


def _step(
    model: IPM, herd: Herd, now: dict[str, np.ndarray], rng: np.random.Generator
) -> tuple[pd.DataFrame, Herd, Herd]:
    """This year's census, and the survivors and newborns at the next."""
    cycle, space, size = model._cycle, model._cycle.space, len(herd["z"])
    stage_next, z_next = np.full(size, -1), np.full(size, np.nan)
    records: dict[str, np.ndarray] = {}
    pairs = copulas(cycle, model._parameters)
    joined = {pair: model._parameters[correlation_name(*pair)] for pair in pairs}
    births = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for stage in np.unique(herd["stage"]):
        rows = np.flatnonzero(herd["stage"] == stage)
        variables = model._environment(now) | _states(model, stage, herd, rows)
        given = {name: variables[name] for name in cycle.settable if name in variables}
        resolved = cycle.with_effects(model._parameters | given)
        values = {}
        for part in (cycle.parts[name] for where, name in cycle.keys if where == stage):
            values[part.name] = part._value(part._inputs(variables), resolved)
            part._check_value(values[part.name], variables)
        fates = Fates(cycle, stage, values, herd["z"][rows], joined, rng)
        for source, target, z in fates.survivors:
            stage_next[rows[source]], z_next[rows[source]] = target, z
        births += [
            (rows[source], np.full(len(z), target), z) for source, target, z in fates.newborns
        ]
        for name, outcome in fates.records.items():
            records.setdefault(name, np.full(size, np.nan))[rows] = outcome

    mothers, stages, sizes = map(np.concatenate, zip(*births, strict=True))
    alive = stage_next >= 0
    survivors = {key: values[alive] for key, values in herd.items()}
    survivors |= {"stage": stage_next[alive], "z": z_next[alive], "age": herd["age"][alive] + 1}
    newborns = {
        "stage": stages,
        "age": np.zeros(len(mothers), int),
        "z": sizes,
        "quality": _new_quality(model, len(mothers), rng),
        "mother": herd["id"][mothers],
    }

    names = np.array([*(stage.name for stage in space.stages), None])
    mother = pd.arrays.IntegerArray(herd["mother"], herd["mother"] < 0)
    census: dict[str, Any] = {"id": herd["id"], "mother": mother}
    later: dict[str, Any] = {
        "survived": alive * 1,
        "offspring": np.bincount(mothers, minlength=size),
    }
    if space.has_stages:
        census["stage"], later["stage_next"] = names[herd["stage"]], names[stage_next]
    if space.ages is not None:
        census["age"] = herd["age"]
    for trait in space.traits:
        census[trait.name], later[f"{trait.name}_next"] = herd["z"], z_next
    census |= {name: np.repeat(value, size) for name, value in model._environment(now).items()}
    census |= dict(zip(map(standard_name, space.latent_effects), herd["quality"].T, strict=True))
    outcomes = {p._prefix: records[p._prefix] for p in cycle.parts.values() if p._prefix in records}
    return with_effects_shown(model, pd.DataFrame(census | later | outcomes)), survivors, newborns


def _states(model: IPM, stage: int, herd: Herd, rows: np.ndarray) -> dict[str, np.ndarray]:
    space = model._cycle.space
    name, trait = space.stages[stage]
    states = dict(
        zip(map(standard_name, space.latent_effects), herd["quality"][rows].T, strict=True)
    )
    if name is not None:
        states["stage"] = np.array([name])
    if space.ages is not None:
        states["age"] = np.minimum(herd["age"][rows], space.ages - 1)
    if trait is not None:
        states[trait.name] = herd["z"][rows]
    return states
