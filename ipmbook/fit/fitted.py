"""Rates and transitions that carry the results of their fit."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.special

from ipmbook.errors import DataError, ModelError
from ipmbook.families.continuous import Normal
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.records import Records, read_records
from ipmbook.model.definition import Definition
from ipmbook.model.effects import covariance_parameters, sd_name
from ipmbook.model.predictor import LinearPredictor
from ipmbook.model.rates import Part, Rate, Transition
from ipmbook.model.tables import Table, as_table


class Summary(str):
    """Text that shows itself without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _defined(name: str, records: Records, estimates: Estimates, **use: Any) -> Definition:
    """`use` has the `Definition`'s other fields, and the predictor's `allow_unseen`."""
    terms = records.fixed, estimates.effects, estimates.curves
    predictor, spread = LinearPredictor(name, *terms, use.pop("allow_unseen")), None
    parameters = dict(zip(predictor.coefficients, estimates.coef.tolist(), strict=True))
    if records.spread is not None:
        spread = LinearPredictor(f"{name}.log_sd", records.spread)
        parameters |= zip(spread.coefficients, estimates.log_sd.tolist(), strict=True)
    elif use["is_transition"]:
        parameters[f"{name}.sd"] = float(np.exp(estimates.log_sd[0]))
    if records.family.shape:
        parameters[f"{name}.{records.family.shape.name}"] = estimates.shape
    for effect, covariance in zip(predictor.effects, estimates.effect_covariances, strict=True):
        parameters |= covariance_parameters(effect.labels(name), covariance)
    return Definition(records.family, predictor, parameters, spread=spread, **use)


def _sd_by_row(records: Records, estimates: Estimates) -> np.ndarray:
    if records.spread is None:
        return np.full(len(records.y), np.exp(estimates.log_sd.sum()))
    return np.asarray(
        np.exp(records.spread.matrix(records.variables, len(records.y)) @ estimates.log_sd)
    )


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
        ``-2 log_likelihood + 2 (edf + parameters of the sd and shape)``. This conditional AIC
        compares plain, mixed and smooth models alike. It is mgcv's without the correction for
        uncertain smoothness.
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
    def _from(cls, name: str, records: Records, estimates: Estimates, **use: Any) -> Self:
        family, use["is_transition"] = records.family, issubclass(cls, Transition)
        fitted = object.__new__(cls)._become(_defined(name, records, estimates, **use))
        sd = _sd_by_row(records, estimates)
        if isinstance(family, Normal):  # At the scale that maximises it, as R's logLik does.
            sd = sd * np.sqrt(np.mean(((family.link(records.y) - estimates.eta) / sd) ** 2))
        log_likelihood = float(
            family.log_density(records.y, estimates.eta, sd, estimates.shape).sum()
        )
        marginal = estimates.marginal_log_likelihood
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
            aic=-2 * log_likelihood
            + 2 * (estimates.edf + len(estimates.log_sd) + bool(family.shape)),
            marginal_log_likelihood=log_likelihood if marginal is None else marginal,
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """The sampling covariance of `coef`."""
        terms = self.coef.index
        fixed = self._estimates.covariance[: len(terms), : len(terms)]
        return pd.DataFrame(fixed, terms, terms, copy=True)

    @cached_property
    def _loadings(self) -> Any:
        from ipmbook.fit.uncertainty import loadings  # It needs scipy.sparse, slow to import.

        return loadings(self._estimates)

    def _moved(self, normals: np.ndarray) -> Definition:
        """A plain rate, drawn from the fit's uncertainty with these standard normal values."""
        from ipmbook.fit.uncertainty import moved

        own = self._definition
        estimates = moved(self._estimates, self._definition.family, self._loadings @ normals)
        assert isinstance(own.predictor, LinearPredictor)
        use = {"is_transition": own.is_transition, "response": own.response}
        return _defined(
            self.name, self._records, estimates, allow_unseen=own.predictor.allow_unseen, **use
        )

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.coef.index, name=self.name)

    @property
    def data(self) -> pd.DataFrame:
        """The rows and variables that were fitted, with the response."""
        return self._records.table()

    def _sd(self, table: pd.DataFrame) -> np.ndarray:
        if self._definition.spread is not None:
            return self.predict(table, scale="sd")
        return np.exp(self._estimates.log_sd.sum(keepdims=True))

    def log_density(self, new: Table) -> np.ndarray:
        """The log probability (or density) of the outcome in each row: a score on held-out data."""
        table = as_table(new)
        records = read_records(
            f"{self.formula.removesuffix(self._records.formula.right)} 1",
            table,
            self._definition.family,
        )
        if records.dropped:
            raise DataError(f"{self.response!r} is missing in {records.dropped} rows. Drop them.")
        eta = self.predict(table, scale="link")
        return np.asarray(
            self._definition.family.log_density(
                records.y, eta, self._sd(table), self._estimates.shape
            )
        )

    @property
    def residuals(self) -> pd.Series:
        """Pearson residuals: each outcome less its mean, over its standard deviation."""
        mean, spread = self._definition.family.mean(self._estimates.eta), self._sd(self.data)
        sd = np.sqrt(self._definition.family.variance(mean, spread, self._estimates.shape))
        mean = mean * np.exp(spread**2 / 2) if self.family == "lognormal" else mean
        deviation = self._records.y - mean
        return pd.Series(deviation / np.where(sd > 0, sd, 1), self._records.index, name="residual")

    def quantile_residuals(self, seed: int | np.random.Generator | None = None) -> pd.Series:
        """Each outcome's place in its fitted distribution, as a standard normal value.

        If the model is right they are standard normal, whatever the family. A discrete outcome is
        put at random within its own share of the distribution.
        """
        y, estimates = self._records.y, self._estimates
        fitted = estimates.eta, self._sd(self.data), estimates.shape
        tails = np.array(self._definition.family.tails(y, *fitted))
        if self._definition.family.is_discrete:
            share = np.random.default_rng(seed).random(len(y))
            tails += share * (np.array(self._definition.family.tails(y - 1, *fitted)) - tails)
        below, above = scipy.special.ndtri(tails.clip(1e-300, 0.5))
        return pd.Series(below - above, self._records.index, name="residual")

    @property
    def variance_components(self) -> pd.Series:
        """The standard deviations and correlations of the random effects."""
        sds = list(map(sd_name, self._definition.effect_labels))
        keys = [k for k in self._definition.parameters if k.startswith("cor(") or k in sds]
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
        from ipmbook.fit.uncertainty import predictor_variance

        if not 0 < level < 1 or scale not in ("response", "link"):
            raise ModelError("level must be between 0 and 1, and scale 'response' or 'link'.")
        table = as_table(new)
        eta, variables = self.predict(table, scale="link"), self._definition.variables_from(table)
        columns = self._records.fixed, variables, len(table)
        variance = predictor_variance(self._estimates, self._loadings, *columns)
        se = np.sqrt(np.maximum(variance, 0))
        reach = scipy.special.ndtri(0.5 + level / 2) * se
        band = {"estimate": eta, "lower": eta - reach, "upper": eta + reach}
        if scale == "response":
            band = {key: self._definition.family.mean(values) for key, values in band.items()}
        return pd.DataFrame(band | {"se": se}, table.index)

    def summary(self) -> Summary:
        """The estimates with their standard errors, the rows used and left out, and the AIC."""
        estimates = self._estimates
        table = pd.DataFrame({"estimate": self.coef, "se": self.se})
        errors = np.sqrt(np.diag(estimates.covariance))[len(table) :]
        if self._records.spread is not None:
            for i, term in enumerate(self._records.spread.names):
                table.loc[f"log sd: {term}"] = estimates.log_sd[i], errors[i]
        elif estimates.log_sd.size:
            table.loc["sd"] = np.exp(estimates.log_sd[0]) * np.append(1, errors[0])
        if (shape := self._definition.family.shape) and (value := estimates.shape) is not None:
            table.loc[shape.name] = value, errors[-1] * (value**2 if shape.is_reciprocal else 1)
        link = self._definition.family.link_name and f", {self._definition.family.link_name} link"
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
