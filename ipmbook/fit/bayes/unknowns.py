"""The unknowns of a joint model, each a map from free coordinates to named values.

The sampler moves in coordinates that are unbounded, and of about unit scale under the posterior.
`unpack` adds an unknown's values to those found so far and returns its log prior, with the Jacobian
of the map. Priors are on the named values, whatever the coordinates are.

The classes are JAX pytrees whose arrays and priors are data, so models that differ only in those
share one compilation.
"""

import itertools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from ipmbook.fit.bayes.libraries import numpyro
from ipmbook.fit.components import Prior
from ipmbook.linalg.arrays import Array
from ipmbook.model.effects import correlation_name, effects_from, sd_name, standard_name

distributions = numpyro().distributions
Values = dict[str, Array]
STATIC = {"static": True}  # marks a field that is part of the form of the computation, not data


def coefficients_name(prefix: str) -> str:
    """The key of a design's coefficients as one vector. It is not reported."""
    return f"[{prefix}]"


def bounded(prior: Any, free: Array) -> tuple[Array, Array]:
    """A value within the prior's support, and its log density over the free coordinate."""
    onto = distributions.biject_to(prior.support)
    value = onto(free)
    return value, prior.log_prob(value) + onto.log_abs_det_jacobian(free, value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scalar:
    name: str = field(metadata=STATIC)
    prior: Any
    origin: Array
    scale: Array
    size = 1

    def unpack(self, free: Array, values: Values) -> Array:
        values[self.name], density = bounded(self.prior, self.origin + self.scale * free[0])
        return density


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coefficients:
    """The coefficients of one design, decorrelated by a rough fit."""

    prefix: str = field(metadata=STATIC)
    names: tuple[str, ...] = field(metadata=STATIC)
    origin: Array
    scale: Array  # a matrix
    standardising: Array  # Under the default priors, this times coef, less `centres`, is N(0, 1).
    centres: Array
    given: dict[int, Any]  # the user's priors, by position

    @property
    def size(self) -> int:
        return len(self.names)

    def unpack(self, free: Array, values: Values) -> Array:
        coef, density = self.origin + self.scale @ free, 0.0
        for i, prior in self.given.items():
            value, own = bounded(prior, coef[i])
            coef, density = coef.at[i].set(value), density + own
        values.update(
            {coefficients_name(self.prefix): coef}, **dict(zip(self.names, coef, strict=True))
        )
        return density - 0.5 * ((self.standardising @ coef - self.centres) ** 2).sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlations:
    """A correlation matrix of three or more effects: uniform, times any priors given."""

    labels: tuple[str, ...] = field(metadata=STATIC)
    priors: dict[str, Any]

    @property
    def size(self) -> int:
        return len(self.labels) * (len(self.labels) - 1) // 2

    def unpack(self, free: Array, values: Values) -> Array:
        factor, density = bounded(distributions.LKJCholesky(len(self.labels), 1.0), 0.3 * free)
        for i, j in itertools.combinations(range(len(self.labels)), 2):
            values[correlation_name(self.labels[i], self.labels[j])] = factor[i] @ factor[j]
        for name, prior in self.priors.items():
            is_inside = prior.support(values[name])
            density += jnp.where(is_inside, prior.log_prob(values[name]), -jnp.inf)
        return density


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Levels:
    """Random effects that may be correlated, for every level. Their sds come before them.

    Where the data pin a level down, the sampler does best to move in the effect itself; where they
    do not, in the effect over its sd. `centring` is 1 for the first and 0 for the second.
    """

    labels: tuple[str, ...] = field(metadata=STATIC)
    centring: Array  # (labels, levels)
    rough_sds: Array

    @property
    def size(self) -> int:
        return int(self.centring.size)

    def unpack(self, free: Array, values: Values) -> Array:
        sds = jnp.array([values[sd_name(label)] for label in self.labels])
        stretch = self.centring * jnp.log(self.rough_sds / sds)[:, None]
        standard = free.reshape(stretch.shape) * jnp.exp(stretch)
        named = dict(zip(map(standard_name, self.labels), standard, strict=True))
        values.update(effects_from(self.labels, values | named))
        return (stretch - 0.5 * standard**2).sum()


def orthogonal_name(label: str) -> str:
    """The label of a random effect whose term's columns have been centred and made orthogonal."""
    return f"[{label}]"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnColumns:
    """Turns random effects on orthogonal columns into those on the terms' own columns.

    The effects, their sds and their correlations come before it, and are all replaced.
    """

    labels: tuple[str, ...] = field(metadata=STATIC)
    transform: Array
    size = 0

    def unpack(self, free: Array, values: Values) -> Array:
        inner = list(map(orthogonal_name, self.labels))
        pairs = list(itertools.combinations(range(len(inner)), 2))
        sds, correlations = jnp.array([values.pop(sd_name(x)) for x in inner]), jnp.eye(len(inner))
        for i, j in pairs:
            value = values.pop(correlation_name(inner[i], inner[j]))
            correlations = correlations.at[i, j].set(value).at[j, i].set(value)
        effects = self.transform @ jnp.array([values.pop(x) for x in inner])
        covariance = (self.transform * sds) @ correlations @ (self.transform * sds).T
        sds = jnp.sqrt(jnp.diag(covariance))
        values.update(zip(self.labels, effects, strict=True))
        values.update(zip(map(sd_name, self.labels), sds, strict=True))
        for i, j in pairs:
            name = correlation_name(self.labels[i], self.labels[j])
            values[name] = covariance[i, j] / (sds[i] * sds[j])
        return 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smooth:
    """A smooth's coefficients, each normal with a constant sd or one set by the named ones."""

    name: str = field(metadata=STATIC)
    spreads: tuple[str, ...] = field(metadata=STATIC)
    prior: Prior  # of the sds, (levels, coefficients) or (coefficients,)
    transform: Array  # to the coefficients of its basis

    @property
    def size(self) -> int:
        return int(self.prior.parameter.size)

    def unpack(self, free: Array, values: Values) -> Array:
        sds = self.prior.entries(jnp.array([values[name] for name in self.spreads]))
        values[self.name] = (sds * free.reshape(sds.shape)) @ self.transform.T
        return -0.5 * free @ free


Unknown = Scalar | Coefficients | Correlations | Levels | OwnColumns | Smooth
