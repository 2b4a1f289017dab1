"""Finds outcomes that the predictors tell apart perfectly, for which no estimate is finite.

That is so exactly when some direction in the coefficients makes no row less likely and one row
more so, which a linear programme decides (Konis 2007).
"""

from collections.abc import Sequence

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import SeparationError
from ipmbook.fit.estimates import orthogonal
from ipmbook.fit.records import Records

SUSPECT = 10.0  # An iteration that is running away passes this value of the linear predictor.


def refuse_separation(records: Records, matrix: np.ndarray, names: Sequence[str]) -> None:
    if not records.family.is_discrete or not matrix.size:
        return
    from scipy.optimize import linprog

    y = records.y
    basis, back = orthogonal(matrix)  # So that the answer does not depend on centring.
    sizes = np.abs(basis).max(0)
    scaled = basis / sizes
    is_pinned = (y > 0) & (records.family.name != "bernoulli")
    gains = (scaled * np.where(y > 0, 1, -1)[:, None])[~is_pinned]
    zeros = np.zeros(len(y))
    found = linprog(
        -gains.sum(0), -gains, zeros[~is_pinned], scaled[is_pinned], zeros[is_pinned], (-1, 1)
    )
    if found.success and (perfect := int((gains @ found.x > 1e-6).sum())):
        is_used = np.abs(back @ (found.x / sizes)) * np.abs(matrix).max(0) > 1e-6
        cause = f"{listing(np.array(names)[is_used], 4)} predict {perfect} rows exactly"
        if y.min() == y.max():
            cause = f"{records.response!r} is {y[0]:g} in every row"
        raise SeparationError(
            f"Perfect separation in {records.text!r}: {cause}, so an estimate would be infinite. "
            "Drop the term, pool its levels with a random effect, or give a plain model "
            "method='firth' for finite estimates."
        )
