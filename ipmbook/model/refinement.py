"""Chooses the number of bins of a trait that was given none.

It starts from 100. Wherever the screen of `risks` finds those too few, the bins are split, and the
finer mesh is kept if it changes the growth rate or the mean or sd of a trait.
"""

import contextlib
import math
from typing import Any

from ipmbook._batch import held_warnings
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.families import NORMAL
from ipmbook.model.core import Core
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.risks import NARROWEST_SD, Risks, mesh_exposures, weighed
from ipmbook.model.tolerances import Figures, growth_figure, largest_change, trait_figures
from ipmbook.model.trait import is_automatic, with_bins
from ipmbook.model.variants import affordable, factors_for, finer_traits, with_cycle

MOST_BINS = 2000
MOST_FLOATS = 20_000_000  # in the kernel, which limits models with ages or a second trait
_SETTLED = 0.3  # of the tolerance of an answer, which leaves room for other answers and errors


def refined(core: Core) -> Core:
    """The model on a mesh that is fine enough, or on the finest that the limits allow."""
    if not any(is_automatic(trait) for trait in core.cycle.space.traits):
        return core
    trial = core
    if stand_ins := _stand_ins(core):
        if cycle := _split(core.cycle, _factors_for_constant_sds(core), None):
            core = with_cycle(core, cycle)
        trial = core.at(stand_ins)
    chosen = trial
    # A model that is not valid says so when it is analysed.
    with contextlib.suppress(ModelError, ConvergenceError), held_warnings():
        finest, risks = trial, _risks(trial)
        while cycle := _split(finest.cycle, factors_for(risks), risks):
            finest = with_cycle(trial, cycle)
            risks = _risks(finest)
            if largest_change(_figures(chosen), _figures(finest)).size > _SETTLED:
                chosen = finest
            elif not any(risk.kind == "narrow" for risk in risks):
                break  # Two meshes that are both too coarse for a transition may agree.
    if not stand_ins:
        return chosen
    return with_cycle(core, core.cycle.with_traits(chosen.cycle.space.traits))


def _split(cycle: LifeCycle, factors: dict[str, int], risks: Risks | None) -> LifeCycle | None:
    own = {
        x.name: factors[x.name] for x in cycle.space.traits if is_automatic(x) and x.name in factors
    }
    floats = MOST_FLOATS if risks is None else affordable(cycle, risks, MOST_FLOATS)
    traits = finer_traits(cycle, own, MOST_BINS, floats)
    return cycle.with_traits(traits) if traits else None


def _risks(core: Core) -> Risks:
    rates = core.kernels.rates
    exposures = mesh_exposures(rates)
    return weighed(exposures, rates, core.kernels.perron.right) if exposures else {}


def _figures(core: Core) -> Figures:
    if not (perron := core.kernels.perron).root:
        return growth_figure(0.0)
    return growth_figure(perron.root) | trait_figures(perron.right, core.cycle.space.index)


def _stand_ins(core: Core) -> dict[str, Any]:
    """For each variable that an environment has yet to give: the middle of its data, or 1."""
    middles = {
        name: (low + high) / 2
        for part in core.cycle.parts.values()
        for name, (low, high) in part.ranges.items()
    }
    needed = [*core.cycle.required, *core.cycle.response_variables]
    return {name: middles.get(name, 1.0) for name in needed if name not in core.fixed}


def _factors_for_constant_sds(core: Core) -> dict[str, int]:
    """What normal transitions need whatever the environment is."""
    cycle, factors = core.cycle, dict[str, int]()
    for key, trait in cycle.targets.items():
        part = cycle.parts[key[1]]
        if part.family == NORMAL and part.has_constant_sd and key[1] not in cycle.transformations:
            needed = math.ceil(NARROWEST_SD * trait.width / core.parameters[f"{part.prefix}.sd"])
            factors[trait.name] = max(min(needed, MOST_BINS), factors.get(trait.name, 1))
    return factors


def on_one_mesh(cores: list[Core]) -> list[Core]:
    """Models that chose their own bins between the same limits, all with the most of those."""
    most: dict[tuple[str, float, float], int] = {}
    for trait in (trait for core in cores for trait in core.cycle.space.traits):
        key = trait.name, trait.lower, trait.upper
        most[key] = max(trait.bins, most.get(key, 0))
    aligned = []
    for core in cores:
        own = core.cycle.space.traits
        traits = [
            with_bins(x, most[x.name, x.lower, x.upper]) if is_automatic(x) else x for x in own
        ]
        is_same = traits == own
        aligned.append(core if is_same else with_cycle(core, core.cycle.with_traits(tuple(traits))))
    return aligned
