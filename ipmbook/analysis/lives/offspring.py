r"""The mean and variance of the number of offspring in a life.

With :math:`B` offspring this year and :math:`R'` in the rest of life, :math:`R = B + R'`. So the
second moment collects :math:`E[B^2] + 2 E[B R']` at each census, as the mean collects :math:`E[B]`.
The last term carries any tie between breeding and surviving.
"""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import one_of
from ipmbook.analysis.checked import checked, of_each, of_values
from ipmbook.analysis.environments.year_kinds import Models
from ipmbook.analysis.lives.cohort import Cohort, stable_in
from ipmbook.analysis.undefined import explain
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Operator
from ipmbook.model.branching import flow_moments
from ipmbook.model.broods import require_marked_chances
from ipmbook.model.cycle import on_grid
from ipmbook.model.interface import core_of
from ipmbook.model.ipm import IPM
from ipmbook.model.kernels import Kernels, MeshKernels
from ipmbook.model.parameters import copulas
from ipmbook.model.tolerances import Figures


def _apart_from_survival(kernels: Kernels, offspring: str) -> tuple[np.ndarray, Operator]:
    """E[B^2] by state, and P weighted by the offspring of those who make each move."""
    P, mean = kernels.P, kernels.F.column_sums
    if offspring == "bernoulli" and mean.max() > 1 + 1e-9:
        raise ModelError(f"A state has {mean.max():.4g} offspring, too many for 'bernoulli'.")
    square = {"poisson": mean + mean**2, "bernoulli": mean, "fixed": mean**2}[offspring]
    return square, Operator(P.size, lambda n: P.dot(n * mean), lambda v: P.rdot(v) * mean)


def _as_simulated(kernels: MeshKernels) -> tuple[np.ndarray, Operator]:
    rates, cycle = kernels.rates, kernels.rates.cycle
    require_marked_chances(cycle, rates.values)
    kept = {}  # the share of each flow's newborns that land on the mesh
    for i, block in enumerate(kernels.blocks):
        if block.is_birth:
            kept[i] = on_grid(1.0)
            for spread in block.spreads:
                kept[i] = kept[i] * spread.sum(-1)
    squares, weights = [], [on_grid(0.0)] * len(cycle.flows)
    for stage in range(len(cycle.space.stages)):
        means, covariances = flow_moments(cycle, rates.values, stage, rates.reach)
        square = on_grid(0.0)
        for (i, j), covariance in covariances.items():
            if j in kept:
                product = (covariance + means[i] * means[j]) * kept[j]
                if i in kept:
                    square = square + kept[i] * (product + (i == j) * (1 - kept[i]) * means[i])
                else:
                    weights[i] = weights[i] + product
        squares.append(square)
    return cycle.space.join(squares)[0], kernels.operator(weights, births=False)


def _of_moments(result: pd.Series | pd.DataFrame, given: dict[str, Any]) -> Figures:
    if isinstance(result, pd.DataFrame):
        return of_values(result, stable_in(given))
    return of_each(result, name="the {} of lifetime reproduction")


@checked(_of_moments)
def lifetime_reproduction(
    model: Models,
    start: Any = None,
    *,
    offspring: str | None = None,
    by_state: bool = False,
    environment: Any = None,
    first_year: Any = None,
) -> pd.Series | pd.DataFrame:
    """The ``mean``, ``variance`` and ``sd`` of the number of offspring in a life.

    Parameters
    ----------
    model, start, by_state, environment, first_year
        As for `life_history`.
    offspring : {"poisson", "bernoulli", "fixed"}, optional
        The distribution of a year's offspring in each state, independent of survival. By default
        it follows the rules of `simulate`, so that in ``F = survival * breeding`` only survivors
        breed, and a MatrixModel has Poisson offspring.

    Examples
    --------
    >>> ipm.lifetime_reproduction(ipm.MatrixModel(P=[[0.5]], F=[[1.0]])).round(6).to_dict()
    {'mean': 2.0, 'variance': 4.0, 'sd': 2.0}
    """
    if offspring is not None:
        one_of(offspring, ["poisson", "bernoulli", "fixed"], "offspring")
    if by_state and start is not None:
        raise ModelError("by_state starts from every state in turn, so leave out start.")
    cohort = Cohort(model, environment, first_year)
    for each in cohort.years.models if cohort.years else [cohort.model]:
        if (
            offspring is None
            and isinstance(each, IPM)
            and copulas(core_of(each).cycle, core_of(each).parameters)
        ):
            raise ModelError("A copula's part in the variance is not known here. Use simulate.")

    def moments(kernels: Kernels) -> tuple[np.ndarray, Operator]:
        if offspring is None and isinstance(kernels, MeshKernels):
            return _as_simulated(kernels)
        return _apart_from_survival(kernels, offspring or "poisson")

    life, (square, both) = cohort.life, cohort.over_years(moments)
    first = life.total(cohort.kernels.F.column_sums)
    is_endless = np.isinf(first)
    first = np.where(is_endless, 0, first)
    second = np.nan_to_num(life.total(square + 2 * both.rdot(first)), posinf=0)
    average = cohort.mean_by_state if by_state else cohort.start(start).dot
    mean, is_endless = average(first), average(is_endless * 1.0) > 0
    variance = np.maximum(average(second) - mean**2, 0)
    found = {"mean": mean, "variance": variance, "sd": np.sqrt(variance)}
    found = {key: np.where(is_endless, np.inf, values) for key, values in found.items()}
    result: pd.Series | pd.DataFrame = (
        pd.DataFrame(found, cohort.model.states)
        if by_state
        else pd.Series(found, dtype=float, name="lifetime_reproduction")
    )
    reasons = (
        dict.fromkeys(found, "a state that reproduces is immortal") if is_endless.any() else {}
    )
    result.attrs["undefined"] = explain(reasons)
    return result
