r"""Vital rates: the two kinds of building block of a kernel.

A `Rate` is a number per individual, :math:`g^{-1}(\eta)` for a link :math:`g` and a linear
predictor :math:`\eta`. A `Transition` is a distribution of the next trait value,
:math:`z' \sim N(\eta, \sigma^2)`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, named, one_of, suggestion
from ipmbook.errors import DataError, ModelError
from ipmbook.model import display
from ipmbook.model.arrays import Array, namespace
from ipmbook.model.design import Variables
from ipmbook.model.effects import covariance_parameters
from ipmbook.model.expression import Expression, Term
from ipmbook.model.families import NORMAL, Family, family_named
from ipmbook.model.formula import parse_formula
from ipmbook.model.predictor import (
    FunctionPredictor,
    Inputs,
    LinearPredictor,
    Predictor,
    RandomEffect,
    addends,
)
from ipmbook.model.tables import Table, as_table, column

Coefficients: TypeAlias = Sequence[float] | Mapping[str, float] | pd.Series | np.ndarray


class Value(NamedTuple):
    """What a part gives for some individuals: a rate, or a transition's mean and sd."""

    mean: Array
    sd: Array = None


class Part(Expression):
    """What rates and transitions share."""

    name: str
    _family: Family
    _predictor: Predictor
    _spread: Predictor | None  # None for a rate, and for a constant sd
    _parameters: dict[str, float]
    _held: dict[str, Any]  # variables fixed by `at`
    _prefix: str  # of its parameters' names: its own name, before any `at`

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
            _terms=(Term(1.0, (), name) if is_transition else Term(1.0, (name,)),),
            _written=name,
            _parts={name: self},
        )
        if is_transition and f"{prefix}.sd" in predictor.coefficients:
            raise ModelError(f"In {name!r} a variable cannot be called 'sd'. Rename it.")
        self._check_parameters(parameters)

    def _check_parameters(self, parameters: Mapping[str, float]) -> None:
        for key in self._parameters:
            value = finite(parameters[key], f"The parameter {key!r}")
            if key in self._predictor.coefficients:
                continue
            if key == f"{self._prefix}.sd" and value <= 0:
                raise ModelError(f"The sd of {self.name!r} must be positive, not {value:g}.")
            if key.removesuffix(".sd") in self._effect_labels and value < 0:
                raise ModelError(f"The standard deviation {key!r} cannot be negative ({value:g}).")

    def _with(self, parameters: Mapping[str, float]) -> "Part":
        """This part with other values. A fitted part becomes a plain one: its fit is not theirs."""
        own = {key: parameters[key] for key in self._parameters}
        return self if own == self._parameters else self._copy(own, self._held)

    def _copy(self, parameters: dict[str, float], held: Mapping[str, Any]) -> "Part":
        part = object.__new__(Transition if isinstance(self, Transition) else Rate)
        part._assemble(self._family, self._predictor, parameters, self._spread, held)
        return part

    def at(self, variables: Mapping[str, Any] | None = None, /, **named: Any) -> "Part":
        """The same rate with some variables held fixed. It keeps sharing its parameters.

        A cost of breeding is then
        ``breeding * growth.at(bred=1) + (1 - breeding) * growth.at(bred=0)``.
        """
        given = {**(variables or {}), **named}
        check_settings(given, [*self.variables, *self._optional], repr(self.name))
        return self._copy(self._parameters, self._held | given)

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
            if not isinstance(self, Transition):
                return Value(mean)
            if not rest:
                return Value(mean, values[f"{self._prefix}.sd"] + np.zeros(()))
            is_log = isinstance(self._spread, LinearPredictor)
            return Value(mean, namespace(rest[0]).exp(rest[0]) if is_log else rest[0])

    def _check_value(self, value: Value, variables: Variables) -> None:
        low, high = self._family.limits
        mean, sd = value
        checks = [
            ("value", mean, np.isfinite(mean), "a finite number"),
            ("value", mean, (mean >= low) & (mean <= high), f"between {low:g} and {high:g}"),
        ]
        if sd is not None:
            checks.append(("sd", sd, np.isfinite(sd) & (sd > 0), "positive and finite"))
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
        variables = {}
        for name in dict.fromkeys([*self.variables, *optional]):
            variables[name] = column(table, name, f"{self.name!r}")
            if (missing := table[name].isna()).any():
                raise DataError(
                    f"{name!r} is missing in row {listing(table.index[missing], 3)}, so "
                    f"{self.name!r} has no value there. Drop those rows first."
                )
        return variables

    def predict(self, new: Table, scale: str = "response") -> np.ndarray:
        """The value for each row of `new`.

        Parameters
        ----------
        new : DataFrame or dict
            The variables. Leave out a grouping such as ``year`` to get a typical level, whose
            random effects are zero.
        scale : {"response", "link", "sd"}
            The mean, the linear predictor, or a transition's standard deviation.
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
    family : {"bernoulli", "poisson", "normal"}
        Sets the link (logit, log, identity) and what `simulate` draws. A function needs none.
    coef : list or dict
        In the order of the formula with the intercept first, or by term.
    random : dict, optional
        For each grouping in a term such as ``(1 | year)``, the standard deviation of its effect.
        Several effects take a list of standard deviations or a covariance matrix.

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
    ) -> None:
        predictor, parameters = _specified(named(name, "A rate"), formula, coef, random)
        if family is None and not callable(formula):
            raise ModelError(
                f"Give {name!r} a family: 'bernoulli' for a probability (logit link), 'poisson' "
                "for a count (log link) or 'normal' (no link)."
            )
        self._assemble(family_named(family or "normal"), predictor, parameters)


class Transition(Part):
    """The normal distribution of the next trait value: growth, or the size of offspring.

    Parameters
    ----------
    name, formula, coef, random
        As for `Rate`. They give the mean.
    sd : float, str or callable
        The standard deviation: a number, a formula for its logarithm, or a function.
    sd_coef : list or dict, optional
        The coefficients when `sd` is a formula.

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
    ) -> None:
        predictor, parameters = _specified(named(name, "A transition"), formula, coef, random)
        spread = None
        if isinstance(sd, str) or callable(sd):
            spread, more = _specified(f"{name}.log_sd", sd, sd_coef, None, "sd_coef")
            parameters |= more
        elif sd_coef is not None:
            raise ModelError(f"sd_coef of {name!r} needs a formula for the sd, such as sd='z'.")
        else:
            parameters[f"{name}.sd"] = finite(sd, f"The sd of {name!r}")
        self._assemble(NORMAL, predictor, parameters, spread)

    @property
    def sd(self) -> float:
        """The standard deviation, where it is constant."""
        if self._spread is not None:
            raise AttributeError(f"The sd of {self.name!r} varies. Use predict(new, scale='sd').")
        return self._parameters[f"{self._prefix}.sd"]


def check_settings(given: Mapping[str, Any], known: Sequence[str], owner: str) -> None:
    for name, value in given.items():
        if name not in known:
            raise ModelError(
                f"{owner} takes no variable {name!r} that can be fixed."
                f"{suggestion(name, known)} It takes {listing(known)}."
            )
        if np.ndim(value) or pd.isna(value):
            raise ModelError(f"{name!r} must be one value, and not missing; got {value!r}.")


def _specified(
    name: str,
    formula: Any,
    coef: Coefficients | None,
    random: Mapping[str, Any] | None,
    argument: str = "coef",
) -> tuple[Predictor, dict[str, float]]:
    """The predictor and parameters of a part that is written down, not fitted."""
    if callable(formula):
        if coef is not None or random is not None:
            raise ModelError(f"{name!r} is a function, so put its coefficients inside it.")
        return FunctionPredictor(name, formula), {}
    if not isinstance(formula, str):
        raise ModelError(
            f"{name!r} needs a formula such as 'z' or a function, not {formula!r}. "
            "A constant can go straight into the kernel: 0.5 * rate."
        )
    parsed = parse_formula(formula)
    designs = [parsed.fixed, *(term.design for term in parsed.random)]
    if parsed.smooths or any(f.needs_data for d in designs for term in d.terms for f in term):
        raise ModelError(
            f"{formula!r} has a term that is defined by data. Fit it with fit_rate or "
            "fit_transition, or list a category's levels: C(site, levels=['a', 'b'])."
        )
    effects = tuple(RandomEffect(term.group, term.design) for term in parsed.random)
    predictor = LinearPredictor(name, parsed.fixed, effects)
    values = _in_order(coef, parsed.fixed.names, name, argument)
    parameters = {
        key: finite(value, f"The coefficient {key!r}")
        for key, value in zip(predictor.coefficients, values, strict=True)
    }
    if set(random or {}) != {effect.group for effect in effects}:
        raise ModelError(
            f"{name!r} has random effects of {listing(e.group for e in effects)} in its formula, "
            f"and standard deviations for {listing(random or {})}. Give one for each, as in "
            "'z + (1 | year)' with random={'year': 0.3}."
        )
    for effect in effects:
        parameters |= _spread_of(effect.labels(name), (random or {})[effect.group])
    return predictor, parameters


def _in_order(coef: Any, terms: Sequence[str], name: str, argument: str) -> list[Any]:
    if isinstance(coef, Mapping) or (isinstance(coef, pd.Series) and coef.index.dtype.kind != "i"):
        given = {str(key).replace(" ", ""): value for key, value in coef.items()}
        keys = [term.replace(" ", "") for term in terms]
        if set(given) == set(keys):
            return [given[key] for key in keys]
        hint = "".join(suggestion(key, terms) for key in given if key not in keys)
        got = f"{listing(coef.keys())}.{hint}"
    else:
        values = [] if coef is None else np.ravel(np.asarray(coef, dtype=object)).tolist()
        if len(values) == len(terms):
            return values
        got = f"{len(values)}."
    raise ModelError(
        f"{name!r} needs {len(terms)} coefficient{'s' * (len(terms) != 1)} in {argument}, "
        f"one for each of {listing(terms)}, but got {got}"
    )


def _spread_of(labels: list[str], given: Any) -> dict[str, float]:
    values = np.atleast_1d(np.asarray(given, dtype=float))
    if values.shape == (len(labels),):
        return {f"{label}.sd": float(sd) for label, sd in zip(labels, values, strict=True)}
    is_square = values.shape == (len(labels), len(labels)) and np.allclose(values, values.T)
    if not is_square or np.linalg.eigvalsh(values)[0] < -1e-12:
        raise ModelError(
            f"Give a standard deviation for each of {listing(labels)}, or their covariance matrix "
            "(symmetric and positive semi-definite)."
        )
    return covariance_parameters(labels, values)
