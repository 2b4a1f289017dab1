"""The unknowns of a rate that is a free expression, with priors on the scale of each parameter."""

import contextlib

import numpy as np

from ipmbook._checks import listing
from ipmbook.errors import ConvergenceError, DataError, FitWarning, _warn
from ipmbook.fit.bayes.observations import Free, Regression
from ipmbook.fit.bayes.priors import COEFFICIENT_SD, UNOBSERVED_SD, Priors
from ipmbook.fit.bayes.rate_unknowns import centre_and_unit, constant_sd
from ipmbook.fit.bayes.unknowns import Unknown
from ipmbook.fit.free import failures, optimum
from ipmbook.fit.free.criterion import Criterion, Point
from ipmbook.fit.free.marquardt import descend
from ipmbook.fit.records import Records

_STEPS = 200
_MOST_FROM_PRIOR = 0.2  # of what is known of some combination of the parameters


def _reach(criterion: Criterion, point: Point) -> np.ndarray:
    """The change in each parameter that moves the mean by its unit, or the log sd by 1."""
    changes = criterion.slopes(point).of_eta / centre_and_unit(criterion.records)[1]
    if criterion.spread:
        changes = np.hypot(changes, criterion.spread.slopes(point.x) / point.rows.sd[:, None])
    sizes = np.sqrt((changes**2).mean(0))[: len(criterion.names)]
    return np.asarray(1 / np.where((sizes > 0) & (sizes < np.inf), sizes, 1))


def _moments(prior: object, centre: float, sd: float) -> tuple[float, float]:
    """Of a user's prior, if it has them, and otherwise those given."""
    with contextlib.suppress(NotImplementedError):
        mean, variance = (float(getattr(prior, key)) for key in ("mean", "variance"))
        if np.isfinite(mean + variance):
            return mean, variance**0.5
    return centre, sd


class FreeUnknowns:
    def __init__(self, records: Records, name: str, priors: Priors) -> None:
        self._records, self._priors = records, priors
        self._criterion = criterion = Criterion(records, name)
        self.mean = criterion.mean.predictor
        self.spread = criterion.spread.predictor if criterion.spread else None
        keys, count = tuple(criterion.keys), len(criterion.keys)
        with np.errstate(all="ignore"):
            failures.refuse_start(criterion, point := criterion.first(criterion.start))
            #: Values at which the rate is possible.
            self.start = dict(zip(keys, point.x.tolist(), strict=False))
            centres, sds, point, covariance = self._rough(point)
        values, covariance = point.x[:count], covariance[:count, :count]
        self.unknowns: list[Unknown] = [
            priors.parameters(name, keys, centres, sds, values, covariance)
        ]
        if criterion.has_constant_sd:
            self.unknowns.append(constant_sd(records, name, priors, point.rows.sd))
        if shape := records.family.shape:
            first = float(point.rows.shape or 0)
            first = shape.typical if records.family.at_limit(first) else first
            self.unknowns.append(priors.shape(f"{name}.{shape.name}", shape, first))

    def _rough(self, start: Point) -> tuple[np.ndarray, np.ndarray, Point, np.ndarray]:
        """The means and sds of the default priors, and the place and covariance of a rough fit."""
        criterion, count, why = self._criterion, len(self.start), ""
        values, reach = start.x[:count], _reach(criterion, start)
        if not self._records.is_observed:
            sds = np.maximum(np.abs(values), UNOBSERVED_SD * reach)
            self._hold(values, sds)
            return values, sds, start, self._covariance(start)
        try:
            point, root, _ = optimum.minimum(criterion)
        except (ConvergenceError, DataError) as error:
            failures.refuse_exact_fit(criterion, descend(criterion, start, _STEPS))
            # Priors about the start keep a fit finite, and are then widened to suit that fit.
            sds, why = COEFFICIENT_SD * np.maximum(np.abs(values), reach), str(error)
            self._hold(np.zeros(count), sds)
            point = descend(criterion, criterion.at(start.x), _STEPS)
            sds = np.maximum(sds, COEFFICIENT_SD * np.abs(point.x[:count]))
        else:
            sizes = np.abs(point.x[:count]) + 2 * np.linalg.norm(root, axis=1)[:count]
            sds = COEFFICIENT_SD * np.maximum(sizes, _reach(criterion, point))
        self._hold(centres := np.zeros(count), sds)
        point = descend(criterion, criterion.at((start if why else point).x), _STEPS)
        if why:  # It may lie on a boundary, where the sampler could not start.
            inner = criterion.at(point.x + (start.x - point.x) / 100)
            point = inner if inner.loss < point.loss + 5 else point
        covariance = self._covariance(point, by_scores=bool(why))
        self._warn_if_priors_decide(covariance[:count, :count], sds, why)
        return centres, sds, point, covariance

    def _hold(self, centres: np.ndarray, sds: np.ndarray) -> None:
        """Add the priors to the criterion: these defaults, or normals like the user's."""
        criterion = self._criterion
        for i, key in enumerate(criterion.keys):
            own = centres[i], sds[i]
            own = _moments(self._priors.given[key], *own) if key in self._priors.given else own
            criterion.ridge[:, i] = own[0], 1 / own[1]

    def _covariance(self, point: Point, by_scores: bool = False) -> np.ndarray:
        """At a boundary the expected curvature is infinite, and only the scores serve."""
        criterion = self._criterion
        slopes = criterion.slopes(point)
        # The sd and shape have priors too, which keep this invertible.
        priors = np.diag(np.where(criterion.ridge[1] > 0, criterion.ridge[1], 0.1))
        stacked = np.vstack([slopes.scores if by_scores else slopes.root, priors])
        root = np.linalg.inv(np.linalg.qr(stacked).R)
        return np.asarray(root @ root.T)

    def _warn_if_priors_decide(self, covariance: np.ndarray, sds: np.ndarray, why: str) -> None:
        keys = np.array(self._criterion.keys)
        is_default = np.array([key not in self._priors.given for key in keys])
        shares, axes = np.linalg.eigh(covariance * np.outer(is_default / sds, is_default / sds))
        if shares[-1] > _MOST_FROM_PRIOR or (why and is_default.all()):
            loose = keys[np.abs(axes[:, -1]) > 0.1] if shares[-1] > _MOST_FROM_PRIOR else keys
            _warn(
                f"The records of {self.mean.prefix!r} do not settle {listing(loose)}, so the "
                f"default priors may decide the result. Give priors=. {why}".strip(),
                FitWarning,
            )

    def regression(self, places: np.ndarray | None) -> Regression:
        records = self._records
        mean = Free.of(self.mean, records.variables, len(records.y))
        of_sd = Free.of(self.spread, records.variables, len(records.y)) if self.spread else None
        return Regression.of(records, mean, of_sd, places)
