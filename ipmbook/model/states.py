"""The states of a model, and their order in a population vector.

Stages follow one another. Each is a grid over (age, quality, trait), flattened with the trait
varying fastest; an axis that the model lacks has length 1. Two traits share the last axis,
which then runs over every pair of bins, the second trait varying fastest. Variables and rates are
arrays over (year, age, quality, trait), of length 1 along any axis that they do not depend on.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmbook.linalg.arrays import Array, namespace
from ipmbook.model.effects import standard_name
from ipmbook.model.latent import Latent
from ipmbook.model.trait import Trait

YEAR, AGE, QUALITY, TRAIT = range(4)
_ALONG = [tuple(-1 if i == axis else 1 for i in range(4)) for axis in range(4)]


def along(axis: int, values: Array) -> Array:
    """`values` laid along one of the four axes."""
    return values.reshape(_ALONG[axis])


class Stage(NamedTuple):
    name: Hashable | None  # None in a model without stages
    traits: tuple[Trait, ...]  # all of the model's, or none

    @property
    def bins(self) -> tuple[int, ...]:
        return tuple(trait.bins for trait in self.traits)

    def bin_of(self, which: int) -> np.ndarray:
        """For each place on the trait axis, its bin of one trait."""
        return np.asarray(np.indices(self.bins)[which].ravel())


@dataclass(frozen=True)
class StateSpace:
    stages: tuple[Stage, ...]
    ages: int | None = None
    latent: Latent | None = None
    latent_effects: tuple[str, ...] = ()

    @property
    def has_stages(self) -> bool:
        return self.stages[0].name is not None

    @property
    def traits(self) -> list[Trait]:
        return next((list(stage.traits) for stage in self.stages if stage.traits), [])

    @cached_property
    def names(self) -> set[str]:
        """The variables that describe an individual."""
        names = {trait.name for trait in self.traits}
        return names | {n for n, has in [("age", self.ages), ("stage", self.has_stages)] if has}

    def shape(self, stage: int) -> tuple[int, int, int]:
        classes = self.latent.nodes ** len(self.latent_effects) if self.latent else 1
        return self.ages or 1, classes, math.prod(self.stages[stage].bins)

    @cached_property
    def slices(self) -> list[slice]:
        sizes = [math.prod(self.shape(i)) for i in range(len(self.stages))]
        return [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]

    @cached_property
    def size(self) -> int:
        return int(self.slices[-1].stop)

    @cached_property
    def quality(self) -> tuple[np.ndarray, np.ndarray]:
        if self.latent is None:
            return np.zeros((0, 1)), np.ones(1)
        return self.latent._grid(len(self.latent_effects))

    @cached_property
    def standard_quality(self) -> dict[str, np.ndarray]:
        return {
            standard_name(label): along(QUALITY, points)
            for label, points in zip(self.latent_effects, self.quality[0], strict=True)
        }

    @cached_property
    def at_birth(self) -> np.ndarray:
        """How newborns are spread over age and quality."""
        return along(AGE, np.arange(self.ages or 1) == 0) * along(QUALITY, self.quality[1])

    def variables(self, stage: int) -> dict[str, np.ndarray]:
        name, traits = self.stages[stage]
        variables = {}
        if name is not None:
            variables["stage"] = along(YEAR, np.array([name]))
        if self.ages is not None:
            variables["age"] = along(AGE, np.arange(self.ages))
        for i, trait in enumerate(traits):
            variables[trait.name] = along(TRAIT, trait.midpoints[self.stages[stage].bin_of(i)])
        return variables

    def split(self, vectors: Array) -> list[Array]:
        """Rows of population vectors as one grid for each stage."""
        return [vectors[:, s].reshape(-1, *self.shape(i)) for i, s in enumerate(self.slices)]

    def join(self, grids: list[Array], rows: int = 1) -> Array:
        """The reverse of `split`, filling out axes of length 1."""
        xp = namespace(*grids)
        filled = [xp.broadcast_to(grid, (rows, *self.shape(i))) for i, grid in enumerate(grids)]
        return xp.concatenate([grid.reshape(rows, -1) for grid in filled], axis=1)

    @cached_property
    def index(self) -> pd.Index:
        stages = range(len(self.stages))
        levels: dict[str, Array] = {}
        if self.has_stages:
            names = pd.Index([stage.name for stage in self.stages], tupleize_cols=False)
            levels["stage"] = names.repeat([s.stop - s.start for s in self.slices])
        if self.ages is not None:
            levels["age"] = self.join([self.variables(i)["age"] for i in stages])[0]
        if self.latent is not None:
            classes = along(QUALITY, np.arange(self.shape(0)[1]))
            levels["quality"] = self.join([classes for _ in stages])[0]
        for trait in self.traits:
            grids = [self.variables(i).get(trait.name, np.nan) for i in stages]
            levels[trait.name] = self.join(grids)[0]
        if len(levels) > 1:
            # Levels in order of appearance keep the index sorted whatever the stages are called.
            codes, values = zip(*map(pd.factorize, levels.values()), strict=True)
            return pd.MultiIndex(values, codes, names=list(levels))
        name, labels = next(iter(levels.items()), ("state", [0]))
        return pd.Index(labels, name=name)


def describe_state(index: pd.Index, position: int) -> str:
    """One state in words, for a message."""
    label = index[position]
    pairs = zip(index.names, label if index.nlevels > 1 else [label], strict=True)
    return ", ".join(
        f"{name} {value!r}" if isinstance(value, str) else f"{name} {value:.4g}"
        for name, value in pairs
        if isinstance(value, str) or not pd.isna(value)
    )


def trait_levels(index: pd.Index) -> list[str]:
    """The names of the levels of `index` that hold trait values."""
    levels = map(index.get_level_values, range(index.nlevels))
    return [str(x.name) for x in levels if x.dtype == float and x.name != "stage"]


def trait_level(index: pd.Index) -> str | None:
    """The first of those, if there is one."""
    return next(iter(trait_levels(index)), None)
