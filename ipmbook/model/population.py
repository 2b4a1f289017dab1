"""The ways of saying which states a population or a cohort starts in."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import InputWarning, ModelError, _warn
from ipmbook.formula.groupings import positions
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.states import describe_state
from ipmbook.model.tables import as_floats, column, refuse_rows, warn_of_tallies, whole_numbers_in


def _has_labels(index: pd.Index, states: pd.Index) -> bool:
    """Not so if it is only pandas's own numbering, and the states have other names."""
    if not isinstance(index, pd.RangeIndex) or index.step != 1:
        return True
    if states.dtype.kind != "i":
        return False
    return index.start != 0 or len(index) != len(states) or bool(index.isin(states).all())


def numbers_by_state(model: Model, given: Any, what: str) -> np.ndarray:
    """A vector over the states, from numbers, labelled numbers or a table of individuals."""
    states = model.states
    if isinstance(given, pd.DataFrame):
        used = (
            [*core_of(model).cycle.parts, *core_of(model).cycle.required]
            if isinstance(model, IPM)
            else []
        )
        used, remedy = [*used, *states.names, "id", "year"], "Give numbers as a Series by state."
        if not warn_of_tallies(given, what, remedy, used) and states.names == ["stage"]:
            extra = given.select_dtypes("number").columns.difference(used)
            if len(extra) and "stage" in given and len(given) > 1 and given["stage"].is_unique:
                _warn(
                    f"Each row of {what} counts as one individual, so {listing(extra)} has no "
                    f"effect. {remedy}",
                    InputWarning,
                )
        return _classified(model, given, what)
    is_labelled = isinstance(given, Mapping) and states.dtype.kind == "i"
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and (is_labelled or _has_labels(given.index, states)):
        found = np.arange(len(states))
        if given.index.nlevels != states.nlevels:
            found = np.full(len(given), -1)
        elif not given.index.equals(states):
            found = states.get_indexer(given.index)
        if (found < 0).any():
            raise ModelError(
                f"{what} names the unknown state {listing(given.index[found < 0], 3)}. "
                f"The states are {listing(states, 5)}."
            )
        given = np.bincount(found, given.to_numpy(float), len(states))
    try:
        vector = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be numbers, one for each state; got {given!r}.") from None
    if vector.shape != (len(states),):
        raise ModelError(
            f"{what} needs one number for each of the {len(states)} states, "
            f"but has the shape {vector.shape}."
        )
    for i in np.flatnonzero(~(np.isfinite(vector) & (vector >= 0)))[:1]:
        raise ModelError(
            f"{what} is {vector[i]:g} at {describe_state(states, i)}. "
            "It must be finite and not negative."
        )
    return vector


def distribution(model: Model, start: Any, what: str = "start") -> np.ndarray:
    """Shares that sum to 1, from a state's position, a stage's name or `numbers_by_state`."""
    size = len(model.states)
    if isinstance(start, numbers.Integral):
        if not -size <= int(start) < size:
            raise ModelError(f"{what} is position {start}, but the states are 0 to {size - 1}.")
        states, position = model.states, int(start) % size
        if states.dtype.kind == "i" and start in states and states[position] != start:
            _warn(
                f"{what}={start} is a position, counted from 0, and so is the state labelled "
                f"{states[position]}. To go by label, give a dict: {{{start}: 1}}.",
                InputWarning,
            )
        return np.eye(1, size, position)[0]
    if isinstance(start, str):
        if model.states.nlevels > 1:
            raise ModelError(f"{start!r} is not one state. Give a position or a distribution.")
        start = {start: 1.0}
    vector = numbers_by_state(model, start, what)
    if not vector.any():
        raise ModelError(f"{what} is zero in every state. Put someone in it.")
    return np.asarray(vector / vector.sum())


def individuals_in(model: IPM, table: pd.DataFrame, what: str) -> dict[str, np.ndarray]:
    """The stage (by position), age and traits of each row; NaN for a stage with no trait."""
    space, rows = core_of(model).cycle.space, len(table)
    found = {"stage": np.zeros(rows, int), "age": np.zeros(rows, int)}
    found["z"] = np.full((rows, len(space.traits)), np.nan)
    if space.has_stages:
        names = tuple(stage.name for stage in space.stages)
        found["stage"] = positions(column(table, "stage", what), names, "stage")

    if space.ages is not None:
        found["age"] = whole_numbers_in(table, "age", what).astype(int)
    for i, trait in enumerate(space.traits):
        has_trait = np.array([bool(stage.traits) for stage in space.stages])[found["stage"]]
        z = as_floats(table, trait.name, what)
        is_inside = (z >= trait.lower) & (z <= trait.upper)
        wanted = f"from {trait.lower:g} to {trait.upper:g}"
        refuse_rows(table, trait.name, has_trait & ~is_inside, wanted, what)
        found["z"][:, i] = np.where(has_trait, z, np.nan)
    return found


def _classified(model: Model, table: pd.DataFrame, what: str) -> np.ndarray:
    if not isinstance(model, IPM):
        found = positions(column(table, "stage", what), tuple(model.states), "stage")
        return np.bincount(found, minlength=len(model.states)).astype(float)
    space = core_of(model).cycle.space
    rows = individuals_in(model, table, what)
    grids = []
    for i, (_, traits) in enumerate(space.stages):
        ages, _, bins = space.shape(i)
        here = rows["stage"] == i
        z: Any = 0
        for j, trait in enumerate(traits):
            z = z * trait.bins + np.digitize(rows["z"][here, j], trait.edges[1:-1])
        cells = np.minimum(rows["age"][here], ages - 1) * bins + z
        counts = np.bincount(cells, minlength=ages * bins).reshape(1, ages, 1, bins)
        grids.append(counts * space.at_birth[:, :1])  # Quality is unseen: take it as at birth.
    return np.asarray(space.join(grids)[0], dtype=float)
