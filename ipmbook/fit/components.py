r"""The terms of a formula, each as columns and a prior for their coefficients.

A component's coefficients in each level are :math:`\Lambda b` with :math:`b` standard normal, or
flat where they are not penalised. Entries of :math:`\Lambda` are constants or variance parameters.
Maximum likelihood and `fit_joint` both start from these.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError
from ipmbook.fit.records import Records
from ipmbook.formula.design import Design, term_name
from ipmbook.formula.factors import Factor
from ipmbook.formula.groupings import Grouping
from ipmbook.formula.terms import RandomTerm
from ipmbook.linalg.arrays import Array, namespace
from ipmbook.linalg.whitening import whitened
from ipmbook.model.predictor import Curve, RandomEffect, distinct

_TINY = 1e-24  # keeps a variance of zero from being divided by


class Prior(NamedTuple):
    """Entries of Lambda, as arrays of any one shape."""

    parameter: Array  # which of the component's variance parameters each is, or -1
    constant: Array  # the others
    # For a tensor product, two parameters p and q give 1 / sqrt(a / p^2 + b / q^2). Here is (a, b).
    penalties: Array = None

    @property
    def size(self) -> int:
        return int(np.max(self.parameter, initial=-1)) + 1 + (self.penalties is not None)

    def entries(self, parameters: Array) -> Array:
        xp, which = namespace(parameters), self.parameter
        values = xp.append(parameters, 0.0)
        if self.penalties is None:
            return values[which] + self.constant
        precision = sum(self.penalties[i] / (values[which + i] ** 2 + _TINY) for i in (0, 1))
        return xp.where(which < 0, self.constant, (precision + (which < 0)) ** -0.5)

    def gradient(self, parameters: np.ndarray, by_entry: np.ndarray) -> np.ndarray:
        is_free = self.parameter >= 0
        which, slopes = self.parameter[is_free], by_entry[is_free]
        if self.penalties is None:
            return np.bincount(which, slopes, len(parameters))
        slopes, total = slopes * self.entries(parameters)[is_free] ** 3, np.zeros(len(parameters))
        for i, penalty in enumerate(self.penalties):
            own = np.broadcast_to(penalty, is_free.shape)[is_free]
            total += np.bincount(which + i, slopes * own, len(parameters))
        return np.asarray(total * parameters / (parameters**2 + _TINY) ** 2)


@dataclass(frozen=True)
class Component:
    source: Design | Curve | RandomEffect
    columns: np.ndarray  # (rows, k): the source's own, times `transform`
    transform: np.ndarray  # from these well-scaled columns' coefficients to the source's
    prior: Prior  # (levels, k, k), or (1, k, k) if all levels have the same
    is_flat: np.ndarray  # (levels or 1, k)
    level: np.ndarray | None = None  # of each row

    @property
    def grouping(self) -> Grouping | None:
        return None if isinstance(self.source, Design) else self.source.grouping

    @property
    def levels(self) -> int:
        return len(self.grouping.levels) if self.grouping else 1

    def spread_out(self, chosen: np.ndarray) -> np.ndarray:
        """The columns of the `chosen` (levels, k) coefficients, each zero outside its level."""
        levels, which = np.nonzero(np.broadcast_to(chosen, (self.levels, self.columns.shape[1])))
        what = f"A term with {len(which):,} free coefficients"
        fits_in_memory(6.0 * len(self.columns) * len(which), what, "Use fewer levels.")
        if self.level is None:
            return self.columns[:, which]
        return np.asarray(self.columns[:, which] * (self.level[:, None] == levels))


def fixed_component(records: Records, design: Design) -> Component:
    design = records.learn(design)
    (columns, back), k = whitened(records.matrix(design)), len(design.names)
    prior = Prior(np.full((1, k, k), -1), np.eye(k)[None])
    return Component(design, columns, back, prior, np.ones((1, k), bool))


def grouping_of(records: Records, factors: Sequence[Factor]) -> tuple[Grouping, np.ndarray]:
    """With its levels, and the level of each row."""
    assert records.columns is not None
    grouping = Grouping(tuple(x.informed(records.columns.every).tree for x in factors))
    grouping = grouping.with_levels(grouping.values(records.variables).ravel())
    if len(grouping.levels) < 2:
        raise DataError(
            f"The grouping {grouping.name!r} has only one level ({listing(grouping.levels)}) in "
            f"the rows that {records.text!r} can use, so nothing varies among its levels. Take "
            "that term out."
        )
    return grouping, grouping.positions(records.variables)


def random_components(records: Records, terms: Sequence[RandomTerm]) -> Iterator[Component]:
    found: dict[Any, Any] = {}
    for term in terms:
        design, (grouping, level) = records.learn(term.design), grouping_of(records, term.group)
        found[RandomEffect(grouping, design)] = level
    family = records.family
    has_own_chance = not family.is_discrete or family.shape or family.is_binary
    for effect in distinct(found):
        grouping, k = effect.grouping, len(effect.design.names)
        is_single = len(grouping.levels) == len(records.y) and np.ndim(records.precision) == 0
        if records.is_observed and has_own_chance and is_single:
            raise DataError(
                f"Every row has its own level of {grouping.name!r}, so its effect cannot be told "
                "from chance. Take that term out."
            )
        what = f"The term {term_name(effect.design.widest)!r} by {grouping.name!r}"
        fits_in_memory(k**4 + 20.0 * len(grouping.levels) * k**2, what, "Use fewer effects.")
        parameter = np.full((1, k, k), -1)
        parameter[:, *np.tril_indices(k)] = np.arange(k * (k + 1) // 2)
        columns, back = whitened(records.matrix(effect.design))
        source = dataclasses.replace(effect, coef=np.zeros((len(grouping.levels), k)))
        prior = Prior(parameter, np.zeros((1, k, k)))
        yield Component(source, columns, back, prior, np.zeros((1, k), bool), found[effect])
