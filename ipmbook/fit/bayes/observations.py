"""One rate's linear predictor and outcomes, under JAX."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipmbook.families import NORMAL
from ipmbook.fit.bayes.unknowns import STATIC, Values, coefficients_name
from ipmbook.linalg.arrays import Array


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
    is_real: Array = None  # 0 for the rows that `padded` adds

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

    def log_likelihood(self, eta: Array, sd: Array) -> Array:
        """Of all the outcomes, up to a constant."""
        if self.family == "bernoulli":  # A row of padding has eta = 0, and so adds a constant.
            return self.y @ eta - _softplus_sum(eta)
        if self.family == "poisson":
            return self.y @ eta - jnp.exp(eta).sum()
        densities = NORMAL.log_density(self.y, eta, sd)
        return densities.sum() if self.is_real is None else densities @ self.is_real

    def padded(self, length: int) -> "Regression":
        """With rows of zeros that change nothing, for one of fixed terms alone."""

        def pad(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, length - len(self.y))])

        arrays = {"y": self.y, "columns": self.columns, "spread": self.spread}
        arrays = jax.tree.map(pad, arrays | {"is_real": np.ones(len(self.y))})
        return dataclasses.replace(self, rows=None, **arrays)


@jax.custom_jvp
def _softplus_sum(eta: Array) -> Array:
    """The sum of log(1 + exp(eta)), by one logarithm for every 512 terms, to save time."""
    factors = jnp.pad(1 + jnp.exp(-jnp.abs(eta)), (0, -len(eta) % 512), constant_values=1.0)
    return jnp.maximum(eta, 0).sum() + jnp.log(factors.reshape(512, -1).prod(0)).sum()


@_softplus_sum.defjvp
def _softplus_sum_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _softplus_sum(*primals), jax.nn.sigmoid(primals[0]) @ tangents[0]
