"""How far an answer may move, with the mesh, the limits or a rate's extrapolation, and be right."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmbook.model.states import trait_levels

OF_GROWTH_RATE = 0.005
OF_OTHERS = 0.02


class Figure(NamedTuple):
    """One number of an answer that does not depend on the mesh, and by how much it may change."""

    value: float
    tolerance: float
    is_growth_rate: bool = False


Figures = dict[str, Figure]  # by what a message calls each


class Change(NamedTuple):
    """The figure that moved most, and its `size` as a multiple of its tolerance."""

    size: float
    name: str = ""
    before: float = math.nan
    after: float = math.nan


def growth_figure(rate: float, name: str = "the growth rate") -> Figures:
    return {name: Figure(rate, OF_GROWTH_RATE * rate, is_growth_rate=True)}


def figure(value: float, least: float = 0.0) -> Figure:
    """A value that is nearer to zero than `least` is judged on that scale."""
    return Figure(float(value), OF_OTHERS * max(abs(value), least))


def in_whole_years(value: float) -> Figure:
    """Any change may tip such a figure into the next year."""
    return Figure(float(value), 1.2 + OF_OTHERS * value)


def trait_figures(numbers: np.ndarray, states: pd.Index, suffix: str = "") -> Figures:
    """The mean and sd of each trait, among these numbers in each state."""
    figures = {}
    for trait in trait_levels(states):
        z = states.get_level_values(trait).to_numpy()
        z, weights = z[~np.isnan(z)], numbers[~np.isnan(z)]
        if weights.sum() > 0:
            mean = np.average(z, weights=weights)
            sd = np.sqrt(np.average((z - mean) ** 2, weights=weights))
            figures[f"the mean of {trait!r}{suffix}"] = figure(mean, sd)
            figures[f"the sd of {trait!r}{suffix}"] = figure(sd, np.ptp(z) / 100)
    return figures


def largest_change(before: Figures, after: Figures) -> Change:
    """Among the figures that are finite in both."""
    changes = [Change(0.0)]
    for name in (name for name in before if name in after):
        first, second = before[name], after[name]
        if math.isfinite(first.value) and math.isfinite(second.value):
            tolerance = max(min(first.tolerance, second.tolerance), 1e-12)
            size = abs(first.value - second.value) / tolerance
            changes.append(Change(size, name, first.value, second.value))
    return max(changes, key=lambda change: change.size)
