"""Fitting one rate at a time."""

import dataclasses
from typing import TypeVar

import numpy as np

from ipmbook._checks import named, one_of
from ipmbook.errors import InputWarning, ModelError, _warn
from ipmbook.families import NORMAL, OF_RATES, OF_TRANSITIONS, family_named
from ipmbook.fit.engine.general import fit_fixed_terms, warn_of_limit
from ipmbook.fit.engine.glm import fit_glm
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.fitted import Fitted, FittedRate, FittedTransition
from ipmbook.fit.records import Records, read_records
from ipmbook.formula.response import Response
from ipmbook.model.rates import trait_name
from ipmbook.model.tables import Table

F = TypeVar("F", bound=Fitted)


def fit_rate(
    formula: str,
    data: Table,
    family: str,
    *,
    name: str | None = None,
    method: str | None = None,
    unseen: str = "error",
) -> FittedRate:
    """Fit a probability, a count or a mean.

    Parameters
    ----------
    formula : str
        ``response ~ terms``, as in R. The terms are:

        ======================================  ================================================
        ``z + age``, ``z * age``, ``z:age``     variables and interactions
        ``(a + b + c)^2``, ``a %in% b``, ``.``  all pairs; nesting; every other column
        ``log(mass)``, ``I(z^2)``               arithmetic, also ``scale(z)`` and ``center(z)``
        ``I(age > 2 & site %in% c("a", "b"))``  a condition, which is a category of two levels
        ``C(year)``, ``factor(year) / z - 1``   a category; a separate line for each level
        ``(1 | year) + (1 | id)``               random intercepts, crossed
        ``(z | year)``                          a random intercept and slope, correlated
        ``s(z)``, ``s(z, k=6)``                 a thin-plate smooth; k is 10 by default
        ``hgam(z, year, "GS")``                 a hierarchical smooth: G, GS, GI, S or I
        ======================================  ================================================
    data : DataFrame
        Rows in which a term or the response is missing are left out, and counted in the summary.
        A column of text, of truth values or of pandas categories is a category.
    family : {"bernoulli", "poisson", "negative_binomial", "normal"}
    name : str, optional
        By default, the response.
    method : {"ML", "REML", "firth"}, optional
        By default smooths and normal mixed models use REML, and the rest ML. Firth's penalty
        gives a plain model finite estimates under separation.
    unseen : {"error", "typical"}
        What a level with no data, such as a year without records, gets in predictions and kernels:
        an error, or the shared curve. Types S and I and ``C()`` have none, so they always raise.

    Returns
    -------
    Rate
        With the attributes of `Fitted`.

    Raises
    ------
    DataError, SeparationError, ConvergenceError
        Each names the cause.

    Examples
    --------
    >>> ewes = {"z": [1, 1, 1, 1, 2, 2, 2, 2], "survived": [0, 0, 0, 1, 0, 1, 1, 1]}
    >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli")
    >>> survival.predict({"z": [1, 2]}).round(2)
    array([0.25, 0.75])
    """
    records = read_records(formula, data, family_named(family, OF_RATES))
    return _fit(FittedRate, records, name, method, unseen)


def fit_transition(
    formula: str,
    data: Table,
    *,
    sd: str | None = None,
    name: str | None = None,
    method: str | None = None,
    unseen: str = "error",
    family: str = "normal",
    trait: str | None = None,
    outcome: str | None = None,
) -> FittedTransition:
    """Fit the distribution of the next trait value.

    Parameters
    ----------
    formula, data, name, method, unseen
        As for `fit_rate`. The formula gives the mean.
    sd : str, optional
        Terms for the logarithm of the standard deviation, such as ``"z"``. By default it is
        constant.
    family : {"normal", "student_t", "skew_normal", "lognormal", "beta"}
        See `Transition`. The degrees of freedom or the skewness are estimated.
    trait : str, optional
        Which of two traits it gives. A response such as ``height_next`` says so itself.
    outcome : str, optional
        The part of the response that is the next value of the trait, if an `IPM` cannot tell.

    Returns
    -------
    Transition
        With the attributes of `Fitted`.

    Notes
    -----
    The response may be any function of the next value that only rises or only falls:
    ``log(z_next)``, ``z_next - z``, ``log(z_next - z)``. As in R, `predict`, `sd` and the AIC are
    on the scale of the response. Kernels and `simulate` undo the function. They leave it where
    the response is itself the trait, as ``log(mass_next)`` is for a trait z that is log mass.

    Examples
    --------
    >>> ewes = {"z": [1, 1, 3, 3], "z_next": [1.9, 2.1, 2.9, 3.1]}
    >>> ipm.fit_transition("z_next ~ z", ewes, name="growth")
    growth ~ Normal(1.5 + 0.5 z, sd = 0.1414)
    """
    records = read_records(formula, data, family_named(family, OF_TRANSITIONS), sd)
    return _fit(FittedTransition, records, name, method, unseen, outcome, trait_name(trait))


def _fit(
    kind: type[F],
    records: Records,
    name: str | None,
    method: str | None,
    unseen: str,
    outcome: str | None = None,
    trait: str | None = None,
) -> F:
    name = records.response if name is None else named(name, "A rate")
    allow_unseen = one_of(unseen, ["error", "typical"], "unseen") == "typical"
    assert records.formula.response is not None
    response = Response.of(records.formula.response, records.variables, outcome)
    estimates = _estimate(records, method)
    warn_of_limit(records, estimates.shape)
    if method == "REML" and estimates.method == "ML" and not records.family.is_discrete:
        _warn(
            f"method='REML' has no effect on {records.text!r}, which is fitted by ML: with no "
            "random effect or smooth, REML is only for a normal response with a constant sd.",
            InputWarning,
        )
    return kind._from(
        name, records, estimates, allow_unseen=allow_unseen, response=response, trait=trait
    )


def _estimate(records: Records, method: str | None) -> Estimates:
    family = records.family
    if family.name == "lognormal":
        logs = np.log(records.y)
        estimates = _estimate(dataclasses.replace(records, y=logs, family=NORMAL), method)
        if (marginal := estimates.marginal_log_likelihood) is None:
            return estimates
        return dataclasses.replace(estimates, marginal_log_likelihood=marginal - logs.sum())
    if method is not None:
        one_of(
            method,
            ["ML", "REML", *["firth"] * (family.is_discrete and family.is_canonical)],
            "method",
        )
    if records.formula.random or records.formula.smooths:
        from ipmbook.fit.engine.penalised import (
            fit_penalised,  # It needs scipy.sparse, slow to import.
        )

        return fit_penalised(records, method)
    if not records.fixed.names:
        raise ModelError(f"{records.text!r} has no terms. For a constant, write '~ 1'.")
    return fit_glm(records, method) if family.is_canonical else fit_fixed_terms(records).estimates
