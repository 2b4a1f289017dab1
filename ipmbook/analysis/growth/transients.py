r"""How far a disturbed population strays from the stable one before it settles.

With :math:`\hat K = K / \lambda` and a start :math:`n_0` that sums to 1, the total
:math:`\|\hat K^t n_0\|` is the population's size relative to one that began at the stable
structure. It tends to :math:`v \cdot n_0`, for :math:`v \cdot w = 1`.
"""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook.analysis.growth.asymptotic import eigenvectors, solve
from ipmbook.analysis.growth.repeated_steps import MOST_STEPS, walk
from ipmbook.analysis.undefined import explain
from ipmbook.linalg.operators import Dense
from ipmbook.model.interface import kernels_of
from ipmbook.model.ipm import Model
from ipmbook.model.population import distribution

_KEYS = [
    "damping_ratio",
    "first_step_amplification",
    "first_step_attenuation",
    "max_amplification",
    "max_attenuation",
    "amplified_inertia",
    "attenuated_inertia",
]


def transients(model: Model, start: Any = None) -> pd.Series:
    """The damping ratio, and six indices of size relative to a population that is already stable.

    Parameters
    ----------
    model : IPM or MatrixModel
    start : int, str, array, Series or DataFrame, optional
        As for `life_history`. By default the indices are bounds, over every state that a population
        could start in. An IPM's bounds come from the ends of its mesh, so give it a start.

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

    Examples
    --------
    >>> plant = ipm.MatrixModel(P=[[0, 0], [0.5, 0.5]], F=[[0, 1], [0, 0]])
    >>> ipm.transients(plant).round(3).tolist()
    [2.0, 1.5, 0.5, 1.5, 0.5, 1.333, 0.667]
    """
    perron, K = solve(model), kernels_of(model).K
    shares = None if start is None else distribution(model, start)
    values, why = dict.fromkeys(_KEYS, np.nan), "the growth rate is 0"

    def totals(rows: np.ndarray) -> np.ndarray:
        return rows if shares is None else rows @ shares

    if perron.root > 0:
        first = totals(K.column_sums) / perron.root
        values |= {"first_step_amplification": first.max(), "first_step_attenuation": first.min()}
        values["damping_ratio"] = perron.root / perron.second if perron.second else np.inf
        why = "no single structure is approached: the cycle is periodic, or parts grow equally fast"
        if perron.is_repeated or values["damping_ratio"] < 1 + 1e-9:
            values["damping_ratio"] = 1.0
        else:
            v = eigenvectors(perron)[0]
            most, least = totals(v).max(), totals(v).min()
            values |= {"amplified_inertia": most, "attenuated_inertia": least}
            why = f"the population has not settled after {MOST_STEPS:,} years"
            backward = Dense(K.matrix.T) if isinstance(K, Dense) else K.T
            for rows in walk(backward, K.column_sums / perron.root, perron.root):
                most, least = max(most, totals(rows).max()), min(least, totals(rows).min())
                if (np.abs(rows[-1] - v) <= 1e-8 * (v + 1e-3)).all():
                    values |= {"max_amplification": most, "max_attenuation": least}
                    break
    reasons = {key: why for key, value in values.items() if np.isnan(value)}
    if np.isinf(values["damping_ratio"]):
        reasons["damping_ratio"] = "there is no second eigenvalue but 0"
    result = pd.Series(values, dtype=float, name="transients")
    result.attrs["undefined"] = explain(reasons)
    return result
