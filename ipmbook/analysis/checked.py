"""Makes an analysis answer for its mesh, its limits and its extrapolation.

Each analysis says which figures of its result are to be compared. They must not depend on the
mesh, so a table over states is first reduced to totals and to the means and sds of its traits.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import weighted_sum
from ipmbook.model.core import Core
from ipmbook.model.interface import core_of, model_from
from ipmbook.model.ipm import IPM, Model, aligned
from ipmbook.model.risks import Risks, is_outermost, noting, unchecked
from ipmbook.model.states import trait_levels
from ipmbook.model.tolerances import Figures, figure, growth_figure, trait_figures
from ipmbook.model.verdicts import judge

P = ParamSpec("P")
R = TypeVar("R")
Summary = Callable[[Any, dict[str, Any]], Figures]  # of a result, and the arguments that gave it

SAMPLED_YEARS = 8
_MODELS = ("model", "reference")  # the arguments that may hold a model, or a list of them


def checked(summary: Summary) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator for an analysis that gives the same result whenever it is repeated.

    Analyses that it calls add their risks to its own, and are not judged themselves.
    """

    def decorate(analysis: Callable[P, R]) -> Callable[P, R]:
        names = analysis.__code__.co_varnames[: analysis.__code__.co_argcount]

        @functools.wraps(analysis)
        def run(*arguments: P.args, **options: P.kwargs) -> R:
            if not is_outermost():
                return analysis(*arguments, **options)
            with noting() as risks:
                result = analysis(*arguments, **options)
            if risks:
                _judge(analysis, dict(zip(names, arguments, strict=False)) | options, result, risks)
            return result

        def _judge(analysis: Any, given: dict[str, Any], result: R, risks: Risks) -> None:
            models = aligned(list(_models_in(given)))

            def answer(cores: list[Core]) -> Figures:
                own = _with_models(given, map(model_from, cores))
                return summary(analysis(**own), own)

            if all(isinstance(model, IPM) for model in models):
                with unchecked():
                    figures = summary(result, given)
                key = _question(analysis, given)
                judge(list(map(core_of, models)), risks, answer, figures, key)

        return run

    return decorate


def _models_in(given: dict[str, Any]) -> Iterator[Any]:
    for own in (given[name] for name in _MODELS if given.get(name) is not None):
        yield from own if isinstance(own, list | tuple) else [own]


def _with_models(given: dict[str, Any], models: Iterator[IPM]) -> dict[str, Any]:
    changed = dict(given)
    for name in (name for name in _MODELS if given.get(name) is not None):
        is_list = isinstance(given[name], list | tuple)
        changed[name] = [next(models) for _ in given[name]] if is_list else next(models)
    return changed


def _question(analysis: Callable[..., Any], given: dict[str, Any]) -> Hashable:
    """What tells this call from others on the same model. None if an argument is not plain."""
    others = [(name, value) for name, value in given.items() if name != "model"]
    if all(isinstance(value, str | int | float | None) for _, value in others):
        return analysis.__name__, *others
    return None


def check_years(models: Sequence[Model], shares: Any = None, with_traits: bool = False) -> None:
    """Judge a random analysis by the mean kernel of a sample of its years.

    What is compared is the growth rate, and `with_traits` the stable mean and sd of each trait.
    """
    ipms = [model for model in models if isinstance(model, IPM)]
    if is_outermost() and len(ipms) == len(models):
        _average_year(ipms, shares, with_traits)


def _of_average_year(perron: Perron, given: dict[str, Any]) -> Figures:
    figures = growth_figure(perron.root, "the growth rate of an average year")
    if given["with_traits"] and perron.root:
        figures |= trait_figures(perron.right, given["model"][0].states)
    return figures


@checked(_of_average_year)
def _average_year(model: list[IPM], shares: Any, with_traits: bool) -> Perron:
    each = [core_of(year).kernels for year in model]
    weights = np.full(len(each), 1 / len(each)) if shares is None else shares
    operators = [kernels.K.quickest() for kernels in each]
    perron = Perron(weighted_sum(weights, operators).quickest())
    for kernels in each if perron.root else ():
        kernels.screen(perron.right)
    return perron


def in_year(model: Model, variables: dict[str, np.ndarray]) -> Model:
    """The model with the variables of one year fixed."""
    if not isinstance(model, IPM) or not variables:
        return model
    return model_from(core_of(model).at({name: x[0] for name, x in variables.items()}))


def _columns(result: pd.Series | pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    if isinstance(result, pd.Series):
        yield str(result.name), result
    else:
        yield from ((str(name), column) for name, column in result.items())


def of_each(values: pd.Series, least: float = 0.0, name: str = "{}") -> Figures:
    """Every value, under its label."""
    return {name.format(label): figure(value, least) for label, value in values.items()}


def of_amounts(result: pd.Series | pd.DataFrame, name: str = "{}") -> Figures:
    """For columns that add up over states: their totals, in all and by stage, age or class.

    Totals are judged on the scale of the largest, so that a negligible one raises no alarm.
    """
    totals = {}
    classes = [x for x in result.index.names if x not in trait_levels(result.index)]
    for label, column in _columns(result):
        totals[name.format(label)] = column.sum()
        for level in classes:
            for key, total in column.groupby(level=level, observed=True).sum().items():
                totals[f"{name.format(label)} in {level} {key}"] = total
    values = pd.Series(totals)
    return of_each(values, values.abs().max() / 10)


def of_numbers(numbers: pd.Series, suffix: str = "") -> Figures:
    """For numbers of individuals in each state."""
    named = numbers.rename(f"the number{suffix}")
    return of_amounts(named) | trait_figures(numbers.to_numpy(), numbers.index, suffix)


def of_values(result: pd.Series | pd.DataFrame, weights: np.ndarray) -> Figures:
    """For columns with a value for an individual in each state: their mean and sd.

    The `weights` are those of a stable population, so the ends of the mesh hardly do.
    """
    figures = {}
    for label, column in _columns(result):
        is_known = np.isfinite(column.to_numpy()) & (weights > 0)
        if is_known.any():
            mean = np.average(column[is_known], weights=weights[is_known])
            variance = np.average((column[is_known] - mean) ** 2, weights=weights[is_known])
            figures[f"the mean {label}"] = figure(mean, variance**0.5)
            figures[f"the sd of {label} among states"] = figure(variance**0.5, abs(mean))
    return figures
