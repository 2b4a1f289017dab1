"""Joins counts and recaptures to the regressions of a joint fit."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import ConvergenceError, FitWarning, InputWarning, ModelError, _warn
from ipmbook.fit.bayes.forms import Form, require_fitted, with_blanks
from ipmbook.fit.bayes.observations import Regression
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.unknowns import Scalar, distributions
from ipmbook.fit.integrated import counting
from ipmbook.fit.integrated.cjs import CormackJollySeber
from ipmbook.fit.integrated.counts import WHAT, Counts
from ipmbook.fit.integrated.covariates import model_variables
from ipmbook.fit.integrated.drift import warn_of_drift
from ipmbook.fit.integrated.dynamics import Dynamics
from ipmbook.fit.integrated.filtering import Sample
from ipmbook.fit.integrated.forward import describe_states
from ipmbook.fit.integrated.initial import initial_unknowns
from ipmbook.fit.integrated.linked import missing_years
from ipmbook.fit.integrated.releases import Releases
from ipmbook.fit.integrated.state_space import StateSpaceModel
from ipmbook.fit.integrated.tally import counted_stages, tally
from ipmbook.fit.scenario import Scenario
from ipmbook.model.broods import require_marked_chances
from ipmbook.model.interface import core_of, definition_of, model_from, rate_from
from ipmbook.model.ipm import IPM
from ipmbook.model.kernels import require_divided
from ipmbook.model.paths import judge_path
from ipmbook.model.rates import Part


class Attached(NamedTuple):
    model: IPM
    steps: dict[str, np.ndarray]
    likelihood: StateSpaceModel
    unknowns: list[Scalar]
    notes: dict[str, Any]  # what a posterior keeps, for its forecasts and checks

    @property
    def floats(self) -> int:
        """How many numbers a draw of the population takes."""
        return (
            len(self.notes["years"])
            * len(self.notes["starts"])
            * core_of(self.model).cycle.space.size
        )

    def missing_years(self, forms: Mapping[str, Form]) -> dict[str, set[Any]]:
        core = core_of(self.model)
        return missing_years(core.cycle, forms, core.environment(self.steps))

    def warn(self, rates: Mapping[str, Part], values: Mapping[str, np.ndarray]) -> None:
        """Check the path of the last population, and whether chance could be left out."""
        parts = {name: definition_of(rate) for name, rate in rates.items()}
        means = {name: each.mean((0, 1), float) for name, each in values.items()}
        population, own = means["population"], self.likelihood
        if own.demographic and np.isnan(population).any():
            raise ConvergenceError(
                "At some draws the true numbers have no distribution. Check that no rate can be "
                "negative or vast in the years of the counts, or give firmer priors."
            )
        core, start = core_of(self.model).with_parts(parts), self.notes["starts"][-1]
        steps = {k: x.reshape(len(population) - 1, -1)[start:, -1] for k, x in self.steps.items()}
        try:
            judge_path(core, population[start, -1], len(population) - 1 - start, steps)
        except ModelError as error:  # The chains are kept, and any analysis of them will raise it.
            _warn(f"The fit to the counts is in doubt. {error}", FitWarning)
        if self.notes["demographic"]:
            return
        errors = counting.variance(own.error, means["expected totals"], own.spreads(means))
        errors = np.where(own.is_surveyed, errors, np.nan)
        warn_of_drift(core, self.steps, population, own.counted(means), errors, own.is_started)


def attach_recaptures(
    releases: Releases, regressions: Mapping[str, Regression]
) -> tuple[CormackJollySeber, list[Any]]:
    """The likelihood, and the m-array of all the releases together."""
    found, names, acts, _ = releases
    rows = {name: (x.cumsum().reshape(x.shape) * x - 1).T for name, x in acts.items()}
    rates = {role: (regressions[name], rows[name]) for role, name in names.items()}
    likelihood = CormackJollySeber(rates, found.T)
    return likelihood, np.asarray(likelihood.by_release_year(found.T)).tolist()


def attach_counts(
    counts: Counts,
    model: Any,
    environment: pd.DataFrame | None,
    forms: Mapping[str, Form],
    priors: Priors,
) -> Attached:
    if callable(model):
        blanks = {name: form.template.for_any_level() for name, form in forms.items()}
        model = model({name: rate_from(blank) for name, blank in blanks.items()})
    if not isinstance(model, IPM):
        raise ModelError(
            "Counts need model=: an IPM, or a function that builds one from a dict of the fitted "
            f"rates ({listing(forms)}). Got {model!r}."
        )
    require_fitted(model, forms)
    if replaced := Scenario(model, {name: x.template for name, x in forms.items()}).changes:
        _warn(
            f"{listing(replaced)} will be estimated, so the value from replace has no effect. To "
            "hold it, give a narrow prior.",
            InputWarning,
        )
    core = core_of(with_blanks(model, forms))
    kept = {key: x for key, x in core.uncertain.items() if key not in replaced}
    model = model_from(dataclasses.replace(core, uncertain=kept))
    if counts.demographic:
        require_divided(core_of(model).cycle)
        require_marked_chances(core_of(model).cycle, {})
    steps = model_variables(model, counts._steps, environment, WHAT)
    dynamics = Dynamics.of(model, forms, steps, len(counts._populations))
    laid_out = tally(counts, model)

    unknowns, detection = [], counts.detection
    if not isinstance(detection, numbers.Real):
        priors.add({"counts.detection": detection})
        unknowns.append(
            priors.scalar("counts.detection", distributions.Uniform(0.0, 1.0), 0.5, 0.2)
        )
        detection = 0.5
    if counts.error == "negative_binomial":
        unknowns.append(priors.scalar("counts.cv", distributions.HalfNormal(0.5), 0.1))
    if counts._has_sd and counts._sds is None:
        unit = max(np.nanmean(laid_out.totals), 1e-9) if counts.error == "normal" else 1.0
        priors.add({} if counts.sd is None else {"counts.sd": counts.sd})
        unknowns.append(priors.scalar("counts.sd", distributions.HalfNormal(unit / 2), unit / 10))
    initial, more = initial_unknowns(counts, model, laid_out, float(detection), priors)
    time = np.arange(len(counts._years))[:, None]
    is_sampled = counts.demographic and counts.traits != "overlap" and laid_out.scores is not None
    likelihood = StateSpaceModel(
        dynamics,
        initial,
        laid_out._replace(totals=np.nan_to_num(laid_out.totals, nan=1.0)),
        ~np.isnan(laid_out.totals),
        (time > counts._starts) & (time <= counts._places[0].max()),
        np.array(detection, float),
        Sample.of(laid_out) if is_sampled else None,
        counts.error,
        counts.traits,
        bool(counts.demographic),
    )
    notes = {
        "years": counts._years.tolist(),
        "by": counts.by,
        "populations": list(counts._populations),
        "starts": counts._starts.tolist(),
        "stages": counted_stages(counts),
        "states": describe_states(model),
        "demographic": bool(counts.demographic),
        "error": counts.error,
        "sds": laid_out.sds.tolist(),
        "totals": laid_out.totals.tolist(),
        "traits": None if laid_out.classified is None else laid_out.classified.tolist(),
    }
    return Attached(model, steps, likelihood, unknowns + more, notes)
