"""Yes-or-no outcomes and counts."""

import numpy as np
import scipy.special

from ipmbook.families.base import Family, Shape
from ipmbook.linalg.arrays import Array, namespace, special


class Bernoulli(Family):
    name, link_name, limits = "bernoulli", "logit", (0.0, 1.0)
    is_discrete = is_canonical = True

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return mean * (1 - mean)

    def skew(self, mean: Array) -> Array:
        return 1 - 2 * mean

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        return y * eta - namespace(eta).logaddexp(0.0, eta)

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        below, above = self.mean(-eta), self.mean(eta)
        return np.where(y < 1, below * (y >= 0), 1), np.where(y < 0, 1, above * (y < 1))

    def draw(self, rng: np.random.Generator, mean: Array, shape: Array) -> Array:
        return rng.random(mean.shape) < mean


class Poisson(Family):
    name, link_name, limits = "poisson", "log", (0.0, np.inf)
    is_discrete = is_canonical = True

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return mean

    def skew(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        return y * eta - namespace(eta).exp(eta) - special(y).gammaln(y + 1)

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return scipy.special.gammaincc(y + 1, mean), scipy.special.gammainc(y + 1, mean)

    def draw(self, rng: np.random.Generator, mean: Array, shape: Array) -> Array:
        return rng.poisson(mean)


class NegativeBinomial(Family):
    """Variance ``mean + mean**2 / theta``."""

    name, link_name, limits = "negative_binomial", "log", (0.0, np.inf)
    shape = Shape("theta", 0.0, np.inf, (1e-9, np.inf))
    is_discrete = True

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return mean + mean**2 / shape

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        xp, gammaln = namespace(eta, shape), special(y, shape).gammaln
        # For a large theta a difference of log-gammas loses its digits. Stirling's series does not.
        exact = gammaln(y + shape) - gammaln(shape) - y * xp.log(shape)
        series = (y + shape - 0.5) * xp.log1p(y / shape) - y - y / (12 * shape * (y + shape))
        rising = xp.where(shape > 2000, series, exact)
        return rising - gammaln(y + 1) + y * eta - (y + shape) * xp.log1p(xp.exp(eta) / shape)

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        p, count = 1 / (1 + shape / np.exp(eta)), np.maximum(y, 0) + 1
        below, above = (
            scipy.special.betaincc(count, shape, p),
            scipy.special.betainc(count, shape, p),
        )
        return np.where(y < 0, 0, below), np.where(y < 0, 1, above)

    def draw(self, rng: np.random.Generator, mean: Array, shape: Array) -> Array:
        return rng.poisson(rng.gamma(shape, mean / shape))

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return (y - np.exp(eta)) / (1 + np.exp(eta) / shape)

    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        return np.exp(eta) / (1 + np.exp(eta) / shape)

    def at_limit(self, shape: float) -> str | None:
        if shape < 1e5:
            return None
        return "the counts vary no more than Poisson ones. Use family='poisson'"
