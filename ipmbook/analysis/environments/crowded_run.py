"""A long run in which each year's kernel depends on the population's own size.

The first sweep finds N year by year. After that N is one more variable of the environment, so the
reproductive values and derivatives are those of a rare type that lives among that population.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite
from ipmbook._progress import progress
from ipmbook.analysis.checked import SAMPLED_YEARS, in_year
from ipmbook.analysis.density.equilibria import NoEquilibrium, crossings
from ipmbook.analysis.environments.environment import (
    one_year,
    variables_for,
    with_density,
    with_effects_shown,
)
from ipmbook.analysis.environments.long_run import Run, refuse_collapse, yearly_batches
from ipmbook.analysis.growth.projection import spread_out
from ipmbook.analysis.perturbation.gradients import Batch
from ipmbook.errors import ModelError
from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import Operator, weighted_sum
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import MeshKernels
from ipmbook.model.population import numbers_by_state

_LOG_LEAST, _LOG_MOST = -300.0, 300.0  # of N as a rate sees it, and as it may become


class CrowdedRun(Run):
    """`kinds` says which of `models` rules in each year of `table`."""

    def __init__(
        self,
        models: Sequence[IPM],
        kinds: np.ndarray,
        table: pd.DataFrame,
        years: int,
        burn_in: int,
        initial: Any,
    ) -> None:
        super().__init__(models[0], years, burn_in)
        self._keeps_path = False  # Its growth is known from the first sweep.
        self._models, self._kinds, self._table = models, kinds, table
        self._variables = variables_for(models[0], table) if len(models) == 1 else {}
        self._crowds = np.empty(self.length)
        self._last: dict[int, MeshKernels] = {}
        start = self._start(initial)
        self._first = start / start.sum()
        self._growth = self._follow(np.log(start.sum()))

    def _kernels(self, year: int, crowd: float) -> MeshKernels:
        model = self._models[kind := self._kinds[year]]
        now = with_density(model, one_year(self._variables, year), crowd)
        rates = core_of(model).rates_in(now)
        if kind in self._last:
            rates.reuse_spreads(self._last[kind].rates)
        self._last[kind] = MeshKernels(rates)
        return self._last[kind]

    def _mean_kernel(self, crowd: float) -> Operator:
        years = np.linspace(0, self.length - 1, SAMPLED_YEARS).astype(int)
        each = [self._kernels(year, crowd).K for year in years]
        return weighted_sum(np.full(len(each), 1 / len(each)), each)

    def _start(self, initial: Any) -> np.ndarray:
        """By default, where the mean of a few years would hold the population steady."""
        model = self._models[0]
        if initial is None:
            try:
                pairs = crossings(lambda x: Perron(self._mean_kernel(np.exp(x))).root - 1)
                crowd = float(np.exp(np.mean(pairs[-1])))
            except NoEquilibrium:
                crowd = 1.0
            shares = Perron(self._mean_kernel(crowd)).right
            return np.asarray(shares * crowd / (core_of(model).crowd(shares) or 1))
        if np.isscalar(initial):
            total = max(finite(initial, "initial"), 0.0)
            start = total * spread_out(model, total or 1.0, self._mean_kernel)
        else:
            start = numbers_by_state(model, initial, "initial")
        if not start.any():
            raise ModelError("initial must hold some individuals.")
        return start

    def _follow(self, log_total: float) -> np.ndarray:
        shares, growth = self._first, np.empty(self.length)
        for year in progress(range(self.length), "Years"):
            if log_total > _LOG_MOST:
                raise ModelError(
                    f"By year {year} the population has grown past all bounds, so N does not check "
                    "it. For its growth at one size, fix N with model.at(N=...)."
                )
            each = core_of(self._models[self._kinds[year]]).crowd(shares)
            self._crowds[year] = max(each * np.exp(log_total), np.exp(_LOG_LEAST))
            kernels = self._kernels(year, self._crowds[year])
            if year == self.kept.stop - 1:
                kernels.screen(shares)
            shares, growth[year] = _scaled(kernels.K.dot(shares), year)
            log_total += np.log(growth[year])
        return growth

    def kernel(self, year: int) -> Operator:
        return self._kernels(year, self._crowds[year]).K

    def sweep(self, stop: int, backward: bool, path: np.ndarray | None) -> np.ndarray:
        if path is None:
            return self._growth[:stop]
        vector, growth = (
            np.full(self.size, 1 / self.size) if backward else self._first,
            np.empty(stop),
        )
        for year in progress(range(stop)[:: -1 if backward else 1], "Years"):
            path[year], K = vector, self.kernel(year)
            vector, growth[year] = _scaled(K.rdot(vector) if backward else K.dot(vector), year)
        return growth

    def sample(self) -> tuple[list[Model], np.ndarray | None]:
        models = []
        for year in np.linspace(self.kept.start, self.kept.stop - 1, SAMPLED_YEARS).astype(int):
            model = self._models[self._kinds[year]]
            now = with_density(model, one_year(self._variables, year), self._crowds[year])
            models.append(in_year(model, now))
        return models, None

    def table(self) -> pd.DataFrame:
        table = self._table.assign(N=self._crowds).iloc[self.kept]
        return with_effects_shown(self._models[0], table)

    def batches(self, to: str) -> Iterator[Batch]:
        for kind, model in enumerate(self._models):
            years = np.flatnonzero(self._kinds[self.kept] == kind)
            own = {name: x[self.kept][years] for name, x in self._variables.items()}
            own = with_density(model, own, self._crowds[self.kept][years])
            if len(years):
                v, w = self.v_next[years], self.w[years]
                yield from yearly_batches(model, own, v, w, self.years, to)


def _scaled(vector: np.ndarray, year: int) -> tuple[np.ndarray, float]:
    if not 0 < (total := vector.sum()) < np.inf:
        refuse_collapse(year, total)
    return vector / total, total
