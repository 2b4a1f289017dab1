"""Distributions of a next trait value, or of an amount such as biomass."""

import numpy as np
import scipy.special

from ipmbook.families.base import Continuous, Shape
from ipmbook.families.integrals import incomplete_beta, owens_t
from ipmbook.linalg.arrays import Array, namespace, special

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_TINY = 1e-150  # stands in for a limit of zero, where a derivative would be 0 times infinity


class Normal(Continuous):
    name, links = "normal", ("identity", "log", "inverse")
    _is_canonical = _is_quadratic = True

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return np.ones_like(mean) * sd**2

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        return -0.5 * ((y - self.own(eta)) / sd) ** 2 - namespace(sd).log(sd) - _LOG_ROOT_TWO_PI

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        ndtr, t = special(eta, sd).ndtr, (y - self.own(eta)) / sd
        return ndtr(t), ndtr(-t)

    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return self.own(eta) + sd * scipy.special.ndtri(p)

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return (y - self.own(eta)) * (self.own_slope(eta) / sd**2)

    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        return np.ones_like(eta) * (self.own_slope(eta) / sd) ** 2


class LogNormal(Normal):
    """`eta` and `sd` are those of the logarithm, so `mean` gives the median."""

    name, limits, gives_mean = "lognormal", (0.0, np.inf), False
    links = ("log",)  # type: ignore[assignment]

    def expected(self, mean: Array, sd: Array) -> Array:
        return mean * np.exp(sd**2 / 2)

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return mean**2 * np.exp(sd**2) * np.expm1(sd**2)

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        logs = namespace(y).log(y)
        return super().log_density(logs, eta, sd) - logs

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        return super().tails(np.log(np.maximum(y, _TINY)), eta, sd, shape)

    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return np.exp(super().quantile(p, eta, sd, shape))

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return super().score(np.log(y), eta, sd, shape)


class Gamma(Continuous):
    name, links, limits = "gamma", ("log", "inverse", "identity"), (0.0, np.inf)
    note = "sd is the coefficient of variation: R's dispersion is its square."
    sd_from_moments, sd_name = "sd / mean", "cv"

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return (mean * sd) ** 2

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        xp, a = namespace(y, eta, sd), sd**-2.0
        logs = xp.log(y) - self.own(eta)
        constant = a * (xp.log(a) - 1) - special(a).gammaln(a)
        return constant + a * (logs - xp.expm1(logs)) - xp.log(y)

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        a, functions = sd**-2.0, special(eta, sd)
        x = a * np.maximum(y, _TINY) / self.mean(eta)
        return functions.gammainc(a, x), functions.gammaincc(a, x)

    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return scipy.special.gammaincinv(sd**-2.0, p) * sd**2 * self.mean(eta)

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return (y / self.mean(eta) - 1) * self.own_slope(eta) / sd**2

    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        return np.ones_like(eta) * (self.own_slope(eta) / sd) ** 2


class Exponential(Gamma):
    """A gamma whose standard deviation is its mean."""

    name, fixed_sd, note = "exponential", 1.0, ""


class StudentT(Continuous):
    """`sd` is the scale, which stays finite when the variance does not, and stands in for it."""

    name, shape = "student_t", Shape("df", 1.0, np.inf, (0.001, 0.99), 1 / 0.15)
    uses_expected_curvature = True  # An outlier's own is negative.
    variance = Normal.variance

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        xp, gammaln = namespace(eta, sd, shape), special(shape).gammaln
        constant = gammaln((shape + 1) / 2) - gammaln(shape / 2) - 0.5 * xp.log(np.pi * shape)
        return constant - xp.log(sd) - (shape + 1) / 2 * xp.log1p(((y - eta) / sd) ** 2 / shape)

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        xp, t = namespace(eta, sd, shape), (y - eta) / sd
        is_central = abs(t) < 1e-3  # There the incomplete beta function has an infinite slope.
        square = xp.where(is_central, 1.0, t * t)
        far = incomplete_beta(shape / 2, 0.5, shape / (shape + square)) / 2
        near = t * xp.exp(self.log_density(0.0, 0.0, 1.0, shape))
        return (
            xp.where(is_central, 0.5 + near, xp.where(t < 0, far, 1 - far)),
            xp.where(is_central, 0.5 - near, xp.where(t < 0, 1 - far, far)),
        )

    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return eta + sd * scipy.special.stdtrit(shape, p)

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return (shape + 1) * (y - eta) / (shape * sd**2 + (y - eta) ** 2)

    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        return np.ones_like(eta) * (shape + 1) / (shape + 3) / sd**2

    def at_limit(self, shape: float) -> str | None:
        if shape < 1.02:
            return "the tails are too heavy to have a mean. Look for mistakes in the outcomes"
        return "the tails are no heavier than normal. Use family='normal'" if shape > 900 else None


class SkewNormal(Continuous):
    """Azzalini's, by its mean, standard deviation and coefficient of skewness."""

    name, shape = "skew_normal", Shape("skew", -0.995, 0.995, (-0.99, 0.99), 0.0, False)
    variance = Normal.variance

    @staticmethod
    def _direct(eta: Array, sd: Array, skew: Array) -> tuple[Array, Array, Array]:
        """Location, scale and slant."""
        xp = namespace(eta, sd, skew)
        skew = skew + 2e-12 * (abs(skew) < 1e-12)  # The cube root has no slope at zero.
        offset = xp.cbrt(2 * skew / (4 - np.pi))
        slant = offset / xp.sqrt(2 / np.pi - (1 - 2 / np.pi) * offset**2)
        return eta - sd * offset, sd * xp.sqrt(1 + offset**2), slant

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        location, scale, slant = self._direct(eta, sd, shape)
        t = (y - location) / scale
        tilt = special(t).log_ndtr(slant * t) + namespace(t).log(2 / scale)
        return tilt - 0.5 * t * t - _LOG_ROOT_TWO_PI

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        location, scale, slant = self._direct(eta, sd, shape)
        t = (y - location) / scale
        xp, ndtr, moved = namespace(t), special(t).ndtr, 2 * owens_t(t, slant)
        return xp.clip(ndtr(t) - moved, 0, 1), xp.clip(ndtr(-t) + moved, 0, 1)

    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array:
        from scipy.stats import skewnorm  # Slow to import, and seldom needed.

        location, scale, slant = self._direct(eta, sd, shape)
        return skewnorm.ppf(p, slant, location, scale)

    @staticmethod
    def _hazard(x: Array) -> Array:
        return np.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI - scipy.special.log_ndtr(x))

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        location, scale, slant = self._direct(eta, sd, shape)
        t = (y - location) / scale
        return (t - slant * self._hazard(slant * t)) / scale

    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        _, scale, slant = self._direct(eta, sd, shape)
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        width = 1 / np.sqrt(1 + slant**2)
        mean_square = width * weights @ self._hazard(slant * width * nodes) / np.pi
        return np.ones_like(eta) * (1 + slant**2 * mean_square) / scale**2

    def first_shape(self, residuals: np.ndarray) -> float:
        return float(np.clip(np.mean(residuals**3), -0.8, 0.8))

    def at_limit(self, shape: float) -> str | None:
        if abs(shape) < 0.989:
            return None
        return "the outcomes are more skewed than this family can be. Try another scale or family"


class Beta(Continuous):
    """For a share. Its precision, the sum of the two usual parameters, is ``1 / sd**2``."""

    name, links, limits = "beta", ("logit", "probit", "cloglog"), (0.0, 1.0)
    sd_from_moments, sd_name = "sd / sqrt(mean * (1 - mean) - sd^2)", "1 / sqrt(precision)"

    def _counts(self, eta: Array, sd: Array) -> tuple[Array, Array]:
        """The two usual parameters."""
        t = self.own(eta)
        return special(t).expit(t) / sd**2, special(t).expit(-t) / sd**2

    def variance(self, mean: Array, sd: Array = 1.0, shape: Array = None) -> Array:
        return mean * (1 - mean) * sd**2 / (1 + sd**2)

    def log_density(self, y: Array, eta: Array, sd: Array, shape: Array = None) -> Array:
        a, b = self._counts(eta, sd)
        xp, gammaln = namespace(y), special(a).gammaln
        constant = gammaln(a + b) - gammaln(a) - gammaln(b)
        return constant + (a - 1) * xp.log(y) + (b - 1) * xp.log1p(-y)

    def tails(self, y: Array, eta: Array, sd: Array, shape: Array) -> tuple[Array, Array]:
        a, b = self._counts(eta, sd)
        return incomplete_beta(a, b, y), incomplete_beta(b, a, 1 - y)

    def quantile(self, p: Array, eta: Array, sd: Array, shape: Array) -> Array:
        return scipy.special.betaincinv(*self._counts(eta, sd), p)

    def score(self, y: Array, eta: Array, sd: Array, shape: Array) -> Array:
        a, b = self._counts(eta, sd)
        expected = scipy.special.digamma(a) - scipy.special.digamma(b)
        return a * b * sd**2 * self.own_slope(eta) * (scipy.special.logit(y) - expected)

    def information(self, eta: Array, sd: Array, shape: Array) -> Array:
        a, b = self._counts(eta, sd)
        slope = a * b * sd**2 * self.own_slope(eta)
        return slope**2 * (scipy.special.zeta(2, a) + scipy.special.zeta(2, b))
