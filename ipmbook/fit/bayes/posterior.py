"""The result of a Bayesian fit."""

import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd

from ipmbook._batch import result_name, warn_once
from ipmbook._checks import central_limits, listing, whole
from ipmbook._frozen import Frozen, altered
from ipmbook._workers import resolved
from ipmbook.errors import ConvergenceError, FitWarning, InputWarning, ModelError, _warn
from ipmbook.fit.bayes import netcdf
from ipmbook.fit.bayes.chain_checks import ChainChecks
from ipmbook.fit.bayes.forms import Form, require_fitted
from ipmbook.fit.integrated.checks import discrepancies, predicted_counts
from ipmbook.fit.integrated.forecast import Forecast
from ipmbook.fit.integrated.forward import forecast
from ipmbook.fit.mapping import each_result
from ipmbook.fit.model_draws import ModelDraws, ipms_in, refuse_fits_in_functions
from ipmbook.fit.results import SampledFit
from ipmbook.fit.scenario import Scenario
from ipmbook.model.interface import core_of, model_from, rate_from
from ipmbook.model.ipm import IPM
from ipmbook.model.predictor import FunctionPredictor
from ipmbook.model.rates import Part


def _functions_in(model: IPM) -> list[str]:
    parts = core_of(model).cycle.parts.values()
    return [x.name for x in parts if any(isinstance(p, FunctionPredictor) for p in x.predictors)]


def _has_checks(model: IPM) -> bool:
    """Whether an analysis of the model itself could show a fault that draws would not."""
    return bool(model.traits or core_of(model).cycle.effects.named(None) or _functions_in(model))


class Posterior(Frozen):
    """Draws from the joint distribution of some rates' parameters. `fit_joint` makes one.

    One that has not converged can be inspected, saved and sampled further, but gives no `rates`,
    `map` or `forecast`. See `problems`.

    Examples
    --------
    A simulated census is fitted together with its yearly counts. The examples of the methods use
    this ``posterior``.

    .. code-block:: python

        survival = ipm.Rate("survival", "z", family="bernoulli", coef=[-1.0, 1.0])
        growth = ipm.Transition("growth", "z", coef=[1.0, 0.5], sd=0.3)
        model = ipm.IPM(ipm.Trait("z", 0, 4, bins=40), P=survival * growth, F=0.3 * growth)
        census = ipm.simulate(model, 300, years=10, seed=1)
        rates = {"survival": ("survived ~ z", "bernoulli")}
        seen = ipm.Counts(census[["year", "z"]])
        posterior = ipm.fit_joint(census, rates, counts=seen, model=model, method="laplace", seed=1)
        posterior.draws["survival.z"].mean()
    """

    _contents: netcdf.Contents
    _forms: dict[str, Form]
    _priors: dict[str, str]  # in the order in which parameters are reported

    _is_accepted = False

    @classmethod
    def _holding(cls, contents: netcdf.Contents) -> Self:
        return object.__new__(cls)._set(
            _contents=contents, _forms=contents.forms, _priors=contents.priors
        )

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        arrays = self._contents.values.items()
        return {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays}

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters, one row for each draw, chain after chain."""
        columns = {name: self._values[name] for name in self._priors}
        return pd.DataFrame(columns).rename_axis(index="draw", columns="parameter")

    @property
    def priors(self) -> pd.Series:
        """The prior of each parameter, in words."""
        return pd.Series(self._priors, name="prior").rename_axis("parameter")

    @property
    def rates(self) -> dict[str, Part]:
        """The rates and transitions at their posterior means, to build a model from.

        They bring their correlations with them, and their draws for `interval`. Where the
        parameters of an expression trade off along a curve, their means would not fit the data, so
        they are those of the draw that is nearest to the posterior mean curve.
        """
        self._require_convergence()
        return {name: rate_from(part) for name, part in self._fit.rates.items()}

    @property
    def model(self) -> IPM | None:
        """The life cycle that was fitted to counts or given to `save`, built from `rates`."""
        if self._contents.model is not None:
            self._require_convergence()
        return self._model

    @cached_property
    def _model(self) -> IPM | None:
        if (model := self._contents.model) is None:
            return None
        core, changes = core_of(model), Scenario(model, self._fit.rates).changes
        core = core.with_parts(self._fit.rates)
        changed = {key: x.value for key, x in changes.items() if key in core.parameters}
        return model_from(core.varied(parameters=core.parameters | changed))

    @cached_property
    def _fit(self) -> SampledFit:
        fit = SampledFit(self._contents.notes.get("counts", {}).get("known", ()))
        for part in self._contents.point_rates().values():
            fit.add(part, self._values)
        return fit

    @property
    def divergences(self) -> int:
        """How many steps after warm-up diverged."""
        return int(np.sum(self._contents.statistics.get("diverging", 0)))

    @property
    def _is_sampled(self) -> bool:
        return self._contents.notes.get("method") != "laplace"

    @cached_property
    def _checks(self) -> ChainChecks:
        return self._contents.checks()

    @property
    def _efficiency(self) -> float:
        return float(self._checks.table["ess"].mean() / len(self.draws))

    @property
    def problems(self) -> list[str]:
        """What is wrong with the fit, with remedies. Empty if nothing is.

        For NUTS that is an R-hat above 1.02, an effective sample size below 300, or divergence in
        over 0.1% of the draws. For ``"laplace"`` it is a posterior that is far from normal. For
        either, it is a fit that depends on how an expression is written, or on the mesh. Any of
        these withholds the results. But chains that were asked to be shorter than 1,000 draws give
        only a warning, unless R-hat is above 1.1 + 20 / draws, or 5% of the draws diverged.
        """
        of_chains = self._checks.problems if self._is_sampled else []
        return [*of_chains, *self._contents.notes.get("problems", [])]

    @property
    def _has_failed(self) -> bool:
        if self._contents.notes.get("problems"):
            return True
        return self._is_sampled and self._checks.has_failed

    def _why_withheld(self) -> str:
        fault, further = "fails a check", ""
        if self._is_sampled and self._checks.has_failed:
            fault = "has not converged"
            further = "To sample further, repeat the call of fit_joint with resume=posterior. "
        return (
            f"This posterior {fault}, so it gives no rates, maps or forecasts. "
            f"{' '.join(self.problems)} {further}To use it as it is, take "
            "posterior.despite_problems()."
        )

    def _require_convergence(self) -> None:
        if not self._is_accepted and self._has_failed:
            raise ConvergenceError(self._why_withheld())

    def _warn_of_problems(self) -> None:
        if self._has_failed:
            _warn(self._why_withheld(), FitWarning)
        elif self._is_sampled:
            self._checks.warn_of_error()

    def despite_problems(self) -> "Posterior":
        """The same posterior, which gives its rates, maps and forecasts whatever its `problems`.

        That is for looking into a failure, or for a problem in a parameter that is of no interest.

        Examples
        --------
        .. code-block:: python

            posterior.despite_problems().rates["survival"]
        """
        return altered(self, _is_accepted=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, sd and central interval; for NUTS, R-hat and effective sizes.

        Examples
        --------
        .. code-block:: python

            posterior.summary(level=0.9).loc["survival.z"]
        """
        draws = self.draws
        lower, upper = np.quantile(draws, central_limits(level), axis=0)
        table = pd.DataFrame(
            {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}
        )
        return table.join(self._checks.table) if self._is_sampled else table

    def _chosen(self, draws: int | None) -> pd.Index:
        total = len(self._values[next(iter(self._priors))])
        if draws is not None and whole(draws, "draws", 1) > total:
            raise ModelError(f"The posterior has only {total} draws, not {draws}.")
        count = int(draws or total)
        return pd.Index(self._fit.row_of(np.arange(count), count), name="draw")

    def _or_own(self, model: IPM | None) -> IPM:
        self._require_convergence()
        if (model := self.model if model is None else model) is None:
            raise ModelError("This posterior holds no life cycle. Build one from posterior.rates.")
        require_fitted(model, self._forms)
        return model

    def map(
        self,
        analysis: Callable[[Any], Any],
        model: IPM | Sequence[IPM] | Mapping[Any, IPM] | None = None,
        draws: int | None = None,
        *,
        seed: int | np.random.Generator | None = 0,
        workers: int | None = None,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> pd.DataFrame:
        """Run an analysis on the model at each draw.

        The analysis is first run on the model itself, which checks its mesh, its limits and any
        extrapolation. A warning that draws give is given once, with their number.

        Parameters
        ----------
        analysis : callable
            Takes a model, and returns a number, a Series or a dict: `growth_rate`, say.
        model : IPM, or list or dict of them, optional
            Built from `rates`; by default, `model`. Rates from other fits are drawn too, as
            `interval` draws them, unless a fit to counts took them as known. `IPM.replace` says
            what becomes of a parameter that it set.
        draws : int, optional
            Use only this many, evenly spaced.
        seed : int or Generator, optional
            For the draws of those other fits.
        workers, client, checkpoint
            As for `replicate`. There is one worker by default, or ``IPMBOOK_WORKERS`` if that is
            set. Workers take seconds to start, so they pay for slow analyses. They change no
            result, provided that a random analysis has a number as its seed: each worker would get
            its own copy of a Generator.

        Returns
        -------
        DataFrame
            A row for each draw, labelled as in `draws`.

        Examples
        --------
        .. code-block:: python

            growth_rates = posterior.map(ipm.growth_rate, draws=200)
            growth_rates.quantile([0.025, 0.975])
        """
        if not callable(analysis) or not (model is None or ipms_in(model)):
            raise ModelError("Give the analysis first and the IPM second: map(growth_rate, model).")
        model = self._or_own(None) if model is None else model
        index, each = self._chosen(draws), list(map(self._or_own, ipms_in(model)))
        if any(map(_has_checks, each)):
            analysis(model)
        source = ModelDraws(model, len(index), seed, lead=self._fit)
        outcomes = []
        for outcome in each_result(source, analysis, resolved(workers, client), client, checkpoint):
            if outcome.error is not None:
                outcome.error.add_note(source.place(outcome.number))
                raise outcome.error
            outcomes.append(outcome)
        results = [x.result for x in sorted(outcomes, key=lambda x: x.number)]
        warn_once((x.said for x in outcomes), "draws")
        if np.ndim(results[0]) == 0 and not isinstance(results[0], Mapping):
            name = result_name(analysis)
            return pd.DataFrame({name: results}, index)
        return pd.DataFrame(results).set_axis(index)

    def forecast(
        self,
        model: IPM | None = None,
        environment: Any = None,
        *,
        initial: Any = None,
        population: Any = None,
        draws: int | None = None,
        seed: int | np.random.Generator | None = None,
        demographic: bool | None = None,
    ) -> Forecast:
        """Numbers, rates and the trait's distribution through the years, at each draw.

        Up to the last count these are the fit's own estimates. Later years get new random effects
        of ``year``. There is no error of counting.

        Parameters
        ----------
        model : IPM, optional
            Built from `rates`; by default, `model`. It may differ from the fitted one, except in
            its states. Its rates are drawn as for `map`. What `IPM.replace` changed holds in the
            projected years.
        environment : DataFrame, dict or range
            Variables by consecutive ``year``, or just the years. Start in a year of the counts. The
            forecast ends a year after the last row.
        initial : array, Series or DataFrame, optional
            Numbers by state, or a table of individuals, to start from in the first of those years.
            A fit without counts needs it.
        population : optional
            Which one, if the counts had several.
        draws : int, optional
            Use only this many, evenly spaced. By default, up to 1,000.
        seed : int or Generator, optional
        demographic : bool, optional
            Include demographic stochasticity. By default it is as the counts were fitted. Without
            counts it is left out, and the forecast is of expected numbers.

        Examples
        --------
        From the last count, in year 9, to year 20.

        .. code-block:: python

            forecast = posterior.forecast(environment=range(9, 20), seed=1)
            forecast.summary().loc["N"]
        """
        if environment is None:
            raise ModelError("Give the years to forecast, as in environment=range(2020, 2030).")
        counts, rng = self._contents.notes.get("counts", {}), np.random.default_rng(seed)
        if demographic is not None:
            counts = counts | {"demographic": demographic}
        return self._forecast(
            self._or_own(model), environment, counts, initial, population, draws, rng
        )

    def _forecast(
        self,
        model: IPM,
        environment: Any,
        counts: Mapping[str, Any],
        initial: Any,
        population: Any,
        draws: int | None,
        rng: np.random.Generator,
    ) -> Forecast:
        index = self._chosen(min(1000, len(self._chosen(None))) if draws is None else draws)
        source = ModelDraws(model, len(index), rng.spawn(1)[0], lead=self._fit)
        values = {name: each[index] for name, each in self._values.items()} | source.parameters()
        others = {name: x for name, x in source.drawn_rates.items() if name not in self._forms}
        forms = self._forms | {name: Form.blank(part) for name, part in others.items()}
        found = forecast(model, forms, values, index, counts, environment, initial, population, rng)
        refuse_fits_in_functions(model)
        return found

    def predict_counts(
        self, level: float = 0.95, seed: int | np.random.Generator | None = None
    ) -> pd.DataFrame:
        """Each year's ``observed`` and ``expected`` total, with the limits of a repeated count.

        Examples
        --------
        .. code-block:: python

            totals = posterior.predict_counts(seed=1)
            totals.observed.between(totals.lower, totals.upper).mean()  # the share within limits
        """
        if (counts := self._contents.notes.get("counts")) is None:
            raise ModelError("This fit had no counts.")
        return predicted_counts(
            self._values, counts, central_limits(level), np.random.default_rng(seed)
        )

    def check(self, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Posterior predictive checks of the totals, their traits and the pooled m-array.

        The table has the mean Freeman-Tukey discrepancy of the ``observed`` data and of data
        ``replicated`` from each draw, and the share ``p`` of draws in which the second is larger.
        Near 0, the data scatter more than the model allows; near 1, less.

        Examples
        --------
        .. code-block:: python

            posterior.check(seed=1)["p"]
        """
        return discrepancies(self._values, self._contents.notes, np.random.default_rng(seed))

    def to_arviz(self) -> Any:
        """Copy the draws for ArviZ, with level effects and each record's log likelihood.

        The result is the type that the installed version works with: xarray's DataTree from ArviZ
        1.0, and InferenceData before that. As in a saved file, ``%`` and ``/`` in a name
        are written ``%25`` and ``%2F``.

        Examples
        --------
        .. code-block:: python

            import arviz

            arviz.summary(posterior.to_arviz(), var_names=["survival.z"])
        """
        import arviz  # Slow to import, and it writes to the user's cache.

        tree = self._contents.to_tree().copy(deep=True)
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def save(self, path: str | os.PathLike[str], model: IPM | None = None) -> None:
        """Write a netCDF file, which ArviZ can also read. It is replaced whole or not at all.

        It holds a life cycle too, so that `forecast` and `map` need none after loading: `model`,
        which is built from `rates`, or else the one that was fitted to counts. If that one has a
        Python function, it is left out with a warning.

        By custom the name ends in ``.nc``; another format's ending is an error. A file that is
        already there is replaced only if it is a saved posterior, or empty.

        Examples
        --------
        .. code-block:: python

            posterior.save("posterior.nc")
        """
        if model is not None:
            require_fitted(model, self._forms)
        elif (model := self._model) is not None and (names := _functions_in(model)):
            _warn(
                f"The life cycle is not saved with the posterior, since {listing(names)} is a "
                "Python function. Build it again after loading, or write that as an expression.",
                InputWarning,
            )
            model = None
        netcdf.save(self._contents._replace(model=model), path)

    def __getstate__(self) -> dict[str, Any]:
        """The life cycle goes by cloudpickle, which takes the lambdas that pickle refuses."""
        try:
            model = cloudpickle.dumps(self._contents.model)
        except (pickle.PicklingError, TypeError):  # Its function must not cost a user the draws.
            model = pickle.dumps(None)
        kept = {"_forms": self._forms, "_priors": self._priors, "_is_accepted": self._is_accepted}
        return kept | {"_contents": self._contents._replace(model=model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        contents = state["_contents"]
        self._set(**state | {"_contents": contents._replace(model=pickle.loads(contents.model))})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. Nothing in the file is run.

        Examples
        --------
        .. code-block:: python

            posterior = ipm.Posterior.load("posterior.nc")
            posterior.summary()
        """
        posterior = cls._holding(netcdf.load(path))
        posterior._warn_of_problems()
        return posterior

    def __repr__(self) -> str:
        chains, draws = self._contents.shape
        head = f"Posterior: {draws} draws from a normal approximation"
        if self._is_sampled:
            head = f"Posterior: {chains} chains of {draws}, {self.divergences} divergences"
        table = self.summary().drop(columns="ess_tail", errors="ignore").round({"ess": 0})
        if self._fit.held:
            head += f", taking as known {listing(self._fit.held, 20)}"
        return "\n".join([head, table.to_string(float_format="{:.4g}".format), *self.problems])
