"""How often 95% intervals hold the truth in short studies with year effects, and how wide they are.

A study follows 100 animals a year. Survival and the number of young each have a year effect. The
widths are set beside those of the narrowest interval that a study's own estimate could have: the
central 95% of the estimates themselves, over all the studies, which no one study can know.

Name some of `DESIGNS` to run only those.
"""

import functools
import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm

import ipmbook as ipm

ANIMALS = 100
YEARS = (4, 6, 10, 25)
SDS = {"small": (0.25, 0.15), "large": (1.0, 0.6)}  # of logit survival, and of the log of young
SURVIVAL, YOUNG = 0.5, -0.9  # in a typical year, on those scales
FORMULAS = {
    "survival": ("survived ~ 1 + (1 | year)", "bernoulli"),
    "young": ("young ~ 1 + (1 | year)", "poisson"),
}


def census(years, sds, correlation, rng):
    normals = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], years)
    year = np.repeat(np.arange(years), ANIMALS)
    of_survival, of_young = (normals * sds)[year].T
    survived = rng.random(len(year)) < expit(SURVIVAL + of_survival)
    young = rng.poisson(np.exp(YOUNG + of_young))
    return pd.DataFrame({"year": year, "survived": survived * 1, "young": young})


def fitted(table, name):
    formula, family = FORMULAS[name]
    return ipm.fit_rate(formula, table, family, name=name)


def build(table):
    return ipm.IPM(None, P=fitted(table, "survival"), F=fitted(table, "young"))


def log_stochastic_growth(model):
    """By quadrature, which is exact for one class of animals and far quicker than simulation."""
    values = model.parameters
    correlation = values.get("cor(survival.year, young.year)", 0.0)
    centres = values["survival.Intercept"], values["young.Intercept"]
    return mean_log_growth(centres, values[["survival.year.sd", "young.year.sd"]], correlation)


def mean_log_growth(centres, sds, correlation, nodes=roots_hermitenorm(24)):  # noqa: B008
    (x, weights), (first, second) = nodes, sds
    mixed = correlation * x[:, None] + np.sqrt(1 - correlation**2) * x
    rates = expit(centres[0] + first * x[:, None]) + np.exp(centres[1] + second * mixed)
    return weights @ np.log(rates) @ weights / weights.sum() ** 2


def by_draws(table, rng):
    return ipm.interval(ipm.growth_rate, build(table), seed=rng)


def by_delta(table, rng):
    return ipm.interval(ipm.growth_rate, build(table), "delta")


def stochastic(table, rng):
    return ipm.interval(log_stochastic_growth, build(table), seed=rng)


def by_bootstrap(table, rng):
    """With the number of young known, and few resamples, since each takes a fit."""

    def build(rows):
        return ipm.IPM(None, P=fitted(rows, "survival"), F=np.exp(YOUNG))

    return ipm.interval(ipm.growth_rate, build, "bootstrap", data=table, draws=80, seed=rng)


def mixed(table, rng):
    """Survival is the same in all years, and comes from a posterior."""
    rates = {"survival": ("survived ~ 1", "bernoulli")}
    posterior = ipm.fit_joint(table, rates, method="laplace", seed=rng)
    model = ipm.IPM(None, P=posterior.rates["survival"], F=fitted(table, "young"))
    return ipm.interval(ipm.growth_rate, model, seed=rng)


def with_posterior(table, rng):
    """The posterior has the year effects of survival, under the default prior of their sd."""
    posterior = ipm.fit_joint(table, {"survival": FORMULAS["survival"]}, seed=rng)
    model = ipm.IPM(None, P=posterior.rates["survival"], F=fitted(table, "young"))
    return ipm.interval(ipm.growth_rate, model, seed=rng)


#: How each finds its interval, and the true correlation of the two year effects.
DESIGNS = {
    "draws": (by_draws, 0.0),
    "correlated": (by_draws, 0.8),
    "delta": (by_delta, 0.0),
    "stochastic": (stochastic, 0.0),
    "bootstrap": (by_bootstrap, 0.0),
    "mixed": (mixed, 0.0),
    "posterior": (with_posterior, 0.0),
}


def one_study(design, years, sds, rng):
    method, correlation = DESIGNS[design]
    sds = (0.0, sds[1]) if design == "mixed" else sds
    with warnings.catch_warnings(action="ignore"):  # A variance is often estimated at zero.
        return method(census(years, sds, correlation, rng), rng).table.iloc[0]


def coverage(design, years, variance, studies=None, workers=None):
    sds, truth = SDS[variance], expit(SURVIVAL) + np.exp(YOUNG)
    if design == "stochastic":
        truth = mean_log_growth((SURVIVAL, YOUNG), sds, 0.0)
    studies = studies or (310 if design in ("bootstrap", "posterior") else 500)
    study = functools.partial(one_study, design, years, sds)
    runs = ipm.replicate(study, studies, seed=[years, list(SDS).index(variance)], workers=workers)
    table = pd.DataFrame(runs.results.values())
    return {
        "studies": len(table),
        "coverage": 100 * ((table.lower <= truth) & (truth <= table.upper)).mean(),
        "median width": (table.upper - table.lower).median(),
        "width of the estimates": np.ptp(table.estimate.quantile([0.025, 0.975])),
    }


if __name__ == "__main__":
    for design, variance, years in itertools.product(sys.argv[1:] or DESIGNS, SDS, YEARS):
        figures = ", ".join(f"{k} {x:.4g}" for k, x in coverage(design, years, variance).items())
        print(f"{design}, {variance} variance, {years} years: {figures}", flush=True)
