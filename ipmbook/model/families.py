"""The distributions of a rate's outcome, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipmbook._checks import one_of
from ipmbook.model.arrays import Array, namespace, special


@dataclass(frozen=True)
class Family:
    name: str
    link_name: str
    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]  # of the linear predictor
    variance: Callable[[Array], Array]  # of the mean, for unit dispersion
    skew: Callable[[Array], Array]  # the variance's derivative by the mean
    log_density: Callable[[Array, Array, Array], Array]  # of outcome, linear predictor and sd
    limits: tuple[float, float]  # of the mean
    draw: Callable[[np.random.Generator, Array], Array] | None  # None: the mean stands in

    def __reduce__(self) -> tuple[Any, ...]:
        return family_named, (self.name,)


def _bernoulli(y: Array, eta: Array, sd: Array) -> Array:
    return y * eta - namespace(eta).logaddexp(0.0, eta)


def _poisson(y: Array, eta: Array, sd: Array) -> Array:
    return y * eta - namespace(eta).exp(eta) - special(y).gammaln(y + 1)


def _normal(y: Array, eta: Array, sd: Array) -> Array:
    return -0.5 * ((y - eta) / sd) ** 2 - namespace(sd).log(sd) - 0.5 * np.log(2 * np.pi)


BERNOULLI = Family(
    name="bernoulli",
    link_name="logit",
    link=lambda mean: special(mean).logit(mean),
    mean=lambda eta: special(eta).expit(eta),
    variance=lambda mean: mean * (1 - mean),
    skew=lambda mean: 1 - 2 * mean,
    log_density=_bernoulli,
    limits=(0.0, 1.0),
    draw=lambda rng, mean: rng.random(mean.shape) < mean,
)
POISSON = Family(
    name="poisson",
    link_name="log",
    link=lambda mean: namespace(mean).log(mean),
    mean=lambda eta: namespace(eta).exp(eta),
    variance=lambda mean: mean,
    skew=np.ones_like,
    log_density=_poisson,
    limits=(0.0, np.inf),
    draw=lambda rng, mean: rng.poisson(mean),
)
NORMAL = Family(
    name="normal",
    link_name="",
    link=lambda mean: mean,
    mean=lambda eta: eta,
    variance=np.ones_like,
    skew=np.zeros_like,
    log_density=_normal,
    limits=(-np.inf, np.inf),
    draw=None,
)

_FAMILIES = {family.name: family for family in (BERNOULLI, POISSON, NORMAL)}
_R_NAMES = {"binomial": "bernoulli", "gaussian": "normal"}


def family_named(name: Any) -> Family:
    return _FAMILIES[one_of(_R_NAMES.get(str(name), name), _FAMILIES, "family")]
