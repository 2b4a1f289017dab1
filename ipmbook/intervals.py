"""The uncertainty that fitted rates pass on to any analysis."""

import functools
import html
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from ipmbook._batch import held_warnings, result_name, warn_once
from ipmbook._checks import central_limits, listing, one_of, whole
from ipmbook._frozen import Frozen
from ipmbook._memory import fits_in_memory
from ipmbook._progress import ticker
from ipmbook._workers import resolved
from ipmbook.analysis.environments.environment import Seed
from ipmbook.errors import ConvergenceError, ModelError, UndefinedWarning, _warn
from ipmbook.fit.mapping import each_result
from ipmbook.fit.model_draws import ModelDraws, fits_in, ipms_in, parts_in
from ipmbook.fit.resampling import Clusters, coarsest_grouping
from ipmbook.fit.results import student_quantile
from ipmbook.model.interface import core_of
from ipmbook.model.risks import unchecked
from ipmbook.model.tables import as_table
from ipmbook.replicates import replicate

Limits = tuple[float, float]  # as probabilities

_STEP = 1e-3  # in standard errors
_FEW_FAILED = 0.005  # of the draws
_FEW_FREEDOMS = 5  # With fewer, the sd of Student's t is too unsteady to estimate from draws.
_SAMPLED = 1000  # draws of a posterior, among which each resample picks one


class Interval(Frozen):
    """The result of `interval`.

    Attributes
    ----------
    table : DataFrame
        A row for each quantity: the ``estimate`` at the fitted rates, its standard error ``se``,
        and the limits ``lower`` and ``upper``. From five years or fewer, a few extreme draws can
        swamp their sd. Then ``se`` is the width of their central 95%, over 3.92.
    draws : DataFrame or None
        A row for each draw or resample, except by the delta method.
    known : list of str
        The rates, and any single parameters, whose uncertainty is not in the interval.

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
    known: list[str]
    _title: str

    def __repr__(self) -> str:
        return f"{self._title}\n{self.table.to_string(float_format='{:.4g}'.format, max_rows=30)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4g}".format, max_rows=30)
        return f"<p>{html.escape(self._title)}</p>{table}"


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


class _Measure:
    """An analysis that gives its numbers in the order in which it gave the `estimate`."""

    def __init__(self, analysis: Callable[[Any], Any], fitted: Any) -> None:
        self._analysis, self.estimate = analysis, _as_numbers(analysis, analysis(fitted))
        self.__name__ = result_name(analysis)

    def __call__(self, model: Any) -> np.ndarray:
        result = self._analysis(model)
        if isinstance(result, float) and len(self.estimate) == 1:
            return np.array([result])
        values = _as_numbers(self._analysis, result)
        if not values.index.equals(self.estimate.index):
            raise ModelError(
                "The analysis gave other labels than for the fitted model. Fix the mesh."
            )
        return values.to_numpy()


class _Errors(NamedTuple):
    """What a method finds."""

    se: np.ndarray
    limits: np.ndarray  # (2, quantities)
    sample: pd.DataFrame | None
    known: list[str]
    how: str


def _summarised(
    results: dict[int, Any], failures: dict[int, str], like: pd.Series, tails: Limits
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The draws, their sd and their limits. Any that failed count as beyond each limit."""
    count = len(results) + len(failures)
    tail = (tails[0] * count - len(failures)) / max(len(results), 1)
    if tail <= 0:
        raise ConvergenceError(
            f"{len(failures)} of {count} draws have no answer, which is too many to know the "
            "limits. Let the analysis return a value for such draws, or use method='delta'. "
            f"The first: {next(iter(failures.values()))}"
        )
    numbers = pd.Index(sorted(results), name="draw")
    sample = pd.DataFrame([results[number] for number in numbers], numbers, like.index)
    # Weibull's quantiles have the right coverage on average, however few the draws are.
    limits = np.quantile(sample, [tail, 1 - tail], axis=0, method="weibull")
    return sample, np.std(sample.to_numpy(), 0, ddof=1), limits


def _by_draws(
    measure: _Measure, fitted: Any, count: int, tails: Limits, seed: Seed, where: dict[str, Any]
) -> _Errors:
    draws = ModelDraws(fitted, count, seed)
    draws.require_fits()
    outcomes = list(each_result(draws, measure, **where))
    failures = {x.number: str(x.error) for x in outcomes if x.error}
    results = {x.number: x.result for x in outcomes if not x.error}
    sample, se, limits = _summarised(results, failures, measure.estimate, tails)
    if len(failures) > _FEW_FAILED * count:
        first = next(iter(failures.values()))
        _warn(f"{len(failures)} of {count} draws have no answer: {first}", UndefinedWarning)
    warn_once((x.said for x in outcomes if not x.error), "draws")
    if draws.joint.freedoms.min() < _FEW_FREEDOMS:
        implied = np.ptp(np.quantile(sample, [0.025, 0.975], axis=0), axis=0) / 3.92
        se = np.where((implied > 0) & (se > 1.5 * implied), implied, se)
    return _Errors(se, limits, sample, draws.known, f"from {len(sample)} draws of the parameters")


def _slopes(at: Callable[[np.ndarray], np.ndarray], size: int) -> Iterator[tuple[int, np.ndarray]]:
    """The effect of each independent error. Whole groups without any are passed over together."""
    centre, weights = at(np.zeros(size)), _STEP * np.random.default_rng(0).uniform(1, 2, size)
    if not np.allclose(centre, at(np.zeros(size)), 1e-10, 0, equal_nan=True):
        raise ModelError("The delta method needs an analysis that repeats itself. Give it a seed.")
    groups = [np.arange(size)]
    while groups:
        group, normals = groups.pop(), np.zeros(size)
        normals[group] = weights[group]
        if len(group) == 1:
            yield group[0], (at(normals) - at(-normals)) / (2 * normals.sum())
        elif len(group) <= 8:
            groups += np.array_split(group, len(group))
        elif not np.allclose(at(normals), centre, 1e-13, 0, equal_nan=True):
            groups += np.array_split(group, 2)


def _by_delta(measure: _Measure, fitted: Any, tails: Limits) -> _Errors:
    """The limits are Student's, with Welch and Satterthwaite's degrees of freedom."""
    draws = ModelDraws(fitted, is_linear=True)
    draws.require_fits()

    def at(normals: np.ndarray) -> np.ndarray:
        with held_warnings(), unchecked():
            return measure(draws.at(normals))

    joint = draws.joint
    variances = np.zeros((len(joint.freedoms), len(measure.estimate)))
    with ticker("Parameters") as bar:
        for i, slope in _slopes(at, joint.size):
            variances[joint.sources[i]] += slope**2
            bar.update()
    se = np.sqrt(variances.sum(0))
    quantiles = student_quantile(variances, joint.freedoms, np.array(tails)[:, None])
    limits = measure.estimate.to_numpy() + quantiles * se
    return _Errors(se, limits, None, draws.known, "by the delta method")


def _parameters_by_rate(models: Any) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {}
    for core in map(core_of, ipms_in(models)):
        for part in (x for x in core.cycle.parts.values() if x.parameters):
            values = (core.parameters.get(key, 0.0) for key in part.parameters)
            found.setdefault(part.prefix, []).extend(values)
    return found


def _labels_matter(measure: _Measure, build: Any, clusters: Clusters, fitted: Any) -> bool:
    """Whether the same data under other labels give another answer, however the labels are used."""
    if clusters.is_by_row:
        return False

    def differ(first: Any, second: Any) -> bool:
        return not np.allclose(first, second, 1e-5, 1e-9, equal_nan=True)

    with held_warnings(), unchecked():
        try:
            other = build(*clusters.relabelled())
            if not differ(measure(other), measure.estimate):
                return False
            if not differ(measure(fitted), measure.estimate):
                return True
            pairs = zip(*(_parameters_by_rate(x).values() for x in (other, fitted)), strict=True)
            return any(itertools.starmap(differ, pairs))  # The analysis is random.
        except Exception:  # The user's function looks a label up, and may fail in any way.
            return True


def _clusters(
    measure: _Measure, build: Any, fitted: Any, tables: list[pd.DataFrame], by: Any
) -> Clusters:
    """What the bootstrap resamples."""
    grouping = coarsest_grouping(fitted, tables) if _is_default(by) else None
    if _is_default(by):
        by = [grouping or ["id"]] * len(tables)
    clusters = Clusters(tables, by, fitted)
    clusters.keeps_labels = _labels_matter(measure, build, clusters, fitted)
    covariates = {name for part in parts_in(fitted) for name in part.variables}
    if grouping and clusters.keeps_labels and not covariates & set(grouping):
        raise ModelError(
            f"The result depends on particular levels of {clusters.name!r}, which a resample of "
            "those may lack. To take the levels as given, resample within them, with by='id' or "
            f"by=None. To resample them all the same, give by={grouping}."
        )
    return clusters


def _is_default(by: Any) -> bool:
    return isinstance(by, str) and by == "coarsest"


def _resampled(
    measure: _Measure,
    build: Any,
    clusters: Clusters,
    original: Any,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[str]]:
    """The result for one resample, and the rates that are not as they were.

    A fit that the function does not make again is the one in the `original`. That one is drawn.
    """
    with unchecked():
        models = build(*clusters.resample(rng))
        outside = [fit for fit in fits_in(models) if fit in fits_in(original)]
        if outside:
            draws = ModelDraws(models, _SAMPLED, rng, only=outside)
            models = draws.at(rng.standard_normal(draws.joint.size), rng.integers(_SAMPLED))
        values = measure(models)
    before, after = _parameters_by_rate(original), _parameters_by_rate(models)
    return values, [name for name in before if after.get(name) != before[name]]


def _by_bootstrap(
    measure: _Measure,
    build: Any,
    fitted: Any,
    clusters: Clusters,
    count: int,
    tails: Limits,
    seed: Seed,
    where: dict[str, Any],
) -> _Errors:
    """Resamples of few clusters vary too little, so the limits are moved out to Student's."""
    run = functools.partial(_resampled, measure, build, clusters, fitted)
    results, failures = replicate(run, count, seed, **where)
    estimate = measure.estimate
    values = {number: own for number, (own, _) in results.items()}
    sample, se, limits = _summarised(values, failures, estimate, tails)
    varied = {name for _, names in results.values() for name in names}
    if not varied and np.allclose(sample, estimate, 1e-9, 0, equal_nan=True):
        raise ModelError(
            "Every resample gave the same result. The function must build the model from the "
            "table that it is given."
        )
    freedom = clusters.freedom()
    inflation = np.sqrt(clusters.count / freedom)
    student = inflation * scipy.special.stdtrit(freedom, tails)
    limits = limits + np.outer(student - scipy.special.ndtri(tails), se)
    known = [name for name in _parameters_by_rate(fitted) if name not in varied]
    how = f"from {len(sample)} bootstrap resamples by {clusters.name}"
    return _Errors(inflation * se, limits, sample, known, how)


def interval(
    analysis: Callable[[Any], Any],
    model: Any,
    method: str = "draws",
    *,
    data: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    by: str | Sequence[Any] | None = "coarsest",
    draws: int = 500,
    level: float = 0.95,
    seed: Seed = None,
    workers: int | None = None,
    **options: Any,
) -> Interval:
    """Standard errors and confidence limits for any analysis of a model with fitted rates.

    Parameters
    ----------
    analysis : callable
        Takes the model, and returns a number, or a dict, Series or table of numbers.
    model : IPM, list or dict of them, or callable
        Its rates may come from `fit_rate`, `fit_transition` and posteriors alike. Models in a list
        or dict share the draws of the rates that they share, so their differences come out right.
        A model that the analysis takes from elsewhere is not drawn. A function builds any of those
        from `data`.
    method : {"draws", "delta", "bootstrap"}
        Draw the parameters from each fit's sampling distribution or posterior; take the analysis
        as linear in them; or resample the data and call `model` again.
    data : DataFrame or list of them, optional
        The arguments of `model`, if that is a function.
    by : str, list or None
        What the bootstrap resamples. By default it is the coarsest grouping of the rates' random
        effects, such as ``year``, and otherwise ``id``. Give a column; or several that make an id
        together, as ``["plot", "tag"]``. With several tables, a list gives each table's. All the
        rows of one go together, under a new label each time it is drawn; but if the labels matter
        to the result, as years do to a trend, they are kept. None resamples rows.
    draws : int
        The number of draws or resamples.
    level : float
        The confidence level.
    seed : int or Generator, optional
    workers, **options
        The `workers`, `client` and `checkpoint` of `replicate`. There is one worker by default, or
        ``IPMBOOK_WORKERS`` if that is set.

    Notes
    -----
    The first two methods vary every estimate: coefficients, smooths, the sd and shape, the
    variances of random effects, and each level's effects. A variance from few levels widens the
    interval, as Student's t does. Fits with random effects of the same few levels are correlated as
    their residuals in those levels are, and other fits are independent. `IPM.replace` says what
    becomes of a parameter that it set. The bootstrap covers whatever its function estimates, and
    draws any fit that was made outside it. Constants are taken as known, and so are the rates that
    the result lists as ``known``.

    The mesh, the limits and extrapolation are checked for the estimate, and not for each draw.
    Draws for which the analysis has no answer are taken to lie beyond each limit. So for a 95%
    interval it is an error if they are 2.5% of the draws, and over 0.5% gives a warning.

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
    tails, count = central_limits(level), whole(draws, "draws", 2)
    if callable(model) != (data is not None) or (method == "bootstrap" and data is None):
        raise ModelError(
            "data= goes with a function that builds the model from it, and the bootstrap needs "
            "both: interval(growth_rate, build, 'bootstrap', data=census)."
        )
    if unknown := [x for x in options if method == "delta" or x not in ("client", "checkpoint")]:
        raise ModelError(f"{listing(unknown)} is not an argument of interval with {method!r}.")
    if method != "bootstrap" and not _is_default(by):
        raise ModelError(
            f"by= would have no effect with {method!r}. Give method='bootstrap', or leave it out "
            "and give the rates a random effect of that grouping."
        )
    if options.get("checkpoint") is not None and seed is None:
        raise ModelError("A run can only be resumed if it has a seed. Give seed= too.")
    where = options | {"workers": resolved(workers, options.get("client"))}
    tables = list(data) if isinstance(data, list | tuple) else [data]
    fitted = model(*tables) if callable(model) else model
    measure = _Measure(analysis, fitted)
    estimate = measure.estimate
    what = f"A table of {count:,} draws by {len(estimate):,} quantities"
    fits_in_memory((method != "delta") * count * (100.0 + 4 * len(estimate)), what, "Use fewer.")

    with np.errstate(invalid="ignore"):
        if method == "draws":
            found = _by_draws(measure, fitted, count, tails, seed, where)
        elif method == "delta":
            found = _by_delta(measure, fitted, tails)
        else:
            clusters = _clusters(measure, model, fitted, list(map(as_table, tables)), by)
            found = _by_bootstrap(measure, model, fitted, clusters, count, tails, seed, where)
    if (is_bad := ~np.isfinite(found.se)).any():
        _warn(
            f"There is no interval for {listing(estimate.index[is_bad], 3)}: the analysis is "
            "infinite or undefined at some values of the coefficients.",
            UndefinedWarning,
        )
    lower, upper = found.limits
    table = pd.DataFrame({"estimate": estimate}).assign(se=found.se, lower=lower, upper=upper)
    table.attrs = {}
    title = f"{100 * level:g}% limits {found.how}"
    if found.known:
        title += f", taking as known {listing(found.known, 20)}"
    return Interval()._set(table=table, draws=found.sample, known=found.known, _title=title)
