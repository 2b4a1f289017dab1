r"""The Cormack-Jolly-Seber likelihood.

An animal released in year :math:`i` is next caught in year :math:`j` with probability

.. math:: \phi_i \cdots \phi_{j-1} \, (1 - p_{i+1}) \cdots (1 - p_{j-1}) \, p_j,

and otherwise never. In a year without a search, p is 0. A capture history is the product of its
releases.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ipmbook.fit.bayes.observations import Regression
from ipmbook.fit.bayes.unknowns import Values
from ipmbook.linalg.arrays import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CormackJollySeber:
    survival: Regression
    detection: Regression
    places: Array  # (intervals, releases): the row of the two regressions
    is_open: Array  # (intervals, releases)
    is_searched: Array  # the same, for those that end in a search
    found: Array  # (intervals + 1, releases)

    def chances(self, values: Values) -> Array:
        """Of each entry of `found`."""
        phi, p = (
            rate.family.mean(rate.predict(values).eta)[self.places]
            for rate in (self.survival, self.detection)
        )
        phi, p = jnp.where(self.is_open, phi, 1.0), jnp.where(self.is_searched, p, 0.0)

        def interval(unseen: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
            alive = unseen * rates[0]
            return alive * (1 - rates[1]), alive * rates[1]

        caught = jax.lax.scan(interval, jnp.ones(phi.shape[1]), (phi, p))[1]
        return jnp.vstack([caught, 1 - caught.sum(0)])

    def log_likelihood(self, values: Values) -> Array:
        return (self.found * jnp.log(jnp.where(self.found > 0, self.chances(values), 1.0))).sum()

    def by_release_year(self, numbers: Array) -> Array:
        """Numbers like `found` as one m-array."""
        is_first = jnp.diff(self.is_open * 1.0, axis=0, prepend=0.0)
        return is_first @ numbers.T

    def derived(self, values: Values) -> Values:
        expected = self.chances(values) * self.found.sum(0)
        return {"expected recaptures": self.by_release_year(expected)}
