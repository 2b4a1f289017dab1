"""Refits a model to what was known in some year, and draws the counts of the years after."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import ConvergenceError, DataError, ModelError
from ipmbook.fit.bayes.chain_checks import ChainChecks
from ipmbook.fit.bayes.joint import fit_joint
from ipmbook.fit.bayes.padding import Room
from ipmbook.fit.bayes.posterior import Posterior
from ipmbook.fit.bayes.specification import is_by_rate
from ipmbook.fit.integrated import counting
from ipmbook.fit.integrated.attach import require_declared
from ipmbook.fit.integrated.counts import Counts
from ipmbook.fit.integrated.covariates import read_environment
from ipmbook.fit.integrated.initial import given_structure
from ipmbook.fit.integrated.recaptures import Recaptures
from ipmbook.fit.integrated.tally import Tally, tally
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.risks import unchecked
from ipmbook.model.tables import as_table, years_in_full

_MOST_DRAWS = 1000
_STRUCTURES = 50  # draws that give the structure of a model that is not fitted to the counts


def _by_rate(data: Any) -> Mapping[str, Any]:
    return data if is_by_rate(data) else {}


def _records_before(data: Any, origin: int) -> Any:
    """A record of one year holds its outcome in the next."""
    if is_by_rate(data):
        tables = {id(table): _records_before(table, origin) for table in data.values()}
        return {name: tables[id(table)] for name, table in data.items()}
    if data is None:
        return None
    if "year" not in (table := as_table(data)):
        raise DataError(
            "Records need a column 'year', so that later ones can be held back. These have "
            f"{listing(table.columns, 20)}. Give those from another study any earlier year."
        )
    return table[years_in_full(table, "the records") < origin]


def _problems(posterior: Posterior, counts: np.ndarray, origin: int) -> list[str]:
    """Judge the chains by the `counts` that they forecast, (chains, draws, years ahead, ...)."""
    quantities = {
        f"count {i + 1} of {origin + step + 1}": chains
        for step in range(counts.shape[2])
        for i, chains in enumerate(
            np.moveaxis(counts[:, :, step].reshape(*counts.shape[:2], -1), 2, 0)
        )
        if np.ptp(chains) > 0
    }
    if not posterior._is_sampled or not quantities:
        return []
    checks = ChainChecks(quantities, posterior.divergences, posterior._contents.shape)
    if checks.has_failed:
        raise ConvergenceError(" ".join(checks.problems))
    checks.warn_of_error()
    return checks.problems


class Hindcast(NamedTuple):
    data: Any
    counts: Counts
    model: IPM | Callable[..., IPM]
    recaptures: Recaptures | None
    environment: Any
    fit_counts: bool
    last_origin: int
    options: dict[str, Any]  # the other arguments of `fit_joint`

    def check(self) -> None:
        _records_before(self.data, 0)
        counts = self.counts
        is_estimated = counting.ERRORS[counts.error] and counts._sds is None
        if not self.fit_counts and (is_estimated or hasattr(counts.detection, "log_prob")):
            raise ModelError(
                "With fit_counts=False nothing estimates the error of counting or the detection. "
                "Give Counts a Poisson error or a known sd, and a number for detection."
            )

    def _fit(self, known: Counts, origin: int, rng: np.random.Generator) -> tuple[Posterior, IPM]:
        marked = self.recaptures and Recaptures._of(self.recaptures._marked.up_to(origin))
        more: dict[str, Any] = {"counts": known, "model": self.model} if self.fit_counts else {}
        more["environment"] = self.environment if more or marked else None
        most = _records_before(self.data, self.last_origin)
        rows = defaultdict(lambda: len(most), {k: len(x) for k, x in _by_rate(most).items()})
        data = Room(_records_before(self.data, origin), rows, known._years[:-1])
        posterior = fit_joint(data, recaptures=marked, seed=rng, **more, **self.options)
        if problems := posterior._contents.notes.get("problems"):
            raise ConvergenceError(" ".join(problems))
        if posterior._is_sampled and posterior._checks.is_far_off:
            raise ConvergenceError(" ".join(posterior.problems))
        posterior = posterior.despite_problems()  # The rest is judged by the forecasts.
        model = self.model if posterior.model is None else posterior.model
        model = model(posterior.rates) if callable(model) else model
        environment = read_environment(self.environment)
        require_declared(model, [*known._steps, *(() if environment is None else environment)])
        return posterior, model

    def _course(self, population: Any, first: int, last: int) -> pd.DataFrame:
        """The environment of the steps from one year to another."""
        table, by = read_environment(self.environment), self.counts.by
        table = pd.DataFrame({"year": range(first, last)}) if table is None else table
        if by:
            table = (
                table[table[by] == population] if by in table else table.assign(**{by: population})
            )
        if absent := sorted(set(range(first, last)) - set(table.year)):
            raise DataError(f"The forecast needs the environment of {listing(absent)}.")
        return table[table.year.between(first, last - 1)].sort_values("year")

    def _from_count(
        self, fit: tuple[Posterior, IPM], seen: Tally, i: int, origin: int, rng: np.random.Generator
    ) -> tuple[int, np.ndarray]:
        """The latest count's year and numbers, with the structure that the model has come to."""
        (posterior, model), counts = fit, self.counts
        is_surveyed = ~np.isnan(seen.totals[:, i]).all(1) & (counts._years <= origin)
        first, latest = counts._years[is_surveyed][[0, -1]]
        space = core_of(model).cycle.space
        n = (
            np.ones(space.size)
            if counts.initial is None
            else given_structure(model, counts.initial)
        )

        def matched(n: np.ndarray, year: int) -> np.ndarray:
            there = seen.totals[year - counts._years[0], i] / counts.detection
            groups, there = seen.groups[~np.isnan(there)], there[~np.isnan(there)]
            held = groups @ n + 1e-100
            return np.asarray(
                n * ((there / held) @ groups + (1 - groups.sum(0)) * there.sum() / held.sum())
            )

        if latest > first:
            course = self._course(counts._populations[i], first, latest)
            draws = min(_STRUCTURES, len(posterior.draws))
            with unchecked():
                path = posterior.forecast(
                    model, course, initial=matched(n, first), draws=draws, seed=rng
                )
            n = path._numbers[:, -1].mean(0)
        return latest, matched(n, latest)

    def draw(self, case: tuple[int, int], rng: np.random.Generator) -> dict[str, Any]:
        """For a horizon and an origin: the ``counts`` that are forecast, over (draws, years ahead,
        populations, stages); the ``totals`` of every year; and the fit's ``problems``."""
        (horizon, origin), counts, years = case, self.counts, self.counts._years
        known = counts._up_to(origin, self.last_origin)
        posterior, model = fit = self._fit(known, origin, rng)
        seen, latest = tally(counts, model), known._rows.year.max()
        ahead = np.flatnonzero((years > origin) & (years <= origin + horizon))
        notes = posterior._contents.notes.get("counts", {"demographic": counts.demographic})
        notes = notes | {"years": years[years <= latest].tolist()}
        drawn, chains = {}, posterior._contents.shape[0]
        count = min(len(posterior.draws), _MOST_DRAWS // chains * chains)
        for population in known._populations:
            i, first, n = counts._populations.index(population), latest, None
            if not self.fit_counts:
                first, n = self._from_count(fit, seen, i, origin, rng)
            course, which = self._course(population, first, years[ahead[-1]]), population
            with unchecked():  # A score is that of the model as it is written, mesh and all.
                future = posterior._forecast(
                    model, course, notes, n, which if n is None else None, count, rng
                )
            numbers = future._numbers[:, -len(ahead) :] @ seen.groups.T
            drawn[i] = self._counted(
                numbers, seen.sds[ahead, i], posterior.draws.loc[future.draws.index], rng
            )
        blank = np.full(numbers.shape, np.nan)
        found = np.stack([drawn.get(i, blank) for i in range(len(counts._populations))], 2)
        problems = _problems(posterior, found.reshape(chains, -1, *found.shape[1:]), origin)
        return {"counts": found, "totals": seen.totals, "problems": problems}

    def _counted(
        self, numbers: np.ndarray, sds: np.ndarray, draws: pd.DataFrame, rng: np.random.Generator
    ) -> np.ndarray:
        def drawn(name: str | None, otherwise: Any) -> np.ndarray:
            return np.asarray(draws.get(name, otherwise)).reshape(-1, 1, 1)

        error, mean = self.counts.error, drawn("counts.detection", self.counts.detection) * numbers
        return counting.draw(error, mean, drawn(counting.ERRORS[error], 0.0) + sds, rng)
