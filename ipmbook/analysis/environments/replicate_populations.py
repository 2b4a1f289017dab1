"""Replicate populations, each in its own random sequence of years."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ipmbook._memory import fits_in_memory
from ipmbook.analysis.environments.environment import as_environment, course, with_density
from ipmbook.analysis.environments.year_kinds import Models, Years
from ipmbook.analysis.growth.asymptotic import require_model
from ipmbook.analysis.growth.projection import kernels_in, sampled_years
from ipmbook.analysis.growth.side_by_side import advance, require_finite
from ipmbook.analysis.simulation import individuals
from ipmbook.analysis.simulation.stage_fates import StageFates
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Operator, weighted_sum
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import require_divided

_MOST_KINDS = 64  # A table with more rows is not worth building a kernel for each in advance.
_SAMPLED_YEARS = 32


class Futures:
    """Each replicate's years: which of `models` rules in each, and the values of its variables."""

    def __init__(
        self, given: Models, environment: Any, count: int, years: int, rng: np.random.Generator
    ) -> None:
        self.kinds, self.variables = np.zeros((count, years), int), {}
        self.years = None
        if isinstance(given, list | tuple) or self._is_prebuilt(given, environment):
            self.years = Years(given, environment)
            self.kinds = self.years.environment._paths(rng, count, years)
            self.models = self.years.models
            self.own = self.years.variables
            return
        require_model(given)
        self.models, self.own = [given], [{}]
        if environment is not None:
            if not isinstance(given, IPM):
                raise ModelError(
                    "A MatrixModel has no variables. Give a list of them, one per year."
                )
            source = as_environment(environment)
            each = [course(given, source, years, rng) for _ in range(count)]
            self.variables = {name: np.array([one[name] for one in each]) for name in each[0]}

    @staticmethod
    def _is_prebuilt(model: Any, environment: Any) -> bool:
        if environment is None or not isinstance(model, IPM) or with_density(model, {}, 1):
            return False
        source = as_environment(environment)
        return source._function is None and len(source._table) <= _MOST_KINDS

    def at(self, rows: np.ndarray, year: int) -> Iterator[tuple[int, np.ndarray, dict[str, Any]]]:
        """Each kind of year among the replicates `rows`, which of them have it, and variables."""
        for kind in np.unique(self.kinds[rows, year]):
            here = np.flatnonzero(self.kinds[rows, year] == kind)
            drawn = {name: values[rows[here], year] for name, values in self.variables.items()}
            yield kind, here, self.own[kind] | drawn

    def mean_kernel(self, size: float) -> Operator:
        """The mean over years, or over a sample of those that were drawn, at this total."""
        if self.years:
            each, shares = self.years.kernels, self.years.environment._shares
        else:
            first = {name: values[:_SAMPLED_YEARS, 0] for name, values in self.variables.items()}
            count = min(_SAMPLED_YEARS, len(self.kinds)) if first else 1
            each = [kernels_in(self.models[0], first, i, size) for i in range(count)]
            shares = np.full(count, 1 / count)
        return weighted_sum(shares, [kernels.K for kernels in each])

    def sample(self, crowd: float) -> tuple[list[Model], np.ndarray | None]:
        """The model in some of the years, at this N, and how likely each of those is."""
        if self.years:
            return self.years.sample()
        first = {name: values[:, 0] for name, values in self.variables.items()}
        return sampled_years(self.models[0], first, crowd), None


class Expected:
    """Replicates that differ only in their years."""

    def __init__(self, futures: Futures, start: np.ndarray, counted: np.ndarray, size: int) -> None:
        self._futures, self._counted, self._n = futures, counted, np.tile(start, (size, 1))

    def totals(self) -> np.ndarray:
        return np.asarray(self._n @ self._counted)

    def step(self, keep: np.ndarray, rows: np.ndarray, year: int) -> None:
        futures, n = self._futures, self._n[keep]
        for kind, here, variables in futures.at(rows, year):
            model = futures.models[kind]
            if futures.years is None and isinstance(model, IPM):
                n[here] = advance(model, variables, n[here])
            else:
                kernels = futures.years.kernels[kind] if futures.years else kernels_of(model)
                with np.errstate(over="ignore", invalid="ignore"):
                    n[here] = kernels.K.dot(n[here])
        require_finite(n)
        self._n = n


class Classes:
    """Replicates of matrix models, with whole numbers in each stage."""

    def __init__(
        self, futures: Futures, starts: np.ndarray, counted: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._futures, self._n, self._counted, self._rng = futures, starts, counted, rng
        self._fates = [StageFates(model.matrix()) for model in futures.models]

    def totals(self) -> np.ndarray:
        return np.asarray(self._n @ self._counted)

    def step(self, keep: np.ndarray, rows: np.ndarray, year: int) -> None:
        self._n = n = self._n[keep]
        for kind, here, _ in self._futures.at(rows, year):
            n[here] = self._fates[kind].classes(n[here], self._rng)


class Individuals:
    """Replicates in one herd, each individual labelled with its own."""

    def __init__(
        self, futures: Futures, starts: np.ndarray, counted: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._futures, self._rng, self._size = futures, rng, len(starts)
        self._model = next(model for model in futures.models if isinstance(model, IPM))
        for model in (model for model in futures.models if isinstance(model, IPM)):
            require_divided(core_of(model).cycle)
        space = core_of(self._model).cycle.space
        if space.size > len(space.stages) and not all(isinstance(x, IPM) for x in futures.models):
            raise ModelError("A matrix knows no individual's trait or age. Give all years as IPMs.")
        self._counted = counted[[here.start for here in space.slices]]
        what = f"{starts.sum():,} individuals"
        fits_in_memory(80.0 * starts.sum(), what, "Give demographic=False for so many.")
        each = [individuals.in_states(self._model, counts, rng) for counts in starts]
        self._herd = individuals.joined(each) | {
            "run": np.repeat(np.arange(len(starts)), starts.sum(1))
        }

    def totals(self) -> np.ndarray:
        return np.bincount(self._herd["run"], self._counted[self._herd["stage"]], self._size)

    def step(self, keep: np.ndarray, rows: np.ndarray, year: int) -> None:
        herd = individuals.among(self._herd, keep[self._herd["run"]])
        herd["run"], self._size = (keep.cumsum() - 1)[herd["run"]], len(rows)
        remedy = "Give safe=, a size at which a population is out of danger; or demographic=False."
        fits_in_memory(80.0 * len(herd["run"]), f"{len(herd['run']):,} individuals", remedy)
        weights = individuals.crowding(self._model, herd)
        sizes, later = np.bincount(herd["run"], weights, len(rows)), []
        for kind, here, variables in self._futures.at(rows, year):
            own, model = (
                individuals.among(herd, np.isin(herd["run"], here)),
                self._futures.models[kind],
            )
            if not isinstance(model, IPM):
                stage, born, young = StageFates(model).individuals(own["stage"], self._rng)
                later.append(individuals.among(own | {"stage": stage}, stage >= 0))
                mothers = np.arange(len(born)).repeat(born)
                later.append(individuals.among(own, mothers) | {"stage": young})
                continue
            place = here.searchsorted(own["run"])
            now = {name: x if len(x) == 1 else x[place] for name, x in variables.items()}
            lived = individuals.step(
                model, own, with_density(model, now, sizes[own["run"]]), self._rng
            )
            later += [lived.survivors, lived.newborns | {"run": own["run"][lived.mothers]}]
        self._herd = individuals.joined(later)
