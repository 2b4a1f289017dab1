r"""Vital rates: the two kinds of building block of a kernel.

A `Rate` is a number per individual, :math:`g^{-1}(\eta)` for a link :math:`g` and a linear
predictor :math:`\eta`. A `Transition` is a distribution of the next trait value around
:math:`g^{-1}(\eta)`, by default :math:`z' \sim N(\eta, \sigma^2)`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, named, one_of, suggestion
from ipmbook.errors import DataError, InputWarning, ModelError, _warn
from ipmbook.families import OF_RATES, OF_TRANSITIONS, Family, family_named
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import rows_with_values
from ipmbook.formula.response import Response
from ipmbook.linalg.arrays import Array, namespace
from ipmbook.model import display
from ipmbook.model.effects import sd_name
from ipmbook.model.expression import Expression, Term
from ipmbook.model.predictor import (
    Inputs,
    LinearPredictor,
    Predictor,
    addends,
)
from ipmbook.model.tables import Table, as_table, column
from ipmbook.model.written import Coefficients, response_of, shape_parameter, specified


class Value(NamedTuple):
    """What a part gives for some individuals: its mean, and any sd and shape that it has."""

    mean: Array
    sd: Array = None
    shape: Array = None

    def map(self, change: Callable[[Array], Array]) -> "Value":
        return Value(*(x if x is None else change(x) for x in self))

    def of_rows(self, rows: np.ndarray) -> "Value":
        return self.map(lambda x: x[rows])


class Part(Expression):
    """What rates and transitions share."""

    name: str
    _family: Family
    _predictor: Predictor
    _spread: Predictor | None  # None for a rate, and for a constant sd
    _parameters: dict[str, float]
    _held: dict[str, Any]  # variables fixed by `at`
    _prefix: str  # of its parameters' names: its own name, before any `at`
    _origin: "Part | None" = None  # what it is a variant of, which may carry a fit
    _trait: str | None = None  # that a transition gives, if that was stated
    _response: Response | None = None  # the left of its formula
    _is_per_offspring = False

    def _assemble(
        self,
        family: Family,
        predictor: Predictor,
        parameters: dict[str, float],
        spread: Predictor | None = None,
        held: Mapping[str, Any] | None = None,
    ) -> None:
        name = prefix = predictor.prefix
        if held:
            name += "[" + ", ".join(f"{key}={value}" for key, value in held.items()) + "]"
        is_transition = isinstance(self, Transition)
        self._set(
            name=name,
            _prefix=prefix,
            _held=dict(held or {}),
            _family=family,
            _predictor=predictor,
            _spread=spread,
            _parameters=parameters,
            _terms=(Term(1.0, (), (name,)) if is_transition else Term(1.0, (name,)),),
            _written=name,
            _parts={name: self},
        )
        for taken in ["sd"] * is_transition + ([family.shape.name] if family.shape else []):
            if f"{prefix}.{taken}" in predictor.coefficients:
                raise ModelError(f"In {name!r} a variable cannot be called {taken!r}. Rename it.")
        for label in set(self._effect_labels) & set(parameters):
            raise ModelError(f"{label!r} would name a coefficient and an effect. Rename a column.")
        self._check_parameters(parameters)

    def _check_parameters(self, parameters: Mapping[str, float]) -> None:
        for key in self._parameters:
            value = finite(parameters[key], f"The parameter {key!r}")
            if key in self._predictor.coefficients:
                continue
            if key == f"{self._prefix}.sd" and value <= 0:
                raise ModelError(f"The sd of {self.name!r} must be positive, not {value:g}.")
            if key == self._shape_key and (shape := self._family.shape):
                if not shape.lower < value < shape.upper:
                    raise ModelError(
                        f"{key!r} must lie between {shape.lower:g} and {shape.upper:g}, not "
                        f"{value:g}."
                    )
            elif key in map(sd_name, self._effect_labels) and value < 0:
                raise ModelError(f"The standard deviation {key!r} cannot be negative ({value:g}).")

    def _with(self, parameters: Mapping[str, float]) -> "Part":
        """This part with other values. A fitted part becomes a plain one: its fit is not theirs."""
        own = {key: parameters[key] for key in self._parameters}
        return self if own == self._parameters else self._variant(own, self._held)

    def _variant(self, parameters: dict[str, float], held: Mapping[str, Any]) -> "Part":
        return self._copy(parameters, held)._set(_origin=self._origin or self)

    def _copy(self, parameters: dict[str, float], held: Mapping[str, Any]) -> "Part":
        part = object.__new__(Transition if isinstance(self, Transition) else Rate)
        part._assemble(self._family, self._predictor, parameters, self._spread, held)
        return part._used_as(self)._set(_response=self._response)

    def _used_as(self, other: "Part") -> "Part":
        return self._set(_trait=other._trait, _is_per_offspring=other._is_per_offspring)

    def at(self, variables: Mapping[str, Any] | None = None, /, **named: Any) -> "Part":
        """The same rate with some variables held fixed. It keeps sharing its parameters.

        A cost of breeding is then
        ``breeding * growth.at(bred=1) + (1 - breeding) * growth.at(bred=0)``.
        """
        given = {**(variables or {}), **named}
        left = self._response.variables if self._response and isinstance(self, Transition) else ()
        known = [*self.variables, *self._optional, *left * (len(left) > 1)]
        check_settings(given, [name for name in known if name not in self._held], repr(self.name))
        return self._variant(self._parameters, self._held | given)

    def per_offspring(self) -> "Part":
        """The same probability as a chance for each offspring, as germination is for each seed.

        Otherwise a Bernoulli rate is drawn once for a parent, and decides for her whole brood. The
        kernel is the same. `simulate`, `lifetime_reproduction` and demographic chance are not.
        """
        if self.family != "bernoulli":
            raise ModelError(f"{self.name!r} is {self.family}, and not a Bernoulli rate.")
        return self._variant(self._parameters, self._held)._set(_is_per_offspring=True)

    @property
    def _is_drawn(self) -> bool:
        """Whether each individual has one outcome of it in a year."""
        return self._family.is_discrete and not self._is_per_offspring

    @property
    def _shape_key(self) -> str | None:
        return self._family.shape and f"{self._prefix}.{self._family.shape.name}"

    @property
    def _gives(self) -> str | None:
        """The trait whose next value this is, as stated or as its response is named."""
        names = self._response.variables if self._response else ()
        stems = [name.removesuffix("_next") for name in names if name.endswith("_next")]
        return self._trait or (stems[0] if len(stems) == 1 else None)

    @property
    def _optional(self) -> list[str]:
        return [name for name in self._predictor.optional if name not in self._held]

    @property
    def _predictors(self) -> list[Predictor]:
        return [self._predictor] if self._spread is None else [self._predictor, self._spread]

    @property
    def _effect_labels(self) -> list[str]:
        return [
            label for effect in self._predictor.effects for label in effect.labels(self._prefix)
        ]

    @property
    def family(self) -> str:
        """The distribution of the outcome."""
        return self._family.name

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that it needs."""
        needed = (name for predictor in self._predictors for name in predictor.required)
        return tuple(name for name in dict.fromkeys(needed) if name not in self._held)

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term."""
        keys = self._predictor.coefficients
        terms = [key.removeprefix(f"{self._prefix}.") for key in keys]
        return pd.Series([self._parameters[key] for key in keys], terms, float, self.name)

    @property
    def parameters(self) -> pd.Series:
        """Every parameter, named as a model names it."""
        return pd.Series(self._parameters, dtype=float)

    def _inputs(self, variables: Variables) -> list[Inputs]:
        variables = {**variables, **{name: np.array(x) for name, x in self._held.items()}}
        return [predictor.inputs(variables) for predictor in self._predictors]

    def _value(self, inputs: Sequence[Inputs], values: Mapping[str, Array]) -> Value:
        with np.errstate(all="ignore"):  # `_check_value` says where a value is not finite.
            mean, *rest = (sum(addends(each, values), np.zeros(())) for each in inputs)
            if isinstance(self._predictor, LinearPredictor):
                mean = self._family.mean(mean)
            shape = values[key] + np.zeros(()) if (key := self._shape_key) else None
            if not isinstance(self, Transition):
                return Value(mean, None, shape)
            if not rest:
                return Value(mean, values[f"{self._prefix}.sd"] + np.zeros(()), shape)
            is_log = isinstance(self._spread, LinearPredictor)
            return Value(mean, namespace(rest[0]).exp(rest[0]) if is_log else rest[0], shape)

    def _check_value(self, value: Value, variables: Variables) -> None:
        low, high = self._family.limits
        mean, sd, shape = value
        checks = [
            ("value", mean, np.isfinite(mean), "a finite number"),
            ("value", mean, (mean >= low) & (mean <= high), f"between {low:g} and {high:g}"),
        ]
        if sd is not None:
            checks.append(("sd", sd, np.isfinite(sd) & (sd > 0), "positive and finite"))
            is_inside = (mean > low) & (mean < high)
            checks.append(("value", mean, is_inside, f"above {low:g} and below {high:g}"))
        if limits := self._family.shape:
            is_inside = (shape > limits.lower) & (shape < limits.upper)
            wanted = f"between {limits.lower:g} and {limits.upper:g}"
            checks.append((limits.name, shape, is_inside, wanted))
        for what, array, is_valid, wanted in checks:
            if not is_valid.all():
                arrays = [array, is_valid, *(variables[name] for name in self.variables)]
                array, is_valid, *where = np.broadcast_arrays(*arrays)
                i = np.argmin(is_valid)
                place = ", ".join(
                    f"{name} = {display.brief(values.flat[i])}"
                    for name, values in zip(self.variables, where, strict=True)
                )
                shown = "NaN" if np.isnan(array.flat[i]) else f"{array.flat[i]:g}"
                raise ModelError(
                    f"The {what} of {self.name!r} is {shown}{place and ' at '}{place}, and must be "
                    f"{wanted}. Change its formula, or keep its variables to where it is valid."
                )

    def _variables_from(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        optional = [name for name in self._optional if name in table]
        names = dict.fromkeys([*self.variables, *optional])
        variables = {name: column(table, name, f"{self.name!r}") for name in names}
        others = {str(x).lower(): x for x in [*table, *table.index.names] if x not in variables}
        for name in self._optional:
            if name not in table and name.lower() in others:
                _warn(
                    f"{self.name!r} is predicted for a typical {name}, since there is no column "
                    f"{name!r}. To use {others[name.lower()]!r}, make it a column of that name.",
                    InputWarning,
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
        linear = [p for p in self._predictors if isinstance(p, LinearPredictor)]
        factors = [f for p in linear for f in p.factors if name in f.variables]
        if not factors or len(linear) < len(self._predictors) or name in self._optional:
            return np.zeros(rows, bool)
        held = {key: np.array(x) for key, x in self._held.items()}
        return rows_with_values(factors, {**variables, **held}, rows)

    def predict(self, new: Table, scale: str = "response") -> np.ndarray:
        """The value for each row of `new`.

        Parameters
        ----------
        new : DataFrame or dict
            The variables. Leave out a grouping such as ``year`` to get a typical level, whose
            random effects are zero.
        scale : {"response", "link", "sd"}
            The mean, the linear predictor, or a transition's `sd`.
        """
        scales = (
            ["response", "link", "sd"] if isinstance(self, Transition) else ["response", "link"]
        )
        one_of(scale, scales, "scale")
        table = as_table(new)
        variables = self._variables_from(table)
        inputs = self._inputs(variables)
        value = self._value(inputs, self._parameters)
        self._check_value(value, variables)
        result = value.sd if scale == "sd" else value.mean
        if scale == "link":
            is_linear = isinstance(self._predictor, LinearPredictor)
            linear = sum(addends(inputs[0], self._parameters))
            result = linear if is_linear else self._family.link(value.mean)
        return np.zeros(len(table)) + result

    def __repr__(self) -> str:
        return "\n".join(display.part_lines(self, display.TEXT))

    def _repr_latex_(self) -> str:
        return display.aligned(display.part_lines(self, display.LATEX))


class Rate(Part):
    """A number for each individual: a probability, a count or a multiplier.

    Parameters
    ----------
    name : str
        Its parameters are called ``"<name>.<term>"``.
    formula : str or callable
        The terms of the linear predictor, such as ``"z + age"``. Or a function that returns the
        rate itself, with arguments named after variables; it is given flat NumPy arrays.
    family : {"bernoulli", "poisson", "negative_binomial", "normal"}
        Sets the link (logit, log, log, identity) and what `simulate` draws. A function needs none.
    coef : list or dict
        In the order of the formula with the intercept first, or by term. That is not always the
        order in which R prints them, so with interactions give a dict.
    random : dict, optional
        For each grouping in a term such as ``(1 | year)``, the standard deviation of its effect.
        Several effects take a list of standard deviations or a covariance matrix.
    theta : float
        For a negative binomial, whose variance is ``mean + mean**2 / theta``. A kernel holds only
        the mean; theta matters to `simulate` and to the variance of lifetime reproduction.

    Examples
    --------
    >>> survival = ipm.Rate("survival", "z", family="bernoulli", coef=[-9.65, 3.77])
    >>> survival.predict({"z": [2.5, 3.0]}).round(2)
    array([0.44, 0.84])
    >>> adult = ipm.Rate("adult", lambda age: age > 0)
    >>> 0.5 * adult * (1 - survival)
    0.5 * adult * (1 - survival)
    """

    def __init__(
        self,
        name: str,
        formula: str | Callable[..., Any],
        family: str | None = None,
        coef: Coefficients | None = None,
        *,
        random: Mapping[str, Any] | None = None,
        theta: float | None = None,
    ) -> None:
        predictor, parameters = specified(named(name, "A rate"), formula, coef, random)
        if family is None and not callable(formula):
            raise ModelError(
                f"Give {name!r} a family: 'bernoulli' for a probability (logit link), 'poisson' "
                "for a count (log link) or 'normal' (no link)."
            )
        chosen = family_named(family or "normal", OF_RATES)
        self._assemble(chosen, predictor, parameters | shape_parameter(name, chosen, theta=theta))
        self._set(_response=response_of(formula, chosen))


class Transition(Part):
    """The distribution of the next trait value: growth, or the size of offspring.

    Parameters
    ----------
    name, formula, coef, random
        As for `Rate`. They give the mean. A left side, as in ``"log(z_next) ~ log(z)"``, is undone
        in the kernel as for `fit_transition`.
    sd : float, str or callable
        The standard deviation: a number, a formula for its logarithm, or a function.
    sd_coef : list or dict, optional
        The coefficients when `sd` is a formula.
    family : str
        The distribution, which sets what the formula and `sd` mean.

        =================  ===========================  ======================================
        family             the formula gives            `sd` is
        =================  ===========================  ======================================
        ``"normal"``       the mean                     the standard deviation
        ``"student_t"``    the mean                     the scale; also give `df`
        ``"skew_normal"``  the mean                     the standard deviation; also give `skew`
        ``"lognormal"``    the mean of the logarithm    that of the logarithm
        ``"beta"``         the logit of the mean        1 / sqrt(precision)
        =================  ===========================  ======================================

        For a log-normal, `predict` gives the median, and a function must return it.
    df, skew : float
        The degrees of freedom, above 1; the coefficient of skewness, between -0.995 and 0.995.
    trait : str, optional
        Which trait it gives, in a model with two.

    Examples
    --------
    >>> ipm.Transition("growth", "z", coef=[1.41, 0.557], sd=0.0799)
    growth ~ Normal(1.41 + 0.557 z, sd = 0.0799)
    >>> ipm.Transition("growth", "z", coef=[1.41, 0.557], sd="z", sd_coef=[-1.0, -0.5])
    growth ~ Normal(1.41 + 0.557 z, sd = exp(-1 - 0.5 z))
    """

    def __init__(
        self,
        name: str,
        formula: str | Callable[..., Any],
        coef: Coefficients | None = None,
        sd: float | str | Callable[..., Any] | None = None,
        *,
        sd_coef: Coefficients | None = None,
        random: Mapping[str, Any] | None = None,
        family: str = "normal",
        df: float | None = None,
        skew: float | None = None,
        trait: str | None = None,
    ) -> None:
        predictor, parameters = specified(named(name, "A transition"), formula, coef, random)
        spread = None
        if isinstance(sd, str) or callable(sd):
            spread, more = specified(f"{name}.log_sd", sd, sd_coef, None, "sd_coef")
            parameters |= more
        elif sd_coef is not None:
            raise ModelError(f"sd_coef of {name!r} needs a formula for the sd, such as sd='z'.")
        else:
            parameters[f"{name}.sd"] = finite(sd, f"The sd of {name!r}")
        chosen = family_named(family, OF_TRANSITIONS)
        parameters |= shape_parameter(name, chosen, df=df, skew=skew)
        self._assemble(chosen, predictor, parameters, spread)
        self._set(_trait=trait_name(trait), _response=response_of(formula, chosen))

    def quantile(self, new: Table, probability: float) -> np.ndarray:
        """For each row of `new`, the next trait value that this share of individuals fall below."""
        if not 0 < finite(probability, "probability") < 1:
            raise ModelError(f"probability must be between 0 and 1, not {probability}.")
        eta, sd = self.predict(new, scale="link"), self.predict(new, scale="sd")
        shape = self._parameters.get(self._shape_key or "")
        return np.asarray(self._family.quantile(probability, eta, sd, shape))

    @property
    def sd(self) -> float:
        """The standard deviation, where it is constant."""
        if self._spread is not None:
            raise AttributeError(f"The sd of {self.name!r} varies. Use predict(new, scale='sd').")
        return self._parameters[f"{self._prefix}.sd"]


def trait_name(trait: Any) -> str | None:
    return None if trait is None else named(getattr(trait, "name", trait), "A transition's trait")


def check_settings(given: Mapping[str, Any], known: Sequence[str], owner: str) -> None:
    for name, value in given.items():
        if name not in known:
            raise ModelError(
                f"{owner} takes no variable {name!r} that can be fixed."
                f"{suggestion(name, known)} It takes {listing(known)}."
            )
        if np.ndim(value) or pd.isna(value):
            raise ModelError(f"{name!r} must be one value, and not missing; got {value!r}.")
