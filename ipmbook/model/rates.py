r"""Vital rates: the two kinds of building block of a kernel.

A `Rate` is a number per individual, :math:`g^{-1}(\eta)` for a link :math:`g` and a linear
predictor :math:`\eta`. A `Transition` is a distribution of the next trait value around
:math:`g^{-1}(\eta)`, by default :math:`z' \sim N(\eta, \sigma^2)`. Either may instead be a free
expression of named parameters, which is the value itself.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, named, one_of, suggestion
from ipmbook.errors import ModelError
from ipmbook.families import family_named
from ipmbook.families.unfitted import Density, Point
from ipmbook.formula.response import Response
from ipmbook.model import display
from ipmbook.model.definition import Definition, needs_sd
from ipmbook.model.expression import Expression, Term
from ipmbook.model.free import Shared, read_free
from ipmbook.model.limits import Clamp
from ipmbook.model.predictor import LinearPredictor, Predictor, note_use
from ipmbook.model.tables import Table, as_table
from ipmbook.model.written import Coefficients, response_of, shape_parameter, specified


class Part(Expression):
    """What rates and transitions share."""

    name: str
    _definition: Definition

    def _become(self, definition: Definition) -> Self:
        name = definition.name
        definition.__dict__["owner"] = self
        return self._set(
            name=name,
            _definition=definition,
            _terms=(Term(1.0, (), (name,)) if definition.is_transition else Term(1.0, (name,)),),
            _written=name,
            _parts={name: definition},
        )

    def at(self, variables: Mapping[str, Any] | None = None, /, **named: Any) -> "Part":
        """The same rate with some variables held fixed. It keeps sharing its parameters.

        A cost of breeding is then
        ``breeding * growth.at(bred=1) + (1 - breeding) * growth.at(bred=0)``.

        Examples
        --------
        >>> survival = ipm.Rate("survival", "z + burnt", "bernoulli", coef=[0, 1, -2])
        >>> survival.at(burnt=1).predict({"z": [2, 3]}).round(2)
        array([0.5 , 0.73])
        """
        given, own = {**(variables or {}), **named}, self._definition
        left = own.response.variables if own.response and own.is_transition else ()
        known = [*own.variables, *own.optional, *left * (len(left) > 1)]
        check_settings(given, [name for name in known if name not in own.held], repr(self.name))
        return rate_from(own.variant(held={**own.held, **given}))

    def per_offspring(self) -> "Part":
        """The same probability as a chance for each offspring, as germination is for each seed.

        A Bernoulli rate that is written before a count is drawn once for a parent, and decides for
        her whole brood. The kernel is the same either way. `simulate`, `lifetime_reproduction` and
        demographic stochasticity are not, so they refuse one that follows a count unmarked.

        Examples
        --------
        When each seed has its own chance, parents differ less in their numbers of seedlings.

        >>> seeds = ipm.Rate("seeds", "1", "poisson", coef=[2.0])
        >>> germination = ipm.Rate("germination", "1", "bernoulli", coef=[0.0])
        >>> by_seed = ipm.IPM(None, P=0, F=seeds * germination.per_offspring())
        >>> by_parent = ipm.IPM(None, P=0, F=germination * seeds)
        >>> ipm.lifetime_reproduction(by_seed).round(1).to_dict()
        {'mean': 3.7, 'variance': 3.7, 'sd': 1.9}
        >>> ipm.lifetime_reproduction(by_parent).round(1).to_dict()
        {'mean': 3.7, 'variance': 17.3, 'sd': 4.2}
        """
        if not self._definition.family.is_binary:
            raise ModelError(f"{self.name!r} is {self.family}, and not a Bernoulli rate.")
        return rate_from(self._definition.variant(is_per_offspring=True))

    @property
    def family(self) -> str:
        """The distribution of the outcome."""
        return self._definition.family.name

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that it needs."""
        return self._definition.variables

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term."""
        own = self._definition
        note_use(own.origin or own)
        keys = own.predictor.coefficients
        terms = [key.removeprefix(f"{own.prefix}.") for key in keys]
        return pd.Series([own.parameters[key] for key in keys], terms, float, self.name)

    @property
    def parameters(self) -> pd.Series:
        """Every parameter, named as a model names it."""
        own = self._definition
        note_use(own.origin or own)
        return pd.Series(own.parameters, dtype=float)

    def predict(self, new: Table, scale: str = "response") -> np.ndarray:
        """The value for each row of `new`.

        Parameters
        ----------
        new : DataFrame or dict
            The variables. Leave out a grouping such as ``year`` to get a typical level, whose
            random effects are zero.
        scale : {"response", "link", "sd"}
            The mean, the linear predictor, or a transition's `sd`. A transition that was given as
            a density gives that, at the next value in each row.

        Examples
        --------
        >>> survival = ipm.Rate("survival", "z", family="bernoulli", coef=[-9.65, 3.77])
        >>> survival.predict({"z": [2.0, 3.0]}).round(2)
        array([0.11, 0.84])
        >>> survival.predict({"z": [2.0, 3.0]}, scale="link").round(2)
        array([-2.11,  1.66])
        """
        table, own = as_table(new), self._definition
        note_use(own.origin or own)
        scales = ["response", "link", *["sd"] * own.is_transition]
        one_of(scale, scales[:1] if own.is_density else scales, "scale")
        variables = own.variables_from(table)
        inputs = own.inputs(variables)
        value = own.as_fitted(inputs, own.parameters)
        own.check_value(value, variables)
        result = value.sd if scale == "sd" else value.mean
        if scale == "link" and isinstance(own.predictor, LinearPredictor):
            result = own.predictor.value(inputs[0], own.parameters)
        elif scale == "link":
            result = value.for_family(own.family)[0]
        return np.zeros(len(table)) + result

    def __repr__(self) -> str:
        return "\n".join(display.part_lines(self._definition, display.TEXT))

    def _repr_latex_(self) -> str:
        return display.aligned(display.part_lines(self._definition, display.LATEX))


class Rate(Part):
    """A number for each individual: a probability, a count or a multiplier.

    Parameters
    ----------
    name : str
        Its parameters are called ``"<name>.<term>"``.
    formula : str or callable
        The terms of the linear predictor, such as ``"z + age"``. Or a function that returns the
        rate itself, with arguments named after variables; it is given flat NumPy arrays. Or, with
        `parameters`, an expression. Where the rate multiplies a transition it may use ``z_next``,
        the value that the transition gives to a trait z.
    family : str
        ``"bernoulli"``, ``"poisson"``, ``"normal"`` or another of those of `fit_rate`. It sets the
        link, and what `simulate` draws. A function or an expression needs none.
    coef : list or dict
        In the order of the formula with the intercept first, or by term. That is not always the
        order in which R prints them, so with interactions give a dict.
    random : dict, optional
        For each grouping in a term such as ``(1 | year)``, the standard deviation of its effect.
        Several effects take a list of standard deviations or a covariance matrix.
    theta : float
        For a negative binomial, whose variance is ``mean + mean**2 / theta``. A kernel holds only
        the mean; theta matters to `simulate` and to the variance of lifetime reproduction. Any
        family's further parameter is given by its name in this way.
    link : str, optional
        In place of the family's own, such as ``"probit"`` or ``"cloglog"``.
    clamp : dict, optional
        Limits of variables, beyond which the rate is held constant: ``{"z": (0.5, 4)}``. None
        leaves a side open.
    parameters : dict, optional
        The values of names in `formula`, which is then arithmetic as in R's ``nls``: the rate
        itself, with no link. Any other name in it is a variable. A value that is text names a
        piece of the expression, as ``{"mu": "a + b * z"}`` does.
    shared : list or True, optional
        Those of `parameters` that other rates have too. They keep their bare names in a model, so
        each has one value and one sensitivity.
    outcome, sd : optional
        For a normal rate with a left side such as ``log(seeds)``, which a kernel undoes as for
        `fit_rate`. That needs its residual standard deviation, `sd`.

    Examples
    --------
    >>> survival = ipm.Rate("survival", "z", family="bernoulli", coef=[-9.65, 3.77])
    >>> survival.predict({"z": [2.5, 3.0]}).round(2)
    array([0.44, 0.84])
    >>> adult = ipm.Rate("adult", lambda age: age > 0)
    >>> 0.5 * adult * (1 - survival)
    0.5 * adult * (1 - survival)
    >>> ipm.Rate("survival", "top * plogis(a + b * z)", parameters={"top": 0.85, "a": -2, "b": 0.1})
    survival = top * plogis(a + b * z)
      where top = 0.85, a = -2, b = 0.1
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
        link: str | None = None,
        clamp: Clamp = None,
        parameters: Mapping[str, float | str] | None = None,
        shared: Shared = False,
        outcome: str | None = None,
        sd: float | None = None,
        **shape: float,
    ) -> None:
        named(name, "A rate")
        _require_one_way(name, parameters, shared, coef=coef, random=random, link=link)
        chosen = family_named(family or "normal", link).for_trials(False)
        predictor: Predictor
        if parameters is not None:
            predictor, _, values, response = read_free(name, formula, parameters, shared, chosen)
        else:
            predictor, values = specified(name, formula, coef, random)
            if family is None and not callable(formula):
                raise ModelError(
                    f"Give {name!r} a family: 'bernoulli' for a probability (logit link), "
                    "'poisson' for a count (log link) or 'normal' (no link)."
                )
            response = response_of(formula, chosen)
        response = _stating(name, response, outcome)
        if sd is not None:
            if not needs_sd(chosen, response):
                raise ModelError(
                    f"{name!r} takes sd= only if it is normal, with a left side such as "
                    "log(seeds) to undo. For the spread of a next size, use a Transition."
                )
            values[f"{name}.sd"] = finite(sd, f"The sd of {name!r}")
        values |= shape_parameter(name, chosen, theta=theta, **shape)
        self._become(Definition(chosen, predictor, values, response=response).clamped(clamp))


class Transition(Part):
    """The distribution of the next trait value: growth, or the size of offspring.

    Parameters
    ----------
    name, formula, coef, random, link, clamp, parameters, shared
        As for `Rate`. They give the mean. A left side, as in ``"log(z_next) ~ log(z)"``, is undone
        in the kernel as for `fit_transition`.
    sd : float, str or callable
        The standard deviation: a number, a formula for its logarithm, or a function. In a formula,
        ``fitted()`` stands for the mean. With `parameters`, text is an expression for the standard
        deviation itself. With ``sd=0`` everyone has the mean; on the mesh they are shared between
        the two nearest midpoints, so as to keep it.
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
        ``"gamma"``        the log of the mean          the coefficient of variation
        ``"beta"``         the logit of the mean        1 / sqrt(precision)
        ``"exponential"``  the log of the mean          left out
        ``"uniform"``      the mean                     the width over sqrt(12)
        =================  ===========================  ======================================

        For a log-normal, `predict` gives the median, and a function or an expression must give it.
        With `parameters`, the `sd` of a gamma or a beta is the standard deviation itself.
    df, skew : float
        The degrees of freedom, above 1; the coefficient of skewness, between -0.995 and 0.995.
    trait : str, optional
        Which trait it gives, in a model with two.
    density : str or callable, optional
        In place of `formula`, `sd` and `family`: the density of ``z_next``, for a trait z, as an
        expression or a function of both sizes. R's ``dnorm``, ``dgamma`` and the like may be used.
    outcome : str, optional
        The part of the left side that is the next value of the trait, if an `IPM` cannot tell.

    Examples
    --------
    >>> ipm.Transition("growth", "z", coef=[1.41, 0.557], sd=0.0799)
    growth ~ Normal(1.41 + 0.557 z, sd = 0.0799)
    >>> ipm.Transition("growth", "z", coef=[1.41, 0.557], sd="z", sd_coef=[-1.0, -0.5])
    growth ~ Normal(1.41 + 0.557 z, sd = exp(-1 - 0.5 z))
    >>> ipm.Transition("growth", "L - (L - z) * exp(-k)", sd=2, parameters={"L": 80, "k": 0.25})
    growth ~ Normal(L - (L - z) * exp(-k), sd = 2)
      where L = 80, k = 0.25
    >>> ipm.Transition("growth", density="dexp(z_next - z, r)", parameters={"r": 0.5})
    growth ~ density dexp(z_next - z, r)
      where r = 0.5
    """

    def __init__(
        self,
        name: str,
        formula: str | Callable[..., Any] | None = None,
        coef: Coefficients | None = None,
        sd: float | str | Callable[..., Any] | None = None,
        *,
        sd_coef: Coefficients | None = None,
        random: Mapping[str, Any] | None = None,
        family: str = "normal",
        df: float | None = None,
        skew: float | None = None,
        trait: str | None = None,
        link: str | None = None,
        clamp: Clamp = None,
        parameters: Mapping[str, float | str] | None = None,
        shared: Shared = False,
        density: str | Callable[..., Any] | None = None,
        outcome: str | None = None,
        **shape: float,
    ) -> None:
        named(name, "A transition")
        chosen = family_named(family, link, is_transition=True)
        if density is not None:
            others = [formula, coef, sd, sd_coef, random, link]
            if family != "normal" or any(x is not None for x in others):
                raise ModelError(f"The density is all of {name!r}. Leave out its mean and sd.")
            formula, chosen = density, Density()
            parameters = {} if parameters is None and isinstance(density, str) else parameters
        elif isinstance(sd, str | float | int) and sd in (0, "0"):
            chosen, sd = Point(chosen.link.name), None
        elif isinstance(chosen, Density):
            chosen.refuse()
        if chosen.has_sd and sd is None:
            raise ModelError(
                f"The sd of {name!r} must be a finite number, a formula or a function, not None. "
                "For a function of both sizes, give density= in place of the formula."
            )
        if sd is not None and not chosen.has_sd:
            raise ModelError(f"The family of {name!r}, {chosen.name!r}, has no sd=.")
        linear = {"coef": coef, "sd_coef": sd_coef, "random": random, "link": link}
        _require_one_way(name, parameters, shared, **linear)
        predictor: Predictor
        spread: Predictor | None = None
        if parameters is not None:
            free = read_free(name, formula, parameters, shared, chosen, sd)
            predictor, spread, values, response = free
        else:
            predictor, values = specified(name, formula, coef, random)
            response = response_of(formula, chosen)
            if isinstance(sd, str) or callable(sd):
                spread, more = specified(f"{name}.log_sd", sd, sd_coef, None, "sd_coef")
                values |= more
            elif sd_coef is not None:
                raise ModelError(f"sd_coef of {name!r} needs a formula for the sd, such as sd='z'.")
            elif sd is not None:
                values[f"{name}.sd"] = finite(sd, f"The sd of {name!r}")
        values |= shape_parameter(name, chosen, df=df, skew=skew, **shape)
        response = _stating(name, response, outcome)
        own = Definition(chosen, predictor, values, True, spread, response, trait_name(trait))
        self._become(own.clamped(clamp))

    def quantile(self, new: Table, probability: float) -> np.ndarray:
        """For each row of `new`, the next trait value that this share of individuals fall below.

        Examples
        --------
        >>> growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        >>> growth.quantile({"z": [1, 2]}, 0.975).round(2)
        array([2.09, 2.59])
        """
        if not 0 < finite(probability, "probability") < 1:
            raise ModelError(f"probability must be between 0 and 1, not {probability}.")
        if (own := self._definition).is_density:
            raise ModelError(f"{self.name!r} is a density, whose quantiles are not known.")
        eta, sd = self.predict(new, scale="link"), self.predict(new, scale="sd")
        return np.asarray(own.law.quantile(probability, eta, sd, own.shape))

    @property
    def sd(self) -> float:
        """The standard deviation, where it is constant."""
        if isinstance((own := self._definition).family, Point):
            return 0.0
        if not own.has_constant_sd:
            raise AttributeError(f"The sd of {self.name!r} varies. Use predict(new, scale='sd').")
        return own.parameters[f"{own.prefix}.sd"]


def _stating(name: str, response: Response | None, outcome: str | None) -> Response | None:
    if response is None and outcome is not None:
        raise ModelError(f"outcome names a part of the left side of {name!r}, which has none.")
    return response and response.stating(outcome)


def _require_one_way(name: str, parameters: Any, shared: Shared, **linear: Any) -> None:
    if parameters is None and shared is not False:
        raise ModelError(f"shared names some of the parameters= of {name!r}, which has none.")
    if parameters is not None and (given := [k for k, x in linear.items() if x is not None]):
        raise ModelError(
            f"With parameters=, the text of {name!r} is its value, so it takes no "
            f"{listing(given)}. Write any link into it, as in plogis(a + b * z). An Environment "
            "can vary a parameter from year to year."
        )


def rate_from(definition: Definition) -> Part:
    """What a user sees of a definition: the rate that it came from, or else a plain one."""
    if definition.owner is None:
        return object.__new__(Transition if definition.is_transition else Rate)._become(definition)
    return cast(Part, definition.owner)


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
