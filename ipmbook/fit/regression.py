"""Fitting one rate at a time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from ipmbook._checks import listing, named, one_of
from ipmbook.errors import ModelError
from ipmbook.families import Family, family_named
from ipmbook.families.unfitted import Density
from ipmbook.fit.cautions import are_weights_unclear, warn_of_fit
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.fitted import Fitted, FittedRate, FittedTransition, parameters_of
from ipmbook.fit.free import estimation
from ipmbook.fit.free.expression_records import read_free_records, require_no_link
from ipmbook.fit.free.own_density import LogDensity, read_density, require_density
from ipmbook.fit.records import Records, read_records
from ipmbook.formula.response import Response
from ipmbook.model.definition import Definition
from ipmbook.model.limits import Clamp, ranges_in
from ipmbook.model.predictor import LinearPredictor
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
    link: str | None = None,
    weights: Any = None,
    clamp: Clamp = None,
    parameters: Mapping[str, float] | None = None,
    outcome: str | None = None,
    averaged: bool = False,
) -> FittedRate:
    """Fit a probability, a count or a mean.

    Parameters
    ----------
    formula : str
        ``response ~ terms``, as in R, lme4 and mgcv. The book lists
        :doc:`all the terms </book/how-to/formulas>`. With `parameters`, the right side is an
        expression.

        ======================================  ================================================
        ``z + age``, ``z * age``, ``z:age``     variables and interactions
        ``log(mass)``, ``I(z^2)``               arithmetic, also ``scale(z)`` and ``pmin(z, 3)``
        ``poly(z, 2)``, ``ns(z, 3)``            polynomials and splines, also ``bs``
        ``factor(year)``, ``I(age > 2)``        a category; a condition, which has two levels
        ``offset(log(area))``                   a term whose coefficient is 1
        ``(1 | id) + (1 | site/plot)``          random intercepts, crossed and nested
        ``(z | year)``, ``(z || year)``         a random intercept and slope, correlated or not
        ``s(z)``, ``s(z, by=sex)``              a smooth; ``k`` is 10 by default
        ``te(z, rain)``                         a smooth surface
        ``hgam(z, year, "GS")``                 a hierarchical smooth: G, GS, GI, S or I
        ======================================  ================================================
    data : DataFrame
        Rows in which a term or the response is missing are left out, and counted in the summary.
        A column of text, of truth values or of pandas categories is a category.
    family : str
        What the response is:

        ======================================  ================================================
        ``"bernoulli"``                         0 or 1
        ``"binomial"``                          ``cbind(fruits, flowers - fruits)``, or a
                                                proportion with the trials as `weights`
        ``"poisson"``, ``"negative_binomial"``  counts
        ``"truncated_poisson"``                 counts that are never zero
        ``"truncated_negative_binomial"``       the same, more variable
        ``"normal"``, ``"gamma"``, ``"beta"``   any number, a positive one, a share
        ``"exponential"``                       a gamma whose sd is its mean
        ======================================  ================================================

        Counts that are not whole are fitted as they are, with a warning of what that assumes.
    name : str, optional
        By default, the response.
    method : {"ML", "REML", "firth"}, optional
        By default smooths and normal mixed models use REML, and the rest ML. Firth's penalty
        gives a plain model finite estimates under separation.
    unseen : {"error", "typical"}
        What a level with no data, such as a year without records, gets in predictions and kernels:
        an error, or the shared curve. Types S and I and ``C()`` have none, so they always raise.
        Where years are simulated, one that no rate has seen also gets new random effects.
    link : str, optional
        In place of the logit, ``"probit"``, ``"cloglog"`` or ``"log"``. In place of a count's
        logarithm, ``"identity"`` or ``"sqrt"``. A gamma has the log link unless this is
        ``"inverse"`` or ``"identity"``; a normal takes ``"log"`` and ``"inverse"``.
    weights : str or array, optional
        A column, arithmetic on columns, or a number for each row. As in R's ``glm``, a row of a
        discrete family counts as so many rows, and that of a continuous one has its variance
        divided by its weight. A row of weight zero is left out.
    clamp : bool, str, list or dict, optional
        Hold the rate constant beyond the range of its data: in every variable that its terms take
        as a number (True), in those named, or beyond limits of your own, ``{"z": (0.5, 4)}``. The
        fit itself is unchanged. A variable that is only in an offset is held only if it is named.
        With False the curve is extrapolated. By default it is too, but an analysis whose answer
        rests on that raises an error.
    parameters : dict, optional
        Starting values for names in the formula, as ``start`` is in R's ``nls``. The right side is
        then arithmetic for the mean itself, with no link: ``"survived ~ top * plogis(a + b * z)"``
        or ``"seeds ~ a * z^b"``. It takes conditions, as in ``ifelse(sex == "f", af, am)``, but no
        random effect or smooth. For a truncated count it is the mean without the zeros. As in
        ``nls``, a row needs every variable, and ``mean(z)`` is that of the rows used.
    outcome : str, optional
        The part of the response that a kernel is to have. By default a function such as ``log`` or
        ``sqrt`` is undone, so ``log(seeds)`` gives the mean number of seeds, with the residual sd
        allowed for. `predict` stays on the scale of the response, as in R.
    averaged : bool
        True says that each row is the mean of `weights` individuals, so that the sd of a row of
        weight 1 is an individual's. A kernel that needs the sd asks, unless the weights show it.

    Returns
    -------
    Rate
        With the attributes of `Fitted`.

    Raises
    ------
    DataError, SeparationError, ConvergenceError
        Each names the cause. With `parameters` that may be parameters that cannot be told apart,
        or one that runs to infinity or to a boundary.

    Notes
    -----
    A normal expression with a constant sd is fitted by least squares, with the errors and the sd
    of ``nls``; ``method="ML"`` divides by the number of rows instead. The others are fitted by
    maximum likelihood. Their errors are from the expected information, as in ``glm``, or from the
    observed one where there is an sd or a shape. Starting values that lead nowhere are varied
    before the fit gives up. An expression with several optima gives the one that they lead to.

    Examples
    --------
    >>> ewes = {"z": [1, 1, 1, 1, 2, 2, 2, 2], "survived": [0, 0, 0, 1, 0, 1, 1, 1]}
    >>> survival = ipm.fit_rate("survived ~ z", ewes, family="bernoulli")
    >>> survival.predict({"z": [1, 2]}).round(2)
    array([0.25, 0.75])
    >>> start = {"a": 0.5, "b": 0}
    >>> ipm.fit_rate("survived ~ a * z^b", ewes, "bernoulli", parameters=start).coef.round(3)
    a    0.250
    b    1.585
    Name: survived, dtype: float64
    """
    records = _read(formula, data, family_named(family, link), link, None, weights, parameters)
    return _fit(FittedRate, records, name, method, unseen, clamp, outcome, averaged)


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
    link: str | None = None,
    weights: Any = None,
    clamp: Clamp = None,
    parameters: Mapping[str, float] | None = None,
    density: str | None = None,
    averaged: bool = False,
) -> FittedTransition:
    """Fit the distribution of the next trait value.

    Parameters
    ----------
    formula, data, name, method, unseen, link, weights, clamp, parameters, averaged
        As for `fit_rate`. The formula gives the mean. An expression gives a log-normal's median.
    sd : str, optional
        Terms for the logarithm of the standard deviation, which is otherwise constant: ``"z"``,
        ``"s(z)"``, or a function of the fitted mean such as ``"log(fitted())"``. With
        `parameters` it is an expression for the standard deviation itself, such as
        ``"sqrt(v + w * z)"`` or ``"s * fitted()^p"``, and its parameters are among them. If it is
        left out, what is constant is the family's own sd: for a gamma, the coefficient of
        variation.
    family : {"normal", "student_t", "skew_normal", "lognormal", "gamma", "beta", "exponential"}
        See `Transition`. The degrees of freedom or the skewness are estimated.
    trait : str, optional
        Which of two traits it gives. A response such as ``height_next`` says so itself.
    outcome : str, optional
        The part of the response that is the next value of the trait, if an `IPM` cannot tell.
    density : str, optional
        In place of a mean, an sd and a family: the density of the next value, with `parameters`,
        as in ``"p * dnorm(z_next, a + b * z, s) + (1 - p) * dexp(z_next, r)"``. The formula is
        then only ``"z_next"``. It must integrate to 1, which is checked in some of the rows. The
        fit has no residuals or confidence band.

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
    if density is None:
        chosen = family_named(family, link, True)
        records = _read(formula, data, chosen, link, sd, weights, parameters)
    else:
        others = {"sd": sd, "link": link, "weights": weights, "outcome": outcome}
        given = [key for key, x in others.items() if x is not None]
        if given := given + ["family"] * (family != "normal"):
            raise ModelError(
                f"The density is all of a transition, so it takes no {listing(given)}."
            )
        records = read_density(formula, data, density, parameters)
    options = name, method, unseen, clamp, outcome, averaged
    return _fit(FittedTransition, records, *options, trait_name(trait))


def _read(
    formula: str, data: Table, family: Family, link: Any, sd: Any, weights: Any, parameters: Any
) -> Records:
    if parameters is None:
        return read_records(formula, data, family, sd, weights)
    require_no_link(family, link)
    return read_free_records(formula, data, family, parameters, sd, weights)


def _estimate(records: Records, name: str, method: str | None, allow_unseen: bool) -> Estimates:
    if records.expressions is not None:
        return estimation.estimate(records, name, method)
    from ipmbook.fit.engine.maximum import estimate  # It needs scipy.sparse, slow to import.

    found = estimate(records, method)
    assert isinstance(found.mean, LinearPredictor)
    mean = replace(found.mean, prefix=name, allow_unseen=allow_unseen)
    spread = found.spread and replace(found.spread, prefix=f"{name}.log_sd")
    return replace(found, mean=mean, spread=spread)


def _fit(
    kind: type[F],
    records: Records,
    name: str | None,
    method: str | None,
    unseen: str,
    clamp: Clamp,
    outcome: str | None,
    averaged: bool,
    trait: str | None = None,
) -> F:
    name = records.response if name is None else named(name, "A rate")
    allow_unseen = one_of(unseen, ["error", "typical"], "unseen") == "typical"
    assert records.formula.response is not None
    response: Response | None = Response.of(records.formula.response, records.variables, outcome)
    found, is_transition = _estimate(records, name, method, allow_unseen), kind is FittedTransition
    warn_of_fit(records, found)
    family, ranges = records.family, dict(ranges_in(found.predictors, records.variables))
    if isinstance(family, LogDensity):
        require_density(records, found.coef)
        family, response = Density(), None
        ranges.pop(records.response, None)  # To clamp it would give the density endless tails.
    parameters = parameters_of(found, family, is_transition, response)
    own = Definition(family, found.mean, parameters, is_transition, found.spread, response, trait)
    own = replace(own, ranges=ranges).clamped(clamp)
    if (is_transition or own.has_constant_sd) and not averaged and records.weights is not None:
        residuals = (records.y - family.mean(found.eta, found.shape)) / found.sd
        own = replace(own, has_unclear_weights=are_weights_unclear(records, residuals))
    held: dict[str, Any] = {"mean": own.predictor, "spread": own.spread}
    return kind._from(own, records, replace(found, **held))
