"""Fits mixed models and smooths by minimising the Laplace criterion."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ipmbook._checks import listing
from ipmbook._memory import fits_in_memory
from ipmbook.errors import ConvergenceError, FitWarning, ModelError, _warn
from ipmbook.fit.engine.arrow import Arrow
from ipmbook.fit.engine.components import components
from ipmbook.fit.engine.descent import descend
from ipmbook.fit.engine.general import fit_fixed_terms
from ipmbook.fit.engine.general_laplace import GeneralLaplace
from ipmbook.fit.engine.laplace import Laplace, Mode
from ipmbook.fit.engine.layout import Layout
from ipmbook.fit.engine.separation import SUSPECT, refuse_separation
from ipmbook.fit.estimates import Estimates, orthogonal, require_scatter, square_root
from ipmbook.fit.records import Records, require_full_rank
from ipmbook.fit.uncertainty import arrow_loadings
from ipmbook.formula.design import Design, term_name
from ipmbook.model.predictor import Curve, RandomEffect

_START = 0.5
_BOUND = 10.0  # A standard deviation 10,000 times the noise: only an exact fit gets there.


def fit_penalised(records: Records, method: str | None) -> Estimates:
    has_smooths, is_normal = bool(records.formula.smooths), records.family.name == "normal"
    if method == "firth" or (method == "ML" and has_smooths):
        raise ModelError(f"{records.text!r} cannot be fitted by {method!r}. Leave method out.")
    method = method or ("REML" if has_smooths or is_normal else "ML")
    _require_room(records)
    start = None if records.family.is_canonical else fit_fixed_terms(records)
    layout = Layout(components(records, start.unit if start else 1.0))
    flat, names = _unpenalised(records, layout)
    spread, to_log_sd = _spread_columns(records)
    criterion = (
        GeneralLaplace(records, layout, start) if start else Laplace(records, layout, spread)
    )
    outer = np.append(_START * layout.is_sd, np.zeros(len(start.x) if start else spread.shape[1]))

    try:
        mode = criterion.mode(outer)
    except ConvergenceError:
        refuse_separation(records, flat, names)
        raise
    if is_normal:
        require_scatter(records, records.y - mode.eta)
    elif np.abs(mode.eta).max() > SUSPECT:
        refuse_separation(records, flat, names)
    fixed, rows = layout.components[0], len(records.y)
    X, width = fixed.columns(records.variables, rows), len(records.fixed.names)
    if method == "ML":
        # In units of their standard errors the fixed effects are as easy to find as the rest.
        origin = mode.factor.dot(mode.b)[layout.places[0][0]]
        units = np.linalg.cholesky(mode.dispersion * mode.covariance.corner[:width, :width])
        criterion.offset, criterion.fixed = X @ origin, X @ units
        outer = np.append(outer, np.zeros(width))

    outer = _snap_to_zero(criterion, _minimise(criterion, outer))
    best = criterion.mode(outer)
    coefficients = best.factor.dot(best.b)
    parameters, slopes, shift = criterion.split(outer)
    needs_curvature = slopes.size or (method == "ML" and not is_normal)
    outer_covariance = _covariance(criterion, outer) if needs_curvature else np.zeros((0, 0))
    joint, log_likelihood = best, -best.value
    if method == "ML":
        coefficients[layout.places[0][0]] = origin + units @ shift
        criterion.offset, criterion.fixed = np.zeros(rows), None
        joint = criterion.mode(np.append(parameters, slopes))
    else:  # Undo the scaling of the flat columns, to give the figure that lme4 reports.
        log_likelihood += np.linalg.slogdet(fixed.transform)[1]
        log_likelihood += 0 if is_normal else 0.5 * np.log(2 * np.pi) * layout.is_flat.sum()
    covariance = Arrow(*(best.dispersion * piece for piece in joint.covariance))
    of_fixed = covariance.corner[:width, :width]
    if method == "ML" and not is_normal:
        of_fixed = units @ outer_covariance[len(outer) - width :, len(outer) - width :] @ units.T

    edf = float(joint.weights @ criterion.design.quadratic_forms(joint.covariance))
    own = slice(len(parameters), len(parameters) + len(slopes))
    log_sd, shape, of_further = np.zeros(0), None, square_root(outer_covariance[own, own])
    if isinstance(criterion, GeneralLaplace):
        log_sd, shape, carry = criterion.start.further.results(criterion.point(outer))
        of_further = criterion.scale * carry @ of_further
    elif is_normal:
        log_sd = to_log_sd @ np.append(np.log(best.dispersion) / 2, slopes)
        of_further = to_log_sd @ block_diag(np.sqrt(0.5 / (rows - edf)), of_further)
    estimates = Estimates(
        method if is_normal else f"{method} (Laplace)",
        fixed.transform @ coefficients[layout.places[0][0]],
        block_diag(fixed.transform @ square_root(of_fixed), of_further),
        best.eta,
        edf,
        log_sd,
        shape,
        functools.partial(arrow_loadings, layout, covariance),
        marginal_log_likelihood=float(log_likelihood),
    )
    _warn_of_free_slopes(records, layout, joint)
    return _with_terms(estimates, records, layout, coefficients, parameters, best.dispersion)


def _require_room(records: Records) -> None:
    """The grouping with most coefficients is solved level by level, and the rest as one matrix."""
    assert records.columns is not None
    terms: dict[str, tuple[int, str | None]] = {"the fixed terms": (len(records.fixed.names), None)}
    for random in records.formula.random:
        design = random.design.learn(records.columns)
        terms[repr(term_name(design.widest)) + f" by {random.group!r}"] = (
            sum(design.widths),
            random.group,
        )
    for x in records.formula.smooths:
        smooth = f"the smooth of {x.factor.text!r} with k={x.size:,}"
        terms |= {smooth: (x.size, None)} if x.type.startswith("G") else {}
        terms |= {f"{smooth} by {x.group!r}": (x.size, x.group)} if x.group else {}
    sizes = {
        name: k * float(len(pd.unique(records.variables[group])) if group else 1)
        for name, (k, group) in terms.items()
    }
    in_blocks = max((x for x in terms if terms[x][1]), key=sizes.__getitem__, default=None)
    own = [x for x in terms if in_blocks and terms[x][1] == terms[in_blocks][1]]
    head, k = sum(sizes[x] for x in own), sum(terms[x][0] for x in own)
    border, width = sum(sizes.values()) - head, sum(k for k, _ in terms.values())
    largest = " and ".join(
        sorted(sizes, key=sizes.__getitem__, reverse=True)[: min(2, len(sizes) - 1)]
    )
    fits_in_memory(
        2.0 * len(records.y) * width**2 + 12.0 * (head * (k + border) + border**2),
        f"A fit with {len(records.y):,} rows and {head + border:,.0f} coefficients, most of them "
        f"for {largest},",
        "Use a smaller k, or fewer groupings with many levels.",
    )


def _unpenalised(records: Records, layout: Layout) -> tuple[np.ndarray, tuple[str, ...]]:
    columns, names = [records.matrix(records.fixed)], records.fixed.names
    for c in layout.components:
        if isinstance(c.source, Curve) and c.is_flat.any():
            columns.append(c.source.factor.number(records.variables)[:, None])
            names += (f"s({c.source.factor.text})",)
    require_full_rank(np.hstack(columns), names, records.text, records.is_observed)
    return np.hstack(columns), names


def _spread_columns(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Centred columns for the log sd, and the map from (level, their slopes) to coefficients."""
    rows = len(records.y)
    basis, back = orthogonal(records.matrix(records.spread or Design(((),))))
    scale = np.append(1 / basis[0, 0], np.full(len(back) - 1, 3.0))  # A slope's se is near 0.2.
    return basis[:, 1:].reshape(rows, -1) * scale[1:], back * scale


def _minimise(criterion: Laplace, outer: np.ndarray) -> np.ndarray:
    layout = criterion.layout
    others = len(outer) - len(layout.is_sd)
    curvature = np.append(layout.uses / 2, np.ones(others))
    for _ in range(5):
        found = descend(criterion, outer, curvature)
        if found is None or np.abs(criterion.split(found)[0]).max() > _BOUND:
            break
        # A variance of zero is always a stationary point, so check that it is a minimum.
        falls = np.append(layout.is_sd, np.zeros(others, bool)) & (np.abs(found) < 1e-3)
        if falls.any():
            falls &= criterion(np.where(falls, 1e-3, found))[1] < -1e-3
        if not falls.any():
            return found
        outer = np.where(falls, 0.05, found)
    raise criterion.failure()


def _snap_to_zero(criterion: Laplace, outer: np.ndarray) -> np.ndarray:
    """Set to exactly zero the parameters of random effects that are no worse there."""
    layout, value = criterion.layout, criterion.mode(outer).value
    for c, own in zip(layout.components, layout.parameters, strict=True):
        for i in range(own.start, own.stop) if isinstance(c.source, Design) else ():
            trial = np.where(np.arange(len(outer)) == i, 0, outer)
            if abs(outer[i]) < 0.05 and criterion.mode(trial).value <= value + 1e-6:
                outer = trial
    return outer


def _covariance(criterion: Laplace, outer: np.ndarray) -> np.ndarray:
    """The inverse of the criterion's curvature, from differences of its exact gradient."""
    steps = 1e-3 * np.eye(len(outer))
    curvature = np.array([criterion(outer + h)[1] - criterion(outer - h)[1] for h in steps]) / 2e-3
    is_free = (outer != 0) | (np.arange(len(outer)) >= len(criterion.layout.is_sd))
    covariance = np.zeros_like(curvature)
    free = np.ix_(is_free, is_free)
    eigenvalues, vectors = np.linalg.eigh((curvature + curvature.T)[free] / 2)
    # A singular covariance can be factored in many ways, which leaves directions with no curvature.
    is_curved = eigenvalues > 1e-4
    covariance[free] = vectors[:, is_curved] / eigenvalues[is_curved] @ vectors[:, is_curved].T
    return covariance


def _warn_of_free_slopes(records: Records, layout: Layout, mode: Mode) -> None:
    variances = np.append(mode.inverse.blocks.diagonal(0, 1, 2), np.diag(mode.inverse.corner))
    for c, places in zip(layout.components, layout.places, strict=True):
        if c.group is not None and c.constant.any():
            is_loose = variances[places[:, 1]] > 0.1  # of the prior's variance
            if is_loose.any():
                _warn(
                    f"In {records.text!r}, {c.group} {listing(np.array(c.levels)[is_loose])} "
                    "has too few rows, or outcomes too well separated, to fix a slope of its own. "
                    "Type 'GS' or 'GI' would borrow one from the other levels.",
                    FitWarning,
                )


def _with_terms(
    estimates: Estimates,
    records: Records,
    layout: Layout,
    coefficients: np.ndarray,
    parameters: np.ndarray,
    dispersion: float,
) -> Estimates:
    curves, effects, covariances = [], [], []
    for i, c in list(enumerate(layout.components))[1:]:
        values = coefficients[layout.places[i]] @ c.transform.T
        if isinstance(c.source, Curve):
            curves.append(dataclasses.replace(c.source, coef=values if c.group else values[0]))
            continue
        own = np.append(np.sinh(parameters[layout.parameters[i]]), 0)[c.parameter[0]]
        effects.append(RandomEffect(str(c.group), c.source, c.levels, values))
        covariances.append(dispersion * (c.transform @ own) @ (c.transform @ own).T)
        if not own.any():
            _warn(
                f"In {records.text!r} the variance among levels of {c.group!r} is estimated at "
                "zero: they differ no more than chance would make them. The fit is that of the "
                "model without the term.",
                FitWarning,
            )
        elif np.linalg.svd(own, compute_uv=False)[-1] < 1e-3 * np.abs(own).max():
            _warn(
                f"In {records.text!r} the random effects of {c.group!r} are singular: a variance "
                f"is zero or a correlation is 1 or -1. The data support (1 | {c.group}) at most.",
                FitWarning,
            )
    return dataclasses.replace(
        estimates,
        curves=tuple(curves),
        effects=tuple(effects),
        effect_covariances=tuple(covariances),
    )
