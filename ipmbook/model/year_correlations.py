"""Correlations between the year effects of rates that were not fitted with one.

Each rate's effects in a year are first reduced to one number: what they add to its linear predictor
in the middle of its data. Where those of two rates are correlated at p < 0.01, the model takes that
correlation. It is corrected for attenuation, since an estimate of a year's effect is part noise.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from ipmbook.errors import ModelError
from ipmbook.model.core import Core
from ipmbook.model.cycle import LifeCycle
from ipmbook.model.definition import Definition
from ipmbook.model.effects import correlation_name, covariance_of, sd_name

_SIGNIFICANT = 0.01
_LEAST_YEARS = 4


class _Index(NamedTuple):
    """A weighted sum of one rate's effects, and its estimate in each year."""

    labels: list[str]
    weights: np.ndarray
    estimates: pd.Series

    def variance(self, parameters: Mapping[str, float]) -> float:
        return float(self.weights @ covariance_of(self.labels, parameters) @ self.weights)

    def correlations(self, parameters: Mapping[str, float]) -> np.ndarray:
        """Of each effect with the sum."""
        sds = np.array([parameters[sd_name(label)] for label in self.labels])
        scales = sds * np.sqrt(self.variance(parameters))
        covariances = covariance_of(self.labels, parameters) @ self.weights
        return np.asarray(covariances / np.where(scales > 0, scales, np.inf))


def _index(part: Definition, group: str) -> _Index | None:
    weights: dict[str, float] = {}
    estimates = 0.0
    middle = part.middle
    for term in (x for x in part.predictor.effects if x.grouping.name == group):
        if term.coef is None:
            return None
        factors = term.design.factors
        is_numeric = all(not x.is_category and set(x.variables) <= set(middle) for x in factors)
        own = term.columns(middle) if is_numeric else np.ones(term.coef.shape[1])
        weights |= dict(zip(term.labels(part.prefix), own, strict=True))
        years = pd.Index(term.grouping.levels, tupleize_cols=False)
        estimates = estimates + pd.Series(term.coef @ own, years)
    if not isinstance(estimates, pd.Series) or not estimates.std() > 0:
        return None
    return _Index(list(weights), np.array(list(weights.values())), estimates)


class _Pair(NamedTuple):
    first: _Index
    second: _Index
    correlation: float
    years: int


def _pair(first: _Index, second: _Index, parameters: Mapping[str, float]) -> _Pair | None:
    both = pd.concat([first.estimates, second.estimates], axis=1, join="inner").to_numpy()
    years = len(both)
    if years < _LEAST_YEARS or not both.std(0).all():
        return None
    r = np.corrcoef(both.T)[0, 1]
    if scipy.special.betainc(years / 2 - 1, 0.5, max(1 - r**2, 0)) > _SIGNIFICANT:  # Pearson's test
        return None
    for index in (first, second):
        variance = index.variance(parameters)
        reliability = index.estimates.var(ddof=0) / variance if variance else 1.0
        r = r / np.sqrt(min(reliability, 1))
    return _Pair(first, second, float(np.clip(r, -0.99, 0.99)), years)


class YearCorrelations:
    """The pairs of rates whose estimated year effects plainly go together."""

    def __init__(self, cycle: LifeCycle) -> None:
        rates = {part.prefix: part.origin or part for part in cycle.parts.values()}
        fitted = {key: x for part in rates.values() for key, x in part.parameters.items()}
        self.pairs: list[_Pair] = []
        for group in cycle.effects.named("year") if len(rates) > 1 else ():
            indices = filter(None, (_index(part, group) for part in rates.values()))
            pairs = (_pair(*two, fitted) for two in itertools.combinations(indices, 2))
            self.pairs += [pair for pair in pairs if pair and not _is_among(pair, fitted)]

    def parameters(
        self, others: Mapping[str, float], normals: np.ndarray | None = None
    ) -> dict[str, float]:
        """The correlations by name, to suit the model's `others`.

        With a standard normal value for each pair they are a draw, on Fisher's z scale.
        """
        z = np.arctanh([pair.correlation for pair in self.pairs])
        if normals is not None:
            z = z + normals / np.sqrt([pair.years - 3 for pair in self.pairs])
        found: dict[str, float] = {}
        for (first, second, *_), r in zip(self.pairs, self._possible(np.tanh(z)), strict=True):
            matrix = r * np.outer(first.correlations(others), second.correlations(others))
            names = itertools.product(first.labels, second.labels)
            found |= zip(itertools.starmap(correlation_name, names), matrix.flat, strict=True)
        return {name: float(value) for name, value in found.items()}

    def _possible(self, correlations: np.ndarray) -> np.ndarray:
        """Shrunk toward zero as far as it takes to make them those of one distribution."""
        names = list(dict.fromkeys(x.labels[0] for pair in self.pairs for x in pair[:2]))
        matrix = np.zeros((len(names), len(names)))
        for pair, r in zip(self.pairs, correlations, strict=True):
            i, j = (names.index(x.labels[0]) for x in pair[:2])
            matrix[i, j] = matrix[j, i] = r
        least = np.linalg.eigvalsh(matrix).min(initial=0)
        return np.asarray(correlations * 0.99 / max(-least, 0.99))

    def without(self, given: Mapping[str, float]) -> "YearCorrelations":
        """Drop the pairs of rates that one of these parameters correlates."""
        self.pairs = [pair for pair in self.pairs if not _is_among(pair, given)]
        return self


def _is_among(pair: _Pair, parameters: Mapping[str, float]) -> bool:
    labels = itertools.product(pair.first.labels, pair.second.labels)
    return any(correlation_name(*two) in parameters for two in labels)


def with_year_correlations(core: Core) -> Core:
    """The model with those correlations among its parameters, unless it has its own."""
    found = YearCorrelations(core.cycle).without(core.parameters).parameters(core.parameters)
    if not found:
        return core
    try:
        return replace(core, parameters=core.parameters | found, inferred=tuple(found))
    except ModelError:
        shown = ", ".join(f"{name} = {value:.2f}" for name, value in found.items())
        raise ModelError(
            f"The fitted year effects are correlated ({shown}), but no distribution has both those "
            "correlations and the model's others. Give all of them in correlations=."
        ) from None
