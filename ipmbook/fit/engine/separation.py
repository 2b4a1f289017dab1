"""Finds outcomes that the predictors tell apart perfectly, for which no estimate is finite.

That is so exactly when some direction in the coefficients makes no row less likely and one row
more so, which a linear programme decides (Konis 2007). Firth's penalty keeps them finite.
"""

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import ConvergenceError, ModelError, SeparationError
from ipmbook.families import Family
from ipmbook.fit.engine.likelihood import first_guess, slope_of
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.records import Records
from ipmbook.fit.regressors import Regressors
from ipmbook.linalg.whitening import orthogonal, square_root

_SUSPECT = 10.0  # An iteration that is running away passes this logit, or this logarithm.


def _flat_terms(records: Records, regressors: Regressors) -> tuple[np.ndarray, list[str]]:
    """The columns that are not penalised, with the fixed ones as they were written."""
    fixed, names = regressors.predictor.fixed, list(regressors.predictor.fixed.names)
    for curve, c in zip(regressors.predictor.curves, regressors.components[1:], strict=False):
        names += [curve.text] * int(c.is_flat.sum())
    return np.hstack([records.matrix(fixed), regressors.flat[:, len(fixed.names) :]]), names


def refuse_separation(records: Records, regressors: Regressors, eta: np.ndarray | None) -> None:
    """Look for it if a fit failed, and so has no `eta`, or if that is extreme."""
    y, family = records.y, records.family
    if not family.is_discrete or not regressors.flat.size:
        return
    sides = 1.0 * (y == family.limits[1]) - (y == family.limits[0])
    if eta is not None and not (sides * family.own(eta) > _SUSPECT).any():
        return
    from scipy.optimize import linprog

    matrix, names = _flat_terms(records, regressors)
    basis, back = orthogonal(matrix)  # So that the answer does not depend on centring.
    sizes = np.abs(basis).max(0)
    scaled = basis / sizes
    if (is_pinned := sides == 0).all():
        return
    gains = (scaled * sides[:, None])[~is_pinned]
    zeros = np.zeros(len(y))
    found = linprog(
        -gains.sum(0), -gains, zeros[~is_pinned], scaled[is_pinned], zeros[is_pinned], (-1, 1)
    )
    if found.success and (perfect := int((gains @ found.x > 1e-6).sum())):
        is_used = np.abs(back @ (found.x / sizes)) * np.abs(matrix).max(0) > 1e-6
        cause = (
            f"{listing(dict.fromkeys(np.array(names)[is_used]), 4)} predict {perfect} rows exactly"
        )
        if y.min() == y.max():
            cause = f"{records.response!r} is {y[0]:g} in every row"
        firth_remedy = ""
        if has_firth(records.family):
            firth_remedy = " Or give a plain model method='firth', for finite estimates."
        raise SeparationError(
            f"Perfect separation in {records.text!r}: {cause}, so an estimate would be infinite. "
            f"Drop the term, or pool its levels with a random effect.{firth_remedy}"
        )


def has_firth(family: Family) -> bool:
    return family.is_discrete and not family.shape and not family.link.has_units


def firth(records: Records, regressors: Regressors) -> Estimates:
    """Maximises the likelihood times Jeffreys's prior."""
    if len(regressors.components) > 1:
        raise ModelError(f"{records.text!r} cannot be fitted by 'firth'. Leave method out.")
    Q, back = regressors.flat, regressors.components[0].transform
    eta, rows = first_guess(records, Q, regressors.offset)
    coef = np.mean(eta - regressors.offset) * Q.mean(0)
    for _ in range(5000):
        weights = rows.information(eta := regressors.offset + Q @ coef)
        covariance = np.linalg.inv(Q.T @ (weights[:, None] * Q))
        variances = ((Q @ covariance) * Q).sum(1)
        score = Q.T @ (rows.score(eta) + variances * slope_of(rows.information, eta) / 2)
        step = np.linalg.solve(Q.T @ (((1 + weights * variances) * weights)[:, None] * Q), score)
        if step @ score < 1e-17:
            root, label = back @ square_root(covariance), "Firth's penalised likelihood"
            return Estimates(label, regressors.predictor, back @ coef, root, eta, len(coef))
        coef += step / max(1, np.abs(Q @ step).max() / 2)
    raise ConvergenceError(f"Firth's fit of {records.text!r} did not converge. Use fewer terms.")
