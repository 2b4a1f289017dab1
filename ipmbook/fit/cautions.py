"""Warns of a fit that has an answer, but one that needs care."""

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import FitWarning, InputWarning, _warn
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.records import Records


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
                f"is zero or a correlation is 1 or -1. The data support (1 | {group}) at most.",
                FitWarning,
            )


def warn_of_weights(records: Records) -> None:
    """For a transition, whose kernel takes the sd of a row of weight 1."""
    if (weights := records.weights) is not None and not weights.min() <= 1 <= weights.max():
        _warn(
            f"In {records.text!r}, a weight divides a row's variance, as in R. The transition has "
            f"the sd of a row of weight 1, but the weights run from {weights.min():.3g} to "
            f"{weights.max():.3g}. That is right for means of so many individuals. If the weights "
            "are only relative, divide them by their mean.",
            InputWarning,
        )


def warn_of_fit(records: Records, estimates: Estimates, method: str | None) -> None:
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
    if method == "REML" and estimates.method == "ML" and not family.is_discrete:
        _warn(
            f"method='REML' has no effect on {text!r}, which is fitted by ML: with no random "
            "effect or smooth, REML is only for a normal response with a constant sd.",
            InputWarning,
        )
