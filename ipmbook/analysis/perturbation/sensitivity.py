r"""How the growth rate responds to small changes.

For any change :math:`\partial K` in the kernel,
:math:`\partial \lambda = v \, (\partial K) \, w / (v \cdot w)`. In a random environment

.. math:: \partial \log \lambda_s
    = E \left[ \frac{v_{t+1} \, (\partial K_t) \, w_t}{v_{t+1} K_t w_t} \right].

The derivative of the kernel comes from automatic differentiation, so it is exact and includes the
effect of the eviction rule. Without JAX, those in random years, and of a few unusual kernels, are
finite differences that are good to five digits or more. A derivative by a threshold in a trait is
found by `thresholds`, to within a few per cent.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import one_of
from ipmbook._memory import fits_in_memory
from ipmbook.analysis.checked import checked, of_amounts, of_each, of_numbers
from ipmbook.analysis.density.equilibria import Equilibrium
from ipmbook.analysis.environments.stochastic import StochasticGrowth
from ipmbook.analysis.growth.asymptotic import eigenvectors, solve
from ipmbook.analysis.perturbation import gradients
from ipmbook.analysis.perturbation.class_sums import By, sum_by
from ipmbook.analysis.perturbation.column_rates import to_vital_rates
from ipmbook.analysis.perturbation.gradients import Batch
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import Operator
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.tolerances import Figures, figure


def sensitivity(
    model: Model | StochasticGrowth | Equilibrium,
    to: str | None = None,
    *,
    part: str = "total",
    by: By | None = None,
) -> pd.Series | pd.DataFrame:
    """The change in lambda for a unit change in each parameter, rate or matrix entry.

    Parameters
    ----------
    model : IPM, MatrixModel, StochasticGrowth or Equilibrium
        Give the result of `stochastic_growth` for the stochastic growth rate, or that of
        `equilibrium` for the population's size in place of lambda.
    to : {"parameters", "rates", "matrix", "vital_rates"}
        By default the parameters of an IPM, or the entries of a matrix.
    part : {"total", "mean", "sd"}
        For rates in a random environment: change each year's value, only the mean over years, or
        only the year-to-year standard deviation.
    by : str, list or dict, optional
        Sum a table over states by ``"age"``, ``"stage"`` or the trait's name. A dict gives the
        values at which classes start: ``{"age": [0, 1, 7]}``.

    Returns
    -------
    Series or DataFrame
        For ``"parameters"``, a Series by name. For ``"rates"``, states by rates: the effect of
        changing that rate in that state alone, so a column sums to the effect of changing the
        whole curve. For a `Transition` it is the mean that changes. For ``"matrix"``, rows are
        where individuals go and columns where they come from.

        For ``"vital_rates"``, states by the ``survival``, ``growth``, ``shrinkage`` and
        ``fecundity`` of `vital_rates`, which a bare matrix has too. Survival scales all that a
        state does, breeding included. The others keep their destinations in proportion, and what
        growth or shrinkage gains, stasis loses. The result is 0 for a rate that is 0, and for the
        moves of a state whose survivors all go to one state.

    Examples
    --------
    >>> model = ipm.MatrixModel(P=[[0, 0], [0.5, 0.5]], F=[[0, 1], [0, 0]])
    >>> ipm.sensitivity(model).round(3).to_numpy()
    array([[0.333, 0.333],
           [0.667, 0.667]])
    """
    return _perturb(model, to, part, by, proportional=False)


def elasticity(
    model: Model | StochasticGrowth | Equilibrium,
    to: str | None = None,
    *,
    part: str = "total",
    by: By | None = None,
) -> pd.Series | pd.DataFrame:
    """The proportional change in lambda for a proportional change: d log lambda / d log x.

    The arguments and results are those of `sensitivity`. Elasticities to matrix entries sum to 1,
    and a rate's ``"mean"`` and ``"sd"`` parts sum to its ``"total"``. An elasticity to a
    coefficient or to a transition's mean depends on the scale and origin of the trait.

    There is one more choice, ``to="kernels"``: states by ``P`` and ``F``, the elasticity to all the
    survival, or all the reproduction, of the individuals in that state. It needs no dense matrix.

    Examples
    --------
    >>> survival = ipm.Rate("survival", "1", family="bernoulli", coef=[0.0])
    >>> litter = ipm.Rate("litter", "1", family="normal", coef=[1.5])
    >>> ipm.elasticity(ipm.IPM(None, P=survival, F=survival * litter), to="rates")
    rate   survival  litter
    state
    0           1.0     0.6
    """
    return _perturb(model, to, part, by, proportional=True)


def of_effects(result: pd.Series | pd.DataFrame, given: dict[str, Any]) -> Figures:
    """For derivatives and contributions, each on the scale of the largest."""
    name = f"the {result.attrs['measure']} for {{}}"
    if isinstance(result, pd.Series):
        if isinstance(model := given["model"], IPM):  # Their own error is near the tolerance.
            result = result.drop(core_of(model).cycle.thresholds)
        return of_each(result, result.abs().max() / 10, name)
    if result.attrs["to"] == "vital_rates":  # Growth and shrinkage are defined by the bins.
        result = result[["survival", "fecundity"]]
    if result.attrs["to"] != "matrix":
        return of_amounts(result, name)
    if result.attrs["measure"] == "elasticity":
        return of_numbers(result.sum(), ", weighted by elasticity,")
    total = (
        result.to_numpy().trace() if "observed" not in result.attrs else result.attrs["observed"]
    )
    return {name.format("all entries"): figure(total)}


def _perturb(
    subject: Model | StochasticGrowth | Equilibrium,
    to: str | None,
    part: str,
    by: By | None,
    proportional: bool,
) -> pd.Series | pd.DataFrame:
    if not isinstance(subject, Equilibrium):
        return _derivatives(subject, to, part, by, proportional)
    table = _derivatives(subject.model, to, part, by, proportional)
    # The size moves by as much as brings lambda back to 1.
    table *= -(1 if proportional else subject.size) / subject._slope
    return table


@checked(of_effects)
def _derivatives(
    model: Model | StochasticGrowth, to: str | None, part: str, by: By | None, proportional: bool
) -> pd.Series | pd.DataFrame:
    subject = model
    run = subject._run if isinstance(subject, StochasticGrowth) else None
    model = subject._run.model if isinstance(subject, StochasticGrowth) else subject
    to = ("parameters" if isinstance(model, IPM) else "matrix") if to is None else to
    one_of(to, ["parameters", "rates", "matrix", "vital_rates", *["kernels"] * proportional], "to")
    if by is not None and to not in ("rates", "kernels", "vital_rates"):
        raise ModelError("by sums over states, so it needs to='rates', 'kernels' or 'vital_rates'.")
    if to == "vital_rates" and run:
        raise ModelError("to='vital_rates' needs one model, not random years. Use to='matrix'.")
    if one_of(part, ["total", "mean", "sd"], "part") != "total" and (to != "rates" or not run):
        raise ModelError("part needs to='rates' and a result of stochastic_growth.")

    if isinstance(subject, StochasticGrowth):
        rate = subject.rate
        batches, pairs = subject._run.batches(to), subject._run.pairs()
    else:
        perron = solve(model)
        rate, (v, w) = perron.root, eigenvectors(perron)
        v, w = v[None] / rate, w[None]
        inputs = core_of(model).kernels.rates.inputs if isinstance(model, IPM) else None
        batches, pairs = (
            iter([Batch(model, inputs, v, w, np.ones(1), is_stable=True)]),
            iter([(kernels_of(model).K, v, w)]),
        )

    result: pd.Series | pd.DataFrame
    if to == "parameters":
        result = gradients.to_parameters(batches, proportional)
    elif to == "rates":
        result = gradients.to_rates(batches, proportional, part)
    elif to == "vital_rates":
        result = to_vital_rates(model, v[0], w[0], proportional)
    elif to == "kernels":
        result = gradients.to_kernels(batches, model.states)
    else:
        result = _to_matrix(pairs, model.states, proportional)
    result = result if by is None else sum_by(result, by)
    result = result if proportional else result * rate
    name = "elasticity" if proportional else "sensitivity"
    result.attrs.update(measure=name, to=to)
    if isinstance(result, pd.Series):
        result.name = name
    return result


def _to_matrix(
    pairs: Iterator[tuple[Operator, np.ndarray, np.ndarray]], states: pd.Index, proportional: bool
) -> pd.DataFrame:
    fits_in_memory(4.0 * len(states) ** 2, f"A matrix of {len(states):,} states", "Use to='rates'.")
    total = sum((v.T @ w) * (kernel.matrix if proportional else 1) for kernel, v, w in pairs)
    return pd.DataFrame(total, states, states)
