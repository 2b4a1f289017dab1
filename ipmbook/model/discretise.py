r"""A transition's distribution as probabilities of landing in each bin.

The midpoint rule gives bin :math:`j` the weight :math:`h \, g(z_j)`; the CDF rule gives it
:math:`G(z_j + h/2) - G(z_j - h/2)`. Mass beyond the limits is evicted, and then

- ``"rescale"`` divides the weights by their sum, which truncates the distribution;
- ``"boundary"`` gives each tail to the bin at its end, and scales the weights to the mass inside;
- ``"ignore"`` loses it.

Sums are taken in log space, so a mean far outside the limits still gives a distribution.
"""

import numpy as np
import scipy.special

from ipmbook.linalg.arrays import Array, namespace, special
from ipmbook.model.families import NORMAL, Family
from ipmbook.model.rates import Value
from ipmbook.model.trait import Trait

EVICTION_RULES = ("rescale", "boundary", "ignore")
INTEGRATION_RULES = ("midpoint", "cdf")
_LEAST_DIFFERENCE = 1e-12  # Below this, a difference of distribution functions is mostly rounding.


def tails(value: Value, trait: Trait, family: Family) -> tuple[Array, Array]:
    """The probabilities of falling below and above the limits."""
    arguments = family.link(value.mean), value.sd, value.shape
    return family.tails(trait.lower, *arguments)[0], family.tails(trait.upper, *arguments)[1]


def _normal_log_weights(value: Value, trait: Trait, integration: str) -> Array:
    xp = namespace(*value)
    sd = value.sd[..., None]
    distance = (trait.midpoints - value.mean[..., None]) / sd
    if integration == "midpoint":
        return xp.log(trait.width / np.sqrt(2 * np.pi) / sd) - 0.5 * distance * distance
    # By symmetry every bin can be put in the lower tail, where the CDF keeps its digits.
    distance = xp.where(distance > 0, -distance, distance)
    near = special(distance).log_ndtr(distance + 0.5 * trait.width / sd)
    far = special(distance).log_ndtr(distance - 0.5 * trait.width / sd)
    return near + xp.log(-xp.expm1(far - near))


def _log_weights(value: Value, trait: Trait, integration: str, family: Family) -> Array:
    if family is NORMAL:
        return _normal_log_weights(value, trait, integration)
    xp = namespace(*value)
    mean, sd, shape = (x if x is None else x[..., None] for x in value)
    arguments = family.link(mean), sd, shape
    midpoint = family.log_density(trait.midpoints, *arguments) + np.log(trait.width)
    if integration == "midpoint":
        return midpoint
    below, above = family.tails(trait.edges, *arguments)
    mass = xp.where(below[..., 1:] < 0.5, xp.diff(below), -xp.diff(above))
    return xp.where(mass > _LEAST_DIFFERENCE, xp.log(xp.maximum(mass, _LEAST_DIFFERENCE)), midpoint)


def bin_probabilities(
    value: Value, trait: Trait, integration: str, eviction: str, family: Family = NORMAL
) -> Array:
    """The probabilities for each source state, along a new last axis."""
    xp, log_weight = namespace(*value), _log_weights(value, trait, integration, family)
    if eviction == "ignore":
        return xp.exp(log_weight)
    weight = xp.exp(log_weight - log_weight.max(-1, keepdims=True))
    weight = weight / weight.sum(-1, keepdims=True)
    if eviction == "rescale":
        return weight
    below, above = (tail[..., None] for tail in tails(value, trait, family))
    bins = np.arange(trait.bins)
    inside = xp.maximum(1 - below - above, 0.0)
    return weight * inside + below * (bins == 0) + above * (bins == trait.bins - 1)


def draw(
    rng: np.random.Generator,
    value: Value,
    noise: np.ndarray,
    trait: Trait,
    eviction: str,
    family: Family,
) -> np.ndarray:
    """Next trait values from standard normal `noise`, by the same eviction rule; NaN if lost."""
    if family is NORMAL:
        values = value.mean + value.sd * noise
    else:
        values = family.quantile(scipy.special.ndtr(noise), family.link(value.mean), *value[1:])
    outside = (values < trait.lower) | (values > trait.upper)
    if eviction == "ignore":
        return np.where(outside, np.nan, values)
    if eviction == "rescale" and outside.any():
        values[outside] = _truncated(rng, value.of_rows(outside), trait, family)
    return np.asarray(np.clip(values, trait.lower, trait.upper))


def _truncated(rng: np.random.Generator, value: Value, trait: Trait, family: Family) -> Array:
    mean, sd, shape = value
    if family is NORMAL:
        from scipy.stats import truncnorm  # Slow to import, and seldom needed.

        limits = (trait.lower - mean) / sd, (trait.upper - mean) / sd
        return truncnorm.rvs(*limits, mean, sd, size=len(mean), random_state=rng)
    below, above = tails(value, trait, family)
    inside = 1 - below - above
    chance = np.where(inside > _LEAST_DIFFERENCE, below + inside * rng.random(len(mean)), 0.5)
    return family.quantile(chance, family.link(mean), sd, shape)
