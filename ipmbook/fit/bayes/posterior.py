"""The result of a Bayesian fit."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ipmbook._checks import listing, whole
from ipmbook._progress import progress
from ipmbook.errors import FitWarning, IpmbookWarning, ModelError, _warn
from ipmbook.fit.bayes import storage
from ipmbook.fit.bayes.forms import Form
from ipmbook.fit.bayes.libraries import arviz
from ipmbook.model.frozen import Frozen
from ipmbook.model.ipm import IPM
from ipmbook.model.rates import Part

MOST_R_HAT = 1.02
LEAST_ESS = 300


class Posterior(Frozen):
    """Draws from the joint distribution of some rates' parameters. `fit_joint` makes one."""

    _forms: dict[str, Form]
    _priors: dict[str, str]  # in the order in which parameters are reported
    _fingerprint: str
    _data: Any

    @classmethod
    def _from(
        cls,
        forms: dict[str, Form],
        priors: dict[str, str],
        fingerprint: str,
        values: Mapping[str, np.ndarray],
        log_likelihood: np.ndarray,
        statistics: Mapping[str, np.ndarray],
    ) -> Self:
        dims, coords = {"record": ["position"]}, {}
        for form in forms.values():
            for effect in form.effects:
                for label in effect.labels(form.name):
                    dims[label], coords[f"{label} level"] = [f"{label} level"], list(effect.levels)
        data = arviz().from_dict(
            posterior={name: values[name] for name in [*priors, *values]},
            log_likelihood={"record": log_likelihood},
            sample_stats=dict(statistics),
            dims=dims,
            coords=coords,
        )
        return cls._holding(storage.Contents(forms, priors, fingerprint, data))

    @classmethod
    def _holding(cls, contents: storage.Contents) -> Self:
        forms, priors, fingerprint, data = contents
        self = object.__new__(cls)._set(
            _forms=forms, _priors=priors, _fingerprint=fingerprint, _data=data
        )
        if self.problems:
            _warn(f"DO NOT TRUST THIS POSTERIOR YET. {' '.join(self.problems)}", FitWarning)
        return self

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        arrays = self._data.posterior.data_vars.items()
        return {name: array.values.reshape(-1, *array.shape[2:]) for name, array in arrays}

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
        return dict(self._means)

    @cached_property
    def _means(self) -> dict[str, Part]:
        return self._parts({name: values.mean(0) for name, values in self._values.items()})

    def _parts(self, values: Mapping[str, Any]) -> dict[str, Part]:
        return {name: form.part(values) for name, form in self._forms.items()}

    @property
    def divergences(self) -> int:
        """How many steps after warm-up diverged."""
        return int(self._data.sample_stats["diverging"].sum())

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        az, rows = arviz(), {}
        for name in self._priors:
            chains = self._data.posterior[name].values
            with np.errstate(all="ignore"):  # A chain that never moved has none; see `problems`.
                rows[name] = az.rhat(chains), az.ess(chains), az.ess(chains, method="tail")
        return pd.DataFrame.from_dict(rows, "index", float, ["r_hat", "ess", "ess_tail"])

    @property
    def _efficiency(self) -> float:
        return float(self._diagnostics["ess"].mean() / len(self.draws))

    @property
    def problems(self) -> list[str]:
        """What is wrong with the sampling, with remedies. Empty if nothing is."""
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
        """Each parameter's mean, sd, central interval, R-hat and effective sample sizes."""
        if not 0 < level < 1:
            raise ModelError(f"level must be between 0 and 1, not {level}.")
        draws = self.draws
        limits = {
            "lower": draws.quantile(0.5 - level / 2),
            "upper": draws.quantile(0.5 + level / 2),
        }
        return pd.DataFrame({"mean": draws.mean(), "sd": draws.std()} | limits).join(
            self._diagnostics
        )

    def map(
        self, analysis: Callable[[IPM], Any], model: IPM, draws: int | None = None
    ) -> pd.DataFrame:
        """Run an analysis on the model at each draw.

        Nothing is compiled again from one draw to the next. A warning that draws give is given
        once, with their number.

        Parameters
        ----------
        analysis : callable
            Takes a model, and returns a number, a Series or a dict: `growth_rate`, say.
        model : IPM
            Built from `rates`. Its other rates stay as they are.
        draws : int, optional
            Use only this many, evenly spaced.

        Returns
        -------
        DataFrame
            A row for each draw, labelled as in `draws`.
        """
        if not isinstance(model, IPM) or not callable(analysis):
            raise ModelError("Give the analysis first and the IPM second: map(growth_rate, model).")
        if not {part._prefix for part in model._cycle.parts.values()} & set(self._forms):
            raise ModelError(
                f"The model has none of the fitted rates ({listing(self._forms)}). "
                "Build it from posterior.rates."
            )
        total = len(self.draws)
        if draws is not None and whole(draws, "draws", 1) > total:
            raise ModelError(f"The posterior has only {total} draws, not {draws}.")
        chosen = np.linspace(0, total, draws or total, endpoint=False).astype(int)
        results, counts = [], Counter[type[Warning]]()
        examples: dict[type[Warning], Any] = {}
        for i in progress(chosen, "Draws"):
            parts = self._parts({name: values[i] for name, values in self._values.items()})
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", IpmbookWarning)
                try:
                    results.append(analysis(model._with_parts(parts)))
                except Exception as error:
                    error.add_note(f"This happened at posterior draw {i}.")
                    raise
            counts.update({warning.category for warning in caught})
            examples |= {warning.category: warning.message for warning in caught}
        for category, count in counts.items():
            _warn(f"In {count} of {len(chosen)} draws, such as: {examples[category]}", category)
        index = pd.Index(chosen, name="draw")
        if np.ndim(results[0]) == 0 and not isinstance(results[0], Mapping):
            name = getattr(analysis, "__name__", "").replace("<lambda>", "") or "value"
            return pd.DataFrame({name: results}, index)
        return pd.DataFrame(results).set_axis(index)

    def to_arviz(self) -> Any:
        """A copy as ArviZ's InferenceData, with level effects and each record's log likelihood."""
        return self._data.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which ArviZ can also read. It is replaced whole or not at all."""
        storage.save(
            storage.Contents(self._forms, self._priors, self._fingerprint, self._data), path
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. Nothing in the file is run."""
        return cls._holding(storage.load(path))

    def __repr__(self) -> str:
        sizes = self._data.posterior.sizes
        head = (
            f"Posterior: {sizes['chain']} chains of {sizes['draw']}, {self.divergences} divergences"
        )
        table = self.summary().drop(columns="ess_tail").round({"ess": 0})
        return "\n".join([head, table.to_string(float_format="{:.4g}".format), *self.problems])
