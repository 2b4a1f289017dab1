"""The result of a Bayesian fit."""

import os
import pickle
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ipmbook._batch import result_name, warn_once
from ipmbook._checks import central_limits, listing, whole
from ipmbook._frozen import Frozen
from ipmbook._workers import ONE, resolved
from ipmbook.errors import FitWarning, InputWarning, ModelError, _warn
from ipmbook.fit.bayes import netcdf
from ipmbook.fit.bayes.forms import Form, require_fitted
from ipmbook.fit.bayes.libraries import arviz
from ipmbook.fit.bayes.mapping import PosteriorDraws
from ipmbook.fit.integrated.checks import discrepancies, predicted_counts
from ipmbook.fit.integrated.forecast import Forecast
from ipmbook.fit.integrated.forward import forecast
from ipmbook.fit.scenario import Scenario
from ipmbook.model.definition import Definition
from ipmbook.model.interface import core_of, model_from, rate_from
from ipmbook.model.ipm import IPM
from ipmbook.model.predictor import FunctionPredictor
from ipmbook.model.rates import Part

MOST_R_HAT = 1.02
LEAST_ESS = 300


def _functions_in(model: IPM) -> list[str]:
    parts = core_of(model).cycle.parts.values()
    return [x.name for x in parts if any(isinstance(p, FunctionPredictor) for p in x.predictors)]


class Posterior(Frozen):
    """Draws from the joint distribution of some rates' parameters. `fit_joint` makes one.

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
        seen = ipm.Counts(census[["year", "z"]], demographic=True)
        posterior = ipm.fit_joint(census, rates, counts=seen, model=model, method="laplace", seed=1)
        posterior.draws["survival.z"].mean()
    """

    _contents: netcdf.Contents
    _forms: dict[str, Form]
    _priors: dict[str, str]  # in the order in which parameters are reported

    @classmethod
    def _holding(cls, contents: netcdf.Contents) -> Self:
        self = object.__new__(cls)._set(
            _contents=contents, _forms=contents.forms, _priors=contents.priors
        )
        if self.problems:
            _warn(f"DO NOT TRUST THIS POSTERIOR YET. {' '.join(self.problems)}", FitWarning)
        return self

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

        They bring their correlations with them. Use `map` to carry the uncertainty through.
        """
        return {name: rate_from(part) for name, part in self._means.items()}

    @cached_property
    def model(self) -> IPM | None:
        """The life cycle that was fitted to counts or given to `save`, built from `rates`."""
        if (model := self._contents.model) is None or Scenario(model, self._means).changes:
            return model
        return model_from(core_of(model).with_parts(self._means))

    @cached_property
    def _means(self) -> dict[str, Definition]:
        values = {name: each.mean(0) for name, each in self._values.items()}
        return {name: form.part(values) for name, form in self._forms.items()}

    @property
    def divergences(self) -> int:
        """How many steps after warm-up diverged."""
        return int(np.sum(self._contents.statistics.get("diverging", 0)))

    @property
    def _is_sampled(self) -> bool:
        return self._contents.notes.get("method") != "laplace"

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        az, rows = arviz(), {}
        for name in self._priors:
            chains = self._contents.values[name]
            with np.errstate(all="ignore"):  # A chain that never moved has none; see `problems`.
                rows[name] = az.rhat(chains), az.ess(chains), az.ess(chains, method="tail")
        return pd.DataFrame.from_dict(rows, "index", float, ["r_hat", "ess", "ess_tail"])

    @property
    def _efficiency(self) -> float:
        return float(self._diagnostics["ess"].mean() / len(self.draws))

    @property
    def problems(self) -> list[str]:
        """What is wrong with the sampling, with remedies. Empty if nothing is."""
        if not self._is_sampled:
            return list(self._contents.notes["problems"])
        r_hat, ess = self._diagnostics["r_hat"].fillna(np.inf), self._diagnostics["ess"].fillna(0)
        problems = []
        if r_hat.max() > MOST_R_HAT:
            problems.append(
                f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()!r}. "
                "Raise warmup and draws."
            )
        if ess.min() < LEAST_ESS:
            problems.append(
                f"The effective sample size is only {ess.min():.0f} for {ess.idxmin()!r}. "
                "Raise draws."
            )
        if self.divergences:
            problems.append(
                f"There were {self.divergences} divergences. Raise target_accept, or give firmer "
                "priors."
            )
        return problems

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
        return table.join(self._diagnostics) if self._is_sampled else table

    def _chosen(self, draws: int | None) -> pd.Index:
        total = len(self._values[next(iter(self._priors))])
        if draws is not None and whole(draws, "draws", 1) > total:
            raise ModelError(f"The posterior has only {total} draws, not {draws}.")
        chosen = np.linspace(0, total, int(draws or total), endpoint=False)
        return pd.Index(chosen.astype(int), name="draw")

    def _or_own(self, model: IPM | None) -> IPM:
        if (model := self.model if model is None else model) is None:
            raise ModelError("This posterior holds no life cycle. Build one from posterior.rates.")
        return model

    def _scenario(self, model: IPM) -> Scenario:
        require_fitted(model, self._forms)
        scenario = Scenario(model, self._means)
        scenario.warn(always=False)
        return scenario

    def map(
        self,
        analysis: Callable[[IPM], Any],
        model: IPM | None = None,
        draws: int | None = None,
        *,
        workers: int | None = ONE,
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
        model : IPM, optional
            Built from `rates`; by default, `model`. Its other rates stay as they are, and what
            `IPM.replace` changed holds at every draw.
        draws : int, optional
            Use only this many, evenly spaced.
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
        if not isinstance(model, IPM | None) or not callable(analysis):
            raise ModelError("Give the analysis first and the IPM second: map(growth_rate, model).")
        model = self._or_own(model)
        index, scenario = self._chosen(draws), self._scenario(model)
        if model.traits:
            analysis(model)
        pairs = PosteriorDraws(scenario, self._forms, self._values, index).mapped(
            analysis, workers=resolved(workers, client), client=client, checkpoint=checkpoint
        )
        results = [result for result, _ in pairs]
        warn_once((said for _, said in pairs), "draws")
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
    ) -> Forecast:
        """Numbers, rates and the trait's distribution through the years, at each draw.

        Up to the last count these are the fit's own estimates. Later years get new random effects
        of ``year``, and demographic chance if the fit had it. There is no error of counting.

        Parameters
        ----------
        model : IPM, optional
            Built from `rates`; by default, `model`. It may differ from the fitted one, except in
            its states. What `IPM.replace` changed holds at every draw, in the projected years.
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
        values = {name: each[index] for name, each in self._values.items()}
        values |= self._scenario(model).applied_to(values)
        return forecast(
            model, self._forms, values, index, counts, environment, initial, population, rng
        )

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
        """A copy as ArviZ's InferenceData, with level effects and each record's log likelihood.

        Examples
        --------
        .. code-block:: python

            import arviz

            arviz.plot_posterior(posterior.to_arviz(), var_names=["survival.z"])
        """
        return self._contents.to_arviz().copy()

    def save(self, path: str | os.PathLike[str], model: IPM | None = None) -> None:
        """Write a netCDF file, which ArviZ can also read. It is replaced whole or not at all.

        It holds a life cycle too, so that `forecast` and `map` need none after loading: `model`,
        which is built from `rates`, or else the one that was fitted to counts. If that one has a
        Python function, it is left out with a warning.

        Examples
        --------
        .. code-block:: python

            posterior.save("posterior.nc")
        """
        if model is not None:
            require_fitted(model, self._forms)
        elif (model := self.model) is not None and (names := _functions_in(model)):
            _warn(
                f"The life cycle is not saved with the posterior, since {listing(names)} is a "
                "Python function. Build it again after loading, or write that as an expression.",
                InputWarning,
            )
            model = None
        netcdf.save(self._contents._replace(model=model), path)

    def __getstate__(self) -> dict[str, Any]:
        contents = self._contents
        try:
            pickle.dumps(contents.model)
        except (pickle.PicklingError, AttributeError):  # A lambda must not cost a user the draws.
            contents = contents._replace(model=None)
        return {"_contents": contents, "_forms": self._forms, "_priors": self._priors}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. Nothing in the file is run.

        Examples
        --------
        .. code-block:: python

            posterior = ipm.Posterior.load("posterior.nc")
            posterior.summary()
        """
        return cls._holding(netcdf.load(path))

    def __repr__(self) -> str:
        chains, draws = self._contents.values[next(iter(self._priors))].shape
        head = f"Posterior: {draws} draws from a normal approximation"
        if self._is_sampled:
            head = f"Posterior: {chains} chains of {draws}, {self.divergences} divergences"
        table = self.summary().drop(columns="ess_tail", errors="ignore").round({"ess": 0})
        return "\n".join([head, table.to_string(float_format="{:.4g}".format), *self.problems])
