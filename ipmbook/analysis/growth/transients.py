r"""How far a disturbed population strays from the stable one before it settles.

With :math:`\hat K = K / \lambda` and a start :math:`n_0` that sums to 1, the total
:math:`\|\hat K^t n_0\|` is the population's size relative to one that began at the stable
structure. It tends to :math:`v \cdot n_0`, for :math:`v \cdot w = 1`.
"""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook.analysis.checked import checked, of_each
from ipmbook.analysis.growth.asymptotic import eigenvectors, require_model, solve
from ipmbook.analysis.growth.repeated_steps import MOST_STEPS, walk
from ipmbook.analysis.growth.settling import convergence_time
from ipmbook.analysis.metrics import Metrics, check_share, chosen
from ipmbook.analysis.undefined import explain
from ipmbook.linalg.connectivity import Connectivity, connectivity
from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import Operator
from ipmbook.model.interface import kernels_of
from ipmbook.model.ipm import Model
from ipmbook.model.population import distribution
from ipmbook.model.tolerances import Figures, in_whole_years

_KEYS = [
    "damping_ratio",
    "first_step_amplification",
    "first_step_attenuation",
    "max_amplification",
    "max_attenuation",
    "amplified_inertia",
    "attenuated_inertia",
]
_TESTS = list(Connectivity._fields)
_WHY_INFINITE = {
    "damping_ratio": "there is no second eigenvalue but 0",
    "convergence_time": "the model is not ergodic, and some starts never reach the growth rate",
}


def _of_indices(result: pd.Series, given: dict[str, Any]) -> Figures:
    """Bounds over all starts come from the ends of the mesh, and so do the tests of its links."""
    has_start = given.get("start") is not None
    figures = of_each(result.filter(_KEYS if has_start else ["damping_ratio"]))
    if has_start and "convergence_time" in result:
        figures["convergence_time"] = in_whole_years(result["convergence_time"])
    return figures


@checked(_of_indices)
def transients(
    model: Model, start: Any = None, *, metrics: Metrics = None, accuracy: float = 0.01
) -> pd.Series:
    """The damping ratio, and six indices of size relative to a population that is already stable.

    Parameters
    ----------
    model : IPM or MatrixModel
    start : int, str, array, Series or DataFrame, optional
        As for `life_history`. By default the indices are bounds, over every state that a population
        could start in. An IPM's bounds come from the ends of its mesh, so give it a start.
    metrics : list or "all", optional
        Which quantities to give, from both tables below. By default, those of the first.
    accuracy : float
        For ``convergence_time``: how far a year's growth may be from lambda, as a proportion.

    Returns
    -------
    Series
        The quantities below. One that is infinite or undefined (NaN) comes with an
        `UndefinedWarning`, and its reason is in ``result.attrs["undefined"]``.

    Notes
    -----
    ==============================================  =============================================
    ``damping_ratio``                               lambda over the size of the second eigenvalue
    ``first_step_amplification``, ``_attenuation``  the most and the least after one year
    ``max_amplification``, ``max_attenuation``      the most and the least in any later year
    ``amplified_inertia``, ``attenuated_inertia``   the most and the least in the long run
    ==============================================  =============================================

    From one start there is one path, so the two first steps are equal, and so are the two inertias.
    A value above 1 is then an amplification, and one below 1 an attenuation.

    ====================  =======================================================================
    ``convergence_time``  the first year, from 1, such that growth is within `accuracy` of lambda
                          in that year and all later ones. With no start, from the slowest state
    ``irreducible``       1 if every state leads to every other, and 0 if not
    ``primitive``         1 if it is irreducible and does not cycle
    ``ergodic``           1 if a population grows at the rate lambda wherever it starts
    ====================  =======================================================================

    The last three do not depend on the start, and ask only which entries of the kernel are above 0.
    The tail of a normal transition underflows to 0 about 38 sd from its mean, so an IPM with wide
    limits can be reducible merely because nobody reaches the ends of its mesh. That does no harm
    if it is ergodic.

    Examples
    --------
    >>> plant = ipm.MatrixModel(P=[[0, 0], [0.5, 0.5]], F=[[0, 1], [0, 0]])
    >>> ipm.transients(plant).round(3).tolist()
    [2.0, 1.5, 0.5, 1.5, 0.5, 1.333, 0.667]
    >>> ipm.transients(plant, metrics=["convergence_time", "primitive"]).tolist()
    [8.0, 1.0]
    """
    require_model(model)
    keys = chosen(metrics, _KEYS, ["convergence_time", *_TESTS])
    check_share(accuracy, "accuracy")
    K = kernels_of(model).K
    shares = None if start is None else distribution(model, start)
    values, why = dict.fromkeys(keys, np.nan), "the growth rate is 0"
    if set(keys) & set(_TESTS):
        values |= dict(zip(_TESTS, map(float, connectivity(K)), strict=True))
    # The tests need no eigenvector, which a model that fails them may lack.
    if not set(keys) <= set(_TESTS) and (perron := solve(model)).root > 0:
        kernels_of(model).screen(shares)
        first = _totals(K.column_sums, shares) / perron.root
        values |= {"first_step_amplification": first.max(), "first_step_attenuation": first.min()}
        values["damping_ratio"] = perron.root / perron.second if perron.second else np.inf
        why = "no single structure is approached: the cycle is periodic, or parts grow equally fast"
        if perron.is_repeated or values["damping_ratio"] < 1 + 1e-9:
            values["damping_ratio"] = 1.0
        else:
            why = f"the population has not settled after {MOST_STEPS:,} years"
            if set(keys) & set(_KEYS):
                values |= _long_run(K, perron, shares)
            if "convergence_time" in keys:
                values["convergence_time"] = convergence_time(K, perron.root, shares, accuracy)
    values = {key: values[key] for key in keys}
    reasons = {key: why for key, value in values.items() if np.isnan(value)}
    reasons |= {key: _WHY_INFINITE[key] for key in _WHY_INFINITE if np.isinf(values.get(key, 0))}
    result = pd.Series(values, dtype=float, name="transients")
    result.attrs["undefined"] = explain(reasons)
    return result


def _totals(rows: np.ndarray, shares: np.ndarray | None) -> np.ndarray:
    return rows if shares is None else rows @ shares


def _long_run(K: Operator, perron: Perron, shares: np.ndarray | None) -> dict[str, float]:
    v = eigenvectors(perron)[0]
    most, least = _totals(v, shares).max(), _totals(v, shares).min()
    values = {"amplified_inertia": most, "attenuated_inertia": least}
    for rows in walk(K.T, K.column_sums / perron.root, perron.root):
        totals = _totals(rows, shares)
        most, least = max(most, totals.max()), min(least, totals.min())
        if (np.abs(rows[-1] - v) <= 1e-8 * (v + 1e-3)).all():
            return values | {"max_amplification": most, "max_attenuation": least}
    return values
