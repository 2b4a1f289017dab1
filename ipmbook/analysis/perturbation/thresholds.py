"""The derivative of v K w by a parameter that moves a jump, such as a threshold size.

On a mesh the jump moves from one midpoint to the next, so v K w is a staircase whose steps are
flat. The derivative is the slope of a smooth curve through several of those steps.
"""

import math
from collections.abc import Mapping

import numpy as np

from ipmbook.model.blocks import block_operator
from ipmbook.model.cycle import CycleInputs, LifeCycle, Values
from ipmbook.model.states import YEAR

_PROBES, _POINTS = 17, 321  # values of the parameter: to count steps, and to fit the curve
_FEWEST, _WANTED, _MOST = 7, 10, 14  # steps of the staircase that the curve is fitted to
_TRIES = 8  # to find the range of the parameter that has so many


def _jumps_along(axis: int, each: list[Values]) -> int:
    """At how many of these values of a parameter some rate jumps, along one axis of its states."""
    most = 0
    for key in each[0]:
        for field in (i for i, array in enumerate(each[0][key]) if array is not None):
            first, last = each[0][key][field], each[-1][key][field]
            if first.shape[axis] == 1 or np.array_equal(first, last):
                continue
            changes = np.abs(np.diff([values[key][field] for values in each], axis=0))
            is_jump = changes > changes.sum(0) / 2
            most = max(most, int(is_jump.any(axis % first.ndim + 1).sum(0).max()))
    return most


def slope_across_jumps(
    cycle: LifeCycle,
    parameters: Mapping[str, float],
    inputs: CycleInputs,
    name: str,
    vectors: tuple[np.ndarray, np.ndarray],
) -> float | None:
    """None if the parameter moves no jump along a trait. NaN if it moves one among years."""
    centre, (v, w) = parameters[name], vectors

    def values_at(value: float) -> Values:
        return cycle.values({**parameters, name: value}, inputs)

    with np.errstate(all="ignore"):
        widths = [trait.width for trait in cycle.space.traits] or [abs(centre) or 1]
        reach = _WANTED / 2 * min(widths)  # Right if the parameter is in the trait's units.
        for _ in range(_TRIES):
            each = [values_at(x) for x in centre + reach * np.linspace(-1, 1, _PROBES)]
            steps = _jumps_along(-1, each)
            if _FEWEST <= steps <= _MOST:
                break
            if steps < _FEWEST <= _jumps_along(YEAR, each):
                return math.nan
            reach *= 0.3 if steps > _MOST else _WANTED / max(steps, 1.5)
        else:
            return None
        here = values_at(centre)
        spreads, places, totals = cycle.spreads(here), np.linspace(-1, 1, _POINTS), []
        for value in centre + reach * places:
            values = values_at(value)
            changed = {key: x for key, x in values.items() if not x.equals(here[key])}
            blocks = cycle.blocks(cycle.weights(values), spreads | cycle.spreads(changed))
            totals.append((v * block_operator(cycle.space, blocks).dot(w)).sum())
    is_valid = np.isfinite(totals)
    # Weights that fade towards the ends keep the place of the outermost steps from mattering.
    fading = np.cos(places[is_valid] * np.pi / 2)
    curve = np.polyfit(places[is_valid], np.array(totals)[is_valid], 5, w=fading)
    return float(curve[-2] / reach)
