"""What tests/stored/objects_*.ipm hold: one of everything that `save` takes. All is synthetic."""

import numpy as np
import pandas as pd
from scipy.special import expit

import ipmbook as ipm
from tests import models

ROWS = 240
NEW = pd.DataFrame({"z": [2.5, 3.1], "site": ["a/b", "ü"], "year": [2001, 2003]})


def table():
    return pd.DataFrame(
        {
            "id": ["007", None, "ü"],
            "site": pd.Categorical(["b", "a", "b"], ["b", "a"], ordered=True),
            "count": pd.array([1, None, 3], "Int64"),
            "z": [0.5, np.nan, -np.inf],
            "seen": pd.to_datetime(["2001-02-03", None, "2004-05-06"]),
            "alive": [True, False, True],
        }
    )


def _fits():
    rng = np.random.default_rng(1)
    z, year = rng.normal(2.9, 0.25, ROWS).round(1), 2000 + np.arange(ROWS) % 5
    data = pd.DataFrame({"z": z, "year": year, "site": rng.choice(["a/b", "ü"], ROWS)})
    data["s"] = 1 * (rng.random(ROWS) < expit(-9 + 3.5 * z + np.sin(year)))
    data["g"] = 1.41 + 0.557 * z + 0.05 * np.cos(year) + 0.07 * rng.standard_t(5, ROWS)
    data["n"] = rng.negative_binomial(1, 0.4, ROWS)
    return {
        "mixed": ipm.fit_rate("s ~ scale(z) + site + (1 | year)", data, "bernoulli"),
        "smooth": ipm.fit_transition('g ~ hgam(z, year, "GS", k=4)', data),
        "heavy": ipm.fit_transition("g ~ z", data, sd="z", family="student_t"),
        "clumped": ipm.fit_rate("n ~ log(z)", data, "negative_binomial"),
    }


def build():
    fits, z = _fits(), ipm.Trait("z", 1.2, 3.8, 50)
    births = 0.2 * fits["clumped"] * models.lamb_size
    fitted = ipm.IPM(z, fits["mixed"] * fits["smooth"], births).replace({"n.theta": 2.0})
    fat = ipm.Transition("fat", "1", [0.0], 0.2, family="beta", trait="fat")
    both = ipm.Transition("growth", "z + fat", [1.4, 0.55, 0.1], 0.08, trait="z") * fat
    return fits | {
        "fitted": fitted.at(site="ü", year=2002),
        "stages": models.seed_bank(eviction="boundary", integration="cdf"),
        "ages": models.sheep(z, ages=3).replace({"growth.sd": 0.09}),
        "latent": models.varying("id", 0.4, latent=ipm.Latent("id", 3)),
        "copula": models.sheep(z, correlations={("growth", "breeding"): -0.3}),
        "two traits": ipm.IPM([z, ipm.Trait("fat", 0, 1, 10)], models.survival * both, 0.2 * both),
        "matrix": ipm.MatrixModel([[0, 0], [0.3, 0.6]], [[0, 2], [0, 0]], ["young", "old"]),
        "collapsed": ipm.collapse(models.sheep(z), 3),
        "expression": 0.5 * (1 - models.survival) * models.breeding + 0.1,
        "table": table(),
    }


def formulas():
    """Terms whose reading format 2 changed. formulas_1.ipm has them as format 1 read them."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"z": rng.normal(2.9, 0.3, ROWS), "year": 2000 + np.arange(ROWS) % 5})
    data["site"] = rng.choice(["a/b", "ü"], ROWS)
    data["z_next"] = 1.41 + 0.557 * data.z + rng.normal(0, 0.08, ROWS)
    terms = ["z:I(z > 3)", "z %in% site", "I(z - 2 > 0.5 & z < 3)", "(1 + z):site"]
    return data, {f"fit {i}": f"z_next ~ {x}" for i, x in enumerate(terms)}


def new_in_format_2():
    data, written = formulas()
    fits = {name: ipm.fit_transition(formula, data) for name, formula in written.items()}
    growth = ipm.fit_transition("log(z_next) ~ log(z)", data, name="growth", outcome="z_next")
    seeds = ipm.Rate("seeds", "1", "poisson", [0.0]) * models.breeding.per_offspring()
    model = ipm.IPM(models.z, models.survival * growth, seeds * models.lamb_size)
    return fits | {
        "logged": model.replace({"growth.Intercept": 0.52}, uncertain=True),
        "whole": ipm.MatrixModel([[0, 2], [0.3, 0.6]]),
    }


def new_in_format_3():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"z": rng.normal(2.9, 0.3, ROWS), "year": 2000 + np.arange(ROWS) % 5})
    data["site"], data["n"] = rng.choice(["a/b", "ü"], ROWS), rng.integers(1, 9, ROWS)
    eta = 2 * (data.z - 2.9) + np.sin(data.year * np.where(data.site == "ü", 1, 2))
    data["k"], data["m"] = rng.binomial(data.n, expit(eta)), rng.gamma(9, np.exp(eta / 4) / 3)
    counts = {"weights": "n", "clamp": {"z": (2.6, None)}}
    return {
        "trials": ipm.fit_rate(
            "cbind(k, n - k) ~ poly(scale(z), 2) + (1 | year:site)", data, "binomial", link="probit"
        ),
        "litters": ipm.fit_rate(
            "n ~ ns(z, 2) + offset(log(z))", data, "truncated_poisson", **counts
        ),
        "surface": ipm.fit_transition(
            "m ~ te(z, year, k=3) + s(z, by=site, k=4)", data, family="gamma", sd="s(fitted(), k=4)"
        ),
    }


def new_in_format_4():
    data, _ = formulas()
    start = {"L": 3, "k": 1, "v": 0.01}
    curve = "z_next ~ L - (L - z) * exp(-k)"
    growth = ipm.fit_transition(curve, data, sd="sqrt(v * z)", parameters=start, name="growth")
    own = {"top": 0.9, "eta": "3 * (z_next - 2.5)"}
    survival = ipm.Rate("s", "top * plogis(eta)", parameters=own, shared="top")
    births = ipm.Rate("f", "top / (1 + N / 900)", parameters={"top": 0.9}, shared=True)
    sizes = 0.5 * ipm.Transition("c", density="dgamma(z_next, a, 50)", parameters={"a": 120})
    sizes += 0.5 * ipm.Transition("twin", "1", [2.2], sd=0)
    crowded = ipm.IPM(models.z, survival * growth, births * sizes, density="exp(z)")
    published = ipm.read_padrino(ipm.datasets.file("padrino", "synthetic"), corrected=True)
    return {"curved": growth, "crowded": crowded, "undivided": published[1], "drawn": published[3]}


def new_in_format_5():
    data, _ = formulas()
    seeds = ipm.fit_rate("log(z_next) ~ z", data, "normal", name="seeds", clamp=False)
    narrow = ipm.Transition("narrow", "z", [0.061, 0.98], sd=0.003)
    births = 0.1 * seeds * models.lamb_size
    refined = ipm.IPM(ipm.Trait("z", 1.6, 3.7), models.survival * narrow, births)
    surveyed = ipm.fit_transition("z_next ~ z", data, weights=[20] * len(data), name="surveyed")
    return {"refined": refined, "surveyed": surveyed}


def new_in_format_6():
    """Declared groupings, correlated years, a corrected AIC, and a rate from a posterior."""
    rng = np.random.default_rng(6)
    year, plot = np.arange(1200) % 12, np.arange(1200) // 60
    good, rich = rng.normal(size=12)[year], rng.normal(0, 0.4, 20)[plot]
    data = table().sample(1200, replace=True, random_state=6).assign(year=year + 2000, plot=plot)
    data = data.assign(s=1 * (rng.logistic(good) > 0), k=rng.poisson(np.exp(good / 2 + rich)))
    lives = ipm.fit_rate("s ~ 1 + (1 | year)", data, "bernoulli", name="lives")
    young = ipm.fit_rate("k ~ 1 + (1 | year) + (1 | plot)", data, "poisson", name="young")
    weaned = {"weaned": ("w ~ 1", "bernoulli")}
    posterior = ipm.fit_joint({"w": [0, 0, 1] * 20}, weaned, method="laplace", draws=50, seed=1)
    births = young * posterior.rates["weaned"].per_offspring()
    return {"declared": ipm.IPM(None, lives, births, groupings={"plot": "average"})}


def figures(objects):
    found = {}
    for name, value in objects.items():
        if name == "crowded":
            value = ipm.equilibrium(value).model
            found["size"] = [float(ipm.stable_structure(value).iloc[40])]
        elif name == "drawn":
            found["years"] = [ipm.project(value, 9, 3, seed=1).iloc[-1].sum()]
            value = value.at(rain=1)
        if isinstance(value, ipm.Fitted):
            each = [value.predict(NEW), value.se, [value.aic, value.edf, value.data.z.sum()]]
            found[name] = np.concatenate(each).tolist()
        elif isinstance(value, ipm.IPM | ipm.MatrixModel):
            births = 0.0 if name in ("whole", "undivided") else value.matrix().F.sum()
            found[name] = [ipm.growth_rate(value), len(value.states), births]
    if "logged" in objects:
        model = objects["logged"]
        error = ipm.interval(ipm.growth_rate, model, "delta").table.se.iloc[0]
        found["logged"] += [error, ipm.lifetime_reproduction(model).variance]
    if "declared" in objects:
        model = objects["declared"]
        found["declared"] += [
            model.parameters["cor(lives.year, young.year)"],
            model.rates["young"].aic,
            ipm.interval(ipm.growth_rate, model, "delta").table.se.iloc[0],
        ]
    found["se"] = ipm.interval(ipm.growth_rate, objects["fitted"], "delta").table.se.tolist()
    found["expression"] = [
        ipm.growth_rate(ipm.IPM(models.z, 0, objects["expression"] * models.growth))
    ]
    found["table"] = [
        int(objects["table"]["count"].sum()),
        int(objects["table"].isna().sum().sum()),
    ]
    return found
