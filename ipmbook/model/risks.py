"""A cheap screen for whatever could make an answer depend on how the model was discretised.

An analysis passes its rates and its population's structure to `screen`. That notes a `Risk`
wherever more than a trace of the population is exposed to a coarse mesh, to eviction or to a rate
beyond its data; and for each grouping whose random effects are zero only by default. Most models
have none. Where there is one, `verdicts` measures its effect.

The exposed are counted twice: as individuals, and in proportion to their offspring, since a few
large parents may have most of those.
"""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from ipmbook.families import NORMAL
from ipmbook.families.unfitted import Point
from ipmbook.model.cycle import Key, LifeCycle, on_grid
from ipmbook.model.mesh_rates import MeshRates
from ipmbook.model.states import TRAIT
from ipmbook.model.trait import Trait

# With an sd of 0.7 bins, the midpoint rule keeps a small increment in size to within 0.3%.
NARROWEST_SD = 0.7
_MOST_FACTOR = 8  # by which the bins are multiplied in one step
_ORDER = 6  # of the differences that tell a jump from a smooth curve
_CONCENTRATION = 0.4  # the sum of the squared chances of the bins, at that narrowest sd

#: For each kind of risk, the share of the population below which it cannot move an answer.
HARMLESS = {
    "narrow": 1e-4,  # A transition is narrower than the bins.
    "rough": 2e-3,  # A rate or a density jumps or bends within a bin.
    "lower": 1e-4,  # Individuals are evicted past this limit.
    "upper": 1e-4,
    "data": 2e-3,  # A fitted rate is used beyond the range of its data.
    "survival": 4e-3,  # P gives more survivors than there were individuals.
    "total": 1e-2,  # A density does not integrate to 1.
}


class Risk(NamedTuple):
    kind: str
    rate: str
    variable: str  # the trait, age, or a grouping


class Exposure(NamedTuple):
    """Of the individuals `at_risk` in each state of a stage, how many are `exposed`."""

    risk: Risk
    stage: int
    exposed: np.ndarray
    at_risk: np.ndarray
    factor: int = 0  # the multiple of the bins to try; by default, as the share requires


class Noted(NamedTuple):
    share: float
    factor: int


Risks = dict[Risk, Noted]

# None outside an analysis, and False within one that is not checked.
_noted: ContextVar[Risks | bool | None] = ContextVar("noted", default=None)


def is_outermost() -> bool:
    """Whether an analysis that starts now is the one to be checked."""
    return _noted.get() is None


def is_screening() -> bool:
    return isinstance(_noted.get(), dict)


@contextlib.contextmanager
def noting() -> Iterator[Risks]:
    """Collect the risks that are found within the block."""
    risks: Risks = {}
    token = _noted.set(risks)
    try:
        yield risks
    finally:
        _noted.reset(token)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """For draws and resamples of a model that has been checked itself."""
    token = _noted.set(False)
    try:
        yield
    finally:
        _noted.reset(token)


def screen(rates: MeshRates, structure: np.ndarray) -> None:
    """Note the risks to a population with these numbers in each state."""
    if isinstance(risks := _noted.get(), dict):
        if "exposures" not in vars(rates):
            vars(rates)["exposures"] = [*mesh_exposures(rates), *_other_exposures(rates)]
        for risk, noted in weighed(vars(rates)["exposures"], rates, structure).items():
            risks[risk] = max(noted, risks.get(risk, noted))
        for group, rate in rates.undeclared.items():
            risks[Risk("grouping", rate, group)] = Noted(1.0, 0)


def weighed(exposures: list[Exposure], rates: MeshRates, structure: np.ndarray) -> Risks:
    """The risks to which more than a harmless share of this population is exposed."""
    cycle, risks = rates.cycle, Risks()
    if not exposures:
        return risks
    individuals = cycle.space.split(structure[None] / (structure.max() or 1))
    offspring = [0.0 * grid for grid in individuals]
    for flow, weight in zip(cycle.flows, rates.weights, strict=True):
        if flow.is_birth or not cycle.is_divided:
            offspring[flow.source] = offspring[flow.source] + individuals[flow.source] * weight
    offspring = [grid / (grid.max() or 1) for grid in offspring]
    for risk, stage, exposed, at_risk, factor in exposures:
        for numbers in (individuals[stage], offspring[stage]):
            total = _mean(numbers * at_risk)
            share = _mean(numbers * exposed) / total if total > 0 else 0.0
            if share > HARMLESS[risk.kind]:
                wanted = factor or min(math.ceil(share / HARMLESS["rough"]), _MOST_FACTOR)
                noted = Noted(share, max(wanted, 2))
                risks[risk] = max(noted, risks.get(risk, noted))
    return risks


def _mean(values: np.ndarray) -> float:
    """NumPy's own takes three times as long on a mesh, and this runs for every analysis."""
    return float(values.sum()) / values.size


def _roughness(values: np.ndarray, axis: int) -> np.ndarray:
    """About zero on a smooth curve. Around a jump it sums to half of that jump.

    That is the most that a jump can be misplaced by, when a bin takes its midpoint's value.
    """
    values = values.swapaxes(axis, -1)
    differences = np.abs(np.diff(values, _ORDER)) / 2**_ORDER
    result = np.zeros(values.shape)
    result[..., _ORDER // 2 : _ORDER // 2 + differences.shape[-1]] = differences
    return result.swapaxes(axis, -1)


def _along_traits(
    cycle: LifeCycle, stage: int, values: np.ndarray
) -> Iterator[tuple[Trait, np.ndarray]]:
    """The roughness of values in the states of a stage, along each trait."""
    own = cycle.space.stages[stage]
    if values.shape[TRAIT] > 1:
        grid = values.reshape(*values.shape[:TRAIT], *own.bins)
        for i, trait in enumerate(own.traits):
            yield trait, _roughness(grid, TRAIT + i).reshape(values.shape)


def _is_plain_normal(cycle: LifeCycle, key: Key) -> bool:
    """Whether its sd alone says if the bins are narrow enough for it."""
    is_normal = cycle.parts[key[1]].family == NORMAL and key not in cycle.transformed
    has_smooth_ends = cycle.eviction in ("rescale", "ignore", "truncate")
    return is_normal and has_smooth_ends and cycle.integration == "midpoint"


def _of_transition(rates: MeshRates, number: int, which: int) -> Iterator[Exposure]:
    """Where the bins are too wide for the distribution of one trait in one flow."""
    cycle, flow, weight = rates.cycle, rates.cycle.flows[number], rates.weights[number]
    stage, name = flow.source, str(flow.transitions[which])
    part, value, trait = cycle.parts[name], rates.values[stage, name], cycle.targets[stage, name]
    narrow, rough = (Risk(kind, name, trait.name) for kind in ("narrow", "rough"))
    if not part.is_density and part.family.has_sd:
        for along, bends in _along_traits(cycle, stage, value.mean):
            shift = np.minimum(bends / (value.sd if part.family == NORMAL else trait.width), 1)
            yield Exposure(Risk("rough", name, along.name), stage, weight * shift, weight)
    if _is_plain_normal(cycle, (stage, name)):
        needed = NARROWEST_SD * trait.width / value.sd
        if needed.max() > 1:
            factor = math.ceil(needed.max()) if needed.max() <= _MOST_FACTOR else 4
            yield Exposure(narrow, stage, weight * (needed > 1), weight, factor)
        if not flow.filters:
            return
    landing = cycle.spread_in(flow, which, rates.spreads).matrix
    padded = np.pad(landing, [(0, 0)] * 4 + [(_ORDER, _ORDER)])
    error = _roughness(padded, -1).sum(-1)
    total = landing.sum(-1)
    yield Exposure(rough, stage, weight * error, weight * total, 3)
    if not isinstance(part.family, Point):  # A point mass keeps its mean on any mesh.
        is_narrow = (landing[..., 1:-1] ** 2).sum(-1) > _CONCENTRATION * total**2
        yield Exposure(narrow, stage, weight * is_narrow, weight, 4)


def mesh_exposures(rates: MeshRates) -> list[Exposure]:
    """Those that a finer mesh would mend. Empty if it is fine enough in every state."""
    cycle, found = rates.cycle, []
    for number, (flow, weight) in enumerate(zip(cycle.flows, rates.weights, strict=True)):
        kernel = "F" if flow.is_birth else "P"
        for trait, error in _along_traits(cycle, flow.source, weight):
            found.append(Exposure(Risk("rough", kernel, trait.name), flow.source, error, weight))
        for which in (i for i, name in enumerate(flow.transitions) if name):
            found += _of_transition(rates, number, which)
    return [x for x in found if (x.exposed > HARMLESS[x.risk.kind] * x.at_risk).any()]


def _other_exposures(rates: MeshRates) -> Iterator[Exposure]:
    cycle, everyone = rates.cycle, on_grid(1.0)
    is_total_settled = cycle.is_eviction_chosen and cycle.eviction in ("rescale", "ignore")
    for flow, weight in zip(cycle.flows, rates.weights, strict=True):
        for name in filter(None, flow.transitions):
            key = flow.source, name
            trait = cycle.targets[key].name
            if not cycle.is_eviction_chosen:
                for side, tail in zip(["lower", "upper"], rates.tails[key], strict=True):
                    if tail.max() > HARMLESS[side]:
                        yield Exposure(Risk(side, name, trait), flow.source, weight * tail, weight)
            if name in cycle.ahead and not is_total_settled:
                is_off = _is_no_density(rates, key)
                yield Exposure(Risk("total", name, trait), flow.source, weight * is_off, weight)
    for stage, name in cycle.keys:
        part = cycle.parts[name]
        states = cycle.space.variables(stage) if part.ranges and not part.clamp else {}
        for variable in (x for x in part.ranges if x in states and x not in part.held):
            (low, high), values = part.ranges[variable], states[variable]
            is_beyond = (values < low) | (values > high)
            yield Exposure(Risk("data", part.prefix, variable), stage, is_beyond, everyone)
    arriving = list(map(np.multiply, rates.weights, rates.reach))
    for stage, survival in enumerate(cycle.survival(arriving)):
        if survival.max() > 1:
            yield Exposure(Risk("survival", "P", ""), stage, np.maximum(survival - 1, 0), everyone)


def _is_no_density(rates: MeshRates, key: Key) -> np.ndarray:
    """In each state, whether a density that the mesh can follow has a total 5% or more from 1."""
    below, inside, above = rates.cycle.grid(key[1]).masses(rates.values[key].mean)
    within = inside.sum(-1)
    total = below + within + above
    is_smooth = _roughness(inside, -1).sum(-1) <= 0.03 * within
    # Far beyond the limits the grid is coarse, so there only a gross excess counts.
    is_off = np.where(below + above < within, abs(total - 1) > 0.05, total > 1.5)
    return np.asarray(is_smooth & is_off)
