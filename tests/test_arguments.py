"""The contract of every public function: an argument has its effect, or a message refuses it.

Each optional argument is given a second value, which must change the result. A new one fails here
until it has such a value, or a reason in `ELSEWHERE`.
"""

import ast
import contextlib
import functools
import inspect
import pkgutil
import textwrap
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.axes import Axes

import ipmbook as ipm
from ipmbook.fit.bayes.builder import Builder
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.specification import specify
from tests import models
from tests.test_public_api import pinned

R, T, NAN = ipm.Rate, ipm.Transition, np.nan
Z = ipm.Trait("z", 1.2, 3.8, 50)
SHEEP, BANK, YEARLY = models.sheep(Z), models.seed_bank(), models.varying("year")
CENSUS = ipm.simulate(SHEEP, 150, 4, seed=1)
FIT = ipm.fit_rate("survived ~ z", CENSUS, "bernoulli")
FITTED, NEW = ipm.IPM(Z, FIT * models.growth, 0.3 * models.lamb_size), {"z": [2.5]}
YEARS = pd.DataFrame({"b.year": [-1.0, 1.0], "g.year": 0.0})
RICKER = ipm.IPM(None, 0, R("f", "N", "poisson", [2.6, -0.01]))
ALLEE = ipm.IPM(None, 0, R("f", "N + I(N^2)", "poisson", [-1, 0.05, -2e-4]))
RANDOM = ipm.stochastic_growth(YEARLY, YEARS, 50, 5, 1)
HISTORIES = pd.DataFrame({2001: [1, 1, 0], 2002: [0, 1, 1], 2003: [1, 0, 1], "sex": list("fmf")})
CAPTURES = pd.DataFrame({"id": [1, 1, 2, 2], "tag": [1, 2, 1, 3], "year": [1, 2, 2, 3]})
TOTALS = pd.DataFrame({"year": [1, 2, 3, 4] * 2, "count": [50, 60, 55, 70, 20, 25, 22, 30]})
LONG = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6],
        "year": [1, 2, 3, 1, 2, 1, 3, 1, 1, 2, 1],
        "z": [1, 2, 3, 1, NAN, 1, 2, 1, 1, 2, 1],
        "flag": [0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0],
        "cage": list("aaaaaaaaaab"),
    }
).assign(tag=range(11), time=lambda t: 2 * t.year, on=lambda t: 1 - t.flag)
WIDE = LONG.pivot(index=["id", "cage"], columns="year", values=["z", "flag", "on"])
WIDE = WIDE.set_axis([f"{x}_{t}" for x, t in WIDE], axis=1).reset_index().assign(tag=range(6, 12))
FATES = {
    "id": "tag",
    "alive": "on",
    "absent": "unknown",
    "dead": "flag",
    "dormant": "flag",
    "lost": {"z": 3},
    "unmeasured": "alive",
    "missed": "unknown",
    "step": 2,
    "site": "cage",
    "censuses": [1, 2],
}


def life_cycle(rates):
    return ipm.IPM(Z, 0.7 * models.growth, rates["f"] * models.lamb_size)


def integrated(**options):
    counts = ipm.Counts(TOTALS.assign(site=list("aaaabbbb")), by="site")
    given = {"data": None, "rates": {"f": ("~ 1", "poisson")}, "counts": counts}
    return ipm.fit_joint(**given | {"model": life_cycle, "method": "laplace", "seed": 1} | options)


posterior = functools.cache(lambda: integrated(draws=30))


def forecast(**options):
    given = {"population": "a", "seed": 1} | options
    return posterior().forecast(life_cycle(posterior().rates), range(4, 6), **given)


def staged(**options):
    P = {("a", "b"): 0.5 * models.growth, ("b", "b"): 0.5 * models.growth}
    model = ipm.IPM(Z, P, {("b", "a"): posterior().rates["f"] * models.lamb_size})
    return (
        posterior().forecast(model, range(2), initial=np.ones(100), seed=1).structure(1, **options)
    )


def counted(table=None, trait=None, **options):
    """The log posterior at one point, which is all that a `Counts` bears on."""

    def model(rates):
        move = models.growth if trait else 1
        P = {("a", "b"): 0.5 * move, ("b", "b"): 0.5 * move}
        return ipm.IPM(trait, P, {("b", "a"): rates["f"] * move}, ages=2)

    counts = ipm.Counts(TOTALS[:4].assign(site="a") if table is None else table, **options)
    with jax.enable_x64(True):
        spec = specify(None, {"f": ("~ 1", "poisson")}, {}, counts=counts)
        built = Builder(spec, (), (), Priors(None), model)
        cost = jax.jit(built.joint.log_posterior)(free := np.zeros(built.joint.size))
        first = [x for key, x in built.joint.unpack(free)[0].items() if "initial.N" in key]
    return round(float(cost), 9), np.round(first, 9).tolist(), built.notes


def saved(**options):
    ipm.save(FITTED, "model.ipm", **options)
    return Path("model.ipm").stat().st_size > 5000


def census_file(name="a.csv", **options):
    Path("a.csv").write_text("id;site\n1;é\n", "utf-8")
    Path("b.csv").write_text("id;size\n1;2.500\n2;9\n", "utf-8")
    return ipm.read_census(name, **options)


def rate(**options):
    return ipm.fit_rate(
        **{"formula": "survived ~ z", "data": CENSUS, "family": "bernoulli"} | options
    )


def transition(**options):
    return ipm.fit_transition(**{"formula": "z_next ~ z", "data": CENSUS} | options)


def interval(**options):
    given = {"model": FITTED, "draws": 5, "seed": 1} | options
    return ipm.interval(ipm.growth_rate, **given).table


def with_(function, *arguments, **options):
    return functools.partial(function, *arguments, **options)


LIVES = {"start": 20, "by_state": True, "environment": YEARS}
PERTURBED = [
    (RANDOM, {"to": "rates"}, {"to": "parameters", "part": "sd"}),
    (BANK, {"to": "rates"}, {"by": "stage"}),
]
MARKS = {"survival": "phi", "detection": "p", "searched": [1]}
MARKS |= {"recovery": "r", "fidelity": "f"}
SEEN = {"z": [2.5], "year": [99]}
# A name, a call, and for some of its arguments a value that must change what the call gives.
CALLS = [
    (
        "Counts",
        counted,
        {"stages": "b", "ages": [1], "by": "site", "detection": 0.5, "error": "negative_binomial"},
    ),
    ("Counts", counted, {"initial": [1, 0, 0, 1], "demographic": False}),
    ("Counts", with_(counted, error="normal"), {"sd": 4}),
    ("Counts", with_(counted, CENSUS[["year", "z"]], Z), {"traits": "overlap"}),
    ("Environment", lambda **k: ipm.Environment(YEARS, **k).sample(9, 1), {"weights": [1, 0]}),
    (
        "Environment.markov",
        lambda **k: ipm.Environment.markov([[1]], **k).sample(2),
        {"states": {"x": [1]}},
    ),
    (
        "Environment.normal",
        lambda **k: ipm.Environment.normal({"x": (0, 1)}, **k).sample(3, 1),
        {"autocorrelation": 0.5},
    ),
    (
        "Environment.random_effects",
        lambda **k: ipm.Environment.random_effects(**k).sample(3, 1, YEARLY),
        {"group": "id", "autocorrelation": 0.5},
    ),
    (
        "Environment.sample",
        with_(ipm.Environment.random_effects().sample, 3, seed=1, model=YEARLY),
        {"seed": 2, "model": models.varying("year", 0.5)},
    ),
    ("Fitted.confidence_band", with_(FIT.confidence_band, NEW), {"level": 0.5, "scale": "link"}),
    ("Fitted.quantile_residuals", with_(FIT.quantile_residuals, seed=1), {"seed": 2}),
    *((f"{x}.predict", with_(FIT.predict, NEW), {"scale": "link"}) for x in ["Fitted", "Rate"]),
    ("Transition.predict", with_(models.growth.predict, NEW), {"scale": "sd"}),
    *(
        (f"{x}.at", lambda variables=None, p=p: p.at(variables), {"variables": {"z": 2}})
        for x, p in [("Fitted", FIT), ("Rate", models.survival), ("Transition", models.growth)]
    ),
    ("Forecast.structure", staged, {"stage": "a", "level": 0.5}),
    ("Forecast.summary", lambda **k: forecast().summary(**k), {"level": 0.5}),
    (
        "IPM",
        lambda **k: models.sheep(Z, **k).matrix().K,
        {"ages": 2, "eviction": "ignore", "integration": "cdf"},
    ),
    (
        "IPM",
        lambda **k: ipm.IPM(None, {("a", "b"): 0.5}, {("b", "a"): 2}, **k).states,
        {"stages": ["b", "a"]},
    ),
    ("IPM", with_(models.varying, "id"), {"latent": ipm.Latent(), "groupings": {"id": "zero"}}),
    (
        "IPM",
        lambda **k: ipm.simulate(models.sheep(Z, **k), 50, 1, 1),
        {"correlations": {("growth", "breeding"): 0.5}},
    ),
    (
        "IPM.at",
        lambda environment=None: YEARLY.at(environment).matrix().K,
        {"environment": {"b.year": 1}},
    ),
    (
        "IPM.replace",
        lambda **k: interval(model=FITTED.replace({"survived.z": 3}, **k)),
        {"uncertain": False},
    ),
    (
        "Latent",
        lambda **k: ipm.growth_rate(models.varying("id", latent=ipm.Latent(**k))),
        {"group": "year", "nodes": 2, "rule": "quantiles"},
    ),
    ("MatrixModel", with_(ipm.MatrixModel, [[0.5]]), {"F": [[1]]}),
    ("MatrixModel", lambda **k: ipm.MatrixModel([[0.5]], **k).states, {"stages": ["a"]}),
    ("Posterior.map", lambda **k: posterior().map(ipm.growth_rate, **k), {"model": SHEEP}),
    ("Posterior.check", lambda seed=1: posterior().check(seed), {"seed": 2}),
    (
        "Posterior.forecast",
        lambda **k: forecast(**k).draws,
        {"initial": np.ones(50), "population": "b", "draws": 3, "seed": 2, "demographic": False},
    ),
    (
        "Posterior.map",
        lambda **k: posterior().map(ipm.growth_rate, life_cycle(posterior().rates), **k),
        {"draws": 3},
    ),
    (
        "Posterior.predict_counts",
        lambda seed=1, **k: posterior().predict_counts(seed=seed, **k),
        {"level": 0.5, "seed": 2},
    ),
    ("Posterior.summary", lambda **k: posterior().summary(**k), {"level": 0.5}),
    (
        "Rate",
        with_(R, "r", "1", family="poisson", coef=[0]),
        {"family": "normal", "coef": [1], "random": {"id": 1}, "theta": 2, "link": "sqrt"},
    ),
    ("Rate", with_(R, "r", "z", "poisson", [0, 1]), {"clamp": {"z": (0, 1)}}),
    ("Transition", with_(T, "g", "z", [0, 1], 1), {"clamp": {"z": (0, 1)}, "link": "log"}),
    *(
        (
            name,
            lambda kind=kind, **k: kind("r", "a", **{"parameters": {"a": 1}} | k).parameters,
            {"parameters": {"a": 2}, "shared": True},
        )
        for name, kind in [("Rate", R), ("Transition", functools.partial(T, sd=1))]
    ),
    ("Transition", with_(T, "g", formula="1", coef=[0], sd=1), {"formula": "z - 1"}),
    ("Transition", with_(T, "g", density="dexp(z_next)"), {"density": "dnorm(z_next)"}),
    (
        "IPM",
        lambda **k: ipm.equilibrium(ipm.IPM(None, 0, RICKER.rates["f"], **k)).numbers,
        {"density": "2"},
    ),
    (
        "stochastic_growth",
        with_(ipm.stochastic_growth, RICKER, {"f.Intercept": [1, 2]}, 9, 0, 1),
        {"initial": 5},
    ),
    (
        "read_padrino",
        lambda **k: repr(ipm.read_padrino(ipm.datasets.file("padrino", "synthetic"), **k)[1]),
        {"corrected": False, "births": {"shrub": "sow"}},
    ),
    ("fit_rate", rate, {"link": "probit", "weights": "z", "clamp": True}),
    ("fit_transition", transition, {"link": "log", "weights": "z / 3", "clamp": True}),
    (
        "fit_rate",
        lambda **k: rate(formula="survived ~ plogis(a^2)", **{"parameters": {"a": 1}} | k).coef,
        {"parameters": {"a": -1}},
    ),
    (
        "fit_transition",
        lambda **k: transition(formula="z_next ~ z + a^2", **{"parameters": {"a": 1}} | k).coef,
        {"parameters": {"a": -1}},
    ),
    (
        "fit_transition",
        lambda density="dnorm(z_next, z, s)": transition(
            formula="z_next", density=density, parameters={"s": 1}
        ),
        {"density": "dlnorm(z_next, log(z), s)"},
    ),
    (
        "Recaptures.from_captures",
        lambda **k: vars(ipm.Recaptures.from_captures(CAPTURES, **k)),
        MARKS | {"last_year": 5, "id": "tag", "searched": range(5)},
    ),
    (
        "Recaptures.from_histories",
        lambda **k: vars(ipm.Recaptures.from_histories(HISTORIES, **k)),
        MARKS | {"searched": [2002]},
    ),
    (
        "Recaptures.from_m_array",
        lambda **k: vars(ipm.Recaptures.from_m_array({"year": 1, 2: 5, "never": 3}, **k)),
        MARKS,
    ),
    ("Recaptures.m_array", ipm.Recaptures.from_histories(HISTORIES).m_array, {"by": "sex"}),
    ("Trait", with_(ipm.Trait, "z", 0, 1), {"bins": 3}),
    (
        "Transition",
        with_(T, "g", "1", coef=[0], sd=1),
        {
            "coef": [1],
            "sd": 2,
            "sd_coef": [1],
            "random": {"id": 1},
            "family": "beta",
            "df": 3,
            "skew": 0.1,
        },
    ),
    ("Transition", lambda **k: ipm.IPM(Z, T("g", "1", [2], 1, **k), 0), {"trait": "w"}),
    (
        "bifurcation",
        with_(ipm.bifurcation, RICKER, "f.N", [-0.01], burn_in=5),
        {"initial": [3], "burn_in": 6, "years": 2},
    ),
    (
        "census.check",
        with_(ipm.census.check, LONG),
        {
            "limits": {"z": (0, 2)},
            "id": "tag",
            "year": "time",
            "alive": "z",
            "dead": "z",
            "step": 2,
        },
    ),
    (
        "census.from_long",
        with_(ipm.census.from_long, LONG, "z", unmeasured="absent"),
        FATES | {"year": "time"},
    ),
    (
        "census.from_wide",
        with_(ipm.census.from_wide, WIDE, "z", unmeasured="absent"),
        FATES | {"id": "cage"},
    ),
    (
        "collapse",
        with_(ipm.collapse, SHEEP, classes=2),
        {"classes": 3, "quantiles": [0.3], "boundaries": [3]},
    ),
    ("collapse", with_(ipm.collapse, SHEEP, quantiles=[0.5]), {"quantiles": [0.3]}),
    ("collapse", with_(ipm.collapse, SHEEP, boundaries=[2.5]), {"boundaries": [3]}),
    ("Rate", with_(R, "r", "1", "nb", [0], theta=1), {"theta": 2}),
    (
        "Transition",
        with_(T, "g", "1", [0], "z", sd_coef=[0, 1], family="t", df=3),
        {"sd_coef": [0, 2], "df": 4},
    ),
    (
        "quasi_extinction",
        with_(ipm.quasi_extinction, [BANK], 10, 6, 2, replicates=2, demographic=False),
        {"stages": "seed"},
    ),
    ("simulate", with_(ipm.simulate, ipm.IPM(None, 1, 1), 9, 3, 1), {"limit": 9}),
    ("collapse", with_(ipm.collapse, models.sheep(Z, ages=2), 2), {"pool": True}),
    (
        "contrast_quality",
        with_(ipm.contrast_quality, YEARLY, "year"),
        {"analysis": ipm.stable_means, "quantile": 0.9, "size": 9, "rates": "b"},
    ),
    *(
        (
            f"datasets.{x}",
            with_(getattr(ipm.datasets, x), source="synthetic"),
            {"source": "other", "seed": 2},
        )
        for x in [
            "hoopoes",
            "nao",
            "sheep",
            "soay",
            "soay_counts",
            "soay_lambs",
            "swallow_broods",
            "swallow_counts",
            "swallow_recaptures",
        ]
    ),
    (
        "datasets.compadre",
        lambda source="synthetic", **more: ipm.datasets.compadre(source, **more).matrices(0),
        {"source": "other", "seed": 2},
    ),
    (
        "datasets.file",
        with_(ipm.datasets.file, "iceplant", source="synthetic"),
        {"source": "other", "seed": 2},
    ),
    ("diagnose", with_(ipm.diagnose, FITTED, seed=1), {"tolerance": 0, "seed": 2}),
    *(
        (name, with_(getattr(ipm, name), model, **given), other)
        for name in ["elasticity", "sensitivity"]
        for model, given, other in PERTURBED
    ),
    ("equilibrium", with_(ipm.equilibrium, ALLEE), {"near": 20}),
    (
        "fit_joint",
        lambda **k: integrated(**k).draws,
        {
            "data": CENSUS,
            "rates": {"f": ("~ year", "poisson")},
            "transitions": {"g": "z ~ 1"},
            "correlate": ("f.id", "g.id"),
            "copula": ("f", "g"),
            "recaptures": ipm.Recaptures.from_histories(HISTORIES),
            "counts": None,
            "model": None,
        },
    ),
    (
        "fit_joint",
        lambda **k: integrated(**k).draws,
        {
            "environment": {"year": [1]},
            "priors": {"f.Intercept": dist.Normal(0, 0.1)},
            "method": "other",
            "draws": 20,
            "seed": 2,
        },
    ),
    ("fit_rate", rate, {"name": "s", "method": "firth"}),
    (
        "fit_rate",
        lambda **k: rate(formula="survived ~ (1 | year)", **{"unseen": "typical"} | k).predict(
            SEEN
        ),
        {"unseen": "error"},
    ),
    ("fit_transition", transition, {"sd": "z", "name": "g", "method": "ML", "family": "lognormal"}),
    (
        "fit_transition",
        lambda **k: transition(formula="z_next ~ (1 | year)", **{"unseen": "typical"} | k).predict(
            SEEN
        ),
        {"unseen": "error"},
    ),
    (
        "fit_transition",
        lambda **k: ipm.IPM(Z, transition(formula="log(z_next) ~ z", **k), 0).matrix().K,
        {"trait": "w", "outcome": "log(z_next)"},
    ),
    (
        "interval",
        interval,
        {
            "method": "delta",
            "data": CENSUS,
            "by": "year",
            "draws": 6,
            "level": 0.5,
            "seed": 2,
        },
    ),
    (
        "life_history",
        with_(ipm.life_history, YEARLY),
        LIVES | {"metrics": "all", "breeding": YEARLY.rates["b"], "entropy": "continuous"},
    ),
    ("life_table", with_(ipm.life_table, YEARLY), LIVES | {"ages": 3, "metrics": "hazard"}),
    (
        "life_history",
        with_(ipm.life_history, SHEEP, metrics="all"),
        {"survivorship": 0.1, "accuracy": 0.2},
    ),
    (
        "lifetime_reproduction",
        with_(ipm.lifetime_reproduction, YEARLY),
        LIVES | {"offspring": "poisson"},
    ),
    *(
        (x, with_(getattr(ipm, x), YEARLY, environment=YEARS), {"first_year": 1})
        for x in ["life_history", "life_table", "lifetime_reproduction"]
    ),
    (
        "ltre",
        with_(ipm.ltre, BANK, reference=BANK.replace({"s.z": 0.2})),
        {"reference": BANK, "to": "parameters", "by": "stage", "points": 3, "pairs": True},
    ),
    (
        "plot.bifurcation",
        with_(ipm.plot.bifurcation, ipm.bifurcation(RICKER, "f.N", [-0.01], burn_in=1)),
        {"ax": ...},
    ),
    ("plot.elasticity", with_(ipm.plot.elasticity, BANK), {"to": "rates", "ax": ...}),
    (
        "plot.elasticity",
        lambda **k: ipm.plot.elasticity(ipm.elasticity(BANK), **k),
        {"to": "rates"},
    ),
    (
        "plot.slider",
        lambda **more: str(ipm.plot.slider(lambda x: plt.figure(), [1, 2], "x", **more)),
        {"start": 2, "alt": "A blank."},
    ),
    ("plot.kernel", with_(ipm.plot.kernel, SHEEP), {"part": "F", "ax": ...}),
    *(
        (
            "plot.life_cycle",
            with_(ipm.plot.life_cycle, x),
            {"names": {"seed": "bank"}, "ax": ...} | ({} if x is BANK else {"threshold": 0.1}),
        )
        for x in [BANK, ipm.MatrixModel([[0, 3], [0.05, 0.5]], stages=["seed", "plant"])]
    ),
    (
        "plot.rate",
        with_(ipm.plot.rate, FIT, data=CENSUS),
        {
            "data": CENSUS[:99],
            "x": "year",
            "y": "offspring",
            "by": "year",
            "at": {"age": 1},
            "ax": ...,
        },
    ),
    *(
        ("plot.structure", with_(ipm.plot.structure, x), {"label": "a", "color": "red", "ax": ...})
        for x in [SHEEP, ipm.MatrixModel([[1]])]
    ),
    (
        "project",
        with_(ipm.project, YEARLY, 9, years=2, seed=1),
        {"years": 3, "environment": YEARS, "random_years": True},
    ),
    ("project", with_(ipm.project, YEARLY, 9, 2, random_years=True, seed=1), {"seed": 2}),
    (
        "quasi_extinction",
        with_(ipm.quasi_extinction, YEARLY, 10, 9.5, years=5, replicates=50, seed=1),
        {
            "years": 6,
            "environment": YEARS,
            "demographic": False,
            "stages": "a",
            "safe": 10.1,
            "replicates": 40,
            "level": 0.5,
            "seed": 2,
            "random_years": False,
        },
    ),
    (
        "read_census",
        with_(census_file, "b.csv"),
        {"table": "a", "text": "size", "missing": 9, "decimal": ",", "separator": ",", "header": 2},
    ),
    ("read_census", census_file, {"encoding": "cp1252"}),
    (
        "replicate",
        with_(ipm.replicate, lambda rng: rng.random(), 2, workers=1, seed=1),
        {"seed": 2},
    ),
    ("save", saved, {"fits": False}),
    (
        "shift_quality",
        with_(ipm.shift_quality, YEARLY, "year"),
        {"quantile": 0.9, "size": 9, "rates": "b"},
    ),
    (
        "simulate",
        with_(ipm.simulate, YEARLY, years=2, seed=1),
        {
            "individuals": 9,
            "years": 3,
            "seed": 2,
            "environment": YEARS,
            "limit": 9,
            "random_years": False,
        },
    ),
    (
        "stochastic_growth",
        with_(ipm.stochastic_growth, YEARLY, environment=YEARS, years=50, burn_in=5, seed=1),
        {"environment": YEARS / 2, "years": 60, "burn_in": 6, "seed": 2},
    ),
    (
        "stochastic_growth",
        with_(ipm.stochastic_growth, YEARLY, years=50, burn_in=5, seed=1),
        {"random_years": False},
    ),
    (
        "transfer_function",
        with_(ipm.transfer_function, SHEEP, "survival", [-0.1]),
        {"where": Z.midpoints > 3},
    ),
    ("transients", with_(ipm.transients, SHEEP), {"start": 20, "metrics": "all"}),
    ("transients", with_(ipm.transients, SHEEP, metrics="all"), {"accuracy": 1e-4}),
    (
        "vital_rates",
        with_(ipm.vital_rates, BANK),
        {"weights": "equal", "dormant": "seed", "skip_zeros": True, "by_state": True},
    ),
]
ELSEWHERE = {
    "Recaptures.from_captures": {"keep_last": "tests/fit/integrated/test_histories.py"},
    "Recaptures.from_histories": dict.fromkeys(["frequency", "times"], "the same"),
    "census.from_long": dict.fromkeys(["resurrected", "covariates"], "tests/census/test_codes.py"),
    "census.from_wide": dict.fromkeys(["resurrected", "covariates"], "the same"),
    "Rate": dict.fromkeys(["outcome", "sd"], "tests/model/test_readings.py"),
    "Transition": {"outcome": "tests/model/test_readings.py"},
    "fit_rate": dict.fromkeys(["outcome", "averaged"], "tests/model/test_readings.py"),
    "fit_transition": {"averaged": "tests/model/test_readings.py"},
    "MatrixDatabase.map": {"any_step": "tests/io/test_compadre.py"},
    "datasets.download": {"files": "tests/io/test_cache.py", "mirror": "the same"},
    "Posterior.forecast": {
        "model": "tests/fit/integrated/test_forecast.py",
        "environment": "It must be given, and is optional only because model is.",
    },
    "Posterior.map": dict.fromkeys(["workers", "client", "checkpoint"], "test_replicates.py")
    | {"seed": "It is for rates from other fits: test_intervals.py"},
    "interval": {"workers": "By design: test_replicates.py"},
    "fit_joint": dict.fromkeys(
        ["warmup", "chains", "target_accept", "resume"], "For NUTS: fit/bayes/test_runs.py"
    ),
    "Posterior.save": {"model": "tests/fit/bayes/test_netcdf.py"},
    "score_forecasts": dict.fromkeys(
        inspect.signature(ipm.score_forecasts).parameters, "Each is many fits: test_scoring.py"
    ),
    "scoring.Scores.summary": {"by": "test_scoring.py"},
    "replicate": dict.fromkeys(
        ["workers", "client", "checkpoint"], "By design: test_replicates.py"
    ),
}


def figures(result):
    if isinstance(result, Axes):
        result.figure.canvas.draw()
        return result.figure.get_label(), hash(bytes(result.figure.canvas.buffer_rgba()))
    if isinstance(result, pd.DataFrame | pd.Series):
        return result.to_csv()
    return result.tolist() if isinstance(result, np.ndarray) else repr(result)


def outcome(call, **options):
    """What it gives, and what it warns of."""
    with warnings.catch_warnings(record=True) as said, contextlib.ExitStack() as stack:
        warnings.simplefilter("always")
        stack.callback(plt.close, "all")
        if options.get("ax") is ...:
            options["ax"] = plt.figure("own").add_subplot()
        found = figures(call(**options))
    return found, {str(x.message) for x in said if x.category is ipm.errors.InputWarning}


@pytest.mark.parametrize(("name", "call", "others"), CALLS, ids=[x[0] for x in CALLS])
def test_each_argument_has_its_effect_or_is_refused(name, call, others, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual, said = outcome(call)
    assert outcome(call)[0] == usual, "The call must repeat itself."
    for argument, value in others.items():
        with contextlib.suppress(ipm.errors.ModelError, ipm.errors.DataError):
            found, warned = outcome(call, **{argument: value})
            assert found != usual or any(argument in x for x in warned - said), argument


def test_every_optional_argument_is_tried():
    tried = {(name, key) for name, _, others in CALLS for key in others}
    tried |= {(name, key) for name, reasons in ELSEWHERE.items() for key in reasons}
    for name, arguments in pinned().items():
        for argument in arguments if ".studies." not in name else ():
            key, is_optional, _ = argument.lstrip("*").partition("=")
            assert not is_optional or (name.removeprefix("ipmbook."), key) in tried, (name, key)


def test_every_public_function_reads_all_its_arguments():
    """The studies too, which are too long to run for each."""
    for name in pinned():
        with contextlib.suppress(AttributeError):  # A field of a class has no value on it.
            function = pkgutil.resolve_name(name)
            function = function.__init__ if inspect.isclass(function) else function
            function = inspect.unwrap(getattr(function, "__func__", function))
            if not inspect.isfunction(function) or function.__code__.co_filename[0] == "<":
                continue
            tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
            read = {
                x.id
                for x in ast.walk(tree)
                if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Load)
            }
            assert set(inspect.signature(function).parameters) - {"self", "cls"} <= read, name
