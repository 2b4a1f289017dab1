"""The sampling distribution of the estimates of a fit by maximum likelihood.

The coefficients are those of the fixed terms, of each smooth and of each level's random effects;
then those of the log sd and its smooths; then the shape. Their *loadings* are a sparse matrix L
with covariance L L', so that L times standard normal values is a draw at the fitted variances.
A normal residual variance and the variances among levels are drawn too, and widen those errors.
The smoothness of curves is taken as known, which their Bayesian covariance allows for (Wood 2017).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ipmbook._frozen import altered
from ipmbook.errors import ModelError
from ipmbook.fit.engine.layout import by_level
from ipmbook.fit.engine.likelihood import Likelihood
from ipmbook.fit.estimates import Estimates, only_in_spread
from ipmbook.fit.free.delta import Linearised
from ipmbook.fit.results import Fit, Noise, Replication, student_quantile
from ipmbook.fit.variance_components import (
    FEW_LEVELS,
    Effects,
    VarianceComponent,
    WorkingModel,
    chi_square_ratio,
)
from ipmbook.formula.evaluation import Variables
from ipmbook.model.coefficients import Parameters, curve_name, values_of
from ipmbook.model.definition import Definition
from ipmbook.model.effects import correlation_name, covariance_of, sd_name
from ipmbook.model.predictor import Curve, FreePredictor, LinearPredictor, RandomEffect

_ROWS = 2000  # at a time, in a confidence band


def _design(predictor: LinearPredictor, variables: Variables, rows: int) -> Any:
    """A column for every coefficient. Those of a grouping that is absent are zero."""
    columns = [scipy.sparse.csr_array(predictor.fixed.matrix(variables, rows))]
    terms: tuple[Curve | RandomEffect, ...] = (*predictor.curves, *predictor.effects)
    for term in terms:
        grouping, values = term.grouping, term.columns(variables)
        level = np.full(rows, 0 if grouping is None else -1)
        if grouping is not None and grouping.is_in(variables):
            level = grouping.positions(variables, allow_unseen=True)
        levels = len(grouping.levels) if grouping else 1
        columns.append(by_level(values * (level >= 0)[:, None], level.clip(0), levels))
    return scipy.sparse.hstack(columns, format="csr")


class SamplingDistribution(Fit):
    _is_linear = False

    def __init__(self, part: Definition, rows: Likelihood, estimates: Estimates) -> None:
        self.rates = {part.prefix: part}
        self._part, self._rows, self._estimates = part, rows, estimates
        width = len(estimates.coef)
        #: Where the coefficients of each curve and random effect of the mean stand.
        self._places: dict[Any, np.ndarray] = {}
        terms: tuple[Any, ...] = (*estimates.mean.curves, *estimates.mean.effects)
        for term in terms:
            self._places[term] = width + np.arange(term.coef.size).reshape(term.coef.shape)
            width += term.coef.size
        self._width = width
        if rows.records.family.is_quadratic and estimates.spread is None:
            self.freedom = max(len(rows.records.y) - estimates.edf, 1.0)

    @cached_property
    def loadings(self) -> Any:
        """A root of the covariance of all the coefficients, (coefficients, normals)."""
        estimates, fixed = self._estimates, len(self._estimates.coef)
        if estimates.loadings is None:
            return scipy.sparse.csr_array(estimates.root)
        blocks = [estimates.loadings(), estimates.root[fixed:, fixed:]]
        return scipy.sparse.block_diag(blocks, format="csr")

    def band(self, variables: Variables, rows: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        """In each row, the linear predictor's standard error and the half-width of its interval.

        The first is at the fitted variances, as R gives it. An absent grouping adds nothing.
        """
        mean, few = self._estimates.mean, [x for _, x in self._components if x.is_few]
        if isinstance(mean, FreePredictor):
            pieces: Any = [Linearised(self._estimates, self._part.family, variables, rows).loadings]
        else:
            X, loadings = _design(mean, variables, rows), self.loadings[: self._width]
            pieces = (X[start : start + _ROWS] @ loadings for start in range(0, rows, _ROWS))
        sums = [[(x**2).sum(1), *(own.among_levels(x) for own in few)] for x in pieces]
        total, *among = np.hstack(sums) if sums else np.zeros((1 + len(few), 0))
        rest, variances = total, []
        for component, variance in zip(few[::-1], among[::-1], strict=True):
            variance = np.minimum(variance, rest)
            rest = rest - variance
            variances.append(variance * component.inflation)
        variances.append(rest * self._sd_bias**2)
        freedoms = np.array([*(x.freedom for x in few[::-1]), self.freedom])
        quantile = student_quantile(np.array(variances), freedoms, 0.5 + level / 2)
        return np.sqrt(total), quantile * np.sqrt(sum(variances))

    def _effects(self) -> Iterator[tuple[list[str] | str, Effects]]:
        """Those of each grouping with their labels; and a curve's intercepts, with its name."""
        mean, variables = self._estimates.mean, self._rows.records.variables
        values, rows = values_of(self._part), len(self._rows.records.y)
        for grouping in dict.fromkeys(term.grouping for term in mean.effects):
            terms = [term for term in mean.effects if term.grouping == grouping]
            by_label = {
                label: column
                for term in terms
                for label, column in zip(
                    term.labels(mean.prefix), term.design.matrix(variables, rows).T, strict=True
                )
            }
            labels, columns = list(by_label), np.column_stack(list(by_label.values()))
            places = np.concatenate([self._places[term].ravel() for term in terms])
            estimates = np.column_stack([values[label] for label in labels])
            covariance = covariance_of(labels, self._part.parameters)
            level = grouping.positions(variables)
            yield labels, Effects(grouping, level, columns, places, estimates, covariance)
        for i, curve in enumerate(mean.curves):
            if curve.is_deviation and curve.grouping is not None:
                places, estimates = self._places[curve][:, 0], curve.coef[:, :1]
                # At its estimate, a variance is the mean square that is expected of its effects.
                squares = (estimates**2).sum() + self.loadings[places].power(2).sum()
                covariance = np.array([[squares / len(places)]])
                level, columns = curve.grouping.positions(variables), curve.columns(variables)
                effects = Effects(
                    curve.grouping, level, columns[:, :1], places, estimates, covariance
                )
                yield curve_name(mean.prefix, i), effects

    @cached_property
    def _components(self) -> list[tuple[list[str] | str, VarianceComponent]]:
        """The coarsest grouping comes last, since it has the last word on the shared errors."""
        mean, eta, rows = self._estimates.mean, self._estimates.eta, self._rows
        effects = sorted(self._effects(), key=lambda pair: -len(pair[1].estimates))
        if not effects:
            return []
        assert isinstance(mean, LinearPredictor)
        X = _design(mean, rows.records.variables, len(eta))
        weights = rows.weights(eta, np.median(rows.information(eta)) ** -0.5) + 0 * eta
        is_restricted = self._estimates.method.startswith("REML")
        loadings, is_wide = self.loadings[: self._width], np.ones(self._width)
        for _, own in effects:
            is_wide[own.places] = len(own.estimates) <= FEW_LEVELS
        is_local = is_wide @ abs(loadings) == 0
        model = WorkingModel(X, loadings, weights.clip(0), rows.score(eta), is_restricted, is_local)
        components = [(names, VarianceComponent(own, model)) for names, own in effects]
        for component in (x for _, x in components if not x.freedom):
            raise ModelError(
                f"In {rows.records.text!r}, the other terms account for all the levels of "
                f"{component.grouping.name!r}, so nothing is known of the variance among them, and "
                "there is no interval. Take out the random effect, or a term that varies with it."
            )
        return components

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.loadings.shape[1] + sum(x.size for _, x in self._components))

    @cached_property
    def replications(self) -> list[Replication]:
        return [component.replication for _, component in self._components if component.is_few]

    def linearised(self) -> Fit:
        return altered(self, _is_linear=True)

    def check_draws(self) -> None:
        if isinstance(self._estimates.mean, FreePredictor):
            records = self._rows.records
            line = Linearised(self._estimates, records.family, records.variables, len(records.y))
            line.refuse_bend(self._rows)

    @property
    def _sd_bias(self) -> float:
        """What corrects a residual sd for which ML divided by the number of rows."""
        if self._estimates.method != "ML":
            return 1.0
        return float(np.sqrt(1 + len(self._estimates.coef) / self.freedom))

    def _sd_ratios(self, normals: np.ndarray) -> np.ndarray:
        """Draws of a normal residual sd, over its estimate."""
        direction = self.loadings[[self._width]].toarray()[0]
        standard = normals @ direction / np.linalg.norm(direction)
        return self._sd_bias / np.sqrt(chi_square_ratio(self.freedom, -standard, self._is_linear))

    def draws(self, noise: Noise) -> Parameters:
        sizes = [self.loadings.shape[1], *(x.size for _, x in self._components)]
        normals, *of_components = np.split(noise.normals, np.cumsum(sizes)[:-1], axis=1)
        if np.isfinite(self.freedom):
            ratios = self._sd_ratios(normals)
            normals = normals * ratios[:, None]
        shared, variances = iter(noise.by_replication), []
        for (_, component), own in zip(self._components, of_components, strict=True):
            of_levels = next(shared) if component.is_few else None
            variances.append(component.changes(own, of_levels, self._is_linear))
            if of_levels is not None:
                normals = component.rescaled(normals, variances[-1], of_levels)
        changes = (self.loadings @ normals.T).T
        if np.isfinite(self.freedom):
            changes[:, self._width] = np.log(ratios)

        values = self._moved(changes)
        each = zip(self._components, of_components, variances, strict=True)
        for (names, component), own, variance in each:
            if isinstance(names, list):
                values |= self._spreads(names, component.covariances(variance))
            if component.is_few:
                effects = component.level_effects(own, variance, changes[:, : self._width])
                if isinstance(names, list):
                    values |= zip(names, np.moveaxis(effects, -1, 0), strict=True)
                else:
                    values[names][..., :1] = effects
        return values

    def _moved(self, changes: np.ndarray) -> Parameters:
        """The estimates, with each row of `changes` added to the coefficients."""
        estimates, part, used = self._estimates, self._part, 0
        values = {name: np.full(len(changes), x) for name, x in part.parameters.items()}

        def plus(centre: Any) -> np.ndarray:
            nonlocal used
            used += np.size(centre)
            own = changes[:, used - np.size(centre) : used]
            return np.asarray(centre + own.reshape(len(changes), *np.shape(centre)))

        def take_terms(predictor: Any) -> None:
            for i, curve in enumerate(predictor.curves):
                values[curve_name(predictor.prefix, i)] = plus(curve.coef)
            for effect in predictor.effects:
                by_label = np.moveaxis(plus(effect.coef), -1, 0)
                for label, own in zip(effect.labels(predictor.prefix), by_label, strict=True):
                    values[label] = values.get(label, 0.0) + own

        mean, spread = estimates.mean, estimates.spread
        values.update(zip(mean.coefficients, plus(estimates.coef).T, strict=True))
        take_terms(mean)
        log_sd = plus(estimates.log_sd).T
        if spread is not None:
            values.update(zip(only_in_spread(mean, spread), log_sd, strict=True))
            take_terms(spread)
        elif part.has_constant_sd:
            values[f"{part.prefix}.sd"] = np.exp(log_sd[0])
        if shape := part.family.shape:
            working = plus(shape.to_working(estimates.shape))
            values[str(part.shape_key)] = np.array([shape.value(x) for x in working])
        return values

    def _spreads(self, labels: list[str], covariances: np.ndarray) -> Parameters:
        """The sds of these effects, and those of their correlations that were estimated."""
        sds = np.sqrt(covariances.diagonal(0, 1, 2).clip(0)).T
        values = dict(zip(map(sd_name, labels), sds, strict=True))
        for i, j in zip(*np.triu_indices(len(labels), 1), strict=True):
            if (name := correlation_name(labels[i], labels[j])) in self._part.parameters:
                both = sds[i] * sds[j]
                # Rounding must not take a singular matrix past positive definite.
                values[name] = covariances[:, i, j] / np.where(both > 0, both, np.inf) * (1 - 1e-9)
        return values
