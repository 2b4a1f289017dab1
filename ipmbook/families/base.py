"""What every family of distributions provides."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ipmbook.families.links import LINKS
from ipmbook.linalg.arrays import Array


class Shape(NamedTuple):
    """A family's one further parameter."""

    name: str
    lower: float  # The limits themselves are not allowed.
    upper: float
    working: tuple[float, float]  # its range in a fit, on the scale where its errors are normal
    typical: float  # where a fit starts
    is_reciprocal: bool = True  # whether that scale is 1 / shape

    def to_working(self, value: Any) -> float:
        return float(1 / value if self.is_reciprocal else value)

    def value(self, working: float) -> float:
        return self.to_working(np.clip(working, *self.working))


class Family(ABC):
    """A distribution set by a linear predictor `eta`, a spread `sd` and a `shape`.

    Subclass `Continuous` or `Discrete`. A family ignores the arguments that it has no use for, and
    is written for the first of its `links`: `own` brings `eta` to that scale from the others.
    `mean`, `eta`, `variance`, `log_density` and a continuous `tails` must also run under JAX.
    """

    name: str
    links: tuple[str, ...] = ("identity",)
    shape: Shape | None = None
    limits = (-np.inf, np.inf)  # of the mean, and of an outcome
    note = ""  # what a summary should say of its parameters
    linked = ""  # said after a rate's name, if the link is not of the rate itself
    is_discrete = False
    is_binary = False
    # Laplace's method takes the curvature that each outcome has. Set this if that can be far
    # below zero, and its expectation must stand in.
    uses_expected_curvature = False
    fixed_sd: float | None = None  # of a continuous family that has no spread to set
    gives_mean = True  # If `mean` is some other centre, it cannot be a rate.
    _is_canonical = _is_quadratic = False  # under its first link

    def __init__(self, link: str | None = None) -> None:
        self.link, self._own = LINKS[link or self.links[0]], LINKS[self.links[0]]
        #: Whether `information` is also the observed curvature of `log_density`.
        self.is_canonical = self._is_canonical and self.link is self._own
        #: Whether `log_density` is a parabola in `eta`, so that least squares fit it.
        self.is_quadratic = self._is_quadratic and self.link is self._own

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and getattr(other, "link", None) is self.link

    def __hash__(self) -> int:
        return hash((self.name, self.link.name))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.link.name,)

    @property
    def has_sd(self) -> bool:
        """Whether it has an sd to be given or estimated."""
        return not self.is_discrete and self.fixed_sd is None

    def own(self, eta: Array) -> Array:
        if self.link is self._own:
            return eta
        if self.link.log_odds:
            return self.link.log_odds[0](eta)
        return self._own.of(self.link.inverse(eta))

    def own_slope(self, eta: Array) -> Array:
        """The derivative of `own`."""
        if self.link is self._own:
            return 1.0
        if self.link.log_odds:
            return self.link.log_odds[1](eta)
        return self.link.slope(eta) / self._own.slope(self.own(eta))

    def mean(self, eta: Array, shape: Array = None) -> Array:
        return self.link.inverse(eta)

    def mean_slope(self, eta: Array, shape: Array = None) -> Array:
        """The derivative of `mean`."""
        return self.link.slope(eta)

    def eta(self, mean: Array, shape: Array = None) -> Array:
        return self.link.of(mean)

    def for_trials(self, has_trials: bool) -> "Family":
        """The family to use, once it is known whether an outcome sums several trials."""
        return self

    def expected(self, mean: Array, sd: Array) -> Array:
        """The expectation, unless `gives_mean`."""
        return mean

    @abstractmethod
    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array: ...

    @abstractmethod
    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array: ...

    @abstractmethod
    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        """The chances of an outcome of at most `y`, and of one above it."""

    @abstractmethod
    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        """The derivative of `log_density` by `eta`."""

    @abstractmethod
    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        """The variance of `score`."""

    @abstractmethod
    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """The outcomes that it cannot have, and what they must be."""

    def first_mean(self, y: np.ndarray) -> np.ndarray:
        """Means near the outcomes, and inside the limits, from which a fit starts."""
        return y

    def first_shape(self, residuals: np.ndarray) -> float | None:
        """Where a fit starts, given residuals with an sd of 1."""
        return self.shape and self.shape.typical

    def at_limit(self, shape: float) -> str | None:
        """What it means if a fitted shape has run to its limit."""
        return None


class Continuous(Family):
    """It has an `sd`, and can be a transition. As a rate it is not drawn in simulations."""

    #: Its `sd` from the ``mean`` and the standard deviation ``sd``, if that is not the same.
    sd_from_moments: str | None = None
    sd_name = "sd"  # of that

    @abstractmethod
    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array: ...

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        low, high = self.limits
        return (y <= low) | (y >= high), f"above {low:g}" + f" and below {high:g}" * (high < np.inf)


class Discrete(Family):
    """Its outcomes are ``sd**2`` apart: 1, unless they are shares of several trials."""

    is_discrete = True

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Array, shape: Array) -> Array: ...

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        low = self.limits[0]
        return y < low, f"{low:g} or more" if low else "a count, and not negative"

    def first_mean(self, y: np.ndarray) -> np.ndarray:
        return y + 0.1
