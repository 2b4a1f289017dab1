r"""Long-run growth in a constant environment.

The growth rate :math:`\lambda` is the dominant eigenvalue of :math:`K = P + F`. The stable
structure :math:`w` and the reproductive value :math:`v` are its right and left eigenvectors.
"""

from typing import Any

import numpy as np
import pandas as pd

from ipmbook.analysis.checked import checked, of_each, of_numbers, of_values
from ipmbook.errors import ModelError, UndefinedWarning, _warn
from ipmbook.linalg.eigen import Perron
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.matrix import MatrixModel
from ipmbook.model.tolerances import Figures, figure, growth_figure


def require_model(model: Any) -> None:
    if not isinstance(model, IPM | MatrixModel):
        raise ModelError(
            f"Expected an IPM or a MatrixModel, not {type(model).__name__}. "
            "For arrays, use MatrixModel(P, F)."
        )


def solve(model: Model) -> Perron:
    require_model(model)
    kernels_of(model).screen()
    return kernels_of(model).perron


def _warn_if_repeated(perron: Perron) -> None:
    if perron.is_repeated and perron.root > 0:
        _warn(
            "Separate parts of the life cycle grow equally fast, so the eigenvectors may not be "
            "unique. Those given are reached from equal numbers in every state.",
            UndefinedWarning,
        )


def overlap(perron: Perron) -> float:
    """v . w, or 0 where the eigenvectors meet only through rounding."""
    product = float(perron.left @ perron.right)
    return 0.0 if perron.is_repeated and product < 1e-9 else product


def eigenvectors(perron: Perron) -> tuple[np.ndarray, np.ndarray]:
    """v and w, scaled so that w sums to 1 and v . w = 1."""
    if not overlap(perron):
        raise ModelError(
            "Reproductive value is undefined: one part of the life cycle feeds another that grows "
            "exactly as fast. Analyse the parts separately."
        )
    _warn_if_repeated(perron)
    return perron.left / overlap(perron), perron.right


@checked(lambda rate, _: growth_figure(rate))
def growth_rate(model: Model) -> float:
    """The factor by which the population grows each year in the long run, lambda.

    Examples
    --------
    >>> biennial = ipm.MatrixModel(P=[[0, 0], [0.5, 0]], F=[[0, 4], [0, 0]])
    >>> round(ipm.growth_rate(biennial), 6)
    1.414214
    """
    return solve(model).root


@checked(lambda shares, _: of_numbers(shares, " at the stable structure"))
def stable_structure(model: Model) -> pd.Series:
    """The share of the population in each state in the long run. The shares sum to 1.

    For an IPM they are shares per bin; divide by ``trait.width`` for a density. A cyclic life cycle
    circles round this structure without approaching it.

    Examples
    --------
    >>> plant = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], ["seed", "adult"])
    >>> ipm.stable_structure(plant).round(2).to_dict()
    {'seed': 0.61, 'adult': 0.39}
    """
    perron = solve(model)
    _warn_if_repeated(perron)
    return pd.Series(perron.right, model.states, name="stable_structure", copy=True)


@checked(lambda values, given: of_values(values, kernels_of(given["model"]).perron.right))
def reproductive_value(model: Model) -> pd.Series:
    """What an individual in each state adds to future generations.

    It is scaled so that the mean over the stable structure is 1.

    Examples
    --------
    >>> plant = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], ["seed", "adult"])
    >>> ipm.reproductive_value(plant).round(2).to_dict()
    {'seed': 0.62, 'adult': 1.59}
    """
    return pd.Series(eigenvectors(solve(model))[0], model.states, name="reproductive_value")


def _of_means(means: pd.Series, _: Any) -> Figures:
    """A trait's mean may be near zero, so it is judged on the scale of its sd."""
    traits = (key for key in means.index if f"{key}_sd" in means)
    return of_each(means) | {key: figure(means[key], means[f"{key}_sd"]) for key in traits}


@checked(_of_means)
def stable_means(model: Model) -> pd.Series:
    """Means over the stable structure.

    Returns
    -------
    Series
        ``survival`` and ``recruitment`` for each individual, which sum to lambda. Then, if the
        model has them, the mean ``age`` (the pooled last age counts as its first year), and
        ``trait`` and ``trait_sd`` among the stages that have one; ``second_trait`` and
        ``second_trait_sd`` likewise.

    Examples
    --------
    >>> plant = ipm.MatrixModel(P=[[0, 0], [0.5, 0.5]], F=[[0, 1], [0, 0]])
    >>> ipm.stable_means(plant).round(6).tolist()
    [0.5, 0.5]
    """
    shares, kernels = stable_structure(model), kernels_of(model)
    w, states = shares.to_numpy(), shares.index
    means = {"survival": kernels.P.column_sums @ w, "recruitment": kernels.F.column_sums @ w}
    if isinstance(model, IPM) and core_of(model).cycle.space.ages:
        means["age"] = states.get_level_values("age").to_numpy() @ w
    traits = model.traits if isinstance(model, IPM) else ()
    for key, trait in zip(["trait", "second_trait"], traits, strict=False):
        z = states.get_level_values(trait.name).to_numpy()
        z, weights = z[~np.isnan(z)], w[~np.isnan(z)]
        if not weights.any():
            raise ModelError("In the long run nobody is in a stage that has the trait.")
        means[key] = np.average(z, weights=weights)
        means[f"{key}_sd"] = np.sqrt(np.average((z - means[key]) ** 2, weights=weights))
    return pd.Series(means, name="stable_means")
