"""A fitted expression taken as a straight line in its parameters, and how far that holds."""

import numpy as np

from ipmbook.errors import ModelError
from ipmbook.families import Family
from ipmbook.fit.engine.likelihood import Likelihood
from ipmbook.fit.estimates import Estimates
from ipmbook.fit.free.criterion import by_mean, eta_of
from ipmbook.fit.free.differences import OnRows
from ipmbook.formula.evaluation import Variables
from ipmbook.model.predictor import FreePredictor

_DRAWS = 100
_MOST_BEND = 0.25  # the variance that the bend adds, as a share of the rest


class Linearised:
    """`eta` in some rows, and its `loadings` on the independent errors of the fit."""

    def __init__(
        self, estimates: Estimates, family: Family, variables: Variables, rows: int
    ) -> None:
        mean = estimates.mean
        assert isinstance(mean, FreePredictor)
        self._estimates, self._family = estimates, family
        self._root = estimates.root[: len(estimates.coef)]
        self._mean = OnRows(mean, mean.coefficients, variables, rows)
        self.mean = self._mean(estimates.coef)
        self.eta = eta_of(family, self.mean, estimates.shape)
        slope = by_mean(family, self.mean, self.eta, estimates.shape)
        self.loadings = slope[:, None] * self._mean.slopes(estimates.coef) @ self._root

    def refuse_bend(self, rows: Likelihood) -> None:
        """Parameters that trade off along a curve are drawn off it by a normal distribution."""
        coef, shape, weights = self._estimates.coef, rows.shape, rows.information(self.eta)
        straight = bent = 0.0
        for normals in np.random.default_rng(0).standard_normal((_DRAWS, self._root.shape[1])):
            with np.errstate(all="ignore"):
                drawn = eta_of(self._family, self._mean(coef + self._root @ normals), shape)
            if np.isfinite(drawn).all():  # The others are reported where they fail.
                straight += weights @ (line := self.loadings @ normals) ** 2
                bent += weights @ (drawn - self.eta - line) ** 2
        if bent > _MOST_BEND * straight:
            raise ModelError(
                f"The parameters of {rows.records.text!r} trade off along a curve, so normal draws "
                "of them would stray from the data. Centre the variable, as in a * (z / 50)^b; or "
                "give interval method='delta' or 'bootstrap'."
            )
