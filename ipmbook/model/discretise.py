r"""A transition's distribution as probabilities of landing in each bin.

The midpoint rule gives bin :math:`j` the weight :math:`h \, g(z_j)`; the CDF rule gives it
:math:`G(z_j + h/2) - G(z_j - h/2)`. Mass beyond the limits is evicted, and then

- ``"rescale"`` divides the weights by their sum, which truncates the distribution;
- ``"boundary"`` gives each tail to the bin at its end, and scales the weights to the mass inside;
- ``"ignore"`` loses it.

Sums are taken in log space, so a mean far outside the limits still gives a distribution.
"""

import numpy as np

from ipmbook.model.arrays import Array, namespace, special
from ipmbook.model.rates import Value
from ipmbook.model.trait import Trait

EVICTION_RULES = ("rescale", "boundary", "ignore")
INTEGRATION_RULES = ("midpoint", "cdf")


def tails(value: Value, trait: Trait) -> tuple[Array, Array]:
    """The probabilities of falling below and above the limits."""
    cdf = special(*value).ndtr
    return cdf((trait.lower - value.mean) / value.sd), cdf((value.mean - trait.upper) / value.sd)


def bin_probabilities(value: Value, trait: Trait, integration: str, eviction: str) -> Array:
    """The probabilities for each source state, along a new last axis."""
    xp = namespace(*value)
    sd = value.sd[..., None]
    distance = (trait.midpoints - value.mean[..., None]) / sd
    if integration == "midpoint":
        log_weight = xp.log(trait.width / np.sqrt(2 * np.pi) / sd) - 0.5 * distance * distance
    else:
        # By symmetry every bin can be put in the lower tail, where the CDF keeps its digits.
        distance = xp.where(distance > 0, -distance, distance)
        near = special(distance).log_ndtr(distance + 0.5 * trait.width / sd)
        far = special(distance).log_ndtr(distance - 0.5 * trait.width / sd)
        log_weight = near + xp.log(-xp.expm1(far - near))
    if eviction == "ignore":
        return xp.exp(log_weight)
    weight = xp.exp(log_weight - log_weight.max(-1, keepdims=True))
    weight = weight / weight.sum(-1, keepdims=True)
    if eviction == "rescale":
        return weight
    below, above = (tail[..., None] for tail in tails(value, trait))
    bins = np.arange(trait.bins)
    inside = xp.maximum(1 - below - above, 0.0)
    return weight * inside + below * (bins == 0) + above * (bins == trait.bins - 1)


def draw(
    rng: np.random.Generator, value: Value, noise: np.ndarray, trait: Trait, eviction: str
) -> np.ndarray:
    """Next trait values from standard normal `noise`, by the same eviction rule; NaN if lost."""
    mean, sd = np.broadcast_arrays(value.mean, value.sd)
    values = mean + sd * noise
    outside = (values < trait.lower) | (values > trait.upper)
    if eviction == "ignore":
        return np.where(outside, np.nan, values)
    if eviction == "rescale" and outside.any():
        from scipy.stats import truncnorm  # Slow to import, and seldom needed.

        mean, sd = mean[outside], sd[outside]
        limits = (trait.lower - mean) / sd, (trait.upper - mean) / sd
        values[outside] = truncnorm.rvs(*limits, mean, sd, size=len(mean), random_state=rng)
    return np.clip(values, trait.lower, trait.upper)
