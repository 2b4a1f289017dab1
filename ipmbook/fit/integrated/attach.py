"""Joins counts and recaptures to the regressions of a joint fit."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmbook._checks import listing
from ipmbook.errors import ConvergenceError, ModelError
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
from ipmbook.model.definition import Definition
from ipmbook.model.interface import core_of, rate_from
from ipmbook.model.ipm import IPM
from ipmbook.model.paths import judge_path
from ipmbook.model.random_effects import how_to_declare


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

    def problems(self, rates: Mapping[str, Definition], values: Mapping[str, Any]) -> list[str]:
        """Check the path of the last population. Warn if chance should not have been left out."""
        means = {name: each.mean((0, 1), float) for name, each in values.items()}
        population, own = means["population"], self.likelihood
        if own.demographic and np.isnan(population).any():
            raise ConvergenceError(
                "At some draws the true numbers have no distribution. Check that no rate can be "
                "negative or vast in the years of the counts, or give firmer priors."
            )
        core, start = core_of(self.model).with_parts(rates), self.notes["starts"][-1]
        if not own.demographic:
            errors = counting.variance(own.error, means["expected totals"], own.spreads(means))
            errors = np.where(own.is_surveyed, errors, np.nan)
            warn_of_drift(core, self.steps, population, own.counted(means), errors, own.is_started)
        steps = {k: x.reshape(len(population) - 1, -1)[start:, -1] for k, x in self.steps.items()}
        try:
            judge_path(core, population[start, -1], len(population) - 1 - start, steps)
        except ModelError as error:  # The chains are kept, to be inspected.
            return [f"The fit to the counts is in doubt. {error}"]
        return []


def attach_recaptures(
    releases: Releases, regressions: Mapping[str, Regression]
) -> tuple[CormackJollySeber, list[Any]]:
    """The likelihood, and the m-array of all the releases together."""
    found, names, acts, _, lengths = releases
    rows = {name: (x.cumsum().reshape(x.shape) * x - 1).T for name, x in acts.items()}
    rates = {role: (regressions[name], rows[name]) for role, name in names.items()}
    likelihood = CormackJollySeber(rates, found.T, lengths[:, None] * 1.0)
    return likelihood, np.asarray(likelihood.by_release_year(found.T)).tolist()


def require_declared(model: IPM, variables: Collection[str]) -> None:
    """Whether a grouping matters cannot be judged before the fit, which would rest on it."""
    core = core_of(model)
    for group, rate in core.cycle.effects.undeclared({*variables, *core.fixed}).items():
        raise ModelError(
            f"The random effects of {group!r} in {rate!r} would be taken as zero in the population "
            f"that is counted. {how_to_declare(group)}"
        )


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
        raise ModelError(
            f"{listing(replaced)} will be estimated, so the value from replace would have no "
            "effect. Give the model from before replace; and to hold a value, a narrow prior."
        )
    model = with_blanks(model, forms)
    cycle = core_of(model).cycle
    if counts.demographic:
        if not cycle.is_divided:
            raise ModelError(
                "Demographic stochasticity needs survival apart from reproduction. Give the IPM "
                "an F; or to leave it out, give Counts(..., demographic=False)."
            )
        require_marked_chances(cycle, {})
    steps = model_variables(model, counts._steps, environment, WHAT)
    require_declared(model, steps)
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
        "known": sorted({part.prefix for part in cycle.parts.values()} - set(forms)),
        "error": counts.error,
        "sds": laid_out.sds.tolist(),
        "totals": laid_out.totals.tolist(),
        "traits": None if laid_out.classified is None else laid_out.classified.tolist(),
    }
    return Attached(model, steps, likelihood, unknowns + more, notes)
