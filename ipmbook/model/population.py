"""The ways of saying which states a population or a cohort starts in."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import DataError, ModelError
from ipmbook.formula.groupings import positions
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.states import describe_state
from ipmbook.model.tables import as_floats, column, refuse_rows, whole_numbers_in
from ipmbook.model.variants import transferred


def _has_labels(index: pd.Index, states: pd.Index) -> bool:
    """Not so if it is only pandas's own numbering, and the states have other names."""
    if not isinstance(index, pd.RangeIndex) or index.step != 1:
        return True
    if states.dtype.kind != "i":
        return False
    return index.start != 0 or len(index) != len(states) or bool(index.isin(states).all())


def _refuse_counts(model: Model, table: pd.DataFrame, what: str) -> None:
    """A row is one individual, so a column that could say how many there are would be ignored."""
    names, cycle = model.states.names, core_of(model).cycle if isinstance(model, IPM) else None
    if "id" in table or any(str(name).endswith("_next") for name in table):
        return  # It is a census.
    used = [*names, "year", *((*cycle.parts, *cycle.required, *cycle.optional) if cycle else ())]
    has_row_by_stage = names == ["stage"] and "stage" in table and table["stage"].is_unique
    for name, values in table.select_dtypes("number").drop(columns=used, errors="ignore").items():
        values = values.dropna()
        is_count = has_row_by_stage or (values % 1 == 0).all()
        if is_count and (values >= 0).all() and not values.isin([0, 1]).all():
            raise DataError(
                f"Each row of {what} is one individual, so its column {name!r} would have no "
                f"effect. If it says how many there are, give "
                f"table.loc[table.index.repeat(table.pop({name!r}))]. If not, drop it."
            )


def _with_full_labels(given: pd.Series, states: pd.Index, what: str) -> pd.Series:
    """A stage that has only one state, as a seed bank has, can go by its name alone."""
    stages, vector = states.get_level_values("stage"), np.zeros(len(states))
    for stage, number in given.items():
        if (count := (stages == stage).sum()) > 1:
            raise ModelError(
                f"{what} names the stage {stage!r}, which has {count} states. Give a number for "
                "each state, or a table with a row for each individual."
            )
        vector[stages == stage] += number
    return pd.Series(vector, states)


def numbers_by_state(model: Model, given: Any, what: str, is_amount: bool = True) -> np.ndarray:
    """A vector over the states, from numbers, labelled numbers or a table of individuals.

    It is of amounts, which add up over bins, unless it holds a chance or a weight for each state.
    """
    states = model.states
    if isinstance(given, pd.DataFrame):
        _refuse_counts(model, given, what)
        return _classified(model, given, what)
    if isinstance(model, IPM) and (original := core_of(model).original):
        vector = numbers_by_state(model_from(original), given, what)
        return transferred(vector, original.cycle.space, core_of(model).cycle.space, is_amount)
    is_labelled = isinstance(given, Mapping) and states.dtype.kind == "i"
    if isinstance(given, Mapping):
        given = pd.Series(given)
    is_by_stage = isinstance(given, pd.Series) and states.nlevels > 1 and "stage" in states.names
    if is_by_stage and given.index.nlevels == 1 and given.index.isin(states.unique("stage")).all():
        given = _with_full_labels(given, states, what)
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
            f"but has the shape {vector.shape}. The states are in model.states."
        )
    for i in np.flatnonzero(~(np.isfinite(vector) & (vector >= 0)))[:1]:
        raise ModelError(
            f"{what} is {vector[i]:g} at {describe_state(states, i)}. "
            "It must be finite and not negative."
        )
    return vector


def one_state(model: Model, given: Any, what: str) -> Any:
    """What `numbers_by_state` takes, for one individual at a position or in a named stage."""
    if isinstance(given, str):
        return {given: 1.0}
    if isinstance(model, IPM) and (original := core_of(model).original):
        model = model_from(original)
    states, size = model.states, len(model.states)
    if not -size <= int(given) < size:
        raise ModelError(f"{what} is position {given}, but the states are 0 to {size - 1}.")
    position = int(given) % size
    if states.dtype.kind == "i" and given in states and states[position] != given:
        raise ModelError(
            f"{what}={given} could be the state labelled {given}, or the one at that position, "
            f"which is labelled {states[position]}. Give a dict by label: {{{given}: 1}}."
        )
    return np.eye(1, size, position)[0]


def distribution(model: Model, start: Any, what: str = "start") -> np.ndarray:
    """Shares that sum to 1, from a state's position, a stage's name or `numbers_by_state`."""
    if isinstance(start, numbers.Integral | str):
        start = one_state(model, start, what)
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
