"""Takes a fit from its start to its estimates and their errors."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ipmbook._checks import one_of
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.fit.engine import search
from ipmbook.fit.engine.laplace import FIRST_SD, Laplace, Mode
from ipmbook.fit.engine.likelihood import Likelihood
from ipmbook.fit.engine.separation import firth, has_firth, refuse_separation
from ipmbook.fit.estimates import Estimates, Maximum
from ipmbook.fit.records import Records
from ipmbook.fit.regressors import Regressors
from ipmbook.formula.grammar import FITTED
from ipmbook.linalg.cholesky import Factorised
from ipmbook.linalg.whitening import square_root
from ipmbook.model.predictor import RandomEffect

_MOST_ROUNDS = 50


def estimate(records: Records, method: str | None) -> Estimates:
    found = _estimate(records, method)
    if found.maximum and found.method.startswith("REML"):
        return dataclasses.replace(found, maximum=functools.partial(maximum_of, records))
    return found


def maximum_of(records: Records) -> Maximum:
    """For a formula with random effects, and no smooth."""
    maximum = _estimate(records, "ML").maximum
    assert isinstance(maximum, Maximum)
    return maximum


def _estimate(records: Records, method: str | None) -> Estimates:
    """An sd that follows the fitted mean is fitted in turn with it, as nlme does."""
    family = records.family
    if method is not None:
        one_of(method, ["ML", "REML", *["firth"] * has_firth(family)], "method")
    regressors = Regressors(records, records.formula)
    if not any(c.columns.size for c in regressors.components):
        raise ModelError(f"{records.text!r} has no terms. For a constant, write '~ 1'.")
    if method == "firth":
        return firth(records, regressors)
    if not (records.spread and FITTED in records.spread.variables):
        return _Fit(records, regressors, method).estimates()
    estimates = _Fit(dataclasses.replace(records, spread=None), regressors, method).estimates()
    for _ in range(_MOST_ROUNDS):
        eta, shape = estimates.eta, estimates.shape
        estimates = _Fit(records.with_mean(family.mean(eta, shape)), regressors, method).estimates()
        information = Likelihood(records, estimates.sd, shape).information(eta)
        if information @ (estimates.eta - eta) ** 2 < 1e-5:
            return estimates
    raise ConvergenceError(
        f"The mean of {records.text!r} and an sd that follows it did not settle. Give the sd fewer "
        "terms, or make it follow a variable, as in sd='z'."
    )


def _root(system: Factorised, places: np.ndarray) -> np.ndarray:
    """Of the covariance of some flat coefficients."""
    units = (np.eye(1, len(system.d), place)[0] for place in places)
    covariance = np.reshape([system.solve(unit)[places] for unit in units], (len(places),) * 2)
    return square_root(covariance)


class _Fit:
    def __init__(self, records: Records, regressors: Regressors, method: str | None) -> None:
        self._records, self._regressors, family = records, regressors, records.family
        self._has_smooths = has_smooths = any(
            x.smooths for x in (records.formula, records.spread) if x
        )
        self._is_plain = not has_smooths and not records.formula.random
        if self._is_plain:  # For least squares, REML is what divides by the degrees of freedom.
            is_restricted = family.is_quadratic and not records.spread and method != "ML"
            method = "REML" if is_restricted else "ML"
        self._method = method or ("REML" if has_smooths or family.is_quadratic else "ML")
        self._integrates = self._method == "REML" or len(regressors.components) > 1
        self._criterion = criterion = Laplace(records, regressors, self._integrates)
        self._layout, self._further = layout, further = criterion.layout, criterion.further
        self._of_further = len(layout.is_sd) + np.flatnonzero(~further.is_variance)
        each = zip(layout.components, layout.places, strict=True)
        self._flat = np.concatenate([x[np.broadcast_to(c.is_flat, x.shape)] for c, x in each])

        self._outer, self._best = self._start()
        guess = self._curvature()
        if self._integrates and self._method == "ML":
            guess = np.append(guess, self._take_out_fixed_effects())
        self._covariance = np.zeros((len(guess), len(guess)))
        if guess.size:
            self._outer = search.minimise(criterion, self._outer, guess)
            if family.shape and not family.is_discrete and self._integrates:
                self._outer = search.with_best_shape(criterion, self._outer, guess)
            if not criterion.is_least_squares:
                found = search.errors(criterion, self._outer, guess, self._is_plain)
                self._outer, self._covariance, self._moves = found
            self._best = criterion.mode(self._outer)

    def _start(self) -> tuple[np.ndarray, Mode]:
        records, outer = self._records, self._criterion.start.copy()
        try:
            mode = self._criterion.mode(outer)
        except ConvergenceError:
            refuse_separation(records, self._regressors, None)
            raise
        refuse_separation(records, self._regressors, mode.eta)
        if not records.family.is_quadratic:
            return outer, mode
        records.require_scatter(records.y - records.family.mean(mode.eta))
        # The best sd for the other parameters has a closed form.
        freedom = len(records.y) - len(self._flat) * (self._method == "REML")
        outer[self._of_further[0]] += np.log((mode.squares + mode.b**2 @ mode.prior) / freedom) / 2
        return outer, self._criterion.mode(outer)

    def _curvature(self) -> np.ndarray:
        """Roughly the expected information, which grows with each coefficient's edf."""
        if not self._layout.is_sd.size:
            return self._further.curvature
        shares = self._layout.totals((1 - self._best.inverse[1]) ** 2)
        return np.append(0.5 + 2 * shares / np.tanh(FIRST_SD) ** 2, self._further.curvature)

    def _take_out_fixed_effects(self) -> np.ndarray:
        """Make them outer parameters, scaled by their errors; and give their curvature."""
        stretch, columns = np.sqrt(len(self._records.y)) / 3, self._regressors.flat
        self._origin = self._best.coefficients[self._flat]
        self._units = stretch * _root(self._best.system, self._flat)
        self._criterion.offset = self._regressors.offset + columns @ self._origin
        self._criterion.fixed = columns @ self._units
        self._outer = np.append(self._outer, np.zeros(len(self._flat)))
        return np.full(len(self._flat), stretch**2)

    def _marginal_log_likelihood(self) -> float:
        value = -self._criterion.value(self._outer, self._best)
        if self._method == "REML":  # Undo the scaling of the flat columns, to give lme4's figure.
            value += np.linalg.slogdet(self._layout.components[0].transform)[1]
            value += np.log(2 * np.pi) * len(self._flat) / 2
        return float(value)

    def _root(self, joint: Mode, edf: float) -> np.ndarray:
        """Of the covariance of the fixed terms' coefficients, the sd's and the shape."""
        family, own, fixed = self._records.family, self._of_further, self._layout.places[0][0]
        of_further, width = square_root(self._covariance[np.ix_(own, own)]), len(fixed)
        if self._criterion.is_least_squares:
            of_further = np.eye(1) / np.sqrt(2 * (len(self._records.y) - edf * self._integrates))
        shared = np.zeros((width, len(own)))
        if family.is_quadratic or self._method == "REML" or not self._outer.size:
            of_fixed = _root(joint.system, fixed)
        elif self._integrates:
            first, units = len(self._criterion.start), self._units[:width]
            of_fixed = square_root(units @ self._covariance[first:, first:] @ units.T)
        else:  # The coefficients were profiled out, and move with the sd and the shape.
            of_fixed, shared = _root(joint.newton, fixed), self._moves[np.ix_(fixed, own)]
        back, x = self._layout.components[0].transform, self._criterion.split(self._outer)[1]
        root = block_diag(back @ of_fixed, self._further.slopes(x) @ of_further)
        root[:width, width:] = back @ shared @ of_further
        return np.asarray(root)

    def _effect_covariances(self, parameters: np.ndarray) -> Iterator[np.ndarray]:
        for c, own in zip(self._layout.components, self._layout.parameters, strict=True):
            if isinstance(c.source, RandomEffect):
                root = self._best.scale * c.transform @ c.prior.entries(np.sinh(parameters[own]))[0]
                yield root @ root.T

    def _edf_correction(self, joint: Mode) -> float:
        r"""That of Wood, Pya and Säfken (2016), at its expected value.

        Let :math:`f` be the edf of each coefficient that one variance penalises. The log of that
        variance has the information :math:`\sum f^2 / 2`. Its error moves the coefficients, which
        adds :math:`2 \sum f^2 (1 - f) / \sum f^2`, and it moves their covariance, which adds
        :math:`\sum f (1 - f)^2 / (2 \sum f^2)`. As in mgcv, no more is added than
        :math:`\sum f (1 - f)`.
        """
        if self._is_plain:
            return 0.0
        f, totals = (1 - joint.inverse[1]).clip(0, 1) * joint.prior, self._layout.totals
        added = totals(2 * f**2 * (1 - f) + f * (1 - f) ** 2 / 2) / (totals(f**2) + 1e-100)
        return float(np.minimum(added, totals(f * (1 - f))).sum())

    def _loose_levels(self, joint: Mode) -> Iterator[tuple[str, Any]]:
        """Of a curve of type I: those whose slope keeps over a tenth of its prior's variance."""
        for c, places in zip(self._layout.components, self._layout.places, strict=True):
            if c.grouping and c.prior.constant.any() and not c.is_flat.any():
                for i in np.flatnonzero(joint.inverse[1][places[:, 1]] > 0.1):
                    yield c.grouping.name, c.grouping.levels[i]

    def estimates(self) -> Estimates:
        criterion, layout, best = self._criterion, self._layout, self._best
        (parameters, x, shift), joint = criterion.split(self._outer), best
        coefficients, method = best.coefficients, self._method
        if criterion.fixed is not None:  # The errors of the levels need the fixed effects inside.
            coefficients[self._flat] = self._origin + self._units @ shift
            criterion.offset, criterion.fixed = self._regressors.offset, None
            joint = criterion.mode(np.append(parameters, x))
        coef, mean = self._regressors.fitted([coefficients[places] for places in layout.places])
        log_sd, spread, spread_edf = self._further.spread(x)
        edf = float(len(self._flat) if self._is_plain else joint.edf)
        if self._is_plain:
            method = "least squares" if method == "REML" else method
        elif not self._records.family.is_quadratic:
            method += " (Laplace)"
        has_levels = len(layout.components) > 1
        marginal = None if self._is_plain else self._marginal_log_likelihood()
        estimated = float(len(self._flat) + len(parameters) + self._further.size)
        return Estimates(
            method,
            mean,
            coef,
            self._root(joint, edf),
            best.eta,
            edf,
            spread,
            log_sd,
            spread_edf,
            best.rows.sd,
            best.rows.shape,
            layout.loadings(joint.factors, joint.system.root()) if has_levels else None,
            tuple(self._effect_covariances(parameters)),
            marginal,
            self._edf_correction(joint),
            None if marginal is None or self._has_smooths else Maximum(marginal, estimated),
            tuple(self._loose_levels(joint)),
        )
