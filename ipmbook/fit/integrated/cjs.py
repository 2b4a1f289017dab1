r"""The likelihood of marked animals: Cormack-Jolly-Seber, and with dead recoveries Burnham's.

In the interval from year :math:`t` an animal survives with probability :math:`S_t`. If it dies it
is reported with probability :math:`r_t`, wherever it is. If it lives it stays in the study area
with probability :math:`F_t`, or else leaves for good. One that has stayed is caught with
probability :math:`p_{t+1}`. Released in year :math:`i`, it is next caught in year :math:`j` with
probability

.. math:: S_i F_i \cdots S_{j-1} F_{j-1} \, (1 - p_{i+1}) \cdots (1 - p_{j-1}) \, p_j,

or reported dead by then with probability :math:`(1 - S_{j-1}) r_{j-1}` times that of being alive
and not yet caught in year :math:`j - 1`. Without a rate of its own F is 1, and p and r are 0, as p
is in a year without a search. A capture history is the product of its releases. S and F are yearly,
so they are raised to the length of an interval that is not one year.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ipmbook.fit.bayes.observations import Regression
from ipmbook.fit.bayes.unknowns import Values
from ipmbook.linalg.arrays import Array

_OTHERWISE = {"survival": 1.0, "fidelity": 1.0, "detection": 0.0, "recovery": 0.0}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CormackJollySeber:
    # By role: the regression, and its row for each (interval, release), or -1 if it does not act.
    rates: dict[str, tuple[Regression, Array]]
    found: Array  # (outcomes, releases): caught after each interval; dead in each; and never seen
    lengths: Array  # (intervals, 1), in years

    def _rate(self, role: str, values: Values) -> Array:
        if role not in self.rates:
            return jnp.full(self.rates["survival"][1].shape, _OTHERWISE[role])
        rate, rows = self.rates[role]
        chances = rate.family.mean(rate.predict(values).eta)
        chances = jnp.where(rows >= 0, chances[rows], _OTHERWISE[role])
        return chances**self.lengths if role in ("survival", "fidelity") else chances

    def chances(self, values: Values) -> Array:
        """Of each entry of `found`."""

        def interval(unseen: tuple[Array, Array], rates: list[Array]) -> tuple[Array, Array]:
            (here, anywhere), (s, stays, p, r) = unseen, rates
            caught = (here := here * s * stays) * p
            found = {"detection": caught, "recovery": anywhere * (1 - s) * r}
            return (here * (1 - p), anywhere * s - caught), [
                found[x] for x in found if x in self.rates
            ]

        rates, everyone = [self._rate(x, values) for x in _OTHERWISE], jnp.ones(self.found.shape[1])
        found = jnp.vstack(jax.lax.scan(interval, (everyone, everyone), rates)[1])
        return jnp.vstack([found, 1 - found.sum(0)])

    def log_likelihood(self, values: Values) -> Array:
        return (self.found * jnp.log(jnp.where(self.found > 0, self.chances(values), 1.0))).sum()

    def padded(self) -> "CormackJollySeber":
        """With empty releases, and unused rows, up to a power of 2."""

        def size(length: int) -> int:
            return 1 << (length - 1).bit_length()

        more = (0, 0), (0, size(self.found.shape[1]) - self.found.shape[1])
        rates = {
            role: (rate.padded(size(len(rate.y))), np.pad(rows, more, constant_values=-1))
            for role, (rate, rows) in self.rates.items()
        }
        return CormackJollySeber(rates, np.pad(self.found, more), self.lengths)

    def by_release_year(self, numbers: Array) -> Array:
        """Numbers like `found` as one m-array."""
        is_first = jnp.diff((self.rates["survival"][1] >= 0) * 1.0, axis=0, prepend=0.0)
        return is_first @ numbers.T

    def derived(self, values: Values) -> Values:
        expected = self.chances(values) * self.found.sum(0)
        return {"expected recaptures": self.by_release_year(expected)}
