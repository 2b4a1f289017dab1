r"""Sums of :math:`v \, (\partial K) \, w`, from which every sensitivity follows.

In a constant environment there is one pair of vectors, the eigenvectors. In a random one there is
a pair for each year. Pairs come in batches that share a kernel, or that run over consecutive years.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._memory import fits_in_memory
from ipmbook.analysis.backends import backend
from ipmbook.analysis.metrics import labelled
from ipmbook.analysis.perturbation import taped
from ipmbook.analysis.perturbation.thresholds import slope_across_jumps
from ipmbook.analysis.undefined import explain
from ipmbook.errors import ModelError
from ipmbook.model.blocks import block_operator
from ipmbook.model.cycle import CycleInputs, Key, LifeCycle
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import require_divided


class Batch(NamedTuple):
    """Rows of v and w, scaled so that v K w sums to 1 over all batches."""

    model: Model
    inputs: CycleInputs | None
    v: np.ndarray
    w: np.ndarray
    shares: np.ndarray  # of all time, for each year in `inputs`
    shifting: tuple[Key, ...] = ()
    is_stable: bool = False  # whether v and w are the model's own eigenvectors


def _ipm(batch: Batch, to: str) -> IPM:
    if not isinstance(batch.model, IPM):
        raise ModelError(f"A MatrixModel has no {to}. Use to='matrix'.")
    return batch.model


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ModelError(
            "A derivative overflowed: some rate or sd is extreme somewhere on the mesh. "
            "Narrow the trait's limits, or rescale the variables."
        )


def _by_parameter(batch: Batch) -> tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]]:
    """The derivatives by parameter, and by what the years set."""
    core = core_of(_ipm(batch, "parameters"))
    assert batch.inputs is not None
    if batch.is_stable and (found := taped.by_parameter(core, batch.v, batch.w)) is not None:
        return found, {}
    arguments = core.parameters, batch.inputs, batch.v, batch.w
    own, yearly = backend().parameter_gradient(core.cycle, batch.shifting, *arguments)
    return own, yearly


def to_parameters(batches: Iterable[Batch], proportional: bool) -> pd.Series:
    totals: dict[str, Any] = {}
    for batch in batches:
        own, yearly = _by_parameter(batch)
        own = {**own, **_by_threshold(batch)}
        assert batch.inputs is not None
        for name, value in core_of(_ipm(batch, "parameters")).parameters.items():
            slope, value = yearly.get(name, own[name]), batch.inputs.given.get(name, value)
            slope = slope * value if proportional else slope
            totals[name] = totals.get(name, 0.0) + (slope.sum() if name in yearly else slope)
    thresholds = core_of(_ipm(batch, "parameters")).cycle.thresholds
    unknown = [name for name in thresholds if np.isnan(totals[name])]
    _require_finite(np.array([x for name, x in totals.items() if name not in unknown]))
    explain(dict.fromkeys(unknown, "a threshold in the environment: compare runs at two values"))
    return labelled(totals, None, "parameter")


def _by_threshold(batch: Batch) -> dict[str, Any]:
    """For the parameters that move a jump, which automatic differentiation cannot see."""
    core, inputs = core_of(_ipm(batch, "parameters")), batch.inputs
    assert inputs is not None
    slopes = {
        name: slope_across_jumps(core.cycle, core.parameters, inputs, name, (batch.v, batch.w))
        for name in core.cycle.thresholds
        if name not in inputs.given and core.original is None  # A check does not compare these.
    }
    return {name: slope for name, slope in slopes.items() if slope is not None}


def _by_rate(batch: Batch) -> tuple[dict[Key, np.ndarray], dict[Key, np.ndarray]]:
    """The derivatives by each rate in each year and state, and those rates."""
    core = core_of(_ipm(batch, "rates"))
    if batch.is_stable and (found := taped.by_rate(core, batch.v, batch.w)) is not None:
        return found
    arguments = core.parameters, batch.inputs, batch.v, batch.w
    slopes, rates = backend().rate_gradient(core.cycle, len(batch.shares), *arguments)
    return slopes, rates


def to_rates(batches: Iterable[Batch], proportional: bool, part: str) -> pd.DataFrame:
    """For each rate p and its derivative g: g p, or its split into the mean and the rest."""
    sums: dict[Key, np.ndarray] = {}
    origins: dict[Key, np.ndarray] = {}
    cycle: LifeCycle | None = None
    for batch in batches:
        model = _ipm(batch, "rates")
        if cycle not in (None, core_of(model).cycle):
            raise ModelError("These models have different rates. Use to='matrix'.")
        cycle, shares = core_of(model).cycle, batch.shares
        bins = sum(t.bins * np.prod(cycle.space.shape(i)) for (i, _), t in cycle.landings.items())
        fits_in_memory(4.0 * bins * len(shares), "A derivative for every state", "Use fewer bins.")
        slopes, rates = _by_rate(batch)
        for key, slope in slopes.items():
            # Measured from its first value, a constant rate has a variance of exactly zero.
            change = rates[key] - origins.setdefault(key, rates[key][:1])
            weighted = np.einsum("t,t...->t...", shares, change)
            terms = [slope, slope * change, weighted, weighted * change]
            sums[key] = sums.get(key, 0) + np.sum(terms, axis=1, keepdims=True)

    assert cycle is not None
    curves = {name: [np.zeros(1)] * len(cycle.space.stages) for name in cycle.parts}
    for (stage, name), (slope, by_change, change, square) in sums.items():
        mean, by_spread = origins[stage, name] + change, by_change - slope * change
        if proportional:
            curve = (part != "sd") * slope * mean + (part != "mean") * by_spread
        elif part == "sd":
            sd = np.sqrt(np.maximum(square - change**2, 0))
            curve = by_spread / np.where(sd > 0, sd, np.inf)
        else:
            curve = slope
        curves[name][stage] = curve.sum(tuple(range(4, curve.ndim)))  # over any next trait value
    columns = {name: cycle.space.join(grids)[0] for name, grids in curves.items()}
    result = pd.DataFrame(columns, model.states).rename_axis(columns="rate")
    _require_finite(result.to_numpy())
    return result


def to_kernels(batches: Iterable[Batch], states: pd.Index) -> pd.DataFrame:
    """Elasticities to the entries of P and of F, summed over each column, with no dense matrix."""
    totals = {"P": 0.0, "F": 0.0}
    for model, inputs, v, w, *_ in batches:
        if isinstance(model, IPM) and inputs is not None:
            require_divided(cycle := core_of(model).cycle)
            values = cycle.values(core_of(model).parameters, inputs)
            blocks = cycle.blocks(cycle.weights(values), cycle.spreads(values))
            P, F = (
                block_operator(cycle.space, [b for b in blocks if b.is_birth == x])
                for x in (False, True)
            )
        else:
            P, F = kernels_of(model).P, kernels_of(model).F
        for name, kernel in [("P", P), ("F", F)]:
            totals[name] += (kernel.rdot(v) * w).sum(0)
    return pd.DataFrame(totals, states).rename_axis(columns="kernel")
