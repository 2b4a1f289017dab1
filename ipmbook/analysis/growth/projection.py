"""Expected numbers, year by year: :math:`n_{t+1} = K_t \\, n_t`."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite, whole
from ipmbook._memory import fits_in_memory
from ipmbook._progress import progress
from ipmbook.analysis.checked import SAMPLED_YEARS, checked, in_year, of_each, of_numbers
from ipmbook.analysis.environments.environment import (
    Seed,
    course,
    is_constant,
    one_year,
    with_density,
)
from ipmbook.analysis.environments.year_effects import with_year_effects
from ipmbook.analysis.growth.asymptotic import require_model
from ipmbook.errors import ModelError
from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import Operator
from ipmbook.model.broods import require_marked_chances
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import Kernels
from ipmbook.model.population import numbers_by_state
from ipmbook.model.tolerances import OF_OTHERS, Figures

_MOST_ROUNDS = 40


def yearly_variables(
    model: Model, environment: Any, years: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    require_model(model)
    if isinstance(model, IPM):
        return course(model, environment, years, rng)
    if environment is not None:
        raise ModelError("A MatrixModel has no variables, so it takes no environment.")
    return {}


def kernels_in(model: Model, variables: dict[str, np.ndarray], year: int, size: float) -> Kernels:
    if isinstance(model, IPM) and (now := with_density(model, one_year(variables, year), size)):
        return core_of(model).kernels_in(now)
    return kernels_of(model)


def crowd_of(model: Model, numbers: np.ndarray) -> Any:
    """What formulas know as N."""
    return core_of(model).crowd(numbers) if isinstance(model, IPM) else numbers.sum(-1)


def spread_out(model: Model, total: float, kernel: Callable[[float], Operator]) -> np.ndarray:
    """The stable structure of the `kernel` at the N that `total` individuals then make."""
    size = total
    if isinstance(model, IPM) and core_of(model).cycle.density is not None:
        size = total * (weights := core_of(model).crowding)[weights > 0].min()
        for _ in range(_MOST_ROUNDS):
            found = max(total * crowd_of(model, Perron(kernel(size)).right), 1e-300)
            if abs(found - size) <= 1e-6 * size:
                break
            size = (size + found) / 2
    return Perron(kernel(size)).right


def sampled_years(model: Model, variables: dict[str, np.ndarray], crowd: float) -> list[Model]:
    """The model in a few of these years, evenly spaced, at this N."""
    length = max(map(len, variables.values()), default=1)
    years = np.unique(np.linspace(0, length - 1, SAMPLED_YEARS).astype(int))
    if not isinstance(model, IPM):
        return [model]
    return [in_year(model, with_density(model, one_year(variables, t), crowd)) for t in years]


def require_events(years: Sequence[Model]) -> None:
    """For an analysis that follows individuals through years like these."""
    for model in (model for model in years[:1] if isinstance(model, IPM)):
        require_marked_chances(core_of(model).cycle, core_of(model).kernels.rates.values)


def project(
    model: Model,
    initial: Any,
    years: int = 50,
    *,
    environment: Any = None,
    seed: Seed = None,
    random_years: bool | None = None,
) -> pd.DataFrame:
    """The expected number in each state, each year.

    Parameters
    ----------
    model : IPM or MatrixModel
        If a formula uses ``N``, it is the total at the start of each year, with any weights.
    initial : number, array, Series or DataFrame
        A total, spread as the stable structure of the first year's kernel; the number in each
        state; or a table with one row for each individual.
    years : int
        The number of steps.
    environment : DataFrame, dict, callable or Environment, optional
        A table gives the variables of each year in order, and a dict of single values holds them
        constant. A function ``(rng, n) -> DataFrame`` or an `Environment` is drawn from.
    seed : int or Generator, optional
        For an environment that is drawn.
    random_years : bool, optional
        Draw new values of the random effects of ``year`` that the environment does not give. By
        default they are drawn if the environment varies, and are zero in a constant one.

    Returns
    -------
    DataFrame
        Years 0 to `years` by states. ``.sum(axis=1)`` gives the totals.

    Examples
    --------
    >>> biennial = ipm.MatrixModel(P=[[0, 0], [0.5, 0]], F=[[0, 4], [0, 0]])
    >>> ipm.project(biennial, [10, 0], years=4).sum(axis=1).tolist()
    [10.0, 5.0, 20.0, 10.0, 40.0]
    """
    years = whole(years, "years", 0)
    require_model(model)
    fits_in_memory(2.0 * years * len(model.states), f"{years:,} years", "Project fewer years.")
    if random_years is None:
        random_years = environment is not None and not is_constant(environment)
    model, environment = with_year_effects(model, environment, random_years, in_order=True)
    variables = yearly_variables(model, environment, years, np.random.default_rng(seed))
    return _projected(model, initial, years, variables)


def _of_average_year(table: pd.DataFrame) -> Figures:
    """In chaos the least change gives another path, so swings widen the tolerance."""
    totals = table.sum(axis=1).to_numpy()
    swings = np.abs(np.diff(totals, 2)).sum() / (totals.sum() or 1)
    leeway = 1 + swings / np.sqrt(len(totals)) / OF_OTHERS
    figures = of_numbers(table.mean(), " in an average year")
    return {name: x._replace(tolerance=leeway * x.tolerance) for name, x in figures.items()}


def _of_projection(table: pd.DataFrame, given: dict[str, Any]) -> Figures:
    totals, model = table.sum(axis=1), given["model"]
    if with_density(model, {}, 1):
        return _of_average_year(table)
    figures = of_each(totals, name="the total in year {}")
    return figures | of_numbers(table.iloc[-1], " in the last year")


@checked(_of_projection)
def _projected(
    model: Model, initial: Any, years: int, variables: dict[str, np.ndarray]
) -> pd.DataFrame:
    states = model.states
    counts = np.empty((years + 1, len(states)))
    if isinstance(initial, numbers.Real):
        if (total := finite(initial, "initial")) < 0:
            raise ModelError(f"initial cannot be negative ({total:g}).")
        counts[0] = total * spread_out(model, total, lambda N: kernels_in(model, variables, 0, N).K)
    else:
        counts[0] = numbers_by_state(model, initial, "initial")

    for year in progress(range(years), "Projecting"):
        kernels = kernels_in(model, variables, year, crowd_of(model, counts[year]))
        if year == years - 1 or year & (year - 1) == 0:  # The last, and 0, 1, 2, 4, 8 and so on.
            kernels.screen(counts[year])
        with np.errstate(over="ignore", invalid="ignore"):
            counts[year + 1] = kernels.K.dot(counts[year])
            if not np.isfinite(counts[year + 1].sum()):
                raise ModelError(
                    f"The population passes the largest number that can be stored in year "
                    f"{year + 1}. Project fewer years, or use growth_rate for the long run."
                )
    return pd.DataFrame(counts, pd.RangeIndex(years + 1, name="year"), states)
