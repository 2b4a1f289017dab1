"""The risk that a population falls to a threshold, by simulation."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from ipmbook._checks import central_limits, finite, one_of, whole
from ipmbook._memory import fits_in_memory
from ipmbook._progress import ticker
from ipmbook.analysis.checked import check_years
from ipmbook.analysis.environments.environment import Seed
from ipmbook.analysis.environments.replicate_populations import (
    Classes,
    Expected,
    Futures,
    Individuals,
)
from ipmbook.analysis.environments.year_effects import why_nothing_varies, with_year_effects
from ipmbook.analysis.environments.year_kinds import Models
from ipmbook.analysis.growth.projection import crowd_of, require_events, spread_out
from ipmbook.analysis.growth.side_by_side import pieces
from ipmbook.errors import ModelError
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import Undivided
from ipmbook.model.population import numbers_by_state

_FEW = 50  # Below this threshold, the chance fates of individuals matter to the risk.


def _counted(model: Model, stages: str | Sequence[str] | None) -> np.ndarray:
    if stages is None:
        return np.ones(len(model.states))
    if "stage" not in model.states.names:
        raise ModelError("The model has no stages, so leave out stages=.")
    labels = model.states.get_level_values("stage")
    chosen = [stages] if np.ndim(stages) == 0 else stages
    return np.asarray(
        labels.isin([one_of(x, labels.unique().tolist(), "A stage") for x in chosen]) * 1.0
    )


def quasi_extinction(
    model: Models,
    initial: Any,
    threshold: float,
    years: int = 50,
    *,
    environment: Any = None,
    demographic: bool | None = None,
    stages: str | Sequence[str] | None = None,
    safe: float | None = None,
    replicates: int = 1000,
    level: float = 0.95,
    seed: Seed = None,
    random_years: bool = True,
) -> pd.DataFrame:
    """The chance that a population has fallen to `threshold` or below, by each year.

    Parameters
    ----------
    model : IPM, MatrixModel or a list of them
        From a list, one is chosen each year. ``N`` in a formula is each replicate's own size.
    initial : number, array, Series or DataFrame
        As for `project`. A total is spread as the stable structure of the mean year.
    threshold : float
    years : int
    environment : DataFrame, callable or Environment, optional
        Drawn from, as in `stochastic_growth`.
    demographic : bool, optional
        Include demographic stochasticity, by following individuals as `simulate` does. By default
        it is included if the threshold is below 50, and otherwise only the years are random.
    stages : str or list, optional
        Count only these against the threshold, say to leave out a seed bank.
    safe : float, optional
        Stop following a replicate that reaches this size, and count it as surviving.
    replicates : int
    level : float
    seed : int or Generator, optional
    random_years : bool
        Draw new values of the random effects of ``year`` that the environment does not give. With
        False they are zero.

    Returns
    -------
    DataFrame
        By year, the ``risk`` and its exact binomial limits ``lower`` and ``upper``. These show the
        error of simulation alone. For that of the fitted rates, use `interval`.

    Examples
    --------
    >>> poor, good = ipm.MatrixModel([[0]], [[0.5]]), ipm.MatrixModel([[0]], [[2.0]])
    >>> risk = ipm.quasi_extinction([poor, good], 1000, threshold=250, years=2, seed=1).risk
    >>> risk.round(1).tolist()
    [0.0, 0.0, 0.2]
    """
    years, count = whole(years, "years", 1), whole(replicates, "replicates", 1)
    limits, rng = central_limits(level), np.random.default_rng(seed)
    ceiling = np.inf if safe is None else finite(safe, "safe")
    if not 0 <= finite(threshold, "threshold") < ceiling:
        raise ModelError(f"threshold must be at least 0, and below safe; got {threshold}.")
    fits_in_memory(8.0 * count * years, f"{count:,} runs of {years:,} years", "Use fewer.")
    if demographic is None:
        demographic = threshold < _FEW
    model, environment = with_year_effects(model, environment, random_years)
    if environment is None and not demographic and not isinstance(model, list | tuple):
        if isinstance(model, IPM) and core_of(model).cycle.effects.named(None):
            raise ModelError(why_nothing_varies(model))
        raise ModelError("Nothing is left to chance. Give an environment, or demographic=True.")
    futures = Futures(model, environment, count, years, rng)
    start, counted = _start(futures, initial), _counted(futures.models[0], stages)
    sample, shares = futures.sample(crowd_of(futures.models[0], start))
    if demographic:
        _require_fates(sample)
    check_years(sample, shares)

    fallen, is_by_class = np.zeros(years + 1), not any(isinstance(x, IPM) for x in futures.models)
    whole_numbers = Classes if is_by_class else Individuals
    floats = len(start) ** 2 if is_by_class else 20 * start.sum()
    with ticker("Years of replicates", count * (years + 1)) as bar:
        for piece in pieces(count, floats if demographic else len(start)):
            size = len(rows := np.arange(count)[piece])
            runs: Expected | Classes | Individuals = Expected(futures, start, counted, size)
            if demographic:
                runs = whole_numbers(futures, _whole(initial, start, size, rng), counted, rng)
            for year in range(years + 1):
                totals = runs.totals()
                is_down = totals <= threshold * (1 + 1e-12)
                fallen[year] += is_down.sum()
                keep = ~is_down & (totals < ceiling)
                if year == years or not keep.any():
                    bar.update(size * (years + 1 - year))
                    break
                runs.step(keep, rows := rows[keep], year)
                bar.update(size)
    fallen = fallen.cumsum()
    lower = scipy.special.betaincinv(fallen.clip(1), count - fallen + 1, limits[0])
    upper = scipy.special.betaincinv(fallen + 1, (count - fallen).clip(1), limits[1])
    columns = {"lower": lower * (fallen > 0), "upper": np.where(fallen < count, upper, 1)}
    return pd.DataFrame({"risk": fallen / count} | columns).rename_axis("year")


def _require_fates(years: Sequence[Model]) -> None:
    """Demographic stochasticity needs to know what becomes of each individual."""
    if not all(map(_is_divided, years)):
        raise ModelError(
            "Demographic stochasticity, which matters at a threshold of few individuals, needs "
            "survival apart from reproduction. Give P and F; or to leave it out, demographic=False."
        )
    require_events(years)


def _is_divided(model: Model) -> bool:
    if isinstance(model, IPM):
        return core_of(model).cycle.is_divided
    return not isinstance(kernels_of(model), Undivided)


def _start(futures: Futures, initial: Any) -> np.ndarray:
    if not isinstance(initial, numbers.Real):
        return numbers_by_state(futures.models[0], initial, "initial")
    if (total := finite(initial, "initial")) <= 0:
        raise ModelError(f"initial must be positive, not {total:g}.")
    return np.asarray(total * spread_out(futures.models[0], total, futures.mean_kernel))


def _whole(initial: Any, start: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Each replicate's founders in each state."""
    is_total = isinstance(initial, numbers.Real)
    if not isinstance(initial, pd.DataFrame) and np.any((initial if is_total else start) % 1):
        raise ModelError(
            "With demographic stochasticity, initial must be whole numbers of individuals. For "
            "densities or shares, give demographic=False."
        )
    if is_total:
        return rng.multinomial(int(initial), start / start.sum(), size)
    # A table's individuals are shared among the classes of quality, which are drawn here.
    rest = start % 1
    drawn = rng.multinomial(round(rest.sum()), rest / (rest.sum() or 1), size)
    return np.asarray(start.astype(int) + drawn)
