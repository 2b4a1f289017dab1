"""Smooths as components, each penalised as mgcv penalises it.

==========  ============  ==========================================================
type        shared curve  each level has
==========  ============  ==========================================================
G           yes           nothing of its own
GS          yes           an intercept, a slope and a curve, each with one variance
GI          yes           an intercept, and a first-order curve with its own variance
S and fs    no            as GS
I           no            an intercept, a free slope, and a curve with its own variance
``by=``     no            a free slope, and a curve with its own variance
==========  ============  ==========================================================
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ipmbook._memory import fits_in_memory
from ipmbook.errors import DataError
from ipmbook.fit.components import Component, Prior, grouping_of
from ipmbook.fit.records import Records
from ipmbook.formula.design import Design
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import Call, Constant, Name
from ipmbook.formula.groupings import Grouping
from ipmbook.formula.smooths import SmoothTerm
from ipmbook.formula.terms import Formula, RandomTerm
from ipmbook.formula.thin_plate import margin, thin_plate
from ipmbook.model.predictor import Curve

# The prior sd of type I's slopes, in link units (or residual sds) for each sd of the variable. It
# is too wide to matter where a year has data, and keeps a year with a few rows finite.
_FREE_SLOPE_SD, _IN_RESIDUAL_SDS = 10.0, 100.0


def _learnt(records: Records, factor: Factor) -> Factor:
    assert records.columns is not None
    return factor.learn(records.columns)


def _refuse_levels(records: Records, term: SmoothTerm, factor: Factor, effect: str) -> None:
    x, name = _values(records, factor), factor.text
    if isinstance(factor.tree, Name) and not (x % 1).any() and set(x) - {0, 1}:
        raise DataError(
            f"In {term.text!r}, {name!r} has whole numbers. If they are levels, write "
            f"factor({name}). For a number that {effect}, as in mgcv, write I({name})."
        )


def _indicators(records: Records, factors: Sequence[Factor]) -> Iterator[Factor]:
    """For each level of ``by=`` that has effects, a number that is 1 there and 0 elsewhere."""
    grouping = grouping_of(records, factors)[0]
    for level in itertools.compress(grouping.levels, _has_own(records, grouping)):
        values = level if len(factors) > 1 else [level]
        pairs = zip(grouping.trees, values, strict=True)
        tests = [Call("==", (tree, Constant(value))) for tree, value in pairs]
        is_level = functools.reduce(lambda a, b: Call("&", (a, b)), tests)
        name = f"{grouping.name}[{':'.join(map(str, values))}]"
        yield Factor(name, Call("as.numeric", (is_level,)))


def as_random(records: Records, term: SmoothTerm) -> list[RandomTerm]:
    """``bs="re"``: its categories are the grouping, and its numbers multiply the effect.

    Each level of a category in ``by=`` has a term, and so a variance, of its own.
    """
    group = [x for x in term.factors if _learnt(records, x).is_category]
    if not group:  # Years and tags are seldom made factors in pandas, as they must be for mgcv.
        plain = (x for x in term.factors if isinstance(x.tree, Name))
        group = [x for x in plain if not (_values(records, x) % 1).any()]
        if len(group) != 1:
            raise DataError(f"In {term.text!r}, put factor() around each variable that groups.")
    is_by_level = _is_by_level(records, term)
    slope = tuple(x for x in (*term.factors, *(() if is_by_level else term.by)) if x not in group)
    for factor in slope:
        _refuse_levels(records, term, factor, "multiplies the effect")
    columns = [(*slope, x) for x in _indicators(records, term.by)] if is_by_level else [slope]
    return [RandomTerm(Design((column,)), tuple(group)) for column in columns]


def _is_by_level(records: Records, term: SmoothTerm) -> bool:
    return len(term.by) > 1 or any(_learnt(records, x).is_category for x in term.by)


def _has_own(records: Records, grouping: Grouping) -> np.ndarray:
    """As in mgcv, the levels of an ordered category differ from its first, which has no term."""
    first = records.columns and records.columns.baselines.get(grouping.name)
    return np.array([level != first for level in grouping.levels])


def _values(records: Records, factor: Factor) -> np.ndarray:
    x = np.broadcast_to(_learnt(records, factor).number(records.variables), len(records.y))
    records.require_finite(factor.text, x)
    return x


def _diagonal(entries: np.ndarray, off: float) -> np.ndarray:
    return np.where(np.eye(entries.shape[-1], dtype=bool), entries[..., None], off)


def _component(
    records: Records,
    curve: Curve,
    level: np.ndarray | None,
    which: np.ndarray,
    constant: np.ndarray,
    is_flat: np.ndarray,
    is_centred: bool = False,
    penalties: np.ndarray | None = None,
) -> Component:
    """The arrays are (levels or 1, functions). If `is_centred`, the first function is 1."""
    columns = curve.columns(records.variables)
    transform, kept = np.eye(k := columns.shape[1]), slice(int(is_centred), None)
    if is_centred:  # That is left to the intercept, and serves only to centre the others.
        transform[0] = -columns.mean(0) / columns[0, 0]
    if curve.by is not None:  # so that the units of that number do not matter
        transform /= np.sqrt(np.mean(_values(records, curve.by) ** 2)) or 1.0
    prior = Prior(
        _diagonal(which[:, kept], -1),
        _diagonal(constant[:, kept], 0.0),
        None if penalties is None else _diagonal(penalties[:, None, kept], 0.0),
    )
    coef = np.zeros((len(curve.grouping.levels), k) if curve.grouping else k)
    source, transform = dataclasses.replace(curve, coef=coef), transform[:, kept]
    return Component(source, columns @ transform, transform, prior, is_flat[:, kept], level)


def _by(records: Records, term: SmoothTerm) -> tuple[dict[str, Any], np.ndarray | None, np.ndarray]:
    """The fields of a curve that ``by=`` sets, each row's level, and which levels have a curve."""
    if _is_by_level(records, term):
        grouping, level = grouping_of(records, term.by)
        return {"grouping": grouping}, level, _has_own(records, grouping)
    for by in term.by:
        _refuse_levels(records, term, by, "multiplies one curve")
    return {"by": _learnt(records, term.by[0]) if term.by else None}, None, np.ones(1, bool)


def _shared(records: Records, term: SmoothTerm, curve: Curve, penalties: np.ndarray) -> Component:
    """`penalties` is (variables, functions). Each level of ``by=`` has its own parameters."""
    fields, level, has_curve = _by(records, term)
    curve = dataclasses.replace(curve, **fields)
    is_flat = (term.is_fixed | ~penalties.any(0)) & has_curve[:, None]
    first = len(penalties) * (has_curve.cumsum()[:, None] - 1)
    which = np.where(is_flat | ~has_curve[:, None], -1, first)
    is_centred = curve.by is None and term.type != "ti"
    both = penalties if len(penalties) > 1 and not term.is_fixed else None
    return _component(records, curve, level, which, 1.0 * is_flat, is_flat, is_centred, both)


def smooth_components(records: Records, term: SmoothTerm, formula: Formula) -> Iterator[Component]:
    xs, k = [_values(records, factor) for factor in term.factors], math.prod(term.sizes)
    for factor, x, size in zip(term.factors, xs, term.sizes, strict=True):
        if (distinct := len(np.unique(x))) < size:
            remedy = f"Give k={distinct} or less" if distinct >= 3 else "Use a linear term"
            raise DataError(
                f"{factor.text!r} has only {distinct} distinct values, too few for a basis of "
                f"k={size} in {records.text!r}. {remedy}."
            )
    grouping, level = grouping_of(records, term.group) if term.group else (None, None)
    count = len(grouping.levels) if grouping else 0
    what = f"The smooth of {term.factors[0].text!r} with k={k:,}"
    what += f" by {grouping.name!r}" if grouping else ""
    fits_in_memory(k * (6.0 * len(xs[0]) + (100.0 + 20 * count) * k), what, "Use a smaller k.")
    curve = functools.partial(Curve, tuple(_learnt(records, x) for x in term.factors))
    if len(xs) > 1:
        each = zip(xs, term.sizes, term.bases, strict=True)
        bases, sides = zip(*(margin(*x, term.type == "ti") for x in each), strict=True)
        penalties = np.reshape(np.meshgrid(*sides, indexing="ij"), (2, -1))
        yield _shared(records, term, curve(bases, np.zeros(0)), penalties)
        return
    basis, functions = thin_plate(xs[0], k, term.order, term.bases[0]), np.arange(k)
    if term.type.startswith("G"):
        yield _shared(records, term, curve((basis,), np.zeros(0)), functions[None] >= term.order)
    if grouping is None:
        return
    which, constant = np.minimum(functions, term.order)[None], np.zeros((1, k))
    if term.type.endswith("I"):
        which = np.where(functions > 0, 1 + np.arange(count)[:, None], 0)
    if term.type == "GI":
        basis = thin_plate(xs[0], k, order=1)
    if term.type == "I":
        which[:, 1] = -1
        constant[:, 1] = _FREE_SLOPE_SD if records.family.is_discrete else _IN_RESIDUAL_SDS
    shared = [
        *formula.fixed.factors,
        *(f for x in formula.smooths if not x.group for f in x.factors),
    ]
    has_shared = any(set(x.variables) & set(term.factors[0].variables) for x in shared)
    is_deviation = term.type.startswith("G") or (term.type == "fs" and has_shared)
    own = curve((basis,), np.zeros(0), grouping, is_deviation)
    yield _component(records, own, level, which, constant, np.zeros((1, k), bool))
