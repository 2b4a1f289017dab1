"""Minimises the criterion, and reads off the estimates and their errors."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ipmbook._checks import one_of
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.fit.engine.descent import descend
from ipmbook.fit.engine.laplace import FIRST_SD, Laplace, Mode
from ipmbook.fit.engine.layout import Layout
from ipmbook.fit.engine.separation import firth, refuse_separation
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.records import Records
from ipmbook.fit.regressors import Regressors
from ipmbook.formula.grammar import FITTED
from ipmbook.linalg.whitening import square_root
from ipmbook.model.predictor import RandomEffect

_BOUND = 10.0  # A standard deviation 10,000 times the noise: only an exact fit gets there.
_MOST_ROUNDS = 50


def estimate(records: Records, method: str | None) -> Estimates:
    """An sd that follows the fitted mean is fitted in turn with it, as nlme does."""
    family = records.family
    if method is not None:
        has_firth = family.is_discrete and not family.shape and not family.link.has_units
        one_of(method, ["ML", "REML", *["firth"] * has_firth], "method")
    regressors = Regressors(records, records.formula)
    if not any(c.columns.size for c in regressors.components):
        raise ModelError(f"{records.text!r} has no terms. For a constant, write '~ 1'.")
    if method == "firth":
        return firth(records, regressors)
    if not (records.spread and FITTED in records.spread.variables):
        return _fit(records, regressors, method)
    estimates = _fit(dataclasses.replace(records, spread=None), regressors, method)
    eta, noise = (
        estimates.eta,
        np.std(family.eta(family.first_mean(records.y))[None] - estimates.eta),
    )
    for _ in range(_MOST_ROUNDS):
        estimates = _fit(records.with_mean(family.mean(eta, estimates.shape)), regressors, method)
        if ((estimates.eta - eta) ** 2).sum() < 1e-5 * noise**2:
            return estimates
        eta = estimates.eta
    raise ConvergenceError(
        f"The mean of {records.text!r} and an sd that follows it did not settle. Give the sd fewer "
        "terms, or make it follow a variable, as in sd='z'."
    )


def _first_mode(criterion: Laplace, regressors: Regressors) -> Mode:
    records = criterion.records
    try:
        mode = criterion.mode(criterion.start)
    except ConvergenceError:
        refuse_separation(records, regressors, None)
        raise
    refuse_separation(records, regressors, mode.eta)
    return mode


def _fit(records: Records, regressors: Regressors, method: str | None) -> Estimates:
    family, rows, flats = records.family, len(records.y), regressors.flat.shape[1]
    has_smooths = any(x.smooths for x in (records.formula, records.spread) if x)
    is_plain = not has_smooths and not records.formula.random
    is_least_squares = family.is_quadratic and not records.spread
    if is_plain:
        method = "REML" if is_least_squares and method != "ML" else "ML"
    method = method or ("REML" if has_smooths or family.is_quadratic else "ML")
    integrates = method == "REML" or len(regressors.components) > 1
    criterion = Laplace(records, regressors, integrates)
    layout, further, outer = criterion.layout, criterion.further, criterion.start
    mode, own = _first_mode(criterion, regressors), len(layout.is_sd) + np.arange(further.size)
    if family.is_quadratic:  # The best sd for the other parameters has a closed form.
        records.require_scatter(records.y - family.mean(mode.eta))
        total = mode.squares + (mode.b[~layout.is_flat] ** 2).sum()
        outer[own[0]] += np.log(total / (rows - flats * (method == "REML"))) / 2
        mode = criterion.mode(outer)
    # Roughly the expected information, which grows with each coefficient's share of freedom.
    shares = layout.totals((1 - mode.inverse[1]) ** 2) if layout.is_sd.size else np.zeros(0)
    curvature = np.append(0.5 + 2 * shares / np.tanh(FIRST_SD) ** 2, further.curvature)
    free = np.concatenate([x[np.broadcast_to(c.is_flat, x.shape)] for c, x in _placed(layout)])
    if is_outer := integrates and method == "ML":
        # Scaled by their standard errors, the fixed effects are as easy to find as the rest.
        origin, units = mode.coefficients[free], _root(mode.system, free) * np.sqrt(rows) / 3
        criterion.offset = regressors.offset + regressors.flat @ origin
        criterion.fixed = regressors.flat @ units
        outer, curvature = (
            np.append(outer, np.zeros(flats)),
            np.append(curvature, [rows / 9] * flats),
        )

    if outer.size:
        outer = _snap_to_zero(criterion, _minimise(criterion, outer, curvature))
    if is_least_squares:
        covariance, moves = np.zeros((len(outer),) * 2), np.zeros((layout.size, len(outer)))
    else:
        outer, covariance, moves = _errors(criterion, outer, curvature, is_plain)
    joint = best = criterion.mode(outer) if outer.size else mode
    (parameters, x, shift), coefficients = criterion.split(outer), best.coefficients
    log_likelihood = -criterion.value(outer, best)
    if is_outer:
        coefficients[free] = origin + units @ shift
        criterion.offset, criterion.fixed = regressors.offset, None
        joint = criterion.mode(np.append(parameters, x))
    elif integrates:  # Undo the scaling of the flat columns, to give the figure that lme4 reports.
        log_likelihood += np.linalg.slogdet(layout.components[0].transform)[1]
        log_likelihood += np.log(2 * np.pi) * flats / 2
    edf = float(flats if is_plain else joint.edf)
    if is_least_squares:
        covariance[own, own] = 0.5 / (rows - edf * integrates)

    fixed, own = layout.places[0][0], own[~further.is_variance]
    of_further = square_root(covariance[np.ix_(own, own)])
    is_profiled = is_plain and further.size and not family.is_quadratic
    of_fixed = _root(joint.newton if is_profiled else joint.system, fixed)
    if is_outer and not family.is_quadratic:
        last = len(outer) - flats
        of_fixed = square_root(
            (units @ covariance[last:, last:] @ units.T)[: len(fixed), : len(fixed)]
        )
    back = layout.components[0].transform
    root = block_diag(back @ of_fixed, further.slopes(x) @ of_further)
    if is_profiled:  # The coefficients move with the sd and the shape.
        root[: len(fixed), len(fixed) :] = back @ moves[np.ix_(fixed, own)] @ of_further
    coef, mean = regressors.fitted([coefficients[places] for places in layout.places])
    log_sd, spread, spread_edf = further.spread(x)
    label = method if is_plain or family.is_quadratic else f"{method} (Laplace)"
    return Estimates(
        "least squares" if is_plain and method == "REML" else label,
        mean,
        coef,
        root,
        best.eta,
        edf,
        spread,
        log_sd,
        spread_edf,
        best.rows.sd,
        best.rows.shape,
        layout.loadings(joint.factors, joint.system.root()) if len(layout.components) > 1 else None,
        tuple(_effect_covariances(layout, parameters, best.scale)),
        None if is_plain else float(log_likelihood),
        tuple(_loose_levels(layout, joint)),
    )


def _placed(layout: Layout) -> Any:
    return zip(layout.components, layout.places, strict=True)


def _root(system: Any, places: np.ndarray) -> np.ndarray:
    """Of the covariance of some flat coefficients."""
    units = (np.eye(1, len(system.d), place)[0] for place in places)
    covariance = np.reshape([system.solve(unit)[places] for unit in units], (len(places),) * 2)
    return square_root(covariance)


def _minimise(criterion: Laplace, outer: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    is_sd = np.pad(criterion.layout.is_sd, (0, len(outer) - len(criterion.layout.is_sd)))
    for _ in range(5):
        found = descend(criterion, outer, curvature)
        if found is None or np.abs(criterion.split(found)[0]).max(initial=0) > _BOUND:
            break
        # A variance of zero is always a stationary point, so check that it is a minimum.
        if (falls := is_sd & (np.abs(found) < 1e-3)).any():
            falls &= criterion(np.where(falls, 1e-3, found))[1] < -1e-3
        if not falls.any():
            return found
        outer = np.where(falls, 0.05, found)
    raise criterion.failure()


def _snap_to_zero(criterion: Laplace, outer: np.ndarray) -> np.ndarray:
    """Set to exactly zero the parameters of random effects that are no worse there."""

    def value(point: np.ndarray) -> float:
        return criterion.value(point, criterion.mode(point))

    layout, least = criterion.layout, functools.cache(functools.partial(value, outer))
    for c, own in zip(layout.components, layout.parameters, strict=True):
        for i in range(own.start, own.stop) if isinstance(c.source, RandomEffect) else ():
            trial = np.where(np.arange(len(outer)) == i, 0, outer)
            if abs(outer[i]) < 0.05 and value(trial) <= least() + 1e-6:
                outer = trial
    return outer


def _errors(
    criterion: Laplace, outer: np.ndarray, guess: np.ndarray, is_plain: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minimum, the inverse of the curvature there, and the slopes of the mode's coefficients.

    They come from differences of the exact gradient. The sd's smoothness is taken as known.
    """
    count, further = len(criterion.layout.is_sd), criterion.further
    is_free = np.ones(len(outer), bool)
    is_free[:count] = (outer[:count] != 0) & bool(further.size or criterion.fixed is not None)
    is_free[count : count + further.size] = ~further.is_variance
    scales = np.where(np.arange(len(outer)) < count, 1, guess**-0.5)[is_free]
    curvature, moves = [], np.zeros((criterion.layout.size, len(outer)))
    for i in np.flatnonzero(is_free).tolist():
        h = min(1e-3, 0.02 * guess[i] ** -0.5) * np.eye(1, len(outer), i)[0]
        up, down = ((point, criterion.mode(point)) for point in (outer + h, outer - h))
        curvature.append(
            (criterion.gradient(*up) - criterion.gradient(*down))[is_free] / (2 * h[i])
        )
        moves[:, i] = (up[1].coefficients - down[1].coefficients) / (2 * h[i])
    scaled = np.reshape(curvature, (len(scales),) * 2) * np.outer(scales, scales)
    roots, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if is_plain and not (roots > 0).all():
        raise criterion.failure()
    # A singular covariance can be factored in many ways, which leaves directions with no curvature.
    is_curved, covariance = roots > (0 if is_plain else 1e-5), np.zeros((len(outer),) * 2)
    vectors = vectors[:, is_curved] * scales[:, None]
    covariance[np.ix_(is_free, is_free)] = vectors / roots[is_curved] @ vectors.T
    if is_plain and outer.size:  # One step of Newton's gives the last digits.
        value, slope = criterion(outer)
        polished = outer - covariance @ slope
        outer = polished if criterion(polished)[0] <= value + 1e-9 else outer
    return outer, covariance, moves


def _effect_covariances(layout: Layout, parameters: np.ndarray, scale: float) -> Any:
    for c, own in zip(layout.components, layout.parameters, strict=True):
        if isinstance(c.source, RandomEffect):
            root = scale * c.transform @ c.prior.entries(np.sinh(parameters[own]))[0]
            yield root @ root.T


def _loose_levels(layout: Layout, mode: Mode) -> Any:
    """Of a curve of type I: those whose slope keeps over a tenth of its prior's variance."""
    for c, places in _placed(layout):
        if c.grouping and c.prior.constant.any() and not c.is_flat.any():
            is_loose = mode.inverse[1][places[:, 1]] > 0.1
            yield from ((c.grouping.name, x) for x in np.array(c.grouping.levels, object)[is_loose])
