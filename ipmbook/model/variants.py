"""The same model on a finer mesh, with wider limits or clamped rates, or a grouping declared."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.model.core import Core
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.latent import Latent
from ipmbook.model.risks import Risk, Risks
from ipmbook.model.states import QUALITY, StateSpace, along
from ipmbook.model.trait import Trait, with_bins

_QUICK_FLOATS = 2_000_000


def with_cycle(core: Core, cycle: LifeCycle) -> Core:
    return replace(core, cycle=cycle)


def factors_for(risks: Risks) -> dict[str, int]:
    """By trait, the multiple of its bins that would remove the risks of a coarse mesh."""
    factors: dict[str, int] = {}
    for risk, noted in risks.items():
        if risk.kind in ("narrow", "rough"):
            factors[risk.variable] = max(noted.factor, factors.get(risk.variable, 1))
    return factors


def affordable(cycle: LifeCycle, risks: Risks, most: float) -> float:
    """How large a finer kernel is worth trying. Only a narrow transition can be far wrong."""
    if any(risk.kind == "narrow" for risk in risks):
        return most
    return min(max(4.2 * cycle.floats, _QUICK_FLOATS), most)


def finer_traits(
    cycle: LifeCycle, factors: Mapping[str, int], most_bins: int, most_floats: float
) -> tuple[Trait, ...] | None:
    """With each bin split into equal parts, or into as many as fit. None if no split fits."""
    for most in range(max(factors.values(), default=1), 1, -1):
        traits = []
        for trait in cycle.space.traits:
            parts = min(factors.get(trait.name, 1), most, max(most_bins // trait.bins, 1))
            traits.append(with_bins(trait, trait.bins * parts))
        if traits != cycle.space.traits and cycle.floats_with(traits) <= most_floats:
            return tuple(traits)
    return None


def natural_limits(cycle: LifeCycle, trait: Trait) -> tuple[float, float]:
    """The values beyond which some transition of this trait has no distribution."""
    limits = [(-np.inf, np.inf)]
    for (stage, name), target in cycle.targets.items():
        if target != trait or name in cycle.ahead:
            continue
        if (response := cycle.transformed.get((stage, name))) is None:
            limits.append(cycle.parts[name].family.limits)
        elif trait.lower >= 0 and np.isinf(response.at(np.array([-trait.width]))).all():
            limits.append((0.0, np.inf))
    return max(x[0] for x in limits), min(x[1] for x in limits)


def widened(cycle: LifeCycle, trait: Trait, side: str, share: float) -> Trait:
    """With one limit moved out by a share of the range, or as far towards that as it can go.

    It moves by whole bins, so that the bins already there stay as they are.
    """
    lowest, highest = natural_limits(cycle, trait)
    room = trait.lower - lowest if side == "lower" else highest - trait.upper
    extra = int(min(math.ceil(share * trait.bins), room / trait.width + 1e-9))
    lower, upper = trait.lower, trait.upper
    if side == "lower":
        lower = max(lower - extra * trait.width, lowest)
    else:
        upper = min(upper + extra * trait.width, highest)
    return Trait(trait.name, lower, upper, trait.bins + extra)


def held_beyond_data(cycle: LifeCycle, risks: Collection[Risk], margin: float) -> LifeCycle:
    """With the rates of these risks clamped, a `margin` of their data's range beyond its ends."""
    parts = dict(cycle.parts)
    for name, part in cycle.parts.items():
        limits = {}
        for variable in (x.variable for x in risks if x.rate == part.prefix):
            if variable in part.ranges:
                low, high = part.ranges[variable]
                limits[variable] = low - margin * (high - low), high + margin * (high - low)
        if limits:
            parts[name] = part.held_within(limits)
    return cycle.changed(parts=parts)


def declared_as(cycle: LifeCycle, group: str, meaning: str) -> LifeCycle:
    """Lifelong effects get the fewest classes that show whether they matter."""
    if meaning == "lifelong" and not cycle.is_divided:
        raise ModelError("Lifelong effects need F, to know who is newborn.")
    nodes = 3 if len(cycle.groups.get(group, ())) <= 3 else 2
    return cycle.declaring({group: meaning}, Latent(group, nodes))


def transferred(
    vector: np.ndarray, old: StateSpace, new: StateSpace, is_amount: bool
) -> np.ndarray:
    """A vector over the states of a model, on the states of its variant.

    Amounts, such as numbers of individuals, are shared among the parts of a bin or of a class of
    quality, and are zero beyond the old limits. Other values are repeated.
    """
    grids, parts = [], new.shape(0)[1] // old.shape(0)[1]
    shares = new.quality[1] / old.quality[1].repeat(parts)
    for stage, grid in enumerate(old.split(vector[None])):
        grid = grid.repeat(parts, QUALITY)
        if is_amount:
            grid = grid * along(QUALITY, shares)
        grid = grid.reshape(*grid.shape[:3], *old.stages[stage].bins)
        pairs = zip(old.stages[stage].traits, new.stages[stage].traits, strict=True)
        for axis, (before, after) in enumerate(pairs, 3):
            bins = np.floor((after.midpoints - before.lower) / before.width).astype(int)
            inside = bins.clip(0, before.bins - 1)
            grid = np.moveaxis(grid.take(inside, axis), axis, -1)
            if is_amount:
                grid = grid * (bins == inside) * (after.width / before.width)
            grid = np.moveaxis(grid, -1, axis)
        grids.append(grid.reshape(1, *new.shape(stage)))
    return np.asarray(new.join(grids)[0])
