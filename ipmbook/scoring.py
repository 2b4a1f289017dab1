r"""Scores forecasts of counts from one origin after another.

The continuous ranked probability score of a forecast :math:`X` of the count :math:`y` is

.. math:: \text{CRPS} = E |X - y| - \tfrac12 E |X - X'|,

where :math:`X'` is another draw. It is in the units of the count, is least for a forecast that
states its uncertainty truly, and for a single guess is that guess's error.
"""

import inspect
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import central_limits, listing, one_of, whole
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.bayes.joint import fit_joint
from ipmbook.fit.integrated.counts import Counts
from ipmbook.fit.integrated.recaptures import Recaptures
from ipmbook.fit.integrated.tally import counted_stages
from ipmbook.linalg.optional_jax import require_for_bayes
from ipmbook.model.ipm import IPM
from ipmbook.model.rates import Part
from ipmbook.model.tables import Table, as_list
from ipmbook.replicates import replicate

_NAIVE = {"last count": 1, "last five counts": 5}
_FIRST_ORIGIN = 5  # counted years that come before it, at the least


class Scores(NamedTuple):
    """The result of `score_forecasts`.

    Attributes
    ----------
    table : DataFrame
        A row for each ``forecast``, ``origin``, ``year`` and population. It has how many years
        ``ahead`` that is; the ``observed`` count; the forecast's ``mean``, ``median``, ``lower``
        and ``upper``; its ``crps``; and whether its interval ``covers`` the count. Stages that are
        counted apart each have rows, and their sum is the ``stage`` ``"total"``.
    problems : dict
        By origin, why its fit failed, or what Monte Carlo error short chains have left. Chains
        are judged by the counts that they forecast, as `Posterior.problems` judges parameters. An
        origin that failed has no rows, for the naive forecasts either.

    Examples
    --------
    With the data and the model of the example in `Posterior`:

    .. code-block:: python

        scores = ipm.score_forecasts(
            census, rates, counts=seen, model=model, origins=[6, 7], method="laplace", seed=1
        )
        scores.table.query("forecast == 'model'")[["origin", "year", "observed", "median", "crps"]]
    """

    table: pd.DataFrame
    problems: dict[int, str]

    def summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Means for each forecast, and for each value of the columns `by`, such as ``"ahead"``.

        They are the ``crps``, the ``bias`` of the forecast's mean, the ``coverage``, and the
        ``gap`` of the CRPS above the model's. The gap's standard error ``se`` allows for the
        overlap between origins, is rough with few of them, and is missing with one. Stages are
        summed, unless `by` has ``"stage"``.

        Examples
        --------
        .. code-block:: python

            scores.summary(by="ahead")["crps"].unstack("forecast")  # Lower is better.
        """
        table, keys = self.table, [one_of(x, self.table.columns, "by") for x in as_list(by)]
        if "stage" in table and "stage" not in keys and (table.stage == "total").any():
            table = table[table.stage == "total"]
        places = list(table.columns[1 : table.columns.get_loc("observed")])
        own = table[table.forecast == "model"].set_index(places).crps.rename("gap")
        table = table.assign(gap=table.crps - table.join(own, on=places).gap)
        rows = {
            key: {
                "crps": each.crps.mean(),
                "bias": (each["mean"] - each.observed).mean(),
                "coverage": each.covers.mean(),
                "gap": each.gap.mean(),
                "se": _standard_error(each),
                "counts": len(each),
            }
            for key, each in table.groupby(["forecast", *keys], observed=True)
        }
        found = pd.DataFrame.from_dict(rows, "index").rename_axis(["forecast", *keys])
        return found if keys else found.set_axis(found.index.get_level_values(0))

    def __repr__(self) -> str:
        head = f"Forecasts from {self.table.origin.nunique()} origins"
        notes = [f"Origin {origin}: {text}" for origin, text in self.problems.items()]
        return "\n".join([head, self.summary().to_string(float_format="{:.4g}".format), *notes])


def _standard_error(table: pd.DataFrame) -> float:
    """Newey and West's, over origins: those within a horizon of each other share their years."""
    sums = (table.gap - table.gap.mean()).groupby(table.origin).sum()
    if len(sums) < 2:
        return np.nan
    apart = np.abs(np.subtract.outer(sums.index.to_numpy(), sums.index.to_numpy()))
    weights = (1 - apart / table.ahead.max()).clip(0)
    # Residuals about their own mean are too small, the more so as the origins overlap.
    return float(np.sqrt(max(sums @ weights @ sums, 0) / (1 - weights.mean())) / len(table))


def _score(draws: np.ndarray, observed: float, limits: tuple[float, float]) -> dict[str, Any]:
    draws, size = np.sort(draws), len(draws)
    lower, median, upper = np.quantile(draws, [limits[0], 0.5, limits[1]])
    spread = (2 * np.arange(size) + 1 - size) @ draws / size**2
    return {
        "observed": observed,
        "mean": draws.mean(),
        "median": median,
        "lower": lower,
        "upper": upper,
        "crps": np.abs(draws - observed).mean() - spread,
        "covers": lower <= observed <= upper,
    }


def _rows(
    counts: Counts, origin: int, found: Mapping[str, np.ndarray], limits: tuple[float, float]
) -> Iterator[dict[str, Any]]:
    drawn, totals, stages = found["counts"], found["totals"], counted_stages(counts)
    if len(stages) > 1:
        drawn, totals = (np.concatenate([x, x.sum(-1, keepdims=True)], -1) for x in (drawn, totals))
        stages = [*stages, "total"]
    now = origin + 1 - counts._years[0]
    for step, i, j in np.ndindex(drawn.shape[1:]):
        observed, past = totals[now + step, i, j], totals[:now, i, j]
        if np.isnan(observed) or not len(past := past[~np.isnan(past)]):
            continue
        place = {"origin": origin, "year": origin + step + 1, "ahead": step + 1}
        place |= {counts.by: counts._populations[i]} if counts.by else {}
        place |= {"stage": stages[j]} if len(stages) > 1 else {}
        guesses = {"model": drawn[:, step, i, j]} | {k: past[-n:] for k, n in _NAIVE.items()}
        for name, draws in guesses.items():
            yield {"forecast": name} | place | _score(draws, observed, limits)


def _origins(counts: Counts, given: Any, horizon: int) -> list[int]:
    years = np.unique(counts._rows.year).tolist()
    if given is None:
        given = [
            x
            for x, y in itertools.pairwise(years[max(_FIRST_ORIGIN, len(years) // 2) - 1 :])
            if y <= x + horizon
        ]
        if not given:
            raise DataError(f"{len(years)} counted years are too few to score. Give origins=.")
    origins = sorted({whole(x, "An origin", 0) for x in as_list(given)})
    is_bad = [x < years[1] or not any(x < y <= x + horizon for y in years) for x in origins]
    if not origins or any(is_bad):
        raise DataError(
            f"An origin needs two counted years up to it, and one in the {horizon} after it. The "
            f"counts run from {years[0]} to {years[-1]}; got "
            f"{listing(itertools.compress(origins, is_bad))}."
        )
    return origins


def score_forecasts(
    data: Any,
    rates: Mapping[str, Any] | None = None,
    transitions: Mapping[str, Any] | None = None,
    *,
    counts: Counts,
    model: IPM | Callable[[dict[str, Part]], IPM],
    origins: Sequence[int] | None = None,
    horizon: int = 5,
    level: float = 0.95,
    fit_counts: bool = True,
    recaptures: Recaptures | None = None,
    environment: Table | None = None,
    seed: Seed = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Scores:
    """Refit a model up to each year in turn, and score its forecasts of the counts that followed.

    Give it what `fit_joint` takes, with all the years. At each origin it keeps the counts and
    recaptures up to that year, and the records whose ``year`` is before it, since those hold their
    outcomes a year later. A forecast has the error of counting, as the count has. Two naive ones
    are scored beside it: the last count, and the last five counts taken as a distribution.

    Origins share one compilation in each worker, unless the fit has recaptures, smooths, a copula
    or outcomes to sum out.

    Parameters
    ----------
    data, rates, transitions, counts, model, recaptures
        As for `fit_joint`.
    origins : list of int, optional
        The last year that each fit knows. By default, every counted year from the middle one on,
        but not before the fifth.
    horizon : int
        How many years ahead to score.
    level : float
        Of the intervals whose coverage is found.
    fit_counts : bool
        With False the rates are fitted without the counts, as an ordinary IPM's are. A forecast
        then starts from the latest count, with the structure that the model has come to by then.
    environment : DataFrame, optional
        **Its later years are taken as known.** That is fair to a trend or a planned harvest, and
        flatters a model of the weather.
    seed, workers, client, checkpoint
        As for `replicate`, which runs the origins.
    **options
        Any other arguments of `fit_joint`, such as ``method`` and ``draws``.

    Examples
    --------
    .. code-block:: python

        scores = ipm.score_forecasts(
            ewes, rates, transitions, counts=ipm.Counts(flock), model=life_cycle, seed=1
        )
        scores.summary(by="ahead")
    """
    if not isinstance(counts, Counts) or not isinstance(recaptures, Recaptures | None):
        raise ModelError(
            "Give counts=ipm.Counts(table) and recaptures=ipm.Recaptures.from_...(table)."
        )
    for name in options:
        one_of(name, inspect.signature(fit_joint).parameters, "An option of fit_joint")
    horizon, limits = whole(horizon, "horizon", 1), central_limits(level)
    chosen, options = (
        _origins(counts, origins, horizon),
        options | {"rates": rates, "transitions": transitions},
    )
    require_for_bayes()

    from ipmbook.fit.integrated.hindcast import Hindcast  # It loads JAX.

    hindcast = Hindcast(
        data, counts, model, recaptures, environment, fit_counts, chosen[-1], options
    )
    hindcast.check()
    cases = [(horizon, origin) for origin in chosen]
    runs = replicate(
        hindcast.draw, cases, seed, workers=workers, client=client, checkpoint=checkpoint
    )
    rows = [row for i, x in runs.results.items() for row in _rows(counts, chosen[i], x, limits)]
    table = pd.DataFrame(rows).astype({"forecast": pd.CategoricalDtype(["model", *_NAIVE])})
    problems = runs.failures | {i: " ".join(x["problems"]) for i, x in runs.results.items()}
    return Scores(
        table.sort_values("forecast", kind="stable", ignore_index=True),
        {chosen[i]: text for i, text in sorted(problems.items()) if text},
    )
