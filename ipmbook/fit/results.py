"""What every fit gives, whatever made it: its rates, and draws of their parameters."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ipmbook.model.coefficients import Parameters, values_of
from ipmbook.model.definition import Definition
from ipmbook.model.effects import sd_name
from ipmbook.model.interface import rate_from


class Replication(NamedTuple):
    """A grouping with few levels, such as the years, on which a fit's errors depend."""

    grouping: str
    levels: tuple[Any, ...]
    residuals: np.ndarray  # (levels, effects), standardised
    freedom: float  # the degrees of freedom of its variance


class SampledEffect(NamedTuple):
    """A random effect of a few levels, whose draws are already there in a sample."""

    grouping: str
    label: str
    estimates: dict[Any, float]  # by level

    def mean_error(self, draws: Parameters) -> np.ndarray:
        """The error that each draw implies for the mean of the levels, in standard errors."""
        effects = draws[self.label]
        return np.asarray(-effects.sum(1) / draws[sd_name(self.label)] / np.sqrt(effects.shape[1]))


class LevelNoise(NamedTuple):
    """Standard normal values that the fits to the same levels share."""

    of_levels: np.ndarray  # (draws, levels, effects)
    of_variance: np.ndarray  # (draws,)


class Noise(NamedTuple):
    """The random numbers from which one fit makes some draws."""

    normals: np.ndarray  # (draws, the fit's size)
    by_replication: list[LevelNoise]
    numbers: np.ndarray  # of these draws, among the `total`
    total: int


class Fit(ABC):
    rates: dict[str, Definition]  # at their estimates
    size = 0  # how many standard normal values of its own make a draw
    freedom = np.inf  # the degrees of freedom of its residual variance
    held: Collection[str] = ()  # the rates of other fits that it took as known

    @property
    def replications(self) -> list[Replication]:
        return []

    @property
    def sampled_effects(self) -> list[SampledEffect]:
        return []

    @abstractmethod
    def draws(self, noise: Noise) -> Parameters:
        """The parameters, curves and level effects of all its rates."""

    @abstractmethod
    def linearised(self) -> "Fit":
        """For the delta method: the fit with draws that are smooth in the noise, about zero."""

    def row_of(self, numbers: Any, count: int) -> Any:
        """What the fit itself calls these draws, out of `count`."""
        return numbers

    def check_draws(self) -> None:  # noqa: B027
        """Raise an error if its draws would not show its uncertainty."""


def fit_of(part: Definition) -> Fit | None:
    """The fit that a rate came from, before any change by `at` or `replace`."""
    return getattr((part.origin or part).owner, "_fit", None)


def student_quantile(variances: np.ndarray, freedoms: np.ndarray, probability: Any) -> np.ndarray:
    """For sums of estimated `variances`, (sources, sums), by Welch and Satterthwaite's formula."""
    total = variances.sum(0)
    shares = variances / np.where(total > 0, total, 1)
    freedom = 1 / np.maximum((1 / freedoms) @ shares**2, 1e-12)
    return np.asarray(scipy.special.stdtrit(freedom, probability))


class SampledFit(Fit):
    """Rates with a sample of their parameters, such as a posterior's."""

    def __init__(self, held: Collection[str] = ()) -> None:
        self.rates, self.held = {}, tuple(held)
        self.sample: Parameters = {}

    def add(self, part: Definition, sample: Mapping[str, np.ndarray]) -> None:
        """Take in a rate, which from then on leads back to this fit."""
        self.rates[part.prefix] = part
        self.sample |= {name: sample[name] for name in values_of(part)}
        rate_from(part)._set(_fit=self)

    @property
    def sampled_effects(self) -> list[SampledEffect]:
        found = []
        for part in self.rates.values():
            for term in (x for x in part.predictor.effects if len(x.design.names) == 1):
                (label,) = term.labels(part.prefix)
                means = dict(zip(term.grouping.levels, self.sample[label].mean(0), strict=True))
                found.append(SampledEffect(term.grouping.name, label, means))
        return found

    def row_of(self, numbers: Any, count: int) -> Any:
        """The draws are evenly spaced through the sample."""
        return numbers * len(next(iter(self.sample.values()))) // count

    def draws(self, noise: Noise) -> Parameters:
        rows = self.row_of(noise.numbers, noise.total)
        return {name: values[rows] for name, values in self.sample.items()}

    def linearised(self) -> Fit:
        return _NormalFit(self)


class _NormalFit(Fit):
    """A normal distribution about the estimates, with the covariance of a sample."""

    def __init__(self, fit: SampledFit) -> None:
        self.rates, self._fit = fit.rates, fit
        estimates = {k: x for part in fit.rates.values() for k, x in values_of(part).items()}
        # The root is triangular. With the parameters first, most of it moves only the levels.
        self._estimates = dict(sorted(estimates.items(), key=lambda item: item[1].ndim))
        samples = [fit.sample[name] for name in self._estimates]
        table = np.hstack([sample.reshape(len(sample), -1) for sample in samples])
        self._root = np.linalg.qr(table - table.mean(0), "r") / np.sqrt(len(table) - 1)
        self.size = len(self._root)

    @property
    def sampled_effects(self) -> list[SampledEffect]:
        return self._fit.sampled_effects

    def draws(self, noise: Noise) -> Parameters:
        stops = np.cumsum([x.size for x in self._estimates.values()])
        changes = np.split(noise.normals @ self._root, stops[:-1], axis=1)
        return {
            name: estimate + change.reshape(len(change), *estimate.shape)
            for (name, estimate), change in zip(self._estimates.items(), changes, strict=True)
        }

    def linearised(self) -> Fit:
        return self
