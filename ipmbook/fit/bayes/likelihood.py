r"""The log posterior of a joint model.

A Gaussian copula with correlation :math:`\alpha` joins a normal outcome, with standardised residual
:math:`e`, to a binary one of probability :math:`b`. It leaves both margins as they are, and gives

.. math:: P(r = 1 \mid e) = \Phi\left( \frac{\Phi^{-1}(b) + \alpha e}{\sqrt{1 - \alpha^2}} \right).

A record with both outcomes uses this in place of :math:`b`. A record with one uses its margin.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, logsumexp, ndtri

from ipmbook.fit.bayes.unknowns import STATIC, Unknown, Values, coefficients_name
from ipmbook.model.arrays import Array
from ipmbook.model.effects import correlation_name
from ipmbook.model.families import BERNOULLI, family_named


class Prediction(NamedTuple):
    eta: Array
    sd: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    name: str = field(metadata=STATIC)
    family: str = field(metadata=STATIC)
    y: Array
    columns: Array  # (coefficients, observations)
    spread: Array  # the same for the log sd, if it varies
    effects: dict[str, tuple[Array, Array]]  # by label: the level and the column
    curves: dict[str, tuple[Array, Array]]  # by name: the level (or None) and the basis
    rows: Array  # where each observation stands among the rows of all tables

    def predict(self, values: Values) -> Prediction:
        eta = values[coefficients_name(self.name)] @ self.columns
        for label, (level, column) in self.effects.items():
            eta += values[label][level] * column
        for name, (level, basis) in self.curves.items():
            eta += basis @ values[name] if level is None else (basis * values[name][level]).sum(1)
        if self.spread is not None:
            log_sd = values[coefficients_name(f"{self.name}.log_sd")] @ self.spread
            return Prediction(eta, jnp.exp(log_sd))
        return Prediction(eta, values.get(f"{self.name}.sd"))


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
            mean, sd = predictions[first]
            outcome = self.regressions[second].y[copula.in_binary]
            eta = predictions[second].eta[copula.in_binary]
            residual = ((self.regressions[first].y - mean) / sd)[copula.in_continuous]
            alpha = values[correlation_name(first, second)]
            joined = copula_log_probability(outcome, eta, residual, alpha)
            yield copula, joined - BERNOULLI.log_density(outcome, eta, None)

    def by_record(self, values: Values) -> Array:
        """The log likelihood of each record."""
        predictions = {name: each.predict(values) for name, each in self.regressions.items()}
        rows = jnp.zeros(self.row_count + 1).at[-1].set(-jnp.inf)
        for name, each in self.regressions.items():
            density = family_named(each.family).log_density(each.y, *predictions[name])
            rows = rows.at[each.rows].add(density)
        for copula, extra in self._joined(values, predictions):
            rows = rows.at[self.regressions[copula.binary].rows[copula.in_binary]].add(extra)
        return logsumexp(rows[self.records], axis=1)

    def log_posterior(self, free: Array) -> Array:
        values, density = self.unpack(free)
        if self.records.shape[1] > 1:
            return density + self.by_record(values).sum()
        predictions = {name: each.predict(values) for name, each in self.regressions.items()}
        for name, each in self.regressions.items():
            eta, sd = predictions[name]
            if each.family == "bernoulli":
                density += each.y @ eta - _softplus_sum(eta)
            else:
                density += family_named(each.family).log_density(each.y, eta, sd).sum()
        return density + sum(extra.sum() for _, extra in self._joined(values, predictions))


@jax.custom_jvp
def _softplus_sum(eta: Array) -> Array:
    """The sum of log(1 + exp(eta)), by one logarithm for every 512 terms, to save time."""
    factors = jnp.pad(1 + jnp.exp(-jnp.abs(eta)), (0, -len(eta) % 512), constant_values=1.0)
    return jnp.maximum(eta, 0).sum() + jnp.log(factors.reshape(512, -1).prod(0)).sum()


@_softplus_sum.defjvp
def _softplus_sum_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _softplus_sum(*primals), jax.nn.sigmoid(primals[0]) @ tangents[0]
