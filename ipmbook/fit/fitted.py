"""Rates and transitions that carry the results of their fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import scipy.special

from ipmbook.errors import DataError, ModelError
from ipmbook.families import Family
from ipmbook.fit.engine.likelihood import Likelihood
from ipmbook.fit.estimates import Estimates, Maximum, only_in_spread
from ipmbook.fit.free.criterion import eta_of, is_ruled_out
from ipmbook.fit.records import Records, read_records
from ipmbook.formula import printing
from ipmbook.formula.response import Response
from ipmbook.model.definition import Definition, needs_sd
from ipmbook.model.effects import covariance_parameters, sd_name
from ipmbook.model.predictor import FreePredictor
from ipmbook.model.rates import Part, Rate, Transition
from ipmbook.model.tables import Table, as_table

if TYPE_CHECKING:
    from ipmbook.fit.sampling_distribution import SamplingDistribution


class Summary(str):
    """Text that shows itself without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def parameters_of(
    estimates: Estimates, family: Family, is_transition: bool, response: Response | None
) -> dict[str, float]:
    mean, spread, name = estimates.mean, estimates.spread, estimates.mean.prefix
    parameters = dict(zip(mean.coefficients, estimates.coef.tolist(), strict=True))
    if spread is not None:
        parameters |= zip(only_in_spread(mean, spread), estimates.log_sd.tolist(), strict=True)
    elif family.has_sd and (is_transition or needs_sd(family, response)):
        parameters[f"{name}.sd"] = float(np.exp(estimates.log_sd[0]))
    if family.shape and estimates.shape is not None:
        parameters[f"{name}.{family.shape.name}"] = estimates.shape
    labels = (effect.labels(name) for effect in mean.effects)
    terms = list(zip(labels, estimates.effect_covariances, strict=True))
    return parameters | covariance_parameters(terms)


class Fitted(Part):
    """The results of a fit, on a `Rate` or `Transition` that goes straight into a kernel.

    Attributes
    ----------
    formula : str
    response : str
    method : str
    rows : int
        The number of rows used.
    dropped : int
        The number left out for missing values or a weight of zero.
    edf : float
        The effective degrees of freedom of the linear predictor, or the number of parameters in
        the expression of the mean.
    log_likelihood : float
        Of the data, given the fitted smooths and random effects.
    aic : float
        The conditional AIC, ``-2 log_likelihood + 2 (edf + parameters of the sd and shape)``, with
        the edf corrected for estimated variances and smoothness, as in mgcv. It compares plain,
        mixed and smooth models alike. For lme4's marginal AIC, use `compare`.
    marginal_log_likelihood : float
        With random effects and smooths integrated out, as lme4 reports. For a likelihood-ratio test
        of fixed effects, fit both models with ``method="ML"``.

    Examples
    --------
    >>> ewes = {"z": [1, 1, 1, 1, 2, 2, 2, 2], "survived": [0, 0, 0, 1, 0, 1, 1, 1]}
    >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli")
    >>> survival.coef.round(2).to_dict(), survival.se.round(2).to_dict()
    ({'Intercept': -3.3, 'z': 2.2}, {'Intercept': 2.58, 'z': 1.63})
    >>> round(ipm.growth_rate(ipm.IPM(None, P=survival.at(z=2), F=0.3)), 2)
    1.05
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
    def _from(cls, definition: Definition, records: Records, estimates: Estimates) -> Self:
        family, fitted = records.family, object.__new__(cls)._become(definition)
        rows, eta = Likelihood(records, estimates.sd, estimates.shape), estimates.eta
        # At the scale that maximises it, as R's logLik does. An expression has no scale to spare.
        if family.is_quadratic and not isinstance(estimates.spread, FreePredictor):
            squares = rows.score(eta) ** 2 / rows.information(eta)
            rows = rows._replace(sd=rows.sd * np.sqrt(squares.mean()))
        log_likelihood = float(rows.log(eta).sum())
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
            aic=-2 * log_likelihood + 2 * (estimates.parameters + estimates.edf_correction),
            marginal_log_likelihood=log_likelihood if marginal is None else marginal,
        )

    @cached_property
    def _maximum(self) -> Maximum:
        maximum = self._estimates.maximum
        if maximum is None:
            return Maximum(self.log_likelihood, self._estimates.parameters)
        return maximum if isinstance(maximum, Maximum) else maximum()

    @property
    def covariance(self) -> pd.DataFrame:
        """The sampling covariance of `coef`."""
        terms = self.coef.index
        fixed = self._estimates.covariance[: len(terms), : len(terms)]
        return pd.DataFrame(fixed, terms, terms, copy=True)

    @cached_property
    def _fit(self) -> "SamplingDistribution":
        from ipmbook.fit.sampling_distribution import SamplingDistribution  # It loads scipy.sparse.

        return SamplingDistribution(self._definition, self._rows, self._estimates)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.coef.index, name=self.name)

    @property
    def data(self) -> pd.DataFrame:
        """The rows and variables that were fitted, with the response."""
        return self._records.table()

    @property
    def _rows(self) -> Likelihood:
        return Likelihood(self._records, self._estimates.sd, self._estimates.shape)

    def log_density(self, new: Table) -> np.ndarray:
        """The log probability (or density) of the outcome in each row: a score on held-out data.

        If a column gave the weights of the fit, `new` needs it too.

        Examples
        --------
        >>> ewes = {"z": [1, 1, 1, 1, 2, 2, 2, 2], "survived": [0, 0, 0, 1, 0, 1, 1, 1]}
        >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli")
        >>> survival.log_density({"z": [2, 2], "survived": [1, 0]}).round(2)
        array([-0.29, -1.39])
        """
        table, own, fitted = as_table(new), self._definition, self._records
        left = self.formula.removesuffix(fitted.formula.right)
        if own.response and not fitted.formula.trials:  # It keeps what it has learnt.
            left = f"{printing.text(own.response.tree)} ~"
        records = read_records(f"{left} 1", table, fitted.family, weights=fitted.weighted_by)
        if records.dropped:
            raise DataError(
                f"{self.response!r} is missing, or has no weight, in {records.dropped} rows. "
                "Drop them."
            )
        rows = self._rows._replace(records=records)
        rows = rows._replace(sd=self.predict(table, scale="sd")) if own.spread else rows
        if isinstance(own.predictor, FreePredictor):
            mean = self.predict(table)
            with np.errstate(all="ignore"):
                logs = rows.log(eta_of(fitted.family, mean, rows.shape))
            return np.where(is_ruled_out(records, mean) | np.isnan(logs), -np.inf, logs)
        return rows.log(self.predict(table, scale="link"))

    @property
    def residuals(self) -> pd.Series:
        """Pearson residuals. Each is the outcome less its mean, over its standard deviation."""
        (records, _, shape), spread = self._rows, self._rows.row_sd
        mean = records.family.mean(self._estimates.eta, shape)
        sd = np.sqrt(records.family.variance(mean, spread, shape) / records.repeats)
        deviation = records.y - records.family.expected(mean, spread)
        return pd.Series(deviation / np.where(sd > 0, sd, 1), records.index, name="residual")

    def quantile_residuals(self, seed: int | np.random.Generator | None = None) -> pd.Series:
        """Each outcome's place in its fitted distribution, as a standard normal value.

        If the model is right they are standard normal, whatever the family. A discrete outcome is
        put at random within its own share of the distribution.

        Examples
        --------
        >>> ewes = {"z": [1, 1, 3, 3], "z_next": [1.9, 2.1, 2.9, 3.1]}
        >>> growth = ipm.fit_transition("z_next ~ z", ewes, name="growth")
        >>> growth.quantile_residuals().round(2).tolist()
        [-0.71, 0.71, -0.71, 0.71]
        """
        y, family, rows = self._records.y, self._records.family, self._rows
        fitted = self._estimates.eta, rows.row_sd, rows.shape
        tails = np.array(family.tails(y, *fitted))
        if family.is_discrete:
            share = np.random.default_rng(seed).random(len(y))
            tails += share * (np.array(family.tails(y - rows.row_sd**2, *fitted)) - tails)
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
        """For each grouping, the estimated effects, in a table of levels by terms."""
        tables: dict[str, list[pd.DataFrame]] = {}
        for effect in self._estimates.mean.effects:
            name, levels = effect.grouping.name, list(effect.grouping.levels)
            names = name.split(":") if len(effect.grouping.trees) > 1 else name
            index = pd.Index(levels).set_names(names)
            tables.setdefault(name, []).append(
                pd.DataFrame(effect.coef, index, effect.design.names)
            )
        return {
            x: pd.concat(own, axis=1).T.groupby(level=0, sort=False).sum().T
            for x, own in tables.items()
        }

    def confidence_band(
        self, new: Table, level: float = 0.95, scale: str = "response"
    ) -> pd.DataFrame:
        """`predict` with pointwise limits: the columns estimate, lower, upper and se.

        The standard error is on the link scale, and as in R it takes variances and smoothness as
        known. The limits are Student's, and allow for a variance from few rows or few levels. For
        an expression the error is by the delta method, on the scale of the family's usual link,
        which keeps the band of a probability between 0 and 1.

        Examples
        --------
        >>> ewes = {"z": [1, 1, 1, 1, 2, 2, 2, 2], "survived": [0, 0, 0, 1, 0, 1, 1, 1]}
        >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli")
        >>> survival.confidence_band({"z": [1, 2]}).round(2)
           estimate  lower  upper    se
        0      0.25   0.03   0.76  1.15
        1      0.75   0.24   0.97  1.15
        """
        if not 0 < level < 1 or scale not in ("response", "link"):
            raise ModelError("level must be between 0 and 1, and scale 'response' or 'link'.")
        table, own = as_table(new), self._definition
        if own.is_density:
            raise ModelError(f"{self.name!r} is a density, which has no mean to put a band on.")
        with np.errstate(divide="ignore"):  # An expression may give a probability of 0 or 1.
            eta, variables = self.predict(table, scale="link"), own.variables_from(table)
        se, reach = self._fit.band(variables, len(table), level)
        band = {"estimate": eta, "lower": eta - reach, "upper": eta + reach}
        if scale == "response":
            centre, *ends = (own.family.mean(values, own.shape) for values in band.values())
            if not np.all((ends[0] - centre) * (ends[1] - centre) <= 0):
                raise ModelError("The band passes the range of the link. Give scale='link'.")
            band = {"estimate": centre, "lower": np.minimum(*ends), "upper": np.maximum(*ends)}
        return pd.DataFrame(band | {"se": se}, table.index)

    def summary(self) -> Summary:
        """The estimates with their standard errors, the rows used and left out, and the AIC.

        Examples
        --------
        >>> ewes = {"z": [1, 1, 1, 1, 2, 2, 2, 2], "survived": [0, 0, 0, 1, 0, 1, 1, 1]}
        >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli")
        >>> survival.summary()
        survived: survived ~ z
        bernoulli, logit link, by ML
        8 rows used, 0 left out for missing values
                   estimate    se
        Intercept    -3.296 2.582
        z             2.197 1.633
        edf 2, log likelihood -4.5, AIC 13.0
        """
        estimates = self._estimates
        table = pd.DataFrame({"estimate": self.coef, "se": self.se})
        errors = np.sqrt(np.diag(estimates.covariance))[len(table) :]
        if isinstance(estimates.spread, FreePredictor):
            for i, key in enumerate(only_in_spread(estimates.mean, estimates.spread)):
                table.loc[key.removeprefix(f"{self.name}.")] = estimates.log_sd[i], errors[i]
        elif estimates.spread is not None:
            for i, term in enumerate(estimates.spread.fixed.names):
                table.loc[f"log sd: {term}"] = estimates.log_sd[i], errors[i]
        elif estimates.log_sd.size:
            table.loc["sd"] = np.exp(estimates.log_sd[0]) * np.append(1, errors[0])
        if (shape := self._definition.family.shape) and (value := estimates.shape) is not None:
            table.loc[shape.name] = value, errors[-1] * (value**2 if shape.is_reciprocal else 1)
        own, records = self._definition, self._records
        is_free = isinstance(own.predictor, FreePredictor)
        link = f", {own.family.link.name} link" * (
            own.family.link.name != "identity" and not is_free
        )
        is_weighted = records.weights is not None or records.trials is not None
        lines = [
            f"{self.name}: {self.formula}",
            f"{self.family}{link}, by {self.method}",
            f"{self.rows} rows used, {self.dropped} left out for missing values"
            + " or no weight" * is_weighted,
            table.to_string(float_format="{:.4g}".format),
        ]
        for key, value in self.variance_components.items():
            is_zero = value == 0 and key.endswith(".sd")
            lines.append(f"{key} = {value:.4g}" + " (variance at zero)" * is_zero)
        groupings = (effect.grouping for effect in estimates.mean.effects)
        lines += dict.fromkeys(f"{x.name}: {len(x.levels)} levels" for x in groupings)
        if estimates.spread and estimates.spread.curves:
            smooths = " + ".join(curve.text for curve in estimates.spread.curves)
            lines.append(f"log sd: also {smooths}, with edf {estimates.spread_edf:.3g} in all")
        lines += [
            f"Held constant beyond {x} = {a:.4g} and {b:.4g}." for x, (a, b) in own.limits.items()
        ]
        if isinstance(own.spread, FreePredictor):
            lines.insert(1, f"{own.law.sd_name} = {printing.text(own.spread.tree)}")
        # A family's note is of its linear predictor, or of the sd that no expression gives.
        is_noted = not is_free or (own.family.has_sd and own.spread is None)
        lines += filter(None, [own.family.note * is_noted, records.assumption])
        lines.append(
            f"edf {self.edf:.4g}, log likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}"
        )
        if estimates.mean.effects:
            marginal = self.marginal_log_likelihood
            lines.append(
                f"Those take the random effects as given. Marginal log likelihood {marginal:.1f}"
            )
        return Summary("\n".join(lines))


class FittedRate(Fitted, Rate):
    """The result of `fit_rate`."""


class FittedTransition(Fitted, Transition):
    """The result of `fit_transition`."""
