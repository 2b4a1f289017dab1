"""Rates and transitions that carry the results of their fit."""

from typing import Self

import numpy as np
import pandas as pd
import scipy.special

from ipmbook.errors import DataError, ModelError
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.records import Records, read_records
from ipmbook.model.effects import covariance_parameters
from ipmbook.model.predictor import LinearPredictor
from ipmbook.model.rates import Part, Rate, Transition
from ipmbook.model.tables import Table, as_table


class Summary(str):
    """Text that shows itself without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


class Fitted(Part):
    """The results of a fit, on a `Rate` or `Transition` that goes straight into a kernel.

    Attributes
    ----------
    formula, response, method : str
    rows, dropped : int
        The numbers of rows used, and left out for missing values.
    edf : float
        The effective degrees of freedom of the linear predictor.
    log_likelihood : float
        Of the data, given the fitted smooths and random effects.
    aic : float
        ``-2 log_likelihood + 2 (edf + parameters of the sd)``. This conditional AIC compares plain,
        mixed and smooth models alike. It is mgcv's without the correction for uncertain smoothness.
    marginal_log_likelihood : float
        With random effects and smooths integrated out, as lme4 reports. For a likelihood-ratio test
        of fixed effects, fit both models with ``method="ML"``.
    """

    formula: str
    response: str
    method: str
    rows: int
    dropped: int
    edf: float
    log_likelihood: float
    aic: float
    marginal_log_likelihood: float
    _records: Records
    _estimates: Estimates

    @classmethod
    def _from(cls, name: str, records: Records, estimates: Estimates, allow_unseen: bool) -> Self:
        terms = records.fixed, estimates.effects, estimates.curves
        predictor = LinearPredictor(name, *terms, allow_unseen)
        parameters = dict(zip(predictor.coefficients, estimates.coef.tolist(), strict=True))
        spread, sd = None, np.ones(len(records.y))
        if records.spread is not None:
            spread = LinearPredictor(f"{name}.log_sd", records.spread)
            parameters |= zip(spread.coefficients, estimates.log_sd.tolist(), strict=True)
            sd = np.exp(records.matrix(records.spread) @ estimates.log_sd)
        elif issubclass(cls, Transition):
            parameters[f"{name}.sd"] = float(np.exp(estimates.log_sd[0]))
        for effect, covariance in zip(estimates.effects, estimates.effect_covariances, strict=True):
            parameters |= covariance_parameters(effect.labels(name), covariance)
        # A normal likelihood is taken at the scale that maximises it, as R's logLik does.
        sd = sd * np.sqrt(np.mean(((records.y - estimates.eta) / sd) ** 2))
        log_likelihood = float(records.family.log_density(records.y, estimates.eta, sd).sum())
        marginal = estimates.marginal_log_likelihood

        fitted = object.__new__(cls)
        fitted._assemble(records.family, predictor, parameters, spread)
        return fitted._set(
            _records=records,
            _estimates=estimates,
            formula=records.text,
            response=records.response,
            method=estimates.method,
            rows=len(records.y),
            dropped=records.dropped,
            edf=float(estimates.edf),
            log_likelihood=log_likelihood,
            aic=-2 * log_likelihood + 2 * (estimates.edf + len(estimates.log_sd)),
            marginal_log_likelihood=log_likelihood if marginal is None else marginal,
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """The sampling covariance of `coef`."""
        terms = self.coef.index
        return pd.DataFrame(self._estimates.covariance, terms, terms, copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.coef.index, name=self.name)

    @property
    def data(self) -> pd.DataFrame:
        """The rows and variables that were fitted, with the response."""
        return self._records.table()

    def _sd(self, table: pd.DataFrame) -> np.ndarray:
        if self._spread is not None:
            return self.predict(table, scale="sd")
        return np.exp(self._estimates.log_sd) if self.family == "normal" else np.ones(1)

    def log_density(self, new: Table) -> np.ndarray:
        """The log probability (or density) of the outcome in each row: a score on held-out data."""
        table = as_table(new)
        records = read_records(f"{self.formula.rpartition('~')[0]} ~ 1", table, self._family)
        if records.dropped:
            raise DataError(f"{self.response!r} is missing in {records.dropped} rows. Drop them.")
        eta = self.predict(table, scale="link")
        return np.asarray(self._family.log_density(records.y, eta, self._sd(table)))

    @property
    def residuals(self) -> pd.Series:
        """Pearson residuals: each outcome less its mean, over its standard deviation."""
        mean = self._family.mean(self._estimates.eta)
        sd = np.sqrt(self._family.variance(mean)) * self._sd(self.data)
        deviation = self._records.y - mean
        return pd.Series(deviation / np.where(sd > 0, sd, 1), self._records.index, name="residual")

    @property
    def variance_components(self) -> pd.Series:
        """The standard deviations and correlations of the random effects."""
        labels = self._effect_labels
        keys = [k for k in self._parameters if k.startswith("cor(") or k[:-3] in labels]
        return self.parameters[keys]

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the estimated effects: levels by terms."""
        return {
            e.group: pd.DataFrame(
                e.estimates, pd.Index(e.levels, name=e.group), list(e.design.names), copy=True
            )
            for e in self._estimates.effects
        }

    def confidence_band(
        self, new: Table, level: float = 0.95, scale: str = "response"
    ) -> pd.DataFrame:
        """`predict` with pointwise limits: the columns estimate, lower, upper and se.

        The standard error is on the link scale, and takes variances and smoothness as known.
        """
        if not 0 < level < 1 or scale not in ("response", "link"):
            raise ModelError("level must be between 0 and 1, and scale 'response' or 'link'.")
        table = as_table(new)
        eta, variables = self.predict(table, scale="link"), self._variables_from(table)
        if self._estimates.variance_at is not None:
            variance = self._estimates.variance_at(variables, len(table))
        else:
            X = self._records.fixed.matrix(variables, len(table))
            variance = ((X @ self._estimates.covariance) * X).sum(1)
        se = np.sqrt(np.maximum(variance, 0))
        reach = scipy.special.ndtri(0.5 + level / 2) * se
        band = {"estimate": eta, "lower": eta - reach, "upper": eta + reach}
        if scale == "response":
            band = {key: self._family.mean(values) for key, values in band.items()}
        return pd.DataFrame(band | {"se": se}, table.index)

    def summary(self) -> Summary:
        """The estimates with their standard errors, the rows used and left out, and the AIC."""
        estimates = self._estimates
        table = pd.DataFrame({"estimate": self.coef, "se": self.se})
        if self._records.spread is not None:
            for i, term in enumerate(self._records.spread.names):
                table.loc[f"log sd: {term}"] = estimates.log_sd[i], estimates.log_sd_se[i]
        elif self.family == "normal":
            table.loc["sd"] = np.exp(estimates.log_sd[0]) * np.append(1, estimates.log_sd_se)
        link = self._family.link_name and f", {self._family.link_name} link"
        lines = [
            f"{self.name}: {self.formula}",
            f"{self.family}{link}, by {self.method}",
            f"{self.rows} rows used, {self.dropped} left out for missing values",
            table.to_string(float_format="{:.4g}".format),
        ]
        for key, value in self.variance_components.items():
            is_zero = value == 0 and key.endswith(".sd")
            lines.append(f"{key} = {value:.4g}" + " (variance at zero)" * is_zero)
        lines += [f"{effect.group}: {len(effect.levels)} levels" for effect in estimates.effects]
        lines.append(
            f"edf {self.edf:.4g}, log likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}"
        )
        return Summary("\n".join(lines))


class FittedRate(Fitted, Rate):
    """The result of `fit_rate`."""


class FittedTransition(Fitted, Transition):
    """The result of `fit_transition`."""
