"""The uncertainty that fitted rates pass on to any analysis."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from ipmbook._batch import held_warnings, result_name, warn_once
from ipmbook._checks import central_limits, listing, one_of, whole
from ipmbook._frozen import Frozen
from ipmbook._memory import fits_in_memory
from ipmbook._progress import ticker
from ipmbook._workers import ONE, resolved
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import ConvergenceError, InputWarning, ModelError, UndefinedWarning, _warn
from ipmbook.fit.resampling import Individuals
from ipmbook.fit.varied import Varied, parameters_in
from ipmbook.model.risks import unchecked
from ipmbook.replicates import replicate

_STEP = 1e-3  # in standard errors
_MOST_FAILED = 0.1


class Interval(Frozen):
    """The result of `interval`.

    Attributes
    ----------
    table : DataFrame
        A row for each quantity: the ``estimate`` at the fitted rates, its standard error ``se``,
        and the limits ``lower`` and ``upper``.
    draws : DataFrame or None
        A row for each draw or resample, except by the delta method.

    Examples
    --------
    >>> survival = ipm.fit_rate("survived ~ 1", {"survived": [0, 1] * 50}, "bernoulli")
    >>> result = ipm.interval(ipm.growth_rate, ipm.IPM(None, P=survival, F=0.6), seed=1)
    >>> result.table.loc["growth_rate", ["estimate", "lower", "upper"]].round(1).to_dict()
    {'estimate': 1.1, 'lower': 1.0, 'upper': 1.2}
    >>> result.draws.shape
    (500, 1)
    """

    table: pd.DataFrame
    draws: pd.DataFrame | None
    _title: str

    def __repr__(self) -> str:
        return f"{self._title}\n{self.table.to_string(float_format='{:.4g}'.format, max_rows=30)}"

    def _repr_html_(self) -> str:
        return (
            f"<p>{self._title}</p>{self.table.to_html(float_format='{:.4g}'.format, max_rows=30)}"
        )


def _as_numbers(analysis: Callable[[Any], Any], result: Any) -> pd.Series:
    if isinstance(result, pd.Series) and result.dtype == float:
        return result
    if isinstance(result, pd.DataFrame):
        result = result.stack(list(range(result.columns.nlevels)), future_stack=True)
    try:
        is_one = np.ndim(result) == 0 and not isinstance(result, Mapping)
        return pd.Series({result_name(analysis): result} if is_one else result).astype(float)
    except (TypeError, ValueError):
        raise ModelError(
            f"The analysis must return a number, or a dict, Series or table of them, not a "
            f"{type(result).__name__}. Pick one out, as in lambda m: ipm.equilibrium(m).size."
        ) from None


def _values(analysis: Callable[[Any], Any], estimate: pd.Series, model: Any) -> np.ndarray:
    """The analysis of another version of the model, in the order of the `estimate`."""
    result = analysis(model)
    if isinstance(result, float) and len(estimate) == 1:
        return np.array([result])
    if not (values := _as_numbers(analysis, result)).index.equals(estimate.index):
        raise ModelError("The analysis gave other labels than for the fitted model. Fix the mesh.")
    return values.to_numpy()


def _slopes(at: Callable[[np.ndarray], np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The effect of each independent error. Whole groups without any are passed over together."""
    centre, weights = at(np.zeros(size)), _STEP * np.random.default_rng(0).uniform(1, 2, size)
    if not np.allclose(centre, at(np.zeros(size)), 1e-10, 0, equal_nan=True):
        raise ModelError("The delta method needs an analysis that repeats itself. Give it a seed.")
    groups = [np.arange(size)]
    while groups:
        group, normals = groups.pop(), np.zeros(size)
        normals[group] = weights[group]
        if len(group) == 1:
            yield (at(normals) - at(-normals)) / (2 * normals.sum())
        elif len(group) <= 8:
            groups += np.array_split(group, len(group))
        elif not np.array_equal(at(normals), centre, equal_nan=True):
            groups += np.array_split(group, 2)


def _resampled(
    analysis: Any, build: Any, individuals: Individuals, like: pd.Series, rng: np.random.Generator
) -> np.ndarray:
    with unchecked():
        return _values(analysis, like, build(*individuals.resample(rng)))


def _labels_matter(
    analysis: Any, build: Any, individuals: Individuals, fitted: Any, estimate: pd.Series
) -> bool:
    """Whether the same data under other labels give another answer, however the labels are used."""
    if individuals.is_by_row:
        return False

    def differ(first: Any, second: Any) -> bool:
        return not np.allclose(first, second, 1e-5, 1e-9, equal_nan=True)

    with held_warnings(), unchecked():
        try:
            other = build(*individuals.relabelled())
            if not differ(_values(analysis, estimate, other), estimate):
                return False
            if not differ(_values(analysis, estimate, fitted), estimate):
                return True
            return differ(parameters_in(other), parameters_in(fitted))  # The analysis is random.
        except Exception:  # The user's function looks a label up, and may fail in any way.
            return True


def interval(
    analysis: Callable[[Any], Any],
    model: Any,
    method: str = "draws",
    *,
    data: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    by: str | Sequence[Any] | None = "id",
    draws: int = 500,
    level: float = 0.95,
    seed: Seed = None,
    workers: int | None = ONE,
    **options: Any,
) -> Interval:
    """Standard errors and confidence limits for any analysis of a model with fitted rates.

    Parameters
    ----------
    analysis : callable
        Takes the model, and returns a number, or a dict, Series or table of numbers.
    model : IPM, list or dict of them, or callable
        Models in a list or dict share the draws of the rates that they share, so their differences
        come out right. A function builds any of those from `data`.
    method : {"draws", "delta", "bootstrap"}
        Draw the coefficients from their normal sampling distribution; take the analysis as linear
        in them, which is quickest; or resample individuals and call `model` again.
    data : DataFrame or list of them, optional
        The arguments of `model`, if that is a function.
    by : str, list or None
        For the bootstrap, the column of individuals, or of plots or years; or several that make an
        id together, as ``["plot", "tag"]``. With several tables, a list gives each table's. All the
        rows of one go together, under a new label each time it is drawn; but if the labels matter
        to the result, as years do to a trend, they are kept. None resamples rows.
    draws : int
    level : float
    seed : int or Generator, optional
    workers, **options
        For the bootstrap: the `workers`, `client` and `checkpoint` of `replicate`. There is one
        worker by default, or ``IPMBOOK_WORKERS`` if that is set.

    Notes
    -----
    The first two methods vary every fitted coefficient, including those of smooths, of the sd and
    shape, and of each level's random effects. They take different fits as independent, and take as
    known the variances of random effects, and constants. `IPM.replace` says what becomes of a
    parameter that it set. The bootstrap covers whatever its function estimates. For a Bayesian
    fit, use `Posterior.map`.

    The mesh, the limits and extrapolation are checked for the estimate, and not for each draw.
    A draw for which the analysis has no answer is left out, with a warning. More than 10% of such
    draws is an error. That includes a draw of an expression's parameters that makes it impossible
    on the mesh, as a ceiling on survival above 1 does. If those parameters trade off along a curve,
    which normal draws cannot follow, a warning recommends the other methods.

    Examples
    --------
    >>> survival = ipm.fit_rate("survived ~ 1", {"survived": [0, 1] * 50}, "bernoulli")
    >>> ipm.interval(ipm.growth_rate, ipm.IPM(None, P=survival, F=0.6), "delta")
    95% limits by the delta method
                 estimate   se  lower  upper
    growth_rate       1.1 0.05  1.002  1.198
    """
    if not callable(analysis):
        raise ModelError(
            "Give the analysis first and the model second: interval(growth_rate, model)."
        )
    one_of(method, ["draws", "delta", "bootstrap"], "method")
    limits, count = central_limits(level), whole(draws, "draws", 2)
    if callable(model) != (data is not None) or (method == "bootstrap" and data is None):
        raise ModelError(
            "data= goes with a function that builds the model from it, and the bootstrap needs "
            "both: interval(growth_rate, build, 'bootstrap', data=census)."
        )
    if options and method != "bootstrap":
        raise ModelError(f"{listing(options)} is not an argument of interval with {method!r}.")
    if method != "bootstrap" and (unused := ["by"] * (by != "id") + ["workers"] * (workers != 1)):
        _warn(
            f"{listing(unused)} has no effect with {method!r}: only with 'bootstrap'.", InputWarning
        )
    tables = list(data) if isinstance(data, list | tuple) else [data]
    fitted = model(*tables) if callable(model) else model
    estimate = _as_numbers(analysis, analysis(fitted))
    what = f"A table of {count:,} draws by {len(estimate):,} quantities"
    fits_in_memory((method != "delta") * count * (100.0 + 4 * len(estimate)), what, "Use fewer.")
    sample = None

    def at(normals: np.ndarray) -> np.ndarray:
        with held_warnings(), unchecked():
            return _values(analysis, estimate, varied.subject(varied.at(normals[None])[0], {}))

    if method == "bootstrap":
        individuals = Individuals(tables, by)
        individuals.keeps_labels = _labels_matter(analysis, model, individuals, fitted, estimate)
        run = functools.partial(_resampled, analysis, model, individuals, estimate)
        workers = resolved(workers, options.get("client"))
        runs = replicate(run, count, seed, workers=workers, **options)
        sample, how = _sample(*runs, estimate), "bootstrap resamples"
        if np.allclose(sample, estimate, 1e-9, 0, equal_nan=True):
            _warn(
                "Every resample gave the same result. Check that the function builds the model "
                "from the table that it is given.",
                InputWarning,
            )
    elif method == "draws":
        varied, how = Varied(fitted, count, seed), "draws of the coefficients"
        varied.warn_of_draws()
        results, failures, said = {}, {}, []
        each = varied.outcomes(functools.partial(_values, analysis, estimate), range(count))
        with ticker("Draws", count) as bar:
            for i, values, error, warned in each:
                if error is None:
                    results[i] = values
                    said.append(warned)
                else:
                    failures[i] = str(error)
                bar.update()
        sample = _sample(results, failures, estimate)
        for first in list(failures.values())[:1]:
            _warn(f"{len(failures)} of {count} draws are left out: {first}", UndefinedWarning)
        warn_once(said, "draws")
    with np.errstate(invalid="ignore"):
        if sample is None:
            varied, variance = Varied(fitted), np.zeros(len(estimate))
            with ticker("Coefficients") as bar:
                for slope in _slopes(at, varied.size):
                    variance += slope**2
                    bar.update()
            se, how = np.sqrt(variance), "by the delta method"
            lower, upper = estimate.to_numpy() + np.outer(scipy.special.ndtri(limits), se)
        else:
            se, (lower, upper) = (
                np.std(sample.to_numpy(), 0, ddof=1),
                np.quantile(sample, limits, axis=0),
            )
            how = f"from {len(sample)} {how}"
    if (is_bad := ~np.isfinite(se)).any():
        _warn(
            f"There is no interval for {listing(estimate.index[is_bad], 3)}: the analysis is "
            "infinite or undefined at some values of the coefficients.",
            UndefinedWarning,
        )
    table = pd.DataFrame({"estimate": estimate}).assign(se=se, lower=lower, upper=upper)
    table.attrs = {}
    return Interval()._set(table=table, draws=sample, _title=f"{100 * level:g}% limits {how}")


def _sample(results: dict[int, Any], failures: dict[int, str], like: pd.Series) -> pd.DataFrame:
    count = len(results) + len(failures)
    if len(failures) > _MOST_FAILED * count:
        raise ConvergenceError(
            f"{len(failures)} of {count} draws failed, too many for the rest to give an interval. "
            f"The first: {next(iter(failures.values()))}"
        )
    return pd.DataFrame(list(results.values()), pd.Index(list(results), name="draw"), like.index)
