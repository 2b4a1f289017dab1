"""How a rate depends on its variables: a linear predictor, or the user's own function.

Evaluation has two steps. `inputs` turns variables into arrays and involves no parameter, so it
can use pandas and the user's NumPy code. `addends` combines those arrays with parameters, and is
the only step that JAX differentiates.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.formula.design import Design
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import Factor, positions
from ipmbook.formula.spline import SplineBasis
from ipmbook.linalg.arrays import Array


class Inputs(NamedTuple):
    columns: dict[str, Array]  # by the parameter that multiplies each
    slopes: dict[str, Array]  # by the random effect that multiplies each
    offsets: list[Array]  # smooths, the estimates for known levels, a function's value


def addends(inputs: Inputs, values: Mapping[str, Array]) -> list[Array]:
    """The pieces that sum to the predictor. A random effect absent from `values` is zero."""
    return [
        *(values[name] * column for name, column in inputs.columns.items()),
        *(values[name] * column for name, column in inputs.slopes.items() if name in values),
        *inputs.offsets,
    ]


def _of_level(estimates: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.asarray(estimates[rows] * (rows >= 0)[..., None])


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """The coefficients that vary among the levels of `group`, with any estimates of them."""

    group: str
    design: Design
    levels: tuple[Any, ...] = ()
    estimates: np.ndarray | None = None  # (levels, columns)
    is_fixed_too: bool = False  # as in year + (1 | year), where growth.year is a coefficient

    def labels(self, rate: str) -> list[str]:
        """``growth.year`` for an intercept, ``growth.year.z`` for a slope."""
        stem = f"{rate}.{self.group}"
        intercept = f"{stem}.Intercept" if self.is_fixed_too else stem
        return [intercept if x == "Intercept" else f"{stem}.{x}" for x in self.design.names]

    def beside(self, fixed: Design) -> "RandomEffect":
        is_fixed_too = self.group in fixed.names
        return (
            self if is_fixed_too == self.is_fixed_too else replace(self, is_fixed_too=is_fixed_too)
        )


@dataclass(frozen=True, eq=False)
class Curve:
    """A fitted smooth, or one for each level of `group`."""

    factor: Factor
    basis: SplineBasis
    coef: np.ndarray  # (basis functions,) or (levels, basis functions)
    group: str | None = None
    levels: tuple[Any, ...] = ()
    is_deviation: bool = False  # from a shared curve, which then stands for a typical level

    def __call__(self, variables: Variables, allow_unseen: bool) -> Array:
        coef = self.coef
        if self.group is not None:
            allow_unseen = allow_unseen and self.is_deviation
            rows = positions(variables[self.group], self.levels, self.group, allow_unseen)
            coef = _of_level(coef, rows)
        return (self.basis(self.factor.number(variables)) * coef).sum(-1)


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    prefix: str  # of its parameters' names
    fixed: Design
    effects: tuple[RandomEffect, ...] = ()
    curves: tuple[Curve, ...] = ()
    allow_unseen: bool = False  # A level with no estimate is then a typical one.

    def __post_init__(self) -> None:
        self.__dict__["effects"] = tuple(effect.beside(self.fixed) for effect in self.effects)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        designs = [self.fixed, *(effect.design for effect in self.effects)]
        return (*(f for x in designs for f in x.factors), *(x.factor for x in self.curves))

    @cached_property
    def coefficients(self) -> tuple[str, ...]:
        return tuple(f"{self.prefix}.{name}" for name in self.fixed.names)

    @cached_property
    def required(self) -> tuple[str, ...]:
        names = list(self.fixed.variables)
        for effect in self.effects:
            names += effect.design.variables
        for curve in self.curves:
            names += curve.factor.variables
            if curve.group is not None and not curve.is_deviation:
                names.append(curve.group)
        return tuple(dict.fromkeys(names))

    @cached_property
    def optional(self) -> tuple[str, ...]:
        """Groupings that may be left out, which gives a typical level."""
        groups = [effect.group for effect in self.effects if effect.estimates is not None]
        groups += [str(curve.group) for curve in self.curves if curve.is_deviation]
        return tuple(dict.fromkeys(groups))

    def inputs(self, variables: Variables) -> Inputs:
        columns = dict(zip(self.coefficients, self.fixed.columns(variables), strict=True))
        slopes: dict[str, Array] = {}
        curves = [curve for curve in self.curves if curve.group in (None, *variables)]
        offsets = [curve(variables, self.allow_unseen) for curve in curves]
        for effect in self.effects:
            within = list(effect.design.columns(variables))
            slopes.update(zip(effect.labels(self.prefix), within, strict=True))
            if effect.estimates is not None and effect.group in variables:
                group = effect.group
                rows = positions(variables[group], effect.levels, group, self.allow_unseen)
                estimates = _of_level(effect.estimates, rows)
                offsets += [estimates[..., j] * column for j, column in enumerate(within)]
        return Inputs(columns, slopes, offsets)


@dataclass(frozen=True, eq=False)
class FunctionPredictor:
    """A function whose arguments without defaults are named after variables."""

    prefix: str
    function: Callable[..., Any]
    coefficients = ()
    effects = ()
    optional = ()

    @cached_property
    def _arguments(self) -> list[inspect.Parameter]:
        try:
            arguments = inspect.signature(self.function).parameters.values()
        except ValueError:
            raise ModelError(
                f"The function of {self.prefix!r} does not name its arguments. Wrap it: "
                "lambda z: function(z)."
            ) from None
        open_ended = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
        return [a for a in arguments if a.default is a.empty and a.kind not in open_ended]

    @cached_property
    def required(self) -> tuple[str, ...]:
        return tuple(argument.name for argument in self._arguments)

    def inputs(self, variables: Variables) -> Inputs:
        # Flat arrays of equal length are what the `predict` of other libraries expects.
        shape = np.broadcast_shapes(*(np.shape(variables[name]) for name in self.required))
        flat = {name: np.broadcast_to(variables[name], shape).flatten() for name in self.required}
        by_place = [flat.pop(a.name) for a in self._arguments if a.kind is a.POSITIONAL_ONLY]
        value = np.asarray(self.function(*by_place, **flat), dtype=float)
        if value.size not in (1, np.prod(shape)):
            raise ModelError(
                f"The function of {self.prefix!r} returned {value.size} values for "
                f"{int(np.prod(shape))} individuals. It must take arrays named after variables and "
                'return one value for each, as in lambda z: fit.predict({"z": z}).'
            )
        return Inputs({}, {}, [value.reshape(shape if value.size > 1 else ())])


Predictor = LinearPredictor | FunctionPredictor
