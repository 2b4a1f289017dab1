r"""The Laplace approximation to the marginal likelihood, and its exact gradient.

With linear predictor :math:`\eta = o + Z \Lambda b`, standard normal :math:`b` and
:math:`H = \Lambda' Z' W Z \Lambda + I`, the criterion to minimise is

.. math:: V = -\ell(\hat\eta) + \tfrac12 |\hat b|^2 + \tfrac12 \log |H|

at the mode :math:`\hat b`. For a normal response it is exact, and the residual variance is profiled
out. REML integrates the fixed effects too, as coefficients with a flat prior; ML keeps them in the
offset :math:`o` and optimises them. The gradient follows the mode and the weights as they move
(Wood 2011), for the cost of one more solve.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipmbook.errors import ConvergenceError
from ipmbook.fit.engine.arrow import Arrow, Diagonal, Factorised, product_diagonal
from ipmbook.fit.engine.layout import Layout
from ipmbook.fit.records import Records
from ipmbook.linalg.arrays import Array


@dataclass
class Mode:
    """The criterion at one value of the outer parameters, and what was found on the way."""

    value: float
    factor: Diagonal
    b: np.ndarray
    eta: np.ndarray
    weights: np.ndarray
    score: np.ndarray  # of the log likelihood by eta, for unit dispersion
    cross: Arrow
    system: Factorised
    newton: Factorised  # the same with the observed information, where that differs
    dispersion: float = 1.0

    @cached_property
    def inverse(self) -> Arrow:
        return self.system.inverse()

    @cached_property
    def covariance(self) -> Arrow:
        """Of the coefficients, for unit dispersion."""
        return self.factor.around(self.inverse)


class Laplace:
    """The outer parameters are Lambda's, then the log sd's slopes, then (ML) the fixed effects."""

    most_steps = 60
    _further: tuple[Array, Array] = (1.0, None)  # the sd and shape, for a family that needs them

    def __init__(
        self, records: Records, layout: Layout, spread: np.ndarray, eta: np.ndarray | None = None
    ) -> None:
        self.records, self.layout, self._spread = records, layout, spread
        self.design = layout.design(records.variables, len(records.y))
        self._is_normal = records.family.name == "normal"
        self.fixed: np.ndarray | None = None  # For ML: the columns that make the offset.
        self.offset: np.ndarray = np.zeros(len(records.y))
        y, family = records.y, records.family
        start = (y + 0.5) / 2 if family.name == "bernoulli" else y + 0.1 * (not self._is_normal)
        self._last = self._working(family.link(start) if eta is None else eta)

    def split(self, outer: np.ndarray) -> list[np.ndarray]:
        return np.split(outer, np.cumsum([len(self.layout.is_sd), self._spread.shape[1]]))

    def _working(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Arrow]:
        mean = self.records.family.mean(eta)
        weights = self.records.family.variance(mean)
        return eta, weights, self.records.y - mean, self.design.cross_product(weights)

    def mode(self, outer: np.ndarray) -> Mode:
        parameters, slopes, fixed = self.split(outer)
        # sinh is linear near a variance of zero, which is then an ordinary minimum, and
        # logarithmic for the large values that a wiggly smooth needs.
        factor = self.layout.factor(np.sinh(parameters))
        is_flat, offset = self.layout.is_flat, self.offset
        if self.fixed is not None:
            factor.corner[is_flat] = 0
            is_flat, offset = np.zeros_like(is_flat), offset + self.fixed @ fixed
        prior = np.append(np.ones(self.layout.levels * self.layout.k), ~is_flat)
        if self._is_normal:
            return self._normal_mode(factor, prior, offset, slopes)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._newton_mode(factor, prior, offset)

    def _system(self, factor: Diagonal, prior: np.ndarray, cross: Arrow) -> Factorised:
        blocks, border, corner = factor.T.around(cross)
        corner += np.diag(factor.split(prior)[1])
        try:
            return Factorised(Arrow(blocks + np.eye(self.layout.k), border, corner))
        except np.linalg.LinAlgError:
            raise self.failure() from None

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"The fit of {self.records.text!r} did not converge. The data may be too few for it, "
            "or a curve or random effect may fit them exactly. Simplify the formula."
        )

    def _normal_mode(
        self, factor: Diagonal, prior: np.ndarray, offset: np.ndarray, slopes: np.ndarray
    ) -> Mode:
        y, weights, cross = self.records.y, self._last[1], self._last[3]
        if slopes.size:  # The columns are centred, so the log weights sum to zero.
            weights = np.exp(-2 * self._spread @ slopes)
            cross = self.design.cross_product(weights)
        system = self._system(factor, prior, cross)
        b = system.solve(factor.T.dot(self.design.Zt @ (weights * (y - offset))))
        eta = offset + self.design.Z @ factor.dot(b)
        score, freedom = weights * (y - eta), len(y) - (prior == 0).sum()
        dispersion = max((score @ (y - eta) + b @ (prior * b)) / freedom, 1e-300)
        value = (freedom * (1 + np.log(2 * np.pi * dispersion)) + system.log_determinant) / 2
        return Mode(value, factor, b, eta, weights, score, cross, system, system, dispersion)

    def _newton_mode(self, factor: Diagonal, prior: np.ndarray, offset: np.ndarray) -> Mode:
        Z, Zt, y, family = self.design.Z, self.design.Zt, self.records.y, self.records.family

        def at(b: np.ndarray) -> tuple[np.ndarray, float]:
            eta = offset + Z @ factor.dot(b)
            return eta, b @ (prior * b) / 2 - family.log_density(y, eta, *self._further).sum()

        # The first step reuses the weights of the last mode, which is usually close by.
        eta, weights, score, cross = self._last
        step = self._system(factor, prior, cross).solve(
            factor.T.dot(Zt @ (weights * (eta - offset) + score))
        )
        b = np.zeros(len(prior))
        loss = at(b)[1]
        for _ in range(self.most_steps):
            for _ in range(40):
                eta, lower = at(b + step)
                if lower <= loss + 1e-11 * abs(loss):
                    break
                step = step / 2
            b, loss = b + step, lower
            eta, weights, score, cross = working = self._working(eta)
            system = self._system(factor, prior, cross)
            slope = factor.T.dot(Zt @ score) - prior * b
            newton = self._newton_system(factor, prior, eta, system)
            step = newton.solve(slope)
            if step @ slope < 1e-12:
                self._last = working
                value = loss + system.log_determinant / 2
                return Mode(value, factor, b, eta, weights, score, cross, system, newton)
        raise self.failure()

    def _newton_system(
        self, factor: Diagonal, prior: np.ndarray, eta: np.ndarray, expected: Factorised
    ) -> Factorised:
        return expected

    def _through_weights(self, outer: np.ndarray, mode: Mode) -> tuple[Array, Array, Array]:
        """log|H| changes with the weights, which follow eta, which follows the mode.

        Gives what that adds to the derivative by eta, its adjoint, and the derivative by the sd.
        """
        if self._is_normal and not self._spread.size:
            return 0.0, None, np.zeros(0)
        leverage = mode.weights * self.design.quadratic_forms(mode.covariance)
        if self._is_normal:
            squares = mode.score**2 / mode.weights / mode.dispersion
            return 0.0, None, -(squares + leverage) @ self._spread
        factor, family = mode.factor, self.records.family
        pull = 0.5 * leverage * family.skew(family.mean(mode.eta))
        adjoint = mode.system.solve(factor.T.dot(self.design.Zt @ pull))
        return pull - mode.weights * (self.design.Z @ factor.dot(adjoint)), adjoint, np.zeros(0)

    def gradient(self, outer: np.ndarray, mode: Mode) -> np.ndarray:
        Zt, factor = self.design.Zt, mode.factor
        blocks, corner = product_diagonal(mode.cross, factor, mode.inverse)
        indirect, adjoint, by_slopes = self._through_weights(outer, mode)
        by_eta = indirect - mode.score / mode.dispersion
        pairs = [] if adjoint is None else [(Zt @ mode.score, adjoint)]
        for left, right in [*pairs, (Zt @ by_eta, mode.b)]:
            (left_head, left_tail), (head, tail) = factor.split(left), factor.split(right)
            blocks += left_head[:, :, None] * head[:, None]
            corner += np.outer(left_tail, tail)
        by_parameter = self.layout.by_parameter(Diagonal(blocks, corner))
        by_fixed = np.zeros(0) if self.fixed is None else by_eta @ self.fixed
        return np.concatenate([by_parameter * np.cosh(self.split(outer)[0]), by_slopes, by_fixed])

    def __call__(self, outer: np.ndarray) -> tuple[float, np.ndarray]:
        mode = self.mode(outer)
        return mode.value, self.gradient(outer, mode)
