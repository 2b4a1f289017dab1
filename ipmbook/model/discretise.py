r"""A transition's distribution as probabilities of landing in each bin.

The midpoint rule gives bin :math:`j` the weight :math:`h \, g(z_j)`; the CDF rule gives it
:math:`G(z_j + h/2) - G(z_j - h/2)`. Mass beyond the limits is evicted, and then

- ``"rescale"`` divides the weights by their sum, which truncates the distribution;
- ``"boundary"`` gives each tail to the bin at its end, and scales the weights to the mass inside;
- ``"ignore"`` loses it;
- ``"truncate"`` divides the weights by the mass inside, so it keeps the midpoint rule's error;
- ``"nearer_end"`` gives whatever the weights lack of 1 to the end nearer to the present value.

A uniform, and a response that has no value over part of the mesh, always take the CDF rule. A point
mass is shared between the midpoints on either side of it, which keeps its mean.

Sums are taken in log space, so a mean far outside the limits still gives a distribution.
"""

import functools
from typing import Any

import numpy as np
import scipy.special

from ipmbook.families import NORMAL, Continuous
from ipmbook.families.unfitted import Point, Uniform
from ipmbook.linalg import tape
from ipmbook.linalg.arrays import Array, is_jax, namespace, read_only, special
from ipmbook.model.definition import Value
from ipmbook.model.densities import from_masses
from ipmbook.model.trait import Trait
from ipmbook.model.transformed import Transformed

EVICTION_RULES = ("rescale", "boundary", "ignore", "truncate", "nearer_end")
INTEGRATION_RULES = ("midpoint", "cdf")
_ROOT_HALF = np.sqrt(0.5)
_LEAST_DIFFERENCE = 1e-12  # Below this, a difference of distribution functions is mostly rounding.


def tails(
    value: Value, trait: Trait, family: Continuous, response: Transformed | None = None
) -> tuple[Array, Array]:
    """The probabilities of falling below and above the limits."""
    if response is None and family == NORMAL:
        (mean, sd, _), ndtr = value, special(*value).ndtr
        return ndtr((trait.lower - mean) / sd), ndtr((mean - trait.upper) / sd)
    low, high = (_at(z, value, family, response) for z in (trait.lower, trait.upper))
    return low[0], high[1]


def _at(z: float, value: Value, family: Continuous, response: Transformed | None) -> Any:
    """Both tails. With the two limits along one axis, jaxlib 0.10 compiles a derivative to NaN."""
    if response is None:
        return family.tails(z, *value.for_family(family))
    return tuple(x[..., 0] for x in response.tails(np.array([z]), value))


def _at_edges(value: Value, trait: Trait, family: Continuous, response: Transformed | None) -> Any:
    if response is None:
        return family.tails(trait.edges, *value.map(lambda x: x[..., None]).for_family(family))
    return response.tails(trait.edges, value)


def _point_probabilities(mean: Array, trait: Trait) -> Array:
    xp = namespace(mean)
    place = (mean[..., None] - trait.midpoints[0]) / trait.width
    up_to = xp.clip(np.arange(1, trait.bins) - place, 0, 1)
    return xp.diff(xp.concatenate([0 * place, up_to, 0 * place + 1], -1))


def _is_upper(now: Array, trait: Trait) -> Array:
    return now > (trait.lower + trait.upper) / 2 - 1e-6 * trait.width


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


@functools.lru_cache(maxsize=16)
def _powers(trait: Trait) -> np.ndarray:
    """Rows of 1, z and z squared, with z measured from the middle of the mesh."""
    return read_only((trait.midpoints - (trait.lower + trait.upper) / 2) ** np.arange(3)[:, None])


def _normal_rescaled(value: Value, trait: Trait) -> Array:
    """The commonest rules, and their derivatives, in the fewest passes over the matrix."""
    powers, sd = _powers(trait), tape.plain(value.sd)
    mean = tape.plain(value.mean) - (trait.lower + trait.upper) / 2
    offset = mean * (scale := _ROOT_HALF / sd)
    lines = np.empty((*offset.shape, 2))
    lines[..., 0], lines[..., 1] = -offset, scale
    p = lines.reshape(-1, 2).dot(powers[:2])  # A product is quicker than NumPy's broadcasting.
    p *= p
    totals = np.exp(np.negative(p, out=p), out=p).dot(powers[0])
    if not totals.min() > 1e-50:  # From some state every bin is far off, so work from the nearest.
        p = ((powers[1] - mean[..., None]) * scale[..., None]).reshape(p.shape) ** 2
        totals = np.exp(p.min(1, keepdims=True) - p, out=p).dot(powers[0])
    p *= (1 / totals)[:, None]
    shaped = p.reshape(*offset.shape, -1)
    if namespace(*value) is np:
        return shaped

    def back(g: np.ndarray) -> np.ndarray:
        """From the covariances of g with the next value and with its square."""
        sums = powers @ (g.reshape(p.shape) * p).T
        first, second = (sums[1:] - sums[0] * (powers[1:] @ p.T)).reshape(2, *offset.shape)
        return np.stack([first, (second - 2 * mean * first) / sd]) / sd**2

    return tape.noted_together(shaped, (value.mean, value.sd), back)


def _log_weights(
    value: Value, trait: Trait, integration: str, family: Continuous, response: Transformed | None
) -> Array:
    if family == NORMAL and response is None:
        return _normal_log_weights(value, trait, integration)
    xp = namespace(*value)
    arguments = value.map(lambda x: x[..., None]).for_family(family)
    centres, log_width = response.midpoints if response else (trait.midpoints, np.log(trait.width))
    midpoint = family.log_density(centres, *arguments) + log_width
    if integration == "midpoint" and (response is None or response.is_defined_throughout):
        return midpoint
    below, above = _at_edges(value, trait, family, response)
    if response is not None:
        # A bin that only part of can be reached is the last resort of the states beside a limit.
        is_reached = response.at(trait.edges[1:]) != response.at(trait.edges[:-1])
        midpoint = xp.where(np.isinf(log_width) & is_reached, -1e30, midpoint)
    mass = xp.where(below[..., 1:] < 0.5, xp.diff(below), -xp.diff(above))
    return xp.where(mass > _LEAST_DIFFERENCE, xp.log(xp.maximum(mass, _LEAST_DIFFERENCE)), midpoint)


def bin_probabilities(
    value: Value,
    trait: Trait,
    integration: str,
    eviction: str,
    family: Continuous = NORMAL,
    response: Transformed | None = None,
    now: Array = None,
) -> Array:
    """The probabilities for each source state, along a new last axis. `now` is its trait value."""
    is_usual = (integration, eviction, family, response) == ("midpoint", "rescale", NORMAL, None)
    if is_usual and not is_jax(*value):
        return _normal_rescaled(value, trait)
    xp, bins = namespace(*value), np.arange(trait.bins)
    if isinstance(family, Point):
        is_lost = xp.add(*tails(value, trait, family)) * (eviction == "ignore")
        return _point_probabilities(value.mean, trait) * (1 - is_lost[..., None])
    if eviction == "nearer_end" and now is not None:
        weight = bin_probabilities(value, trait, integration, "ignore", family, response)
        end = np.where(_is_upper(now, trait), bins[-1], 0)
        return weight + (1 - weight.sum(-1, keepdims=True)) * (bins == end[..., None])
    if isinstance(family, Uniform):  # In logarithms, a bin that it just touches has no derivative.
        inside = xp.diff(_at_edges(value, trait, family, response)[0])
        below, above = tails(value, trait, family, response)
        return from_masses(below, inside, above, "rescale" if eviction == "truncate" else eviction)
    log_weight = _log_weights(value, trait, integration, family, response)
    if eviction == "ignore":
        return xp.exp(log_weight)
    weight = xp.exp(log_weight - log_weight.max(-1, keepdims=True))
    weight = weight / weight.sum(-1, keepdims=True)
    if eviction == "rescale":
        return weight
    if eviction == "truncate":
        low, high = (_at(z, value, family, response) for z in (trait.lower, trait.upper))
        inside = xp.where(high[0] < 0.5, high[0] - low[0], low[1] - high[1])[..., None]
        is_known = inside > 1e-150
        return xp.where(is_known, xp.exp(log_weight) / xp.where(is_known, inside, 1.0), weight)
    below, above = (tail[..., None] for tail in tails(value, trait, family, response))
    inside = xp.maximum(1 - below - above, 0.0)
    return weight * inside + below * (bins == 0) + above * (bins == trait.bins - 1)


def draw(
    rng: np.random.Generator,
    value: Value,
    noise: np.ndarray,
    trait: Trait,
    eviction: str,
    family: Continuous,
    response: Transformed | None,
    now: np.ndarray,
) -> np.ndarray:
    """Next trait values from standard normal `noise`, by the same eviction rule; NaN if lost."""
    if eviction == "nearer_end" and not np.isnan(now).any() and not isinstance(family, Point):
        values = draw(rng, value, noise, trait, "ignore", family, response, now)
        ends = np.where(_is_upper(now, trait), trait.upper, trait.lower)
        return np.where(np.isnan(values), ends, values)
    eviction = "rescale" if eviction == "truncate" else eviction
    if response is not None:
        chance = response.rank(scipy.special.ndtr(noise))
        below, above = tails(value, trait, family, response)
        outside = (chance < below) | (chance > 1 - above)
        if eviction == "rescale":
            chance = np.where(outside, below + (1 - below - above) * rng.random(len(noise)), chance)
        values = response.quantile(chance.clip(0, 1), value)
        return np.where(outside & (eviction == "ignore"), np.nan, values)
    if family == NORMAL:
        values = value.mean + value.sd * noise
    else:
        values = family.quantile(scipy.special.ndtr(noise), *value.for_family(family))
    outside = (values < trait.lower) | (values > trait.upper)
    if eviction == "ignore":
        return np.where(outside, np.nan, values)
    if eviction == "rescale" and outside.any():
        values[outside] = _truncated(rng, value.of_rows(outside), trait, family)
    return np.asarray(np.clip(values, trait.lower, trait.upper))


def _truncated(rng: np.random.Generator, value: Value, trait: Trait, family: Continuous) -> Array:
    mean, sd, _ = value
    if family == NORMAL:
        from scipy.stats import truncnorm  # Slow to import, and seldom needed.

        limits = (trait.lower - mean) / sd, (trait.upper - mean) / sd
        return truncnorm.rvs(*limits, mean, sd, size=len(mean), random_state=rng)
    below, above = tails(value, trait, family)
    inside = 1 - below - above
    chance = np.where(inside > _LEAST_DIFFERENCE, below + inside * rng.random(len(mean)), 0.5)
    return family.quantile(chance, *value.for_family(family))
