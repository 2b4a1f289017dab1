"""What every family of distributions provides."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ipmbook.linalg.arrays import Array, namespace, special


class Shape(NamedTuple):
    """A family's one further parameter."""

    name: str
    lower: float  # The limits themselves are not allowed.
    upper: float
    working: tuple[float, float]  # its range in a fit, on the scale where its errors are normal
    is_reciprocal: bool = True  # whether that scale is 1 / shape

    def to_working(self, value: Any) -> float:
        return float(1 / value if self.is_reciprocal else value)

    def value(self, working: float) -> float:
        return self.to_working(np.clip(working, *self.working))


class Family(ABC):
    """A distribution set by a linear predictor `eta`, a spread `sd` and a `shape`.

    A family ignores the arguments that it has no use for. `log_density` and `tails` must run under
    JAX as well as NumPy.
    """

    name: str
    link_name = ""
    shape: Shape | None = None
    limits = (-np.inf, np.inf)  # of the mean, and of a continuous outcome
    is_discrete = False  # As a rate, it is then drawn in simulations.
    is_canonical = False  # If not, fitting needs `score` and `information`.

    def link(self, mean: Array) -> Array:
        if self.link_name == "logit":
            return special(mean).logit(mean)
        return namespace(mean).log(mean) if self.link_name else mean

    def mean(self, eta: Array) -> Array:
        if self.link_name == "logit":
            return special(eta).expit(eta)
        return namespace(eta).exp(eta) if self.link_name else eta

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return np.ones_like(mean) * sd**2

    def skew(self, mean: Array) -> Array:
        """For a canonical family: the variance's derivative by the mean."""
        return np.zeros_like(mean)

    @abstractmethod
    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array: ...

    @abstractmethod
    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        """The chances of an outcome of at most `y`, and of one above it."""

    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array:
        """For a continuous family."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: Array, shape: Array) -> Array:
        """For a discrete family."""
        raise NotImplementedError

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        """The derivative of `log_density` by `eta`."""
        raise NotImplementedError

    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        """The variance of `score`."""
        raise NotImplementedError

    def at_limit(self, shape: float) -> str | None:
        """What it means if a fitted shape has run to its limit."""
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        from ipmbook.families import family_named

        return family_named, (self.name,)
