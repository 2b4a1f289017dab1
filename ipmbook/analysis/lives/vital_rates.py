r"""The vital rates that can be read back from P and F.

Each column of the kernel is taken as survival, :math:`\sigma_j = \sum_i P_{ij}`, times what a
survivor does: it moves to state :math:`i` with chance :math:`P_{ij} / \sigma_j`, and has
:math:`\sum_i F_{ij} / \sigma_j` offspring.
"""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import listing, one_of
from ipmbook.analysis.checked import checked, of_each, of_values
from ipmbook.analysis.growth.asymptotic import require_model, stable_structure
from ipmbook.analysis.lives.directions import (
    DOWN,
    LEVEL,
    UP,
    has_choice,
    moving,
    per_survivor,
    ranks,
)
from ipmbook.analysis.undefined import explain
from ipmbook.errors import ModelError
from ipmbook.model.interface import kernels_of
from ipmbook.model.ipm import Model
from ipmbook.model.population import distribution
from ipmbook.model.states import describe_state, trait_level
from ipmbook.model.tolerances import Figures


def _of_rates(result: pd.Series | pd.DataFrame, given: dict[str, Any]) -> Figures:
    """Growth, shrinkage and stasis are moves between bins, so they change with any mesh."""
    result = result.filter(["survival", "fecundity", "enter_dormancy", "exit_dormancy"])
    if isinstance(result, pd.DataFrame):
        return of_values(result, kernels_of(given["model"]).perron.right)
    is_of_mesh = isinstance(given.get("weights"), str) and given["weights"] == "equal"
    return {} if is_of_mesh else of_each(result)


@checked(_of_rates)
def vital_rates(
    model: Model,
    weights: Any = None,
    *,
    dormant: Any = None,
    skip_zeros: bool = False,
    by_state: bool = False,
) -> pd.Series | pd.DataFrame:
    """Survival, and the growth, shrinkage, stasis and fecundity of survivors.

    Parameters
    ----------
    model : IPM or MatrixModel
    weights : "stable", "equal", array, Series or DataFrame, optional
        Of the states in each mean: by default the stable structure. A weight of 0 leaves one out.
    dormant : str, int or a list of them, optional
        Stages, by name or position. Moves into and out of them are then no growth or shrinkage.
    skip_zeros : bool
        Take each mean only over the states in which that rate is above 0, and leave out of the
        moves any state whose survivors all go to one state. Rage does so.
    by_state : bool
        Give a table with a row for each state, in place of the means.

    Returns
    -------
    Series, or DataFrame if `by_state`
        The quantities below. One that is undefined (NaN) comes with an `UndefinedWarning`, and its
        reason is in ``result.attrs["undefined"]``.

    Notes
    -----
    ==================  ====================================================================
    ``survival``        the chance of being alive at the next census
    ``growth``          the chance that a survivor moves to a larger value of the (first)
                        trait or, where there is none, to a later state
    ``shrinkage``       the same for a smaller or earlier one
    ``stasis``          the same for neither. In an IPM it falls as the bins get narrower
    ``enter_dormancy``  the chance that an active survivor goes dormant (with `dormant`)
    ``exit_dormancy``   the chance that a dormant survivor becomes active (likewise)
    ``fecundity``       offspring for each survivor, or for each individual if none survive
    ==================  ====================================================================

    The moves of a state sum to 1. Their means are over the active states that have survivors, and
    that of ``exit_dormancy`` over the dormant ones. Fecundity is a litter's size only if parents
    must survive to breed; `stable_means` has the offspring for each individual.
    `sensitivity` and `elasticity` take ``to="vital_rates"``.

    Examples
    --------
    >>> plant = ipm.MatrixModel(P=[[0.1, 0.2], [0.3, 0.6]], F=[[0, 2], [0, 0]])
    >>> ipm.vital_rates(plant, by_state=True)
           survival  growth  shrinkage  stasis  fecundity
    stage
    0           0.4    0.75       0.00    0.25        0.0
    1           0.8    0.00       0.25    0.75        2.5
    """
    require_model(model)
    if by_state and (weights is not None or skip_zeros):
        raise ModelError("by_state takes no means, so leave out weights and skip_zeros.")
    kernels, states = kernels_of(model), model.states
    P, asleep = kernels.P.quickest(), _dormant_states(states, dormant)
    kernels.screen()
    rank, awake, survives = ranks(states), ~asleep, P.column_sums > 0
    sleeping = P.rdot(asleep * 1.0)
    moves = {
        "growth": moving(P, rank, UP, awake * 1.0) * awake,
        "shrinkage": moving(P, rank, DOWN, awake * 1.0) * awake,
        "stasis": np.where(awake, moving(P, rank, LEVEL, awake * 1.0), sleeping),
    }
    if asleep.any():
        moves |= {"enter_dormancy": sleeping * awake, "exit_dormancy": P.rdot(awake * 1.0) * asleep}
    with np.errstate(over="ignore"):
        rates = {
            "survival": P.column_sums,
            **{key: np.where(survives, per_survivor(x, P), np.nan) for key, x in moves.items()},
            "fecundity": per_survivor(kernels.F.column_sums, P),
        }
    result: pd.Series | pd.DataFrame
    if by_state:
        result = pd.DataFrame(rates, states)
        why = f"nobody survives {describe_state(states, int(np.argmin(survives)))}"
    else:
        shares, means = _shares(model, weights), {}
        can_move = has_choice(P) if skip_zeros else survives
        for key, rate in rates.items():
            counted = (shares > 0) & ((rate > 0) if skip_zeros else True)
            if key in moves:
                counted &= can_move & (asleep if key == "exit_dormancy" else awake)
            total = shares[counted].sum()
            means[key] = rate[counted] @ shares[counted] / total if total else np.nan
        result = pd.Series(means, dtype=float, name="vital_rates")
        why = "no state that has weight has this rate"
    reasons = {key: why for key in rates if np.isnan(result[key]).any()}
    if np.isinf(result["fecundity"]).any():
        reasons["fecundity"] = "some parents all but never survive"
    result.attrs["undefined"] = explain(reasons)
    return result


def _shares(model: Model, weights: Any) -> np.ndarray:
    if isinstance(weights, numbers.Number):
        raise ModelError(f"weights needs a number for each state, not {weights!r} alone.")
    if weights is not None and not isinstance(weights, str):
        return distribution(model, weights, "weights")
    if weights is None or one_of(weights, ["stable", "equal"], "weights") == "stable":
        return stable_structure(model).to_numpy()
    return np.ones(len(model.states))


def _dormant_states(states: pd.Index, dormant: Any) -> np.ndarray:
    if dormant is None:
        return np.zeros(len(states), bool)
    if "stage" not in states.names and (states.nlevels > 1 or trait_level(states)):
        raise ModelError("dormant names stages, and this model has none.")
    labels = states.get_level_values("stage" if "stage" in states.names else 0)
    stages, named = labels.unique(), []
    for stage in dormant if np.iterable(dormant) and not isinstance(dormant, str) else [dormant]:
        is_position = isinstance(stage, numbers.Integral) and not isinstance(stage, bool)
        if is_position and -len(stages) <= stage < len(stages):
            named.append(stages[stage])
            if stages.dtype.kind == "i" and stage in stages and stages[stage] != stage:
                raise ModelError(
                    f"dormant={stage} could be the stage labelled {stage}, or the one at that "
                    f"position, which is labelled {stages[stage]}. Give its label as text: "
                    f"'{stage}'."
                )
        elif isinstance(stage, str) and stage in stages.astype(str):
            named.append(stages[stages.astype(str).get_loc(stage)])
        else:
            raise ModelError(
                f"dormant has {stage!r}. Give a name among {listing(stages)}, or a position from "
                f"0 to {len(stages) - 1}."
            )
    if (asleep := labels.isin(named)).all():
        raise ModelError("dormant names every stage. Leave at least one active.")
    return asleep
