r"""A transition that was fitted to a function of the next trait value, :math:`u = f(z', z)`.

The chance of :math:`z'` or less is that of :math:`f(z', z)` or less, and the density is that of
:math:`u` times :math:`|\partial f / \partial z'|`. So f need not be inverted on paper: it is enough
that it only rises, or only falls. Where it has no value, as :math:`\log(z' - z)` has none below
:math:`z`, nobody lands.
"""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.formula.evaluation import Variables, as_number, evaluate
from ipmbook.formula.grammar import Tree, variables_in
from ipmbook.formula.response import NEXT
from ipmbook.linalg.arrays import Array, namespace
from ipmbook.model.definition import Definition, Value
from ipmbook.model.trait import Trait

_STEP = 1e-3  # of the differences that give the slope, in bins
_HARMLESS = 0.5  # stands in where f has no value, so that no derivative is NaN


class Transformed:
    """The response in each state. Next trait values run along a last axis."""

    def __init__(
        self,
        part: Definition,
        tree: Tree,
        trait: Trait,
        states: Variables,
        constants: Mapping[str, Any],
    ) -> None:
        assert part.response is not None
        self._tree, self._family, self.trait = tree, part.law, trait
        self._held = {**constants, **part.held}
        what = f"The response of {part.name!r}, {part.response.text!r},"
        for name in set(variables_in(tree)) - {NEXT, *states, *self._held}:
            raise ModelError(
                f"{what} cannot be turned into the next {trait.name!r} without {name!r}. Write it "
                f"with the trait, or fix that variable: model.at({name}=...)."
            )
        self._set_states(states)
        values = self._raw(np.linspace(trait.lower, trait.upper, 2 * trait.bins + 1))
        with np.errstate(invalid="ignore"):
            steps = np.sign(np.diff(values))
        directions, is_defined = np.unique(steps[~np.isnan(steps)]), ~np.isnan(values)
        stretches = (np.diff(is_defined * 1, prepend=0) == 1).sum(-1)
        if directions.tolist() not in ([1], [-1]) or (stretches != 1).any():
            raise ModelError(
                f"{what} has no inverse from {trait.lower:g} to {trait.upper:g}: in every state it "
                f"must only rise with the next {trait.name!r}, or only fall. Fit another response, "
                "or narrow the limits. If it is itself the trait, say so with outcome=."
            )
        self._direction = float(directions[0])
        self.is_defined_throughout = bool(is_defined.all())

    def _set_states(self, states: Variables) -> None:
        given, needed = {**states, **self._held}, set(variables_in(self._tree)) - {NEXT}
        self._variables = {name: np.asarray(given[name])[..., None] for name in needed}

    def of_individuals(self, states: Mapping[str, np.ndarray], rows: np.ndarray) -> "Transformed":
        other = copy.copy(self)
        for name in ("_anchor", "midpoints"):
            vars(other).pop(name, None)
        other._set_states({name: x if len(x) == 1 else x[rows] for name, x in states.items()})
        return other

    def _raw(self, z: np.ndarray) -> np.ndarray:
        values = as_number(evaluate(self._tree, self._variables | {NEXT: z}), self._tree)
        low, high = self._family.limits
        return np.where((values < low) | (values > high), np.nan, values)

    @cached_property
    def _anchor(self) -> np.ndarray:
        """For each state, a next value at which the response is defined."""
        found = np.array([np.nan])
        for z in [self.trait.upper, *self.trait.edges]:
            found = np.where(np.isnan(found) & ~np.isnan(self._raw(np.array([z]))), z, found)
            if not np.isnan(found).any():
                break
        return found

    def at(self, z: np.ndarray) -> np.ndarray:
        """The response, which is infinite beyond where it is defined."""
        values = self._raw(z)
        beyond = np.where(z < self._anchor, -np.inf, np.inf) * self._direction
        return np.where(np.isnan(values), beyond, values)

    @cached_property
    def midpoints(self) -> tuple[np.ndarray, np.ndarray]:
        """The response at the middle of each bin, and the log of the bin's width on its scale."""
        z, h = self.trait.midpoints, _STEP * self.trait.width
        with np.errstate(all="ignore"):
            near, far = (self._raw(z + x) - self._raw(z - x) for x in (h, 2 * h))
            log_width = np.log(np.abs(8 * near - far) / (12 * _STEP))
        is_defined = np.isfinite(log_width)
        return np.where(is_defined, self._raw(z), _HARMLESS), np.where(
            is_defined, log_width, -np.inf
        )

    def tails(self, z: np.ndarray, value: Value) -> tuple[Array, Array]:
        """The chances of a next value of at most each `z`, and of one above it."""
        u, xp = self.at(z), namespace(*value)
        arguments = value.map(lambda x: x[..., None]).for_family(self._family)
        is_finite = np.isfinite(u)
        less, more = self._family.tails(np.where(is_finite, u, _HARMLESS), *arguments)
        pair = xp.where(is_finite, less, u > 0), xp.where(is_finite, more, u < 0)
        return pair if self._direction > 0 else pair[::-1]

    def rank(self, chance: np.ndarray) -> np.ndarray:
        """A place in the distribution of the response as one in that of the trait, or back."""
        return chance if self._direction > 0 else 1 - chance

    def quantile(self, chance: np.ndarray, value: Value) -> np.ndarray:
        """The next values that these shares fall below, within the limits, by bisection."""
        u = self._family.quantile(self.rank(chance), *value.for_family(self._family))
        z, reach = np.array([(self.trait.lower + self.trait.upper) / 2]), self.trait.width
        for step in reach * self.trait.bins * 0.5 ** np.arange(2, 54):
            z = z + np.where((self.at(z) > u[..., None]) == (self._direction > 0), -step, step)
        return z[..., 0]
