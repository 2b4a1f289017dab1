"""What a rate or a transition is, apart from how users write it and how it is shown."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ipmbook._checks import brief, finite, listing
from ipmbook._frozen import altered
from ipmbook.errors import DataError, ModelError
from ipmbook.families import Continuous, Family
from ipmbook.families.unfitted import Density
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import rows_with_values
from ipmbook.formula.grammar import Tree
from ipmbook.formula.inverse import natural_mean
from ipmbook.formula.response import Response
from ipmbook.linalg.arrays import Array, namespace
from ipmbook.model.effects import averaged_name, sd_name, variance_of_sum
from ipmbook.model.limits import Clamp, Limits, limits_from
from ipmbook.model.predictor import FunctionPredictor, Inputs, LinearPredictor, Predictor
from ipmbook.model.tables import column

# Gauss-Hermite quadrature over a standard normal value
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()

Numbers = tuple[dict[str, float], Sequence[Predictor]]  # one draw of a rate


class Value(NamedTuple):
    """What a part gives for some individuals: its mean, and any sd and shape that it has."""

    mean: Array
    sd: Array = None
    shape: Array = None

    def map(self, change: Callable[[Array], Array]) -> "Value":
        return Value(*[x if x is None else change(x) for x in self])

    def for_family(self, family: Family) -> tuple[Array, Array, Array]:
        """With the linear predictor in place of the mean, as a family's methods take it."""
        return family.eta(self.mean, self.shape), self.sd, self.shape

    def equals(self, other: "Value") -> bool:
        pairs = (pair for pair in zip(self, other, strict=True) if pair[0] is not pair[1])
        return all(x.shape == y.shape and x.tobytes() == y.tobytes() for x, y in pairs)

    def of_rows(self, rows: np.ndarray) -> "Value":
        return self.map(lambda x: x[rows])


def needs_sd(family: Family, response: Response | None) -> bool:
    """Whether a rate's residual sd is among its parameters, as it is if its response is undone."""
    return family.name == "normal" and response is not None and response.inverse is not None


@dataclass(frozen=True, eq=False)
class Definition:
    family: Family
    predictor: Predictor
    parameters: dict[str, float]
    is_transition: bool = False
    spread: Predictor | None = None  # None for a rate, and for a constant sd
    response: Response | None = None  # the left of its formula
    trait: str | None = None  # that a transition gives, if that was stated
    held: Mapping[str, Any] = field(default_factory=dict)  # variables fixed by `at`
    is_per_offspring: bool = False
    ranges: Limits = field(default_factory=dict)  # of the data that it was fitted to
    clamp: Limits = field(default_factory=dict)  # which it keeps to; empty if it was not stated
    has_unclear_weights: bool = False  # which leave it open whose spread its sd is
    origin: "Definition | None" = None  # what it is a variant of
    owner: Any = field(default=None, init=False)  # the user's rate, which may carry a fit

    def __post_init__(self) -> None:
        shape = self.family.shape
        for taken in ["sd"] * self.has_constant_sd + ([shape.name] if shape else []):
            if f"{self.prefix}.{taken}" in self.predictor.coefficients:
                raise ModelError(
                    f"In {self.name!r} a variable cannot be called {taken!r}. Rename it."
                )
        for label in set(self.effect_labels) & set(self.parameters):
            raise ModelError(f"{label!r} would name a coefficient and an effect. Rename a column.")
        self.check_parameters(self.parameters)

    def variant(self, **changes: Any) -> "Definition":
        """It has no fit of its own, but keeps its origin's."""
        return dataclasses.replace(self, origin=self.origin or self, **changes)

    def clamped(self, clamp: Clamp) -> "Definition":
        """As the argument ``clamp=`` says."""
        limits = limits_from(clamp, self.predictors, self.ranges)
        if clamp is False:  # Its limits are infinite, and only record the decision.
            return dataclasses.replace(self, clamp=limits)
        return self.held_within(limits) if limits else self

    @property
    def limits(self) -> Limits:
        """Those of `clamp` that hold a variable on some side."""
        return {name: pair for name, pair in self.clamp.items() if np.isfinite(pair).any()}

    @property
    def middle(self) -> dict[str, np.ndarray]:
        """Each numeric variable, halfway through the range of the data."""
        return {name: np.array(np.mean(limits)) for name, limits in self.ranges.items()}

    def held_within(self, limits: Limits) -> "Definition":
        held = [x.clamped(limits) for x in self.predictors if not isinstance(x, FunctionPredictor)]
        spread = self.spread and held[1]
        return dataclasses.replace(self, predictor=held[0], spread=spread, clamp=limits)

    def for_any_level(self) -> "Definition":
        """With a level that has no estimate taken as a typical one."""
        if not isinstance(mean := self.predictor, LinearPredictor):
            return dataclasses.replace(self)
        return dataclasses.replace(self, predictor=dataclasses.replace(mean, allow_unseen=True))

    def redrawn(self, parameters: dict[str, float], predictors: Sequence[Predictor]) -> Self:
        """With other numbers in the same form."""
        spread = predictors[1] if self.spread else None
        numbers = {"parameters": parameters, "predictor": predictors[0], "spread": spread}
        return altered(self, **numbers, origin=None, owner=None)

    def with_values(self, parameters: Mapping[str, float]) -> "Definition":
        own = {key: parameters.get(key, value) for key, value in self.parameters.items()}
        return self if own == self.parameters else self.variant(parameters=own)

    @property
    def prefix(self) -> str:
        """Of its parameters' names: its own name, before any `at`."""
        return self.predictor.prefix

    @cached_property
    def name(self) -> str:
        held = ", ".join(f"{key}={value}" for key, value in self.held.items())
        return f"{self.prefix}[{held}]" if held else self.prefix

    @property
    def law(self) -> Continuous:
        """A transition's family."""
        assert isinstance(self.family, Continuous)
        return self.family

    @property
    def is_density(self) -> bool:
        """Whether it is a transition whose value is its density at the next trait value."""
        return isinstance(self.family, Density)

    @property
    def has_constant_sd(self) -> bool:
        """Whether it has the parameter ``<name>.sd``, which no predictor holds."""
        if self.is_transition:
            return self.family.has_sd and self.spread is None
        return needs_sd(self.family, self.response) and f"{self.prefix}.sd" in self.parameters

    @cached_property
    def inverse(self) -> Tree | None:
        """What puts a rate's response, such as ``log(seeds)``, back on its natural scale."""
        if self.is_transition or self.family.is_discrete or self.response is None:
            return None
        return self.response.inverse

    @property
    def why_not_undone(self) -> str:
        assert self.response is not None
        remedy = "Give its sd=" if self.family.name == "normal" else "Fit the variable itself"
        return (
            f"{self.name!r} is for {self.response.text!r}, which a kernel can undo only if it is "
            f"normal, with a known residual sd. {remedy}, or use it as it is, with "
            f"outcome={self.response.text!r}."
        )

    @property
    def is_drawn(self) -> bool:
        """Whether each individual has one outcome of it in a year."""
        return self.family.is_discrete and not self.is_per_offspring

    @property
    def shape_key(self) -> str | None:
        return self.family.shape and f"{self.prefix}.{self.family.shape.name}"

    @property
    def gives(self) -> str | None:
        """The trait whose next value this is, as stated or as its response is named."""
        names = self.response.variables if self.response else self.variables * self.is_density
        stems = [name.removesuffix("_next") for name in names if name.endswith("_next")]
        return self.trait or (stems[0] if len(stems) == 1 else None)

    @property
    def optional(self) -> list[str]:
        return [name for name in self.predictor.optional if name not in self.held]

    @property
    def predictors(self) -> list[Predictor]:
        return [self.predictor] if self.spread is None else [self.predictor, self.spread]

    @cached_property
    def effect_labels(self) -> list[str]:
        labels = (x for effect in self.predictor.effects for x in effect.labels(self.prefix))
        return list(dict.fromkeys(labels))

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that it needs."""
        needed = (name for predictor in self.predictors for name in predictor.required)
        return tuple(name for name in dict.fromkeys(needed) if name not in self.held)

    @property
    def shape(self) -> float | None:
        return self.parameters.get(self.shape_key or "")

    def check_parameters(self, parameters: Mapping[str, float]) -> None:
        for key in self.parameters:
            value = finite(parameters[key], f"The parameter {key!r}")
            if key in self.predictor.coefficients:
                continue
            if key == f"{self.prefix}.sd" and value <= 0:
                raise ModelError(
                    f"The sd of {self.name!r} must be positive, not {value:g}."
                    + " For a point mass, write a Transition with sd=0." * (value == 0)
                )
            if key == self.shape_key and (shape := self.family.shape):
                if not shape.lower < value < shape.upper:
                    raise ModelError(
                        f"{key!r} must lie between {shape.lower:g} and {shape.upper:g}, not "
                        f"{value:g}."
                    )
            elif key in map(sd_name, self.effect_labels) and value < 0:
                raise ModelError(f"The standard deviation {key!r} cannot be negative ({value:g}).")

    def inputs(self, variables: Variables) -> list[Inputs]:
        variables = {**variables, **{name: np.array(x) for name, x in self.held.items()}}
        return [predictor.inputs(variables) for predictor in self.predictors]

    def value(self, inputs: Sequence[Inputs], values: Mapping[str, Array]) -> Value:
        """As a kernel takes it. A rate of ``log(seeds)`` gives the mean number of seeds."""
        value = self.as_fitted(inputs, values)
        if self.inverse is not None:
            if not self.has_constant_sd:
                raise ModelError(self.why_not_undone)
            value = value._replace(sd=values[f"{self.prefix}.sd"])
        if inputs[0].slopes:
            value = self._averaged(value, inputs[0], values)
        if self.inverse is None:
            return value
        return Value(natural_mean(self.inverse, value.mean, value.sd))

    @property
    def can_be_averaged(self) -> bool:
        """Whether a normal random effect leaves its distribution in the same family."""
        if not self.is_transition and self.inverse is None:
            return True
        family = self.family
        is_normal = family.name in ("normal", "lognormal") and family.link.name == family.links[0]
        return is_normal and not (isinstance(self.spread, LinearPredictor) and self.spread.of_mean)

    def _averaged(self, value: Value, inputs: Inputs, values: Mapping[str, Array]) -> Value:
        """Integrate over the random effects that `inputs` marks as averaged."""
        labels = [x for x in self.effect_labels if averaged_name(x) in inputs.slopes]
        if not labels:
            return value
        variance = variance_of_sum({x: inputs.slopes[averaged_name(x)] for x in labels}, values)
        xp = namespace(variance, value.mean, value.sd)
        if value.sd is not None:
            return value._replace(sd=xp.sqrt(value.sd**2 + variance))
        eta, sd = self.predictor.value(inputs, values), xp.sqrt(variance + 1e-30)
        with np.errstate(all="ignore"):
            means = [self.family.mean(eta + sd * node, value.shape) for node in _NODES.tolist()]
        return value._replace(mean=sum(map(operator.mul, means, _WEIGHTS.tolist())))

    def as_fitted(self, inputs: Sequence[Inputs], values: Mapping[str, Array]) -> Value:
        """On the scale of the response."""
        with np.errstate(all="ignore"):  # `check_value` says where a value is not finite.
            mean = self.predictor.value(inputs[0], values)
            shape = values[key] + np.zeros(()) if (key := self.shape_key) else None
            if isinstance(self.predictor, LinearPredictor):
                mean = self.family.mean(mean, shape)
            if not self.is_transition or self.is_density:
                return Value(mean, None, shape)
            if not self.family.has_sd:
                return Value(mean, np.array(self.family.fixed_sd), shape)
            if self.spread is None:
                return Value(mean, values[f"{self.prefix}.sd"] + np.zeros(()), shape)
            if not isinstance(self.spread, LinearPredictor):
                return Value(mean, self.spread.value(inputs[1], values), shape)
            log_sd = self.spread.value(self.spread.at_mean(inputs[1], mean), values)
            return Value(mean, namespace(log_sd).exp(log_sd), shape)

    def is_valid(self, value: Value) -> bool:
        """What `check_value` requires, from the least and the greatest values alone."""
        if not (mean := value.mean).size:
            return True
        (low, high), least, most = self.family.limits, mean.min(), mean.max()
        if value.sd is None:
            is_valid = low <= least and most <= high and -math.inf < least and most < math.inf
        else:
            is_valid = low < least and most < high
            if self.family.has_sd:
                is_valid &= value.sd.min() > 0 and value.sd.max() < math.inf
        if shape := self.family.shape:
            is_valid &= shape.lower < value.shape.min() and value.shape.max() < shape.upper
        return bool(is_valid)

    def check_value(self, value: Value, variables: Variables) -> None:
        low, high = self.family.limits
        mean, sd, shape = value
        checks = [
            ("value", mean, np.isfinite(mean), "a finite number"),
            ("value", mean, (mean >= low) & (mean <= high), f"between {low:g} and {high:g}"),
        ]
        if sd is not None:
            if self.family.has_sd:
                checks.append(("sd", sd, np.isfinite(sd) & (sd > 0), "positive and finite"))
            is_inside = (mean > low) & (mean < high)
            checks.append(("value", mean, is_inside, f"above {low:g} and below {high:g}"))
        if limits := self.family.shape:
            is_inside = (shape > limits.lower) & (shape < limits.upper)
            wanted = f"between {limits.lower:g} and {limits.upper:g}"
            checks.append((limits.name, shape, is_inside, wanted))
        for what, array, is_valid, wanted in checks:
            if not is_valid.all():
                arrays = [array, is_valid, *(variables[name] for name in self.variables)]
                array, is_valid, *where = np.broadcast_arrays(*arrays)
                i = np.argmin(is_valid)
                place = ", ".join(
                    f"{name} = {brief(values.flat[i])}"
                    for name, values in zip(self.variables, where, strict=True)
                )
                shown = "NaN" if np.isnan(array.flat[i]) else f"{array.flat[i]:g}"
                raise ModelError(
                    f"The {what} of {self.name!r} is {shown}{place and ' at '}{place}, and must be "
                    f"{wanted}. Change its formula, or keep its variables to where it is valid."
                )

    def variables_from(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        optional = [name for name in self.optional if name in table]
        names = dict.fromkeys([*self.variables, *optional])
        variables = {name: column(table, name, f"{self.name!r}") for name in names}
        others = {str(x).lower(): x for x in [*table, *table.index.names] if x not in variables}
        for name in self.optional:
            if name not in table and name.lower() in others:
                raise DataError(
                    f"{self.name!r} has a level for each {name!r}, but the table has "
                    f"{others[name.lower()]!r}. Make it a column named {name!r}; or for a typical "
                    f"{name}, drop it."
                )
        for name, values in variables.items():
            if (missing := pd.isna(values)).any():
                missing = missing & ~self._known_without(name, variables, len(table))
            if missing.any():
                raise DataError(
                    f"{name!r} is missing in row {listing(table.index[missing], 3)}, so "
                    f"{self.name!r} has no value there. Drop those rows first."
                )
        return variables

    def _known_without(self, name: str, variables: Variables, rows: int) -> np.ndarray:
        linear = [p for p in self.predictors if isinstance(p, LinearPredictor)]
        factors = [f for p in linear for f in (*p.factors, *p.offsets) if name in f.variables]
        if not factors or len(linear) < len(self.predictors) or name in self.optional:
            return np.zeros(rows, bool)
        held = {key: np.array(x) for key, x in self.held.items()}
        return rows_with_values(factors, {**variables, **held}, rows)
