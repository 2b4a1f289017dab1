"""Lays counts out on a model's states."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing, whole
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.integrated.counts import WHAT, Counts
from ipmbook.fit.integrated.summaries import scaled
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.tables import numbers_in, refuse_rows, refuse_tallies
from ipmbook.model.trait import Trait


class Tally(NamedTuple):
    """A group is a set of states that are counted together."""

    groups: np.ndarray  # (groups, states)
    totals: np.ndarray  # (years, populations, groups), NaN where not surveyed
    sds: np.ndarray  # like the totals; 0 unless they are known
    classes: np.ndarray | None = None  # (groups, classes, states): a state's share in each class
    classified: np.ndarray | None = None  # (years, populations, groups, classes)
    scores: np.ndarray | None = None  # the middle of each class, from -1 to 1 over the mesh


def counted_stages(counts: Counts) -> list[Any]:
    """The stages that have counts of their own, or else [None]."""
    return list(dict.fromkeys(counts._rows.stage)) if "stage" in counts._rows else [None]


def _groups(counts: Counts, model: IPM) -> np.ndarray:
    space, rows = core_of(model).cycle.space, counts._rows
    states, names = space.index.to_frame(), [stage.name for stage in space.stages]
    chosen = np.ones(space.size, bool)
    if counts.ages is not None:
        ages = [whole(age, "An age that is counted", 0) for age in np.ravel(counts.ages)]
        if not ages or max(ages) >= (space.ages or 0):
            raise ModelError(f"ages={ages} are not among the model's {space.ages or 'no'} ages.")
        chosen &= states.age.isin(ages).to_numpy()
    if counts.stages is not None:
        stages = [counts.stages] if isinstance(counts.stages, str) else list(counts.stages)
        if not stages or not set(stages) <= set(names):
            raise ModelError(
                f"stages={stages} are not among the model's: {listing(filter(None, names))}."
            )
        chosen &= states.stage.isin(stages).to_numpy()
        names = [*stages]
    if "stage" not in rows:
        return chosen[None] * 1.0
    refuse_rows(
        rows, "stage", ~rows.stage.isin(names), f"one of {listing(filter(None, names))}", WHAT
    )
    return np.array([chosen & (states.stage == name) for name in counted_stages(counts)], float)


def _classes(rows: pd.DataFrame, trait: Trait) -> tuple[np.ndarray, np.ndarray]:
    """Each row's class (-1 for none), and the share of each bin that falls in each class."""
    limits = f"the mesh, from {trait.lower:g} to {trait.upper:g}"
    if trait.name in rows:
        z = numbers_in(rows, trait.name, WHAT, missing=True)
        refuse_rows(rows, trait.name, (z < trait.lower) | (z > trait.upper), f"on {limits}", WHAT)
        return np.where(np.isnan(z), -1, np.digitize(z, trait.edges[1:-1])), np.eye(trait.bins)
    lower, upper = (numbers_in(rows, name, WHAT) for name in ["lower", "upper"])
    lower, upper = (x.clip(trait.lower, trait.upper) for x in (lower, upper))
    refuse_rows(
        rows, "lower", lower >= upper, f"below 'upper', in a class that meets {limits}", WHAT
    )
    bounds, which = np.unique(np.column_stack([lower, upper]), axis=0, return_inverse=True)
    is_adjacent = np.isclose(bounds[:, 0], np.append(trait.lower, bounds[:-1, 1]))
    wanted = (
        f"where the class below ends, and the classes must cover {limits}. Limits may be infinite"
    )
    refuse_rows(rows, "lower", ~is_adjacent[which], wanted, WHAT)
    refuse_rows(
        rows, "upper", (upper == upper.max()) & (upper < trait.upper), f"past {limits}", WHAT
    )
    overlap = np.minimum(bounds[:, 1:], trait.edges[1:]) - np.maximum(
        bounds[:, :1], trait.edges[:-1]
    )
    return which, overlap.clip(0) / trait.width


def _refuse_whole_numbers(counts: Counts, remedy: str) -> None:
    """In a table of individuals that has nothing else to show that it is one."""
    others = counts.table.drop(columns=["year", "stage", "age", counts.by], errors="ignore")
    numbers = others.select_dtypes("number")
    if "id" not in others and numbers.size and not (numbers % 1).any(axis=None):
        raise DataError(
            f"Each row of {WHAT} would be taken as one individual, so {listing(numbers)} would "
            f"have no effect. {remedy} Otherwise add a column count=1."
        )


def _sds(counts: Counts, cells: tuple[np.ndarray, ...], totals: np.ndarray) -> np.ndarray:
    """A year without a survey has the middle one, which only its predicted count uses."""
    rows, given = counts._rows, counts._sds
    if counts.error == "lognormal":
        wanted = "above 0 for a log-normal error. With zeros, use error='negative_binomial'"
        refuse_rows(rows, "count", totals[cells] == 0, wanted, WHAT)
    if given is None:
        return np.zeros(totals.shape)
    sds = np.full(totals.shape, np.median(given))
    sds[cells] = given
    if isinstance(counts.sd, str):
        wanted = "that of the year's total, and so the same in all its rows"
        refuse_rows(rows, counts.sd, sds[cells] != given, wanted, WHAT)
    return sds


def tally(counts: Counts, model: IPM) -> Tally:
    rows, space, trait = counts._rows, core_of(model).cycle.space, model.trait
    groups = _groups(counts, model)
    group = pd.factorize(rows.stage)[0] if "stage" in rows else np.zeros(len(rows), int)
    cells, number = (*counts._places, group), rows["count"].to_numpy()
    totals = np.full((len(counts._years), len(counts._populations), len(groups)), np.nan)
    totals[cells] = 0
    np.add.at(totals, cells, number)
    sds = _sds(counts, cells, totals)
    if "count" not in counts.table:
        remedy, used = "If it holds the counts, name it 'count'.", [*space.names, counts.by]
        refuse_tallies(counts.table, WHAT, remedy, used)
        if trait is None:
            _refuse_whole_numbers(counts, remedy)
    if trait is None or not {trait.name, "lower", "upper"} & set(rows):
        if "count" not in counts.table and trait is not None:
            raise DataError(
                f"The counts need a column 'count', or {trait.name!r} for each individual."
            )
        if "count" in counts.table and not {"lower", "upper"} & set(rows):
            repeated = pd.MultiIndex.from_arrays(cells).duplicated()
            refuse_rows(rows, "year", repeated, "there once. For several sites, give by=", WHAT)
        return Tally(groups, totals, sds)

    which, shares = _classes(rows, trait)
    wanted = "a whole number where it has a trait: how many were measured"
    refuse_rows(rows, "count", (which >= 0) & (number % 1 > 0), wanted, WHAT)
    if trait.name not in rows:  # With one class missing, a year's total would be too low.
        known = np.zeros((*totals.shape, len(shares)), bool)
        known[*cells, which] = True
        wanted = "a year with a count in every class, 0 for an empty one"
        refuse_rows(rows, "year", ~known[cells].all(-1), wanted, WHAT)
    grids = [shares[:, None, None, :] if s.traits else 0.0 for s in space.stages]
    classes = groups[:, None, :] * space.join(grids, len(shares))
    is_measured = which >= 0
    has_none = is_measured & (classes.sum((1, 2))[group] == 0)
    refuse_rows(rows, "year", has_none, "a count of a stage that has the trait", WHAT)
    classified = np.zeros((*totals.shape, len(shares)))
    np.add.at(classified, tuple(x[is_measured] for x in (*cells, which)), number[is_measured])
    scores = scaled(shares @ trait.midpoints / shares.sum(1), trait)
    return Tally(groups, totals, sds, classes, classified, scores)
