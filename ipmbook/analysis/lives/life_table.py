r"""A cohort's survival and reproduction by age.

For a cohort :math:`c`, survivorship at age :math:`a` is :math:`l_a = 1^T P^a c`, and fertility is
:math:`1^T F P^a c / l_a`.
"""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import whole
from ipmbook._memory import fits_in_memory
from ipmbook._progress import progress
from ipmbook.analysis.checked import checked, of_each
from ipmbook.analysis.environments.year_kinds import Models
from ipmbook.analysis.lives.cohort import Cohort, refuse_both, stable_in
from ipmbook.analysis.metrics import Metrics, chosen
from ipmbook.analysis.undefined import explain
from ipmbook.errors import ModelError
from ipmbook.model.tolerances import Figures

_USUAL = ["survivorship", "fertility"]
_OF_DEATH = ["deaths", "mortality", "survival", "hazard", "death_rate", "years_lived"]
_OF_FUTURE = ["years_to_come", "remaining_life"]
_FEWEST = 1e-290  # Below this, survivorship is about to underflow and its ratios lose their digits.


def _of_ages(table: pd.DataFrame, given: dict[str, Any]) -> Figures:
    """Each column on the scale of its largest value, so that a few at great ages do not count."""
    if given.get("by_state"):
        weights = stable_in(given)
        table = pd.DataFrame({key: table[key] @ weights for key in table.columns.unique(0)})
    figures: Figures = {}
    for key, column in table.items():
        largest = column[np.isfinite(column)].abs().max()
        figures |= of_each(column, largest / 10, f"the {key} at age {{}}")
    return figures


@checked(_of_ages)
def life_table(
    model: Models,
    ages: int = 20,
    start: Any = None,
    *,
    metrics: Metrics = None,
    by_state: bool = False,
    environment: Any = None,
    first_year: Any = None,
) -> pd.DataFrame:
    """Survivorship, fertility and mortality by age, for any model, with or without ages of its own.

    Parameters
    ----------
    model, start, by_state, environment, first_year
        As for `life_history`.
    ages : int
        The table runs from age 0, the first census, to ``ages - 1``.
    metrics : list or "all", optional
        Which columns to give. By default, the first two.

    Returns
    -------
    DataFrame
        The columns below. With `by_state`, each is a table of ages by starting states. One that is
        infinite or undefined (NaN) at some age comes with an `UndefinedWarning`, and its reason is
        in ``result.attrs["undefined"]``.

    Notes
    -----
    ==================  ====================================================================
    ``survivorship``    the share of the cohort alive at that age, l
    ``fertility``       offspring counted at the next census for each one alive, and 0 once
                        none are
    ``reproduction``    their product, which sums to the lifetime reproduction
    ``deaths``          the share of the cohort that dies before the next census, d
    ``mortality``       the chance of that for one alive, d / l; ``survival`` is 1 less it
    ``hazard``          -log(survival), the force of mortality if it is constant in the year
    ``death_rate``      d / L, deaths for each year lived
    ``years_lived``     L = l - d / 2, since those who die live half of the year
    ``years_to_come``   T, the sum of L from that age on
    ``remaining_life``  T / l. At age 0 it is half a year less than the ``life_expectancy``
                        of `life_history`, which counts censuses
    ==================  ====================================================================

    The last two count all later ages, so no value depends on where the table ends.

    Examples
    --------
    >>> model = ipm.MatrixModel(P=[[0, 0], [0.5, 0.5]], F=[[0, 1], [0, 0]])
    >>> ipm.life_table(model, ages=3)
         survivorship  fertility
    age
    0            1.00        0.0
    1            0.50        1.0
    2            0.25        1.0
    >>> ipm.life_table(model, ages=2, metrics=["deaths", "hazard", "remaining_life"])
         deaths    hazard  remaining_life
    age
    0      0.50  0.693147             1.5
    1      0.25  0.693147             1.5
    """
    index = pd.RangeIndex(whole(ages, "ages", 1), name="age")
    keys = chosen(metrics, _USUAL, ["reproduction", *_OF_DEATH, *_OF_FUTURE])
    if not keys:
        raise ModelError("metrics is empty. Name some columns, or give 'all'.")
    refuse_both(start, by_state)
    cohort = Cohort(model, environment, first_year)
    average = cohort.mean_by_state if by_state else cohort.start(start).dot
    # What is counted for an individual in each state, at each age.
    counted = [np.ones(cohort.P.size), cohort.kernels.F.column_sums]
    if set(keys) & {*_OF_DEATH, *_OF_FUTURE}:
        survival = cohort.P.column_sums
        counted += [survival, np.where(np.abs(1 - survival) < 1e-14, 0, 1 - survival)]
    if set(keys) & set(_OF_FUTURE):
        expectancy = cohort.life.total(counted[0])
        counted += [np.nan_to_num(expectancy, posinf=0), np.isinf(expectancy) * 1.0]
    width = len(cohort.model.states) if by_state else 1
    floats = len(index) * (30.0 + 10 * width) * (len(counted) - 1)
    fits_in_memory(floats, f"A table of {ages:,} ages", "Use fewer.")
    ahead, rows = np.stack(counted), []
    for _ in progress(index, "Ages"):
        rows.append([average(row) for row in ahead])
        ahead = cohort.P.rdot(ahead)
    found = _columns(*np.moveaxis(np.array(rows), 1, 0))
    columns = {key: found[key] for key in keys}
    if by_state:
        states = cohort.model.states
        result = pd.concat({k: pd.DataFrame(v, index, states) for k, v in columns.items()}, axis=1)
    else:
        result = pd.DataFrame(columns, index)
    result.attrs["undefined"] = explain(
        {key: why for key, values in columns.items() if (why := _reason(key, values))}
    )
    return result


def _columns(alive: np.ndarray, births: np.ndarray, *more: np.ndarray) -> dict[str, np.ndarray]:
    columns = {
        "survivorship": alive,
        "fertility": births / np.where(alive > 0, alive, 1),
        "reproduction": births,
    }
    if not more:
        return columns
    survivors, deaths, *future = more
    at_risk, lived = np.where(alive > _FEWEST, alive, np.nan), (alive + survivors) / 2
    with np.errstate(divide="ignore"):
        hazard = np.log(at_risk / survivors)
    columns |= {
        "deaths": deaths,
        "mortality": deaths / at_risk,
        "survival": survivors / at_risk,
        "hazard": np.where((deaths == 0) & (alive > _FEWEST), 0, hazard),
        "death_rate": deaths / (at_risk - deaths / 2),
        "years_lived": lived,
    }
    if future:
        censuses, endless = future
        to_come = np.where(endless > 0, np.inf, censuses - alive / 2)
        columns |= {"years_to_come": to_come, "remaining_life": to_come / at_risk}
    return columns


def _reason(key: str, values: np.ndarray) -> str:
    def first(where: np.ndarray) -> int:
        return int(np.nonzero(where)[0][0])

    reasons = []
    if (is_infinite := np.isinf(values)).any():
        reasons.append(
            f"all who reach age {first(is_infinite)} die"
            if key == "hazard"
            else "some state is immortal, with survival of 1 or more"
        )
    if (is_missing := np.isnan(values)).any():
        reasons.append(f"nobody is left at age {first(is_missing)}")
    return ", and ".join(reasons)
