r"""The log posterior of a joint model.

A Gaussian copula with correlation :math:`\alpha` joins a normal outcome, with standardised residual
:math:`e`, to a binary one of probability :math:`b`. It leaves both margins as they are, and gives

.. math:: P(r = 1 \mid e) = \Phi\left( \frac{\Phi^{-1}(b) + \alpha e}{\sqrt{1 - \alpha^2}} \right).

A record with both outcomes uses this in place of :math:`b`. A record with one uses its margin.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, logsumexp, ndtri

from ipmbook.families import BERNOULLI
from ipmbook.fit.bayes.observations import Free, Prediction, Regression
from ipmbook.fit.bayes.unknowns import STATIC, Unknown, Values
from ipmbook.fit.integrated.cjs import CormackJollySeber
from ipmbook.fit.integrated.state_space import StateSpaceModel
from ipmbook.linalg.arrays import Array
from ipmbook.linalg.compiling import compiled
from ipmbook.model.effects import correlation_name


def copula_log_probability(outcome: Array, eta: Array, residual: Array, alpha: Array) -> Array:
    """log P(outcome | residual), for a binary outcome whose probability has the logit `eta`."""
    side = jnp.where(eta > 0, 1.0, -1.0)  # The smaller tail keeps its digits.
    threshold = -side * ndtri(jax.nn.sigmoid(-side * eta))
    x = (2 * outcome - 1) * (threshold + alpha * residual) / jnp.sqrt(1 - alpha**2)
    # erfc is several times quicker than log_ndtr, and underflows only past 37 sds.
    return jnp.log(erfc(-x / jnp.sqrt(2.0)) / 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Copula:
    continuous: str = field(metadata=STATIC)
    binary: str = field(metadata=STATIC)
    in_continuous: Array  # the observations that have both outcomes, by their place in each
    in_binary: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joint:
    """Rows are observations of one individual. A record is one row, or several rows that differ
    only in the value of a missing outcome, which is summed out."""

    unknowns: tuple[Unknown, ...]
    regressions: dict[str, Regression]
    copulas: tuple[Copula, ...]
    records: Array  # (records, alternatives): their rows, padded with -1
    row_count: int = field(metadata=STATIC)
    recaptures: CormackJollySeber | None = None
    counts: StateSpaceModel | None = None
    unobserved: tuple[Regression, ...] = ()  # expressions that no outcome keeps within their limits

    @property
    def has_expressions(self) -> bool:
        """Whether some values of its unknowns may make a rate impossible."""
        return any(isinstance(x.mean, Free) for x in (*self.regressions.values(), *self.unobserved))

    @property
    def size(self) -> int:
        return sum(unknown.size for unknown in self.unknowns)

    def unpack(self, free: Array) -> tuple[Values, Array]:
        """The named values, and the log prior."""
        values: Values = {}
        density, start = 0.0, 0
        for unknown in self.unknowns:
            density += unknown.unpack(free[start : (start := start + unknown.size)], values)
        return values, density

    def _joined(
        self, values: Values, predictions: dict[str, Prediction]
    ) -> Iterator[tuple[Copula, Array]]:
        """For each copula, what it adds to the log likelihood where both outcomes are known."""
        for copula in self.copulas:
            first, second = copula.continuous, copula.binary
            mean, sd, _ = predictions[first]
            outcome = self.regressions[second].y[copula.in_binary]
            eta = self.regressions[second].family.own(predictions[second].eta[copula.in_binary])
            residual = ((self.regressions[first].y - mean) / sd)[copula.in_continuous]
            alpha = values[correlation_name(first, second)]
            joined = copula_log_probability(outcome, eta, residual, alpha)
            yield copula, joined - BERNOULLI.log_density(outcome, eta, 1.0)

    def by_record(self, values: Values) -> Array:
        """The log likelihood of each record."""
        predictions = {name: each.predict(values) for name, each in self.regressions.items()}
        rows = jnp.zeros(self.row_count + 1).at[-1].set(-jnp.inf)
        for name, each in self.regressions.items():
            rows = rows.at[each.rows].add(each.log_densities(predictions[name]))
        for copula, extra in self._joined(values, predictions):
            rows = rows.at[self.regressions[copula.binary].rows[copula.in_binary]].add(extra)
        return logsumexp(rows[self.records], axis=1)

    def log_posterior(self, free: Array) -> Array:
        """Up to a constant."""
        values, density = self.unpack(free)
        for each in self.unobserved:
            density += jnp.where(jnp.isnan(each.predict(values).eta).any(), -jnp.inf, 0.0)
        for more in filter(None, [self.recaptures, self.counts]):
            density += more.log_likelihood(values)
        if self.records.shape[1] > 1:
            return density + self.by_record(values).sum()
        predictions = {name: each.predict(values) for name, each in self.regressions.items()}
        for name, each in self.regressions.items():
            density += each.log_likelihood(predictions[name])
        return density + sum(extra.sum() for _, extra in self._joined(values, predictions))

    def report(self, free: Array, key: Array) -> tuple[Values, Array | None]:
        """What a posterior keeps of one draw, and by record the log likelihood, if it splits so."""
        values = self.unpack(free)[0]
        derived = self.recaptures.derived(values) if self.recaptures else {}
        derived |= self.counts.derived(values, key) if self.counts else {}
        named = {name: value for name, value in values.items() if not name.startswith("[")}
        by_record = None if derived or not self.row_count else self.by_record(values)
        derived, by_record = jax.tree.map(lambda x: x.astype(jnp.float32), (derived, by_record))
        return named | derived, by_record


@compiled()
def _reports(joint: Joint, free: Array, seed: Array) -> tuple[Values, Array | None]:
    keys = jax.random.split(jax.random.key(seed), len(free))
    return jax.lax.map(lambda each: joint.report(*each), (free, keys))


def report_draws(
    joint: Joint, free: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """`Joint.report` by chain and draw."""
    found = _reports(joint, free.reshape(-1, joint.size), rng.integers(2**31))
    return jax.tree.map(lambda x: x.reshape(*free.shape[:2], *x.shape[1:]), found)
