r"""Transfer functions: the growth rate after a change that need not be small.

For a change :math:`\delta \, d e^T` to the kernel, :math:`\lambda` solves
:math:`\delta \, e^T (\lambda I - K)^{-1} d = 1`. Solving each changed kernel afresh gives the same
curve, and serves as well for a rate or a parameter, whose change is not of that form.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import finite, listing, suggestion
from ipmbook._progress import progress
from ipmbook.analysis.checked import checked
from ipmbook.analysis.growth.asymptotic import eigenvectors, solve
from ipmbook.analysis.perturbation.thresholds import slope_across_jumps
from ipmbook.errors import ModelError
from ipmbook.linalg.operators import DENSE_STATES, Operator
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM, Model
from ipmbook.model.kernels import Kernels, MeshKernels, Undivided
from ipmbook.model.population import numbers_by_state, one_state
from ipmbook.model.tolerances import Figures, growth_figure

Changed = Callable[[float], Kernels]
_STEP = 1e-7


def _weights(model: Model, given: Any, what: str, is_amount: bool = False) -> np.ndarray:
    is_one = isinstance(given, int | np.integer | str)
    return numbers_by_state(
        model, one_state(model, given, what) if is_one else given, what, is_amount
    )


def _entries(model: Model, source: Any, target: Any) -> Changed:
    e, d = _weights(model, source, "The source"), _weights(model, target, "The destination", True)
    kernels = kernels_of(model)

    def changed(change: float) -> Kernels:
        for start in range(0, len(e) * (change < 0), DENSE_STATES):
            unit = np.eye(min(DENSE_STATES, len(e) - start), len(e), start)
            unit = unit[unit @ e > 0]
            if len(unit) and (kernels.K.dot(unit) + change * np.outer(unit @ e, d)).min() < -1e-12:
                raise ModelError(f"A change of {change:g} would make an entry negative.")
        added = Operator(
            len(e), lambda n: change * np.outer(n @ e, d), lambda v: change * np.outer(v @ d, e)
        )
        return Undivided(kernels.K + added, "the change is to the whole matrix")

    return changed


def _rate(model: IPM, name: str, where: Any) -> Changed:
    core = core_of(model)
    rates, space = core.kernels.rates, core.cycle.space
    shares = np.ones(space.size) if where is None else _weights(model, where, "where")
    grids = space.split(shares[None])
    own = {k: x for k, x in rates.values.items() if name in (k[1], core.cycle.parts[k[1]].prefix)}
    if any(core.cycle.parts[part].is_density for _, part in own):
        raise ModelError(f"{name!r} is a density, which has no mean to scale. Name a parameter.")
    scope = {k: grids[k[0]][..., None] if k[1] in core.cycle.ahead else grids[k[0]] for k in own}

    def changed(change: float) -> Kernels:
        values = {k: x._replace(mean=x.mean * (1 + change * scope[k])) for k, x in own.items()}
        return MeshKernels(rates.with_values(values))

    return changed


def _changed(model: Model, target: Any, where: Any) -> Changed:
    parts = core_of(model).cycle.parts.values() if isinstance(model, IPM) else ()
    rates = list(dict.fromkeys(name for part in parts for name in (part.name, part.prefix)))
    if isinstance(model, IPM) and isinstance(target, str) and target in rates:
        return _rate(model, target, where)
    if where is not None:
        raise ModelError(f"where goes with the name of a rate: {listing(rates)}.")
    if isinstance(target, tuple) and len(target) == 2:
        return _entries(model, *target)
    if isinstance(model, IPM) and isinstance(target, str) and target in core_of(model).parameters:
        return lambda change: kernels_of(
            model.replace({target: core_of(model).parameters[target] + change})
        )
    known = [*rates, *(core_of(model).parameters if isinstance(model, IPM) else ())]
    raise ModelError(
        f"Cannot change {target!r}.{suggestion(target, known)} Give a pair (from, to), or the name "
        f"of a rate or parameter: {listing(known)}."
    )


def _of_curve(table: pd.DataFrame, _: Any) -> Figures:
    figures: Figures = {}
    for change, rate in table["growth_rate"].items():
        figures |= growth_figure(rate, f"the growth rate after a change of {change:g}")
    return figures


def _slope_by_threshold(model: Model, target: Any, v: np.ndarray, w: np.ndarray) -> float | None:
    if not isinstance(model, IPM) or str(target) not in core_of(model).cycle.thresholds:
        return None
    core = core_of(model)
    return slope_across_jumps(core.cycle, core.parameters, core.inputs(), target, (v, w))


@checked(_of_curve)
def transfer_function(
    model: Model, target: str | tuple[Any, Any], changes: Sequence[float], *, where: Any = None
) -> pd.DataFrame:
    """Lambda after each of some changes, beside the straight line that sensitivity predicts.

    Parameters
    ----------
    model : IPM or MatrixModel
    target : str or pair
        A rate, which is multiplied by ``1 + change``; or a parameter, to which the change is added.
        Or ``(from, to)``, which adds it to the kernel. Each of the two is a state's name or
        position, or a weight for every state.
    changes : list
    where : array or Series, optional
        For a rate, the states in which it changes, such as ``z.midpoints > 3``.

    Returns
    -------
    DataFrame
        By change, the ``growth_rate`` and its ``linear`` approximation.

    Examples
    --------
    >>> biennial = ipm.MatrixModel([[0, 0], [0.25, 0]], [[0, 4], [0, 0]], ["seed", "adult"])
    >>> ipm.transfer_function(biennial, ("seed", "adult"), [0.0, 0.75]).round(4)
            growth_rate  linear
    change
    0.00            1.0     1.0
    0.75            2.0     2.5
    """
    perron = solve(model)
    changed, (v, w) = _changed(model, target, where), eigenvectors(perron)
    index = pd.Index([finite(x, "A change") for x in np.ravel(changes)], float, name="change")
    rates = []
    for change in progress(index, "Changes"):
        kernels = changed(change)
        kernels.screen()
        rates.append(kernels.perron.root)
    if (slope := _slope_by_threshold(model, target, v, w)) is None:
        # Only the side that was asked for is known to be possible: a survival of 1 cannot rise.
        h = _STEP * (index[np.argmax(np.abs(index))] if len(index) else 0)
        slope = v @ (changed(h).K.dot(w) - kernels_of(model).K.dot(w)) / h if h else 0.0
    return pd.DataFrame({"growth_rate": rates, "linear": perron.root + slope * index}, index)
