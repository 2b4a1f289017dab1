"""What needs care in a fit that has an answer."""

import contextlib

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import FitWarning, ModelError, _warn
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.records import Records
from ipmbook.formula.grammar import parse, variables_in


def _warn_of_effects(records: Records, estimates: Estimates) -> None:
    effects = estimates.mean.effects
    for effect, covariance in zip(effects, estimates.effect_covariances, strict=True):
        group, names = effect.grouping.name, effect.design.names
        others = [x.design.names for x in effects if x is not effect and x.grouping.name == group]
        if any(set(names) & set(other) for other in others):
            continue  # Terms that share an effect can divide its variance in any way.
        triangle = np.linalg.qr(effect.design.matrix(records.variables, len(records.y))).R
        sizes = np.linalg.eigvalsh(triangle @ covariance @ triangle.T)
        if not covariance.any():
            of = f" in {listing(names)}" if others else ""
            _warn(
                f"In {records.text!r} the variance{of} among levels of {group!r} is estimated at "
                "zero: they differ no more than chance would make them. The fit is that of the "
                "model without the term.",
                FitWarning,
            )
        elif sizes[0] < 1e-6 * sizes[-1]:
            _warn(
                f"In {records.text!r} the random effects of {group!r} are singular: a variance "
                "is zero or a correlation is 1 or -1. The fit is still a maximum of the "
                "likelihood. A simpler term may do as well: compare the two.",
                FitWarning,
            )


def are_weights_unclear(records: Records, residuals: np.ndarray | None) -> bool:
    """Whether the sd of a row of weight 1, which a kernel takes, may not be an individual's.

    It is if the weights average 1; or if some rows have that weight, and heavier rows vary less,
    as means of several individuals do. Weights made of a predictor describe an sd that varies.
    """
    if (weights := records.weights) is None:
        return False
    if records.weighted_by and records.weighted_by not in records.variables:
        with contextlib.suppress(ModelError):  # It may be the name of a column, with spaces.
            if set(variables_in(parse(records.weighted_by))) & set(records.variables):
                return True
    if abs(weights.mean() - 1) < 0.04:
        return False
    if not weights.min() <= 1 <= weights.max():
        return True
    if residuals is None:
        return False
    # The normal log likelihood of the residuals, with these weights and with none.
    weighted = np.log(weights).mean() - np.log(np.mean(weights * residuals**2))
    return bool(weighted < -np.log(np.mean(residuals**2)))


def warn_of_fit(records: Records, estimates: Estimates) -> None:
    family, text = records.family, records.text
    records.warn_of_assumption()
    for group in dict.fromkeys(group for group, _ in estimates.loose_levels):
        levels = [level for own, level in estimates.loose_levels if own == group]
        _warn(
            f"In {text!r}, {group} {listing(levels)} has too few rows, or outcomes too well "
            "separated, to fix a slope of its own. Type 'GS' or 'GI' would borrow one from the "
            "other levels.",
            FitWarning,
        )
    _warn_of_effects(records, estimates)
    if (
        family.shape
        and estimates.shape is not None
        and (meaning := family.at_limit(estimates.shape))
    ):
        _warn(f"In {text!r}, {family.shape.name} ran to its limit: {meaning}.", FitWarning)
