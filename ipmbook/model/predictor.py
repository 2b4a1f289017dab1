"""How a rate depends on its variables: a linear predictor, a free expression, or a function.

Evaluation has two steps. `inputs` turns variables into arrays and involves no parameter, so it
can use pandas and the user's NumPy code. `value` combines those arrays with parameters, and is
the only step that JAX differentiates. An sd that follows the fitted mean has a step between them.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ipmbook._checks import listing
from ipmbook._frozen import altered
from ipmbook.errors import ModelError
from ipmbook.formula import evaluation, printing
from ipmbook.formula.arithmetic import Arithmetic, at_jumps
from ipmbook.formula.design import Design
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import Factor
from ipmbook.formula.grammar import FITTED, Name, Tree, variables_in
from ipmbook.formula.groupings import Grouping
from ipmbook.formula.spline import SplineBasis
from ipmbook.linalg.arrays import Array, namespace


class Inputs(NamedTuple):
    columns: dict[str, Array]  # by the parameter that multiplies each
    slopes: dict[str, Array]  # by the random effect that multiplies each
    offsets: list[Array]  # smooths, the estimates for known levels, a function's value
    waiting: tuple[Array, ...] = ()  # the coefficients of smooths of the fitted mean


def addends(inputs: Inputs, values: Mapping[str, Array]) -> list[Array]:
    """The pieces that sum to the predictor. A random effect absent from `values` is zero."""
    pieces = [values[name] * column for name, column in inputs.columns.items()]
    if inputs.slopes:
        pieces += [values[name] * x for name, x in inputs.slopes.items() if name in values]
    return pieces + inputs.offsets


def _of_level(coef: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.asarray(coef[rows] * (rows >= 0)[..., None])


def _waits(factor: Factor) -> bool:
    return FITTED in factor.variables


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """The coefficients that vary among the levels of a grouping, with any estimates of them."""

    grouping: Grouping
    design: Design
    coef: np.ndarray | None = None  # (levels, columns)
    is_fixed_too: bool = False  # as in year + (1 | year), where growth.year is a coefficient

    def labels(self, rate: str) -> list[str]:
        """``growth.year`` for an intercept, ``growth.year.z`` for a slope."""
        stem = f"{rate}.{self.grouping.name}"
        intercept = f"{stem}.Intercept" if self.is_fixed_too else stem
        return [intercept if x == "Intercept" else f"{stem}.{x}" for x in self.design.names]

    def beside(self, fixed: Design) -> "RandomEffect":
        is_fixed_too = self.grouping.name in fixed.names
        return (
            self if is_fixed_too == self.is_fixed_too else replace(self, is_fixed_too=is_fixed_too)
        )

    def columns(self, variables: Variables) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*self.design.columns(variables)), -1)


def distinct(effects: Iterable[RandomEffect]) -> tuple[RandomEffect, ...]:
    """Without those that add nothing, as ``(1 | year)`` adds nothing to ``(z | year)``."""
    columns = {x: {(x.grouping.name, name) for name in x.design.names} for x in effects}
    first = {frozenset(own): effect for effect, own in reversed(columns.items())}
    kept = [x for own, x in first.items() if not any(own < other for other in first)]
    return tuple(x for x in columns if x in kept)


@dataclass(frozen=True, eq=False)
class Curve:
    """A fitted smooth of one variable or of two; or one for each level of a grouping."""

    factors: tuple[Factor, ...]
    bases: tuple[SplineBasis, ...]
    coef: np.ndarray  # (basis functions,) or (levels, basis functions)
    grouping: Grouping | None = None
    is_deviation: bool = False  # from a shared curve, which then stands for a typical level
    by: Factor | None = None  # a number that multiplies it

    @property
    def text(self) -> str:
        names = [factor.text for factor in self.factors]
        names += [self.grouping.name] if self.grouping else []
        names += [f"by={self.by.text}"] if self.by else []
        return f"{'s' if len(self.factors) == 1 else 'te'}({', '.join(names)})"

    @property
    def all_factors(self) -> tuple[Factor, ...]:
        return (*self.factors, self.by) if self.by else self.factors

    def _functions(self, variables: Variables) -> Array:
        pairs = zip(self.factors, self.bases, strict=True)
        values, *others = (basis(factor.number(variables)) for factor, basis in pairs)
        for other in others:
            products = values[..., :, None] * other[..., None, :]
            values = products.reshape(*products.shape[:-2], -1)
        return values

    def _times_by(self, values: Array, variables: Variables) -> Array:
        return values * self.by.number(variables)[..., None] if self.by else values

    def columns(self, variables: Variables) -> Array:
        """Its basis functions, along a new last axis."""
        return self._times_by(self._functions(variables), variables)

    @property
    def waits(self) -> bool:
        """Whether it is a smooth of the fitted mean."""
        return _waits(self.factors[0])

    def known_columns(self, variables: Variables) -> Array:
        """What multiplies its coefficients before the mean is known."""
        return self._times_by(np.ones(1), variables) if self.waits else self.columns(variables)

    def weights(self, variables: Variables, allow_unseen: bool) -> Array:
        coef = self.coef
        if self.grouping is not None:
            rows = self.grouping.positions(variables, allow_unseen and self.is_deviation)
            coef = _of_level(coef, rows)
        return self._times_by(coef, variables)

    def value(self, variables: Variables, weights: Array) -> Array:
        return (self._functions(variables) * weights).sum(-1)


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    prefix: str  # of its parameters' names
    fixed: Design
    effects: tuple[RandomEffect, ...] = ()
    curves: tuple[Curve, ...] = ()
    offsets: tuple[Factor, ...] = ()
    allow_unseen: bool = False  # A level with no estimate is then a typical one.

    def __post_init__(self) -> None:
        self.__dict__["effects"] = tuple(effect.beside(self.fixed) for effect in self.effects)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Those that have coefficients."""
        designs = [self.fixed, *(effect.design for effect in self.effects)]
        smoothed = (factor for curve in self.curves for factor in curve.all_factors)
        return (*(factor for design in designs for factor in design.factors), *smoothed)

    @cached_property
    def coefficients(self) -> tuple[str, ...]:
        return tuple(f"{self.prefix}.{name}" for name in self.fixed.names)

    @cached_property
    def required(self) -> tuple[str, ...]:
        names = [name for factor in (*self.factors, *self.offsets) for name in factor.variables]
        for curve in self.curves:
            names += curve.grouping.variables if curve.grouping and not curve.is_deviation else ()
        return tuple(name for name in dict.fromkeys(names) if name != FITTED)

    @cached_property
    def _optional_groupings(self) -> list[Grouping]:
        groupings = [effect.grouping for effect in self.effects if effect.coef is not None]
        return groupings + [x.grouping for x in self.curves if x.grouping and x.is_deviation]

    @cached_property
    def optional(self) -> tuple[str, ...]:
        """The variables of groupings that may be left out, which gives a typical level."""
        return tuple(dict.fromkeys(x for each in self._optional_groupings for x in each.variables))

    @property
    def levelled(self) -> set[str]:
        """The variables that can have only the values that they had in the data."""
        names = {name for factor in self.factors if factor.levels for name in factor.variables}
        groupings = [*(x.grouping for x in self.curves if x.grouping), *self._optional_groupings]
        return names.union(*(grouping.variables for grouping in groupings))

    def clamped(self, limits: Mapping[str, tuple[float, float]]) -> "LinearPredictor":
        """Held constant beyond these limits of its variables. Levels keep their meaning."""

        def held(factor: Factor) -> Factor:
            return factor.clamped(limits)

        return replace(
            self,
            fixed=self.fixed.changed(held),
            effects=tuple(replace(x, design=x.design.changed(held)) for x in self.effects),
            curves=tuple(
                replace(x, factors=tuple(map(held, x.factors)), by=x.by and held(x.by))
                for x in self.curves
            ),
            offsets=tuple(map(held, self.offsets)),
        )

    def with_coefficients(self, of: Callable[[Any], np.ndarray]) -> "LinearPredictor":
        """With `of` each curve, and then of each random effect, as its coefficients."""
        curves = tuple(altered(curve, coef=of(curve)) for curve in self.curves)
        effects = tuple(altered(effect, coef=of(effect)) for effect in self.effects)
        if any(effect.coef is None for effect in self.effects):  # Their groupings become optional.
            return replace(self, curves=curves, effects=effects)
        return altered(self, curves=curves, effects=effects)

    def uses_own_coefficients(self, variables: Variables) -> bool:
        """Whether its `inputs` hold those of a curve, or the estimates for a level."""
        return bool(self.curves) or any(x.grouping.is_in(variables) for x in self.effects)

    def _refuse_half_a_grouping(self, variables: Variables) -> None:
        known = [x for x in self._optional_groupings if x.is_in(variables)]
        used = {*self.required, *(name for grouping in known for name in grouping.variables)}
        for grouping in self._optional_groupings:
            idle = [x for x in grouping.variables if x in variables and x not in used]
            is_typical_year = set(grouping.variables) - set(variables) == {"year"}
            if set(idle) - {"age", "stage"} and not is_typical_year:
                raise ModelError(
                    f"{listing(idle)} would have no effect on {self.prefix!r}, whose levels are "
                    f"those of {grouping.name!r}. Give all of {listing(grouping.variables)}, or "
                    "none."
                )

    def inputs(self, variables: Variables) -> Inputs:
        self._refuse_half_a_grouping(variables)
        known = self.fixed.columns(variables, lambda factor: not _waits(factor))
        columns = dict(zip(self.coefficients, known, strict=True))
        slopes: dict[str, Array] = {}
        offsets, waiting = [x.number(variables) for x in self.offsets if not _waits(x)], []
        for curve in self.curves:
            if curve.grouping is None or curve.grouping.is_in(variables):
                weights = curve.weights(variables, self.allow_unseen)
                if curve.waits:
                    waiting.append(weights)
                else:
                    offsets.append(curve.value(variables, weights))
        for effect in self.effects:
            within = list(effect.design.columns(variables))
            slopes.update(zip(effect.labels(self.prefix), within, strict=True))
            if effect.coef is not None and effect.grouping.is_in(variables):
                rows = effect.grouping.positions(variables, self.allow_unseen)
                estimates = _of_level(effect.coef, rows)
                offsets += [estimates[..., j] * column for j, column in enumerate(within)]
        return Inputs(columns, slopes, offsets, tuple(waiting))

    def value(self, inputs: Inputs, values: Mapping[str, Array]) -> Array:
        return sum(addends(inputs, values), np.zeros(()))

    @property
    def form(self) -> tuple[Any, ...]:
        return self.of_mean

    @cached_property
    def of_mean(self) -> tuple[Any, ...]:
        """What `at_mean` computes with, which is part of a model's form. Empty if nothing."""
        if not any(map(_waits, (*self.factors, *self.offsets))):
            return ()
        return self.fixed, self.offsets, *((x.factors, x.bases) for x in self.curves)

    def at_mean(self, inputs: Inputs, mean: Array) -> Inputs:
        """`inputs` with the terms in ``fitted()``, which can be known only after the mean."""
        if not self.of_mean:
            return inputs
        now = {FITTED: namespace(mean).asarray(mean)}
        rest = zip(self.coefficients, self.fixed.columns(now, _waits), strict=True)
        curves = zip((x for x in self.curves if x.waits), inputs.waiting, strict=True)
        offsets = [x.number(now) for x in self.offsets if _waits(x)]
        offsets += [curve.value(now, weights) for curve, weights in curves]
        columns = {name: inputs.columns[name] * column for name, column in rest}
        return Inputs(columns, inputs.slopes, [*inputs.offsets, *offsets])


@dataclass(frozen=True, eq=False)
class FreePredictor:
    """Its `Inputs` have the known pieces as offsets, and N, which may come later, as a column."""

    prefix: str  # the rate's name, for its mean and its sd alike
    tree: Tree
    keys: Mapping[str, str]  # for each parameter in the tree, its name in a model
    pieces: Mapping[str, Tree] = field(default_factory=dict)  # that are shown by name
    effects = curves = offsets = optional = ()

    @classmethod
    def of(
        cls, prefix: str, tree: Tree, parameters: Collection[str], shared: Collection[str] = ()
    ) -> "FreePredictor":
        used = set(variables_in(tree))
        keys = {x: x if x in shared else f"{prefix}.{x}" for x in parameters if x in used}
        return cls(prefix, tree, keys)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "arithmetic"}

    @cached_property
    def arithmetic(self) -> Arithmetic:
        return Arithmetic(self.tree, [*self.keys, "N"])

    @cached_property
    def form(self) -> tuple[object, ...]:
        """What `value` computes with, so that compiled code serves no other expression."""
        return printing.text(self.tree), *self.keys.items()

    @cached_property
    def coefficients(self) -> tuple[str, ...]:
        return tuple(self.keys.values())

    @cached_property
    def required(self) -> tuple[str, ...]:
        return tuple(name for name in variables_in(self.tree) if name not in self.keys)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        crowd = [Factor.of(Name("N"))] * ("N" in self.required)
        return (*(Factor.of(x) for x in self.arithmetic.known if variables_in(x)), *crowd)

    @property
    def thresholds(self) -> list[str]:
        """The parameters that say where it may jump."""
        return [self.keys[name] for name in at_jumps(self.tree) if name in self.keys]

    def clamped(self, limits: Mapping[str, tuple[float, float]]) -> "FreePredictor":
        return replace(self, tree=Factor("", self.tree).clamped(limits).tree)

    def inputs(self, variables: Variables) -> Inputs:
        crowd = {"N": evaluation.as_number(variables["N"], "N")} if "N" in self.required else {}
        return Inputs(crowd, {}, self.arithmetic.known_values(variables))

    def value(self, inputs: Inputs, values: Mapping[str, Array]) -> Array:
        own = {name: np.float64(1) * values[key] for name, key in self.keys.items()}
        return self.arithmetic(inputs.offsets, own | inputs.columns)


@dataclass(frozen=True, eq=False)
class FunctionPredictor:
    """A function whose arguments without defaults are named after variables."""

    prefix: str
    function: Callable[..., Any]
    rates_used: set[Any] = field(default_factory=set)  # those that it has been seen to call
    coefficients = ()
    effects = curves = factors = offsets = optional = form = ()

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
        token = _caller.set(self)
        try:
            value = np.asarray(self.function(*by_place, **flat), dtype=float)
        finally:
            _caller.reset(token)
        if value.size not in (1, np.prod(shape)):
            raise ModelError(
                f"The function of {self.prefix!r} returned {value.size} values for "
                f"{int(np.prod(shape))} individuals. It must take arrays named after variables and "
                'return one value for each, as in lambda z: fit.predict({"z": z}).'
            )
        return Inputs({}, {}, [value.reshape(shape if value.size > 1 else ())])

    def value(self, inputs: Inputs, values: Mapping[str, Array]) -> Array:
        return inputs.offsets[0]


_caller: ContextVar[FunctionPredictor | None] = ContextVar("caller", default=None)


def note_use(rate: Any) -> None:
    """Tell the function that is running, if there is one, that it has used this rate."""
    if (caller := _caller.get()) is not None:
        caller.rates_used.add(rate)


Predictor = LinearPredictor | FreePredictor | FunctionPredictor
