r"""The terms of a mixed or smooth model, each as columns and a prior for their coefficients.

A component's coefficients in each level are :math:`\Lambda b` with :math:`b` standard normal, or
flat where they are not penalised. Entries of :math:`\Lambda` are constants or variance parameters.

======  ============  ==========================================================
type    shared curve  each level has
======  ============  ==========================================================
G       yes           nothing of its own
GS      yes           an intercept, a slope and a curve, each with one variance
GI      yes           an intercept, and a first-order curve with its own variance
S       no            as GS
I       no            an intercept, a free slope, and a curve with its own variance
======  ============  ==========================================================
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError
from ipmbook.fit.estimates import whitened
from ipmbook.fit.records import Records
from ipmbook.formula.design import Design
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import levels_in
from ipmbook.formula.terms import RandomTerm, SmoothTerm
from ipmbook.formula.thin_plate import thin_plate
from ipmbook.model.predictor import Curve

# The prior sd of type I's slopes, in link units (or residual sds) for each sd of the variable. It
# is too wide to matter where a year has data, and keeps a year with a few rows finite.
FREE_SLOPE_SD = {"logit": 10.0, "log": 10.0, "": 100.0}


@dataclass(frozen=True)
class Component:
    source: Design | Curve  # A curve here has no coefficients yet.
    transform: np.ndarray  # from the source's columns to the well-scaled ones that are fitted
    parameter: np.ndarray  # (levels, k, k): which of its variance parameters an entry is, or -1
    constant: np.ndarray  # (k, k): the other entries
    is_flat: np.ndarray  # (k,)
    group: str | None = None
    levels: tuple[Any, ...] = ()

    def columns(self, variables: Variables, rows: int) -> np.ndarray:
        if isinstance(self.source, Design):
            return np.asarray(self.source.matrix(variables, rows) @ self.transform)
        x = self.source.factor.number(variables)
        return np.asarray(self.source.basis(x) @ self.transform)


def components(records: Records, unit: float = 1.0) -> list[Component]:
    """The fixed terms first, then smooths, then random effects, with columns of size `unit`."""
    k = len(records.fixed.names)
    _, whitening = whitened(records.matrix(records.fixed))
    fixed = Component(records.fixed, whitening, np.full((1, k, k), -1), np.eye(k), np.ones(k, bool))
    smooths = [part for term in records.formula.smooths for part in _smooth(records, term)]
    found = [fixed, *smooths, *(_random(records, term) for term in records.formula.random)]
    return [dataclasses.replace(c, transform=unit * c.transform) for c in found]


def group_levels(records: Records, group: str) -> tuple[Any, ...]:
    levels = levels_in(records.variables[group])
    if len(levels) < 2:
        raise DataError(
            f"The grouping {group!r} has only one level ({listing(levels)}) in the rows that "
            f"{records.text!r} can use, so nothing varies among its levels. Take that term out."
        )
    return levels


def _random(records: Records, term: RandomTerm) -> Component:
    design, levels = records.learn(term.design), group_levels(records, term.group)
    k = len(design.names)
    if records.is_observed and records.family.name != "poisson" and len(levels) == len(records.y):
        raise DataError(
            f"Every row has its own level of {term.group!r}, so its effect cannot be told from "
            "chance. Take that term out."
        )
    parameter = np.full((len(levels), k, k), -1)
    parameter[:, *np.tril_indices(k)] = np.arange(k * (k + 1) // 2)
    nothing = np.zeros((k, k)), np.zeros(k, bool)
    _, whitening = whitened(records.matrix(design))
    return Component(design, whitening, parameter, *nothing, term.group, levels)


def _diagonal(entries: np.ndarray) -> np.ndarray:
    return np.where(np.eye(entries.shape[1], dtype=bool), entries[:, :, None], -1)


def _smooth(records: Records, term: SmoothTerm) -> Iterator[Component]:
    x, k = term.factor.number(records.variables), term.size
    records.require_finite(term.factor.text, x)
    if (distinct := len(np.unique(x))) < k:
        remedy = f"Give k={distinct} or less" if distinct >= 3 else "Use a linear term"
        raise DataError(
            f"{term.factor.text!r} has only {distinct} distinct values, too few for a basis of "
            f"k={k} in {records.text!r}. {remedy}."
        )
    what = f"The smooth of {term.factor.text!r} with k={k:,}"
    fits_in_memory(k * (6.0 * len(x) + 100.0 * k), what, "Use a smaller k.")
    curve = Curve(term.factor, thin_plate(x, k, order=2), np.zeros(0))
    if term.type.startswith("G"):
        is_slope = np.arange(k - 1) == 0
        parameter = _diagonal(np.where(is_slope, -1, 0)[None])
        yield Component(curve, np.eye(k)[:, 1:], parameter, np.diag(is_slope * 1.0), is_slope)
    if term.group is None:
        return
    levels = group_levels(records, term.group)
    entries, constant = np.tile(np.minimum(np.arange(k), 2), (len(levels), 1)), np.zeros((k, k))
    if term.type.endswith("I"):
        entries[:, 1:] = 1 + np.arange(len(levels))[:, None]
    if term.type == "GI":
        curve = Curve(term.factor, thin_plate(x, k, order=1), np.zeros(0))
    if term.type == "I":
        entries[:, 1], constant[1, 1] = -1, FREE_SLOPE_SD[records.family.link_name]
    curve = dataclasses.replace(
        curve, group=term.group, levels=levels, is_deviation=term.type.startswith("G")
    )
    no_flat = np.zeros(k, bool)
    yield Component(curve, np.eye(k), _diagonal(entries), constant, no_flat, term.group, levels)
