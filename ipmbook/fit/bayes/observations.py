"""One rate's predictor and outcomes, under JAX."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ipmbook.families import BERNOULLI, Family
from ipmbook.families.discrete import Poisson
from ipmbook.fit.bayes.unknowns import STATIC, Values, coefficients_name
from ipmbook.fit.free.criterion import eta_of
from ipmbook.fit.records import Records
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.grammar import Tree
from ipmbook.linalg.arrays import Array
from ipmbook.model.coefficients import curve_name
from ipmbook.model.predictor import FreePredictor, Inputs, LinearPredictor, addends


class Prediction(NamedTuple):
    eta: Array
    sd: Array  # of each row, with its weight or its trials
    shape: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linear:
    """A linear predictor in each row. The observations run along the last axis of `columns`."""

    prefix: str = field(metadata=STATIC)
    follows: LinearPredictor | None = field(metadata=STATIC)  # itself, if it has ``fitted()``
    columns: Array
    offset: Array
    effects: dict[str, tuple[Array, Array]]  # by label: the level and the column
    curves: tuple[tuple[Array, Array], ...]  # the level (or None) and the basis

    @classmethod
    def of(cls, predictor: LinearPredictor, variables: Variables, rows: int) -> Self:
        inputs, effects = predictor.inputs(variables), dict[str, tuple[Array, Array]]()
        for effect in predictor.effects:
            level = effect.grouping.positions(variables)
            effects |= {x: (level, inputs.slopes[x]) for x in effect.labels(predictor.prefix)}
        return cls(
            predictor.prefix,
            predictor if predictor.of_mean else None,
            np.array([np.broadcast_to(x, rows) for x in inputs.columns.values()]),
            sum(inputs.offsets, np.zeros(rows)) if predictor.offsets else None,
            effects,
            tuple(
                (x.grouping and x.grouping.positions(variables), x.known_columns(variables))
                for x in predictor.curves
            ),
        )

    def value(self, values: Values, mean: Array = None) -> Array:
        total, waiting = 0.0 if self.offset is None else self.offset, []
        for label, (level, column) in self.effects.items():
            total += values[label][level] * column
        for i, (level, basis) in enumerate(self.curves):
            coef = values[curve_name(self.prefix, i)]
            if self.follows and self.follows.curves[i].waits:
                waiting.append(basis * (coef if level is None else coef[level]))
            else:
                total += basis @ coef if level is None else (basis * coef[level]).sum(1)
        if self.follows is None:
            return total + values[coefficients_name(self.prefix)] @ self.columns
        columns = dict(zip(self.follows.coefficients, self.columns, strict=True))
        inputs = Inputs(columns, {}, [total], tuple(waiting))
        return sum(addends(self.follows.at_mean(inputs, mean), values))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Free:
    """A free expression in each row. Equal expressions share a compilation."""

    prefix: str = field(metadata=STATIC)
    tree: Tree = field(metadata=STATIC)
    keys: tuple[tuple[str, str], ...] = field(metadata=STATIC)
    inputs: Inputs
    zeros: Array

    @classmethod
    def of(cls, predictor: FreePredictor, variables: Variables, rows: int) -> Self:
        zeros, keys = np.zeros(rows), tuple(predictor.keys.items())
        inputs = jax.tree.map(lambda x: x + zeros, predictor.inputs(variables))
        return cls(predictor.prefix, predictor.tree, keys, inputs, zeros)

    def value(self, values: Values) -> Array:
        predictor = FreePredictor(self.prefix, self.tree, dict(self.keys))
        return self.zeros + predictor.value(self.inputs, values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    family: Family = field(metadata=STATIC)
    y: Array
    mean: Linear | Free
    spread: Linear | Free | None  # if the sd varies
    precision: Array  # These two are as in `Records`, or None for 1.
    repeats: Array
    rows: Array  # where each observation stands among the rows of all tables

    @classmethod
    def of(
        cls, records: Records, mean: Linear | Free, spread: Linear | Free | None, rows: Array
    ) -> Self:
        precision, repeats = (
            x if np.ndim(x) else None for x in (records.precision, records.repeats)
        )
        return cls(records.family, records.y, mean, spread, precision, repeats, rows)

    def predict(self, values: Values) -> Prediction:
        """NaN where an expression is not possible, which the sampler then turns back from."""
        name, family, eta = self.mean.prefix, self.family, self.mean.value(values)
        shape = family.shape and values[f"{name}.{family.shape.name}"]
        if isinstance(self.mean, Free):
            eta = eta_of(family, eta, shape)
        if self.spread is None:
            sd = values[f"{name}.sd"] if family.has_sd else 1.0
        elif isinstance(self.spread, Free):
            sd = jnp.where((sd := self.spread.value(values)) > 0, sd, jnp.nan)
        else:
            sd = jnp.exp(self.spread.value(values, family.mean(eta, shape)))
        return Prediction(eta, sd if self.precision is None else sd / self.precision**0.5, shape)

    def log_densities(self, prediction: Prediction) -> Array:
        densities = self.family.log_density(self.y, *prediction)
        return densities if self.repeats is None else densities * self.repeats

    @property
    def _has_short_cut(self) -> bool:
        is_plain = self.repeats is None and isinstance(self.mean, Linear)
        return is_plain and self.family in (BERNOULLI, Poisson())

    def log_likelihood(self, prediction: Prediction) -> Array:
        """Of all the outcomes, up to a constant."""
        if not self._has_short_cut:
            return self.log_densities(prediction).sum()
        eta = prediction.eta  # A row of padding has eta = 0, and so adds a constant.
        return self.y @ eta - (_softplus_sum(eta) if self.family.is_binary else jnp.exp(eta).sum())

    def padded(self, length: int) -> "Regression":
        """With rows that change nothing. One with smooths stays as it is."""
        if any(isinstance(x, Linear) and x.curves for x in (self.mean, self.spread)):
            return dataclasses.replace(self, rows=None)
        more, mode = length - len(self.y), "constant" if self._has_short_cut else "edge"

        def pad(x: np.ndarray) -> np.ndarray:
            x = np.broadcast_to(x, (*np.shape(x)[:-1], len(self.y)))
            return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, more)], mode)  # type: ignore[call-overload]

        repeats = np.pad(np.ones(len(self.y)) if self.repeats is None else self.repeats, (0, more))
        longer = jax.tree.map(pad, dataclasses.replace(self, rows=None))
        return dataclasses.replace(longer, repeats=None if self._has_short_cut else repeats)


@jax.custom_jvp
def _softplus_sum(eta: Array) -> Array:
    """The sum of log(1 + exp(eta)), by one logarithm for every 512 terms, to save time."""
    factors = jnp.pad(1 + jnp.exp(-jnp.abs(eta)), (0, -len(eta) % 512), constant_values=1.0)
    return jnp.maximum(eta, 0).sum() + jnp.log(factors.reshape(512, -1).prod(0)).sum()


@_softplus_sum.defjvp
def _softplus_sum_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _softplus_sum(*primals), jax.nn.sigmoid(primals[0]) @ tangents[0]
