"""The population in the first year of the counts."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ipmbook.errors import DataError
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.unknowns import STATIC, Scalar, Values, distributions
from ipmbook.fit.integrated.counts import Counts
from ipmbook.fit.integrated.tally import Tally
from ipmbook.linalg.arrays import Array, namespace
from ipmbook.model.definition import Value
from ipmbook.model.discretise import bin_probabilities
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.population import distribution, individuals_in
from ipmbook.model.states import StateSpace
from ipmbook.model.trait import Trait


def _name(what: str, *labels: Any) -> str:
    given = ", ".join(str(label) for label in labels if label is not None)
    return f"initial.{what}[{given}]" if given else f"initial.{what}"


def _curve(mean: Array, sd: Array, trait: Trait) -> Array:
    xp = namespace(mean, sd)
    return bin_probabilities(Value(xp.asarray(mean), xp.asarray(sd)), trait, "midpoint", "rescale")


def given_structure(model: IPM, given: Any) -> np.ndarray:
    """Shares by state. Individuals are smoothed, or sampling would leave holes in the structure."""
    shares, space = distribution(model, given, "initial"), core_of(model).cycle.space
    if not isinstance(given, pd.DataFrame):
        return shares
    rows, grids = individuals_in(model, given, "initial"), space.split(shares[None])
    for i, (name, traits) in enumerate(space.stages):
        trait = next(iter(traits), None)
        if trait is not None and len(z := rows["z"][rows["stage"] == i, 0]):
            if not np.ptp(z):
                raise DataError(
                    f"initial needs two different values of {trait.name!r} in {name or 'it'}."
                )
            grids[i] = grids[i].sum(-1, keepdims=True) * _curve(z.mean(), z.std(ddof=1), trait)
    return np.asarray(space.join(grids)[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Initial:
    space: StateSpace = field(metadata=STATIC)
    sizes: tuple[tuple[str, ...], ...] = field(metadata=STATIC)  # by population, then by stage
    structure: Array | None  # If it is given, each population has one size.
    shares: Array  # like `sizes`: how much of each is in the first count, summing to 1

    def straightened(self, logs: Array) -> Array:
        """Log sizes, over (..., populations, stages), from coordinates that suit a sampler.

        Counts pin down a sum of the sizes, which in logarithms is a narrow, curved ridge. In these
        coordinates it is straight. The map only shears, so it leaves every density as it is.
        """
        xp, mean = namespace(logs), (self.shares * logs).sum(-1, keepdims=True)
        return logs - xp.log((self.shares * xp.exp(logs - mean)).sum(-1, keepdims=True))

    def numbers(self, values: Values) -> Array:
        sizes = jnp.array([[values[name] for name in row] for row in self.sizes])
        if self.structure is not None:
            return sizes * self.structure
        space, grids = self.space, []
        for size, (stage, traits) in zip(sizes.T, space.stages, strict=True):
            grid = size[:, None, None, None] * space.at_birth[:, :1] / (space.ages or 1)
            for trait in traits:
                grid *= _curve(values[_name("mean", stage)], values[_name("sd", stage)], trait)
            grids.append(grid)
        return space.join(grids, len(sizes))


def initial_unknowns(
    counts: Counts, model: IPM, tally: Tally, detection: float, priors: Priors
) -> tuple[Initial, list[Scalar]]:
    space = core_of(model).cycle.space
    structure = None if counts.initial is None else given_structure(model, counts.initial)
    stages = [stage.name for stage in space.stages] if structure is None else [None]
    each = np.full(space.size, 1.0) if structure is None else structure
    for here in space.slices if structure is None else ():
        each[here] /= here.stop - here.start
    unknowns, names, shares = [], [], []
    for i, population in enumerate(counts._populations):
        first = tally.totals[counts._starts[i], i]
        seen = detection * (tally.groups @ each)[~np.isnan(first)]
        if not seen.all():
            raise DataError("initial has nobody in a stage that is counted in the first year.")
        by_state = tally.groups[~np.isnan(first)].sum(0) * each / seen.sum() * detection
        shares.append([by_state[x].sum() for x in space.slices] if structure is None else [1.0])
        size = (np.nansum(first) + 0.5) / seen.sum()
        names.append(tuple(_name("N", population, stage) for stage in stages))
        prior = distributions.LogNormal(np.log(size), 1.0)
        unknowns += [priors.scalar(name, prior, size, 0.15) for name in names[-1]]
    for stage, traits in space.stages if structure is None else ():
        trait = next(iter(traits), None)
        if trait is not None:
            middle, span = (trait.lower + trait.upper) / 2, trait.upper - trait.lower
            means, sds = (
                distributions.Normal(middle, span / 4),
                distributions.LogNormal(np.log(span / 8), 0.7),
            )
            unknowns.append(priors.scalar(_name("mean", stage), means, middle, span / 20))
            unknowns.append(priors.scalar(_name("sd", stage), sds, span / 8, 0.2))
    return Initial(space, tuple(names), structure, np.array(shares)), unknowns
