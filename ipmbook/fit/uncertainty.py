"""The normal approximation to the sampling distribution of one fit's coefficients.

The coefficients are those of the fixed terms, of each smooth and of each level's random effects;
then those of the log sd and its smooths; then the shape. Their *loadings* are a sparse matrix L
with covariance L L', so that L times standard normal values is a draw. Variances of random effects
and the smoothness of curves are taken as known.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ipmbook.fit.engine.layout import by_level
from ipmbook.fit.estimates import Estimates, only_in_spread
from ipmbook.formula.evaluation import Variables
from ipmbook.model.definition import Definition, Numbers
from ipmbook.model.predictor import Curve, LinearPredictor, RandomEffect

_ROWS = 2000  # at a time, in a confidence band


def loadings(estimates: Estimates) -> Any:
    width = len(estimates.coef)
    if estimates.loadings is None:
        return scipy.sparse.csr_array(estimates.root)
    further = estimates.root[width:, width:]
    return scipy.sparse.block_diag([estimates.loadings(), further], format="csr")


def moved(estimates: Estimates, own: Definition, changes: np.ndarray) -> list[Numbers]:
    """The numbers of a fitted rate, with each row of `changes` added to its coefficients."""
    used, terms = 0, dict[Any, np.ndarray]()

    def plus(values: Any) -> np.ndarray:
        nonlocal used
        used += np.size(values)
        own = changes[:, used - np.size(values) : used]
        return np.asarray(values + own.reshape(len(changes), *np.shape(values)))

    def take_levels(predictor: Any) -> None:
        terms.update({x: plus(x.coef) for x in (*predictor.curves, *predictor.effects)})

    mean, spread, family = estimates.mean, estimates.spread, own.family
    columns = dict(zip(mean.coefficients, plus(estimates.coef).T, strict=True))
    take_levels(mean)
    log_sd = plus(estimates.log_sd).T
    if spread is not None:
        columns |= zip(only_in_spread(mean, spread), log_sd, strict=True)
        take_levels(spread)
    elif own.has_constant_sd:
        columns[f"{own.prefix}.sd"] = np.exp(log_sd[0])
    if shape := family.shape:
        working = plus(shape.to_working(estimates.shape))
        columns[str(own.shape_key)] = np.array([shape.value(x) for x in working])

    def predictor_at(each: Any, i: int) -> Any:
        is_plain = not each.curves and not each.effects
        return each if is_plain else each.with_coefficients(lambda term: terms[term][i])

    rows = np.reshape(list(columns.values()), (-1, len(changes))).T
    predictors = estimates.predictors
    return [
        (
            own.parameters | dict(zip(columns, row, strict=True)),
            [predictor_at(x, i) for x in predictors],
        )
        for i, row in enumerate(rows.tolist())
    ]


def _columns(predictor: LinearPredictor, variables: Variables, rows: int) -> Iterator[Any]:
    yield scipy.sparse.csr_array(predictor.fixed.matrix(variables, rows))
    terms: tuple[Curve | RandomEffect, ...] = (*predictor.curves, *predictor.effects)
    for term in terms:
        grouping, values = term.grouping, term.columns(variables)
        level = np.full(rows, 0 if grouping is None else -1)
        if grouping is not None and grouping.is_in(variables):
            level = grouping.positions(variables, allow_unseen=True)
        levels = len(grouping.levels) if grouping else 1
        yield by_level(values * (level >= 0)[:, None], level.clip(0), levels)


def predictor_variance(
    predictor: LinearPredictor, factor: Any, variables: Variables, rows: int
) -> np.ndarray:
    """The variance of the linear predictor in each row. An absent grouping adds nothing."""
    X = scipy.sparse.hstack(list(_columns(predictor, variables, rows)), format="csr")
    factor, variance = factor[: X.shape[1]], np.empty(rows)
    for start in range(0, rows, _ROWS):
        variance[start : start + _ROWS] = (X[start : start + _ROWS] @ factor).power(2).sum(1)
    return variance
