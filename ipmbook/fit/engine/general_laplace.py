"""The Laplace criterion for the families of `general`.

Its determinant uses the expected information, as lme4's does, because the observed information of a
t or beta outcome can be negative. The mode, and how it moves, follow the observed one.
"""

import numpy as np

from ipmbook.errors import ConvergenceError
from ipmbook.fit.engine.arrow import Arrow, Diagonal, Factorised
from ipmbook.fit.engine.general import Start
from ipmbook.fit.engine.laplace import Laplace, Mode
from ipmbook.fit.engine.layout import Layout
from ipmbook.fit.records import Records
from ipmbook.linalg.arrays import Array


class GeneralLaplace(Laplace):
    """In place of the log sd's slopes, the outer parameters move the sd and shape from `start`."""

    most_steps = 300

    def __init__(self, records: Records, layout: Layout, start: Start) -> None:
        self.start, self._step = start, 1e-4 * start.unit
        self.scale = 3 / np.sqrt(len(records.y))  # which makes their standard errors near 0.3
        self._further = start.further.at(start.x)
        super().__init__(records, layout, np.zeros((0, start.further.size)), start.estimates.eta)

    def point(self, outer: np.ndarray) -> np.ndarray:
        return np.asarray(self.start.x + self.scale * self.split(outer)[1])

    def mode(self, outer: np.ndarray) -> Mode:
        self._further = self.start.further.at(self.point(outer))
        return super().mode(outer)

    def _working(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Arrow]:
        family = self.records.family
        weights = family.information(eta, *self._further)
        score = family.score(self.records.y, eta, *self._further)
        return eta, weights, score, self.design.cross_product(weights)

    def _observed(self, eta: np.ndarray) -> np.ndarray:
        y, score, h = self.records.y, self.records.family.score, self._step
        return (
            np.asarray(score(y, eta - h, *self._further) - score(y, eta + h, *self._further))
            / 2
            / h
        )

    def _newton_system(
        self, factor: Diagonal, prior: np.ndarray, eta: np.ndarray, expected: Factorised
    ) -> Factorised:
        try:
            return self._system(factor, prior, self.design.cross_product(self._observed(eta)))
        except ConvergenceError:  # Away from the mode it need not be positive definite.
            return expected

    def _through_weights(self, outer: np.ndarray, mode: Mode) -> tuple[Array, Array, Array]:
        Z, Zt, factor = self.design.Z, self.design.Zt, mode.factor
        y, eta, family, h = self.records.y, mode.eta, self.records.family, self._step
        variance = self.design.quadratic_forms(mode.covariance)
        up, down = (family.information(eta + step, *self._further) for step in (h, -h))
        pull = 0.5 * variance * (up - down) / (2 * h)
        adjoint = mode.newton.solve(factor.T.dot(Zt @ pull))
        moved = Z @ factor.dot(adjoint)

        def by_row(sd: Array, shape: Array) -> Array:
            direct = 0.5 * variance * family.information(eta, sd, shape)
            return (
                direct
                + moved * family.score(y, eta, sd, shape)
                - family.log_density(y, eta, sd, shape)
            )

        by_further = self.scale * self.start.further.gradient(self.point(outer), by_row)
        return pull - self._observed(eta) * moved, adjoint, by_further
