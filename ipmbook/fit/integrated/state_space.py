r"""The likelihood of counts.

Without demographic chance, :math:`n_{t+1} = K_t n_t` exactly. With it, a filter carries the mean
and covariance of :math:`n_t` given the counts so far. It takes a count's expectation to be gamma
with the filter's mean :math:`m` and variance :math:`w`, so the count is negative binomial with
variance :math:`m + w`. The gamma's exact posterior moments are then passed back to the states by
regression. Unlike a Kalman filter, it gives no chance to negative counts.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from ipmbook.fit.bayes.unknowns import STATIC, Values
from ipmbook.fit.integrated.dynamics import Dynamics, Step
from ipmbook.fit.integrated.initial import Initial
from ipmbook.fit.integrated.tally import Tally
from ipmbook.linalg.arrays import Array
from ipmbook.model.branching import branching_covariance, draw_numbers

_TINY = 1e-100  # keeps the logarithm of an empty class finite, and its gradient too


def negative_binomial(y: Array, mean: Array, excess: Array) -> Array:
    """The log probability, for a variance of ``mean + excess``."""
    size = 1 / (excess / mean**2 + 1e-7)
    choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choices - size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean)


class Belief(NamedTuple):
    mean: Array  # (populations, states)
    covariance: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StateSpaceModel:
    dynamics: Dynamics
    initial: Initial
    tally: Tally  # with 0 for a total that is missing
    is_surveyed: Array  # like the totals
    is_started: Array  # (steps, populations)
    detection: Array  # unless it is estimated
    traits: str = field(metadata=STATIC)
    demographic: bool = field(metadata=STATIC)

    def _counted(self, values: Values) -> Array:
        return values.get("counts.detection", self.detection) * self.tally.groups

    def _project(self, values: Values) -> Array:
        """(years, populations, states)"""
        first = self.initial.numbers(values)

        def year(n: Array, step: Step, is_started: Array) -> tuple[Array, Array]:
            n = jnp.where(is_started[:, None], step(n)[0], n)
            return n, n

        return jnp.concatenate(
            [first[None], self.dynamics.scan(values, year, first, self.is_started)]
        )

    def _shares(self, n: Array) -> Array:
        in_classes = jnp.einsum("tps,gcs->tpgc", n, self.tally.classes) + _TINY
        return in_classes / in_classes.sum(-1, keepdims=True)

    def _observe(
        self, values: Values, belief: Belief, totals: Array, is_surveyed: Array
    ) -> tuple[Belief, Array]:
        (n, covariance), density = belief, 0.0
        for counted, y, is_seen in zip(self._counted(values), totals.T, is_surveyed.T, strict=True):
            mean, shared = n @ counted + 1e-9, covariance @ counted
            variance = shared @ counted
            variance += values.get("counts.cv", 0.0) ** 2 * (mean**2 + variance)
            density += (is_seen * negative_binomial(y, mean, variance)).sum()
            gain = shared * (is_seen / (mean + variance))[:, None]
            n = jnp.maximum(n + gain * (y - mean)[:, None], 1e-6)
            learnt = (2 * mean + variance - y)[:, None, None]
            covariance -= learnt * gain[:, :, None] * gain[:, None, :]
        return Belief(n, covariance), density

    def _filter(self, values: Values) -> tuple[Array, Array, Any]:
        """The log likelihood, the first numbers, and by step the beliefs and Jacobians."""
        first = self.initial.numbers(values)
        size, observed = first.shape[1], (self.tally.totals, self.is_surveyed)
        known = Belief(first, jnp.zeros((*first.shape, size)))

        def year(belief: Belief, step: Step, row: Any) -> tuple[Belief, Any]:
            n, slope, rates = jax.linearize(step, belief.mean, has_aux=True)
            units = jnp.broadcast_to(jnp.eye(size)[:, None, :], (size, *n.shape))
            A = jax.vmap(slope, out_axes=2)(units)
            covariance = A @ belief.covariance @ A.mT
            covariance += branching_covariance(self.dynamics.cycle, rates, belief.mean)
            on = row[0][:, None]
            before = Belief(jnp.where(on, n, first), on[..., None] * covariance)
            after, density = self._observe(values, before, *row[1:])
            return after, (density, (belief, A, before, after))

        rows = self.is_started, *(each[1:] for each in observed)
        densities, history = self.dynamics.scan(values, year, known, rows)
        density = self._observe(values, known, *(each[0] for each in observed))[1]
        return density + densities.sum(), first, history

    def log_likelihood(self, values: Values) -> Array:
        if self.demographic:
            return self._filter(values)[0]
        n, y = self._project(values), self.tally.totals
        mean = n @ self._counted(values).T + _TINY
        if "counts.cv" in values:
            densities = negative_binomial(y, mean, (values["counts.cv"] * mean) ** 2)
        else:
            densities = y * jnp.log(mean) - mean - gammaln(y + 1)
        density = (self.is_surveyed * densities).sum()
        if (seen := self.tally.classified) is None:
            return density
        if self.traits == "multinomial":
            return density + (seen * jnp.log(self._shares(n))).sum()
        measured = seen.sum(-1, keepdims=True)
        overlap = jnp.minimum(seen / jnp.maximum(measured, 1), self._shares(n)).sum(-1)
        return density + jnp.log(jnp.where(measured[..., 0] > 0, overlap, 1.0)).sum()

    def _sample_numbers(self, values: Values, key: Array) -> Array:
        """The true numbers given all the counts, drawn from the last year backwards."""
        _, first, (beliefs, A, before, after) = self._filter(values)
        noise = jax.random.normal(key, (len(A) + 1, *first.shape))

        def year(later: Array, row: Any) -> tuple[Array, Array]:
            belief, A, before, noise = row
            shared = belief.covariance @ A.mT
            gain = shared @ jnp.linalg.pinv(before.covariance, 1e-10, hermitian=True)
            mean = belief.mean + (gain @ (later - before.mean)[..., None])[..., 0]
            n = draw_numbers(mean, belief.covariance - gain @ shared.mT, noise)
            return n, n

        last = draw_numbers(after.mean[-1], after.covariance[-1], noise[-1])
        earlier = jax.lax.scan(year, last, (beliefs, A, before, noise[:-1]), reverse=True)[1]
        return jnp.concatenate([earlier, last[None]])

    def derived(self, values: Values, key: Array) -> Values:
        n = self._sample_numbers(values, key) if self.demographic else self._project(values)
        found = {"population": n, "expected totals": n @ self._counted(values).T}
        if self.tally.classified is not None:
            found["expected traits"] = self._shares(n) * self.tally.classified.sum(
                -1, keepdims=True
            )
        return found
