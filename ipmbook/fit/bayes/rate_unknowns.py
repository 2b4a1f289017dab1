"""The unknowns of one rate, each with its prior and with a rough value to start from."""

import dataclasses
from collections.abc import Collection

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.families import NORMAL
from ipmbook.fit.bayes.observations import Linear, Regression
from ipmbook.fit.bayes.priors import COEFFICIENT_SD, SPREAD_SD, UNOBSERVED_SD, Priors
from ipmbook.fit.bayes.rough import rough_levels
from ipmbook.fit.bayes.unknowns import Scalar, Smooth, Unknown, distributions, orthogonal_name
from ipmbook.fit.components import Prior
from ipmbook.fit.engine.likelihood import Likelihood
from ipmbook.fit.engine.maximum import estimate
from ipmbook.fit.records import Records
from ipmbook.fit.regressors import Regressors
from ipmbook.formula.grammar import FITTED
from ipmbook.linalg.whitening import whitened
from ipmbook.model.coefficients import curve_name
from ipmbook.model.effects import sd_name
from ipmbook.model.predictor import LinearPredictor, RandomEffect


def centre_and_unit(records: Records) -> tuple[float, float]:
    """Of the linear predictor, which scale the default priors."""
    y, family = records.y, records.family
    shape = family.shape and family.shape.typical
    mean = y.mean() + (family.is_discrete and records.is_observed) * 0.5 / len(y)
    centre = float(family.eta(np.array(0.5 if family.is_binary else mean), shape))
    if family.has_sd:
        records.require_scatter(y - mean)
    if not family.link.has_units:
        return centre, 1.0
    return centre, float((y.std() or mean) / abs(family.link.slope(centre)))


def _unit_of_sd(records: Records) -> float:
    return float(records.y.std()) if records.family.links[0] == "identity" else 1.0


def constant_sd(records: Records, name: str, priors: Priors, start: float) -> Scalar:
    default = distributions.HalfNormal(SPREAD_SD * _unit_of_sd(records))
    return priors.scalar(f"{name}.sd", default, start, (2 * len(records.y)) ** -0.5)


class RateUnknowns:
    def __init__(
        self,
        records: Records,
        regressors: Regressors,
        mean: LinearPredictor,
        priors: Priors,
        orthogonal: Collection[str],
    ) -> None:
        """The random effects labelled in `orthogonal` are sampled on orthogonal columns."""
        self._orthogonal = orthogonal
        #: Each of those, as a weighted sum of its term's orthogonal effects.
        self.transforms: dict[str, dict[str, float]] = {}
        self._records, self._mean, self._priors = records, mean, priors
        self.unknowns: list[Unknown] = []
        self.rough_levels: dict[str, tuple[np.ndarray, float]] = {}
        self.spread: LinearPredictor | None = None
        family, (centre, unit) = records.family, centre_and_unit(records)
        # Counts and recaptures can say little, and a wide prior would then favour 0 and 1.
        firmness = 1.0 if records.is_observed else UNOBSERVED_SD / COEFFICIENT_SD
        eta, rows = self._add_fixed(records, regressors, mean, centre, firmness * unit)
        if family.has_sd:
            self._add_spread(eta, rows)
        if family.shape:
            name = f"{mean.prefix}.{family.shape.name}"
            self.unknowns.append(priors.shape(name, family.shape, float(rows.shape or 0)))
        for effect in mean.effects:
            self._add_effect(effect, eta, rows, unit)
        self._add_smooths(regressors, mean.prefix, unit)

    def _add_fixed(
        self,
        records: Records,
        regressors: Regressors,
        predictor: LinearPredictor,
        centre: float,
        unit: float,
    ) -> tuple[np.ndarray, Likelihood]:
        if not (names := predictor.coefficients):
            raise ModelError(f"{records.text!r} needs an intercept or another fixed term.")
        X, offset = records.matrix(predictor.fixed), regressors.offset
        unknown, eta, rows = self._priors.coefficients(
            predictor.prefix, names, X, records, offset, centre - np.mean(offset), unit
        )
        self.unknowns.append(unknown)
        return eta, rows

    def _add_spread(self, eta: np.ndarray, rows: Likelihood) -> None:
        records, name = self._records, self._mean.prefix
        family, unit = records.family, _unit_of_sd(records)
        if records.spread is None:
            self.unknowns.append(constant_sd(records, name, self._priors, rows.sd))
            return
        if FITTED in (formula := records.spread).variables:  # Its terms learn from a quick fit.
            quick = estimate(dataclasses.replace(records, spread=None), None)
            records = records.with_mean(family.mean(quick.eta, quick.shape))
        regressors = Regressors(records, formula)
        self.spread = dataclasses.replace(regressors.predictor, prefix=f"{name}.log_sd")
        residuals = rows.sd * rows.score(eta) / np.sqrt(rows.information(eta))
        # The log of the size of a standard normal value has mean -0.635.
        sizes = np.log(np.abs(residuals) + 1e-6 * unit) + 0.635
        records = dataclasses.replace(records, y=sizes, family=NORMAL, weights=None)
        self._add_fixed(records, regressors, self.spread, np.log(unit), SPREAD_SD / COEFFICIENT_SD)
        self._add_smooths(regressors, self.spread.prefix, 1.0)

    def _add_effect(
        self, effect: RandomEffect, eta: np.ndarray, rows: Likelihood, unit: float
    ) -> None:
        records, count = self._records, len(effect.grouping.levels)
        level, labels = (
            effect.grouping.positions(records.variables),
            effect.labels(self._mean.prefix),
        )
        within, is_orthogonal = records.matrix(effect.design).T, labels[0] in self._orthogonal
        if is_orthogonal:
            columns, back = whitened(within.T)
            for label, row in zip(labels, back, strict=True):
                self.transforms[label] = dict(zip(labels, row, strict=True))
                self._priors.used[sd_name(label)] = (
                    f"from HalfNormal({SPREAD_SD * unit:.4g}) on orthogonal columns"
                )
            within, labels = columns.T, list(map(orthogonal_name, labels))
        # With a slope beside it, an intercept far from the data must be free to be large.
        slopes = [] if is_orthogonal else [x for x in within if np.ptp(x)]
        reach = np.hypot(1, max((abs(x.mean()) / x.std() for x in slopes), default=0))
        for label, column in zip(labels, within, strict=True):
            size = 1.0 if is_orthogonal else column.std() or 1 / reach
            centring, sd = np.zeros(count), 0.3 * unit / size
            if records.is_observed and len(within) == 1:
                centring, sd = rough_levels(rows, eta, level, column, count, sd / 3)
            self.rough_levels[label] = centring, sd
            default = distributions.HalfNormal(SPREAD_SD * unit / size)
            self.unknowns.append(self._priors.scalar(sd_name(label), default, sd))

    def _add_smooths(self, regressors: Regressors, prefix: str, unit: float) -> None:
        for i, c in enumerate(regressors.components[1 : 1 + len(regressors.predictor.curves)]):
            name, k = curve_name(prefix, i), c.columns.shape[1]
            spreads = tuple(f"{name}.sd{j + 1}" for j in range(c.prior.size))
            for spread in spreads:
                default = distributions.HalfCauchy(unit)
                self.unknowns.append(self._priors.scalar(spread, default, 0.3 * unit))
            which, constant = (x.diagonal(0, 1, 2) for x in c.prior[:2])
            which = np.tile(which, (c.levels // len(which), 1)) if c.grouping else which[0]
            constant = (constant != 0) * COEFFICIENT_SD * unit
            penalties = None if c.prior.penalties is None else c.prior.penalties.diagonal(0, 2, 3)
            prior = Prior(
                which,
                constant if c.grouping else constant[0],
                None if penalties is None else penalties.reshape(2, k),
            )
            self.unknowns.append(Smooth(name, spreads, prior, c.transform))

    def regression(self, places: np.ndarray | None) -> Regression:
        records, size = self._records, len(self._records.y)
        mean, spread = Linear.of(self._mean, records.variables, size), self.spread
        of_sd = Linear.of(spread, records.variables, size) if spread else None
        return Regression.of(records, mean, of_sd, places)
