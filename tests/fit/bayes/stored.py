"""The fit behind tests/stored/posterior_1.nc and _2.nc, with every kind of term."""

import numpy as np
import pandas as pd

import ipmbook as ipm

NEW = pd.DataFrame({"z": [-1.0, 0.5], "site": ["a/b", "ü"], "year": [2001, 2003]})


def fit(**options):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"z": rng.normal(size=60), "year": 2000 + np.arange(60) % 5})
    table["site"] = rng.choice(["a/b", "100%", "ü"], 60)
    table["y"], table["r"] = np.sin(table.z) + rng.normal(0, 0.3, 60), rng.integers(2, size=60)
    return ipm.fit_joint(
        table,
        {"b": ("r ~ scale(z) + site + (1 | year)", "bernoulli")},
        {"g": ("y ~ s(z, k=4) + (1 | year)", "z")},
        correlate=("b.year", "g.year"),
        copula=("g", "b"),
        seed=1,
        **options,
    )


def life_cycle(rates):
    return ipm.IPM(None, rates["survival"], rates["arrivals"])


def fit_to_counts():
    """The fit behind posterior_1_counts.nc."""
    counts = {
        "year": [1, 2, 3, 4, 2, 4],
        "site": list("aaaabb"),
        "count": [30, 34, None, 28, 50, 55],
    }
    rates = {
        "survival": ("~ 1", "bernoulli"),
        "recapture": ("~ 1", "bernoulli"),
        "arrivals": ("~ 1", "poisson"),
    }
    return ipm.fit_joint(
        None,
        rates,
        recaptures=ipm.Recaptures.from_m_array(
            {"year": [1, 2], 2: [30, 0], 3: [8, 35], "never": [62, 65]}
        ),
        counts=ipm.Counts(counts, by="site", demographic=True),
        model=life_cycle,
        method="laplace",
        draws=30,
        seed=1,
    )


def fit_of_format_5():
    """The fit behind posterior_5.nc."""
    z = ipm.Trait("z", -4, 4, 20)
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"z": (x := rng.normal(size=200)), "z_next": rng.normal(0.5 * x, 0.6)})
    growth = ipm.fit_transition("z_next ~ s(z, k=4)", table)

    def model(rates):
        young, old = (rates["survival"].at(age=age) for age in (0, 1))
        F = {("old", "ü"): rates["born"] * young.per_offspring() * growth}
        return ipm.IPM(z, {("ü", "old"): old * growth, ("old", "old"): old * growth}, F)

    counts = {"year": [1, 2, 3, 5], "count": [80.5, 91, 77.2, 85], "se": [5, 9, 4, 6]}
    dead = {"year": [1, 2] * 2, "age": [0, 0, 1, 1], 2: [60, 0, 30, 0], 3: [12, 55, 20, 33]}
    return ipm.fit_joint(
        None,
        {
            "survival": ("~ I(age > 0)", "bernoulli"),
            "found": ("~ 1", "bernoulli"),
            "born": ("~ 1", "poisson"),
        },
        recaptures=ipm.Recaptures.from_m_array(
            dead | {"never": 400}, detection=None, recovery="found"
        ),
        counts=ipm.Counts(counts, error="normal", sd="se", initial=np.ones(40), demographic=True),
        model=model,
        method="laplace",
        draws=30,
        seed=1,
    )


def fit_of_format_3(**options):
    """The fit behind posterior_3.nc."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"z": rng.normal(size=200), "year": 2000 + np.arange(200) % 5, "n": 6})
    table["site"] = rng.choice(["a/b", "ü"], 200)
    table["k"], table["y"] = rng.binomial(6, 0.4, 200), 3 + table.z + rng.standard_t(5, 200) / 3
    formula = "k / n ~ poly(z, 2) + offset(z / 9) + (1 | site:year)"
    return ipm.fit_joint(
        table,
        {"b": {"formula": formula, "family": "binomial", "link": "cloglog", "weights": "n"}},
        {
            "g": {
                "formula": "y ~ s(z, by=site, k=4)",
                "sd": "fitted()",
                "family": "t",
                "clamp": True,
            }
        },
        seed=1,
        **options,
    )


def fit_of_format_4(**options):
    """The fit behind posterior_4.nc."""
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"z": rng.normal(size=300), "site": rng.choice(["a/b", "ü"], 300)})
    table["y"] = 3 - (3 - table.z) * np.exp(-0.5) + rng.normal(0, 0.3, 300)
    table["r"] = rng.random(300) < 0.7 / (1 + np.exp(-2 - 3 * table.z))
    table["wait"] = rng.exponential(np.exp(table.z / 2))
    survival = {
        "formula": "r ~ top * plogis(a + b * scale(z))",
        "family": "bernoulli",
        "parameters": {"top": 0.8, "a": 1, "b": 1},
    }
    growth = {
        "formula": "y ~ z + (L + more * (site == 'ü') - z) * (1 - exp(-k))",
        "sd": "s * exp(w * fitted())",
        "parameters": {"L": 2, "more": 0, "k": 1, "s": 1, "w": 0},
        "clamp": True,
    }
    transitions = {"g": growth, "wait": ("wait ~ z", None, "exponential")}
    return ipm.fit_joint(table, {"b": survival}, transitions, seed=1, **options)


def fit_of_format_6():
    """The fit behind posterior_6.nc, and the life cycle that it was saved with."""
    rng = np.random.default_rng(6)
    table = pd.DataFrame({"z": (z := rng.normal(size=200)), "seeds": rng.lognormal(z / 3, 0.5)})
    rates = {"f": {"formula": "log(seeds) ~ z", "family": "normal", "clamp": False}}
    posterior = ipm.fit_joint(table, rates, method="laplace", draws=30, seed=1)
    births = posterior.rates["f"] * ipm.Transition("c", "1", [0], 1)
    return posterior, ipm.IPM(ipm.Trait("z", -6, 6), 0, births)


def fit_of_format_7():
    """The fit behind posterior_7.nc, whose life cycle averages over plots."""
    rng = np.random.default_rng(7)
    seeds = ipm.Rate("seeds", "1 + (1 | plot)", "poisson", [0.0], random={"plot": 0.5})
    counts = {"year": range(8), "count": rng.poisson(200, 8)}
    return ipm.fit_joint(
        None,
        {"s": ("~ 1", "bernoulli")},
        counts=ipm.Counts(counts),
        model=lambda rates: ipm.IPM(None, rates["s"], 0.4 * seeds, groupings={"plot": "average"}),
        method="laplace",
        draws=30,
        seed=1,
    )
