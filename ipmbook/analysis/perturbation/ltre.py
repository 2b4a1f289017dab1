r"""Life table response experiments: where a difference in the growth rate comes from.

.. math:: \lambda - \lambda^{ref} \approx \sum_i (x_i - x_i^{ref}) \, \partial\lambda / \partial x_i
    \qquad V(\lambda) \approx \sum_{i,j} C(x_i, x_j) \, \frac{\partial\lambda}{\partial x_i}
    \frac{\partial\lambda}{\partial x_j}

The derivatives are averaged along the line between the two models, which makes the first sum exact,
or taken at the mean of many. Models are averaged in whatever the contributions are *to*: matrix
entries, rates on the mesh, or parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipmbook._checks import one_of, whole
from ipmbook._memory import fits_in_memory
from ipmbook.analysis.checked import checked
from ipmbook.analysis.environments.year_kinds import Years
from ipmbook.analysis.growth.asymptotic import eigenvectors, growth_rate
from ipmbook.analysis.perturbation.class_sums import By, sum_by
from ipmbook.analysis.perturbation.sensitivity import of_effects
from ipmbook.errors import ModelError
from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import Dense, Operator
from ipmbook.model.blocks import block_operator
from ipmbook.model.cycle import Key, Values
from ipmbook.model.definition import Value
from ipmbook.model.interface import core_of, kernels_of, model_from
from ipmbook.model.ipm import IPM, Model, aligned

_STEP = 1e-5
Effects = Callable[[np.ndarray], np.ndarray]  # of a difference in the weights of the models


class _Terms(ABC):
    def __init__(self, models: list[Any]) -> None:
        self.models, self.states = models, models[0].states

    @abstractmethod
    def around(self, weights: np.ndarray) -> Effects:
        """The linear effects of each term on lambda, at this weighted mean of the models."""

    @abstractmethod
    def labelled(self, values: np.ndarray) -> pd.Series | pd.DataFrame: ...


class _Entries(_Terms):
    def _mixed(self, weights: np.ndarray) -> Any:
        return sum(x * kernels_of(m).K.matrix for x, m in zip(weights, self.models, strict=True))

    def around(self, weights: np.ndarray) -> Effects:
        slopes = np.outer(*eigenvectors(Perron(Dense(self._mixed(weights)))))
        return lambda change: slopes * self._mixed(change)

    def labelled(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.states, self.states)


class _Rates(_Terms):
    def __init__(self, models: list[Any]) -> None:
        super().__init__(models)
        self._cycle = cycle = core_of(models[0]).cycle
        for other in (core_of(model).cycle for model in models):
            families = [{n: p.family for n, p in c.parts.items()} for c in (cycle, other)]
            rules = [
                (c.flows, c.integration, c.eviction, c.transformations, c.constants)
                for c in (cycle, other)
            ]
            if families[0] != families[1] or rules[0] != rules[1]:
                raise ModelError(
                    "These models differ in their kernels' constants or form, or in the names, "
                    "families or responses of their rates. Make each constant that differs a Rate, "
                    "or use to='matrix'."
                )

    def _is_shared(self, key: Key) -> bool:
        first, *others = (core_of(model).kernels.rates.values[key] for model in self.models)
        return all(map(first.equals, others))

    def _mixed(self, key: Key, weights: np.ndarray) -> Value:
        fields = zip(
            *(core_of(model).kernels.rates.values[key] for model in self.models), strict=True
        )
        return Value(*(x[0] if x[0] is None else sum(map(np.multiply, weights, x)) for x in fields))

    def around(self, weights: np.ndarray) -> Effects:
        cycle = self._cycle
        centre = {key: self._mixed(key, weights) for key in cycle.keys}
        spreads = cycle.spreads(centre)

        def kernel(changed: Values) -> Operator:
            blocks = cycle.blocks(cycle.weights(centre | changed), spreads | cycle.spreads(changed))
            return block_operator(cycle.space, blocks)

        v, w = eigenvectors(Perron(kernel({})))

        def effect(name: str, change: np.ndarray) -> np.ndarray:
            # A state's rates make its own column of K, so one change serves all states.
            keys = [key for key in cycle.keys if key[1] == name]
            if all(self._is_shared(key) for key in keys):
                return np.zeros_like(w)
            up, down = (
                kernel({key: self._mixed(key, weights + h * change) for key in keys}).rdot(v)
                for h in (_STEP, -_STEP)
            )
            return np.asarray(w * (up - down) / (2 * _STEP))

        return lambda change: np.column_stack([effect(name, change) for name in cycle.parts])

    def labelled(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.states, pd.Index(list(self._cycle.parts), name="rate"))


def _effects_of_levels(model: IPM) -> dict[str, float]:
    """By label, the random effects that `at` has set: outright, or by naming a level."""
    cycle, fixed = core_of(model).cycle, core_of(model).fixed
    estimated: dict[str, float] = {}
    for part in {part.prefix: part for part in cycle.parts.values()}.values():
        for effect in part.predictor.effects:
            grouping = effect.grouping
            is_named = grouping.is_in(set(fixed) - {*part.held, *cycle.required})
            if is_named and effect.coef is not None:
                row = grouping.positions({x: np.array(fixed[x]) for x in grouping.variables}, True)
                own = zip(effect.labels(part.prefix), effect.coef[row] * (row >= 0), strict=True)
                for label, value in own:
                    estimated[label] = estimated.get(label, 0.0) + value
    labels = [x for group in cycle.groups.values() for x in group if x in fixed or x in estimated]
    return {label: estimated.get(label, 0.0) + fixed.get(label, 0.0) for label in labels}


class _Parameters(_Rates):
    def __init__(self, models: list[Any]) -> None:
        super().__init__(models)
        levels = [_effects_of_levels(model) for model in models]
        first, n = models[0], np.linspace(1, 2, len(self.states))
        groupings = self._cycle.effects.groupings.values()
        groups = {name for x in groupings for name in x.variables} - set(self._cycle.required)
        self._fixed = {key: x for key, x in core_of(first).fixed.items() if key not in groups}
        effects = pd.DataFrame(levels).fillna(0.0)
        self._table = pd.DataFrame([core_of(model).parameters for model in models]).join(effects)
        self._effects = list(effects)
        for model, (_, row) in zip(models, self._table.iterrows(), strict=True):
            is_alike = set(core_of(model).parameters) == set(
                core_of(first).parameters
            ) and np.allclose(
                kernels_of(self._at(row)).K.dot(n), kernels_of(model).K.dot(n), 1e-9, 0
            )
            if not is_alike:
                raise ModelError(
                    "These models differ in more than their parameters and random effects: in a "
                    "smooth, a function, a formula or a variable. Use to='rates'."
                )

    def _at(self, values: pd.Series) -> IPM:
        first, given = self.models[0], values.to_dict()
        effects = {label: given.pop(label) for label in self._effects}
        return model_from(replace(core_of(first), parameters=given, fixed=self._fixed | effects))

    def around(self, weights: np.ndarray) -> Effects:
        centre = weights @ self._table
        v, w = eigenvectors(kernels_of(self._at(centre)).perron)

        def slope(name: str) -> float:
            low, high = self._table[name].min(), self._table[name].max()
            if low == high:
                return 0.0
            if name not in self._cycle.thresholds:  # Those act in steps, so take their whole range.
                low, high = centre[name] + _STEP * (high - low) * np.array([-1, 1])
            down, up = (self._at(centre.mask(centre.index == name, x)) for x in (low, high))
            return float(v @ (kernels_of(up).K.dot(w) - kernels_of(down).K.dot(w)) / (high - low))

        slopes = np.array(list(map(slope, self._table)))
        return lambda change: slopes * (change @ self._table.to_numpy())

    def labelled(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._table.columns, name="contribution")


def _terms(models: list[Model], to: str | None) -> tuple[str, _Terms]:
    Years(models, None)  # They must have the same states.
    is_ipm = all(isinstance(model, IPM) for model in models)
    to = one_of(to or ("rates" if is_ipm else "matrix"), ["rates", "parameters", "matrix"], "to")
    if to == "matrix":
        size = len(models[0].states)
        fits_in_memory(
            (2.0 * len(models) + 4) * size**2, f"Matrices of {size:,} states", "Use to='rates'."
        )
    elif not is_ipm:
        raise ModelError(f"A MatrixModel has no {to}. Use to='matrix'.")
    return to, {"rates": _Rates, "parameters": _Parameters, "matrix": _Entries}[to](models)


@checked(of_effects)
def ltre(
    model: Model | Sequence[Model],
    reference: Model | Sequence[Model] | None = None,
    to: str | None = None,
    *,
    by: By | None = None,
    points: int | None = None,
    pairs: bool = False,
) -> pd.Series | pd.DataFrame:
    """Split a difference in lambda, or its variance among models, into contributions.

    Parameters
    ----------
    model : model, or list of models
        A list without a `reference` is a random design: a sample of years or sites.
    reference : model, or list of models, optional
        For a fixed design. A list, here or in `model`, stands for its mean.
    to : {"rates", "parameters", "matrix"}
        By default the rates of an IPM, or the entries of a matrix. A transition's contribution
        includes that of its spread. For years of a mixed model, ``model.at(year=...)``, the
        parameters include each year's effects, such as ``survival.year``.
    by : optional
        For rates, as in `sensitivity`.
    points : int, optional
        Fixed design: average the derivatives over this many points between the two models. By
        default there are as many as it takes for the contributions to add up to the difference.
        One point, halfway, is Caswell's method, which popbio uses.
    pairs : bool
        Random design: give a square table of the variance from each pair of terms, with rates
        summed over states and constant terms left out. Otherwise each term has its row's sum.

    Returns
    -------
    Series or DataFrame
        Laid out as by `sensitivity`. ``attrs["observed"]`` is the difference, or the sample
        variance, that its total approximates; lambda is averaged over a list for this.

    Examples
    --------
    >>> burnt, control = ipm.MatrixModel([[0.4]], [[0.9]]), ipm.MatrixModel([[0.6]], [[0.5]])
    >>> ipm.ltre(burnt, control).round(6).to_numpy()
    array([[0.2]])
    """
    own, others = (list(x) if isinstance(x, list | tuple) else [x] for x in (model, reference))
    is_random = reference is None
    if len(own) < 1 + is_random or not others:
        raise ModelError("Give a model and a reference, or a list of two or more models.")
    count = None if points is None else whole(points, "points", 1)
    if (pairs and not is_random) or ((count or 1) > 1 and is_random):
        raise ModelError("points goes with a reference, and pairs with a list and no reference.")
    fits_in_memory(4.0 * (count or 0) ** 2, f"A rule of {count or 0:,} points", "Leave points out.")
    models = aligned(own if is_random else own + others)
    to, terms = _terms(models, to)
    if by is not None and (to != "rates" or pairs):
        raise ModelError("by sums over states, so it needs to='rates', without pairs.")
    rates = np.array(list(map(growth_rate, models)))
    mean = (np.arange(len(models)) < len(own)) / len(own)
    if is_random:
        effects = np.array(list(map(terms.around(mean), np.eye(len(models)) - mean)))
        totals = effects.reshape(len(models), -1).sum(1)
        observed, result = (
            rates.var(ddof=1),
            terms.labelled(np.tensordot(totals, effects, 1) / (len(models) - 1)),
        )
        if pairs:
            result = _by_pair([terms.labelled(each) for each in effects], to)
    else:
        change = mean - (mean == 0) / len(others)
        average = _averaged(lambda t: terms.around(mean - t * change)(change), count)
        observed, result = rates @ change, terms.labelled(average)
    result = result if by is None else sum_by(result, by)
    result.attrs.update(measure="contribution", to=to, observed=float(observed))
    return result


def _averaged(effects: Callable[[float], np.ndarray], points: int | None) -> np.ndarray:
    """The mean from 0 to 1: by Gauss and Legendre's rule of so many points, or adaptively."""
    if points is None:
        from scipy.integrate import quad_vec  # Slow to import, and seldom needed.

        options = {"epsabs": 1e-12, "epsrel": 1e-4, "limit": 16, "quadrature": "gk15"}
        return np.asarray(quad_vec(effects, 0, 1, **options)[0])
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return np.tensordot(weights / 2, [effects((1 + node) / 2) for node in nodes], 1)


def _by_pair(effects: list[Any], to: str) -> pd.DataFrame:
    if to == "matrix":
        labels = effects[0].index.to_flat_index()
        entries = pd.MultiIndex.from_product([labels, labels], names=["to", "from"])
        effects = [pd.Series(table.to_numpy().ravel(), entries) for table in effects]
    table = pd.DataFrame([each.sum() for each in effects] if to == "rates" else effects)
    table = table.loc[:, table.abs().max() > 1e-10 * table.abs().to_numpy().max()]
    fits_in_memory(2.0 * table.shape[1] ** 2, "A table of all pairs", "Use to='rates'.")
    return table.cov()
