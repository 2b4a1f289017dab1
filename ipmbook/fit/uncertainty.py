"""The normal approximation to the sampling distribution of one fit's coefficients.

The coefficients are those of the fixed terms, of each smooth and of each level's random effects;
then those of the log sd; then the shape. Their *loadings* are a sparse matrix L with covariance
L L', so that L times standard normal values is a draw. Variances of random effects and the
smoothness of curves are taken as known.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ipmbook.families import Family
from ipmbook.fit.engine.arrow import Arrow
from ipmbook.fit.engine.layout import Layout
from ipmbook.fit.estimates import Estimates, square_root
from ipmbook.formula.design import Design
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import positions

_ROWS = 2000  # at a time, in a confidence band


def arrow_loadings(layout: Layout, covariance: Arrow) -> Any:
    """Given the border's coefficients, those of different levels are independent."""
    blocks, border, corner = covariance
    root, sd = square_root(corner), np.sqrt(np.maximum(np.diag(corner), 0))
    scale = np.where(sd > 0, sd, 1)
    shared = border / scale @ np.linalg.pinv(root / scale[:, None], 1e-6, hermitian=True)
    roots, vectors = np.linalg.eigh(blocks - shared @ shared.swapaxes(1, 2))
    own, levels = vectors * np.sqrt(np.maximum(roots, 0))[:, None], np.arange(layout.levels + 1)
    fitted = scipy.sparse.csr_array(root)
    if head := layout.levels * layout.k:
        pieces = [shared.reshape(head, -1), scipy.sparse.bsr_array((own, levels[:-1], levels))]
        fitted = scipy.sparse.block_array([pieces, [fitted, None]], format="csr")
    natural = [
        scipy.sparse.kron(scipy.sparse.eye_array(len(places)), c.transform) @ fitted[places.ravel()]
        for c, places in zip(layout.components, layout.places, strict=True)
        if places.size
    ]
    return scipy.sparse.vstack(natural, format="csr")


def loadings(estimates: Estimates) -> Any:
    width = len(estimates.coef)
    if estimates.loadings is None:
        return scipy.sparse.csr_array(estimates.root)
    further = estimates.root[width:, width:]
    return scipy.sparse.block_diag([estimates.loadings(), further], format="csr")


def moved(estimates: Estimates, family: Family, change: np.ndarray) -> Estimates:
    """The estimates with `change` added to their coefficients."""
    used = 0

    def plus(values: Any) -> Any:
        nonlocal used
        used += np.size(values)
        return values + change[used - np.size(values) : used].reshape(np.shape(values))

    replace, shape = dataclasses.replace, family.shape
    return replace(
        estimates,
        coef=plus(estimates.coef),
        curves=tuple(replace(c, coef=plus(c.coef)) for c in estimates.curves),
        effects=tuple(replace(e, estimates=plus(e.estimates)) for e in estimates.effects),
        log_sd=plus(estimates.log_sd),
        shape=shape and shape.value(plus(shape.to_working(estimates.shape))),
    )


def _columns(estimates: Estimates, fixed: Design, variables: Variables, rows: int) -> Iterator[Any]:
    def by_level(values: np.ndarray, group: str | None, levels: tuple[Any, ...]) -> Any:
        level = np.full(rows, 0 if group is None else -1)
        if group is not None and group in variables:
            level = positions(variables[group], levels, group, allow_unseen=True)
        width = values.shape[1]
        places = level.clip(0)[:, None] * width + np.arange(width)
        entries = (
            (values * (level >= 0)[:, None]).ravel(),
            places.ravel(),
            np.arange(rows + 1) * width,
        )
        return scipy.sparse.csr_array(entries, (rows, width * max(len(levels), 1)))

    yield by_level(fixed.matrix(variables, rows), None, ())
    for curve in estimates.curves:
        yield by_level(curve.basis(curve.factor.number(variables)), curve.group, curve.levels)
    for effect in estimates.effects:
        yield by_level(effect.design.matrix(variables, rows), effect.group, effect.levels)


def predictor_variance(
    estimates: Estimates, factor: Any, fixed: Design, variables: Variables, rows: int
) -> np.ndarray:
    """The variance of the linear predictor in each row. An absent grouping adds nothing."""
    X = scipy.sparse.hstack(list(_columns(estimates, fixed, variables, rows)), format="csr")
    factor, variance = factor[: X.shape[1]], np.empty(rows)
    for start in range(0, rows, _ROWS):
        variance[start : start + _ROWS] = (X[start : start + _ROWS] @ factor).power(2).sum(1)
    return variance
