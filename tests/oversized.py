"""Jobs that are too large for a process with 3 GB more to take. Run as a script, it tries them."""

import json
import sys

import numpy as np
import pandas as pd
import psutil

import ipmbook as ipm

ROWS = 60_000
rng = np.random.default_rng(1)
table = pd.DataFrame({"z": rng.normal(size=ROWS), "y": rng.integers(2, size=ROWS)})
table["id"] = [f"p{i % 20_000}" for i in range(ROWS)]
table["plot"], table["year"] = rng.integers(15_000, size=ROWS), rng.integers(40, size=ROWS)
table["w"] = rng.normal(size=ROWS)
growth = ipm.Transition("growth", "z", [1.0, 0.5], 0.3)
survival = ipm.Rate(
    "s", "z + (1 | id) + (1 | year)", "bernoulli", [0, 0.3], random={"id": 1, "year": 1}
)
crowded = ipm.IPM(None, 0, ipm.Rate("f", "N", "poisson", [1.5, -0.01]))
matrix = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]])
fitted = ipm.IPM(None, ipm.fit_rate("y ~ 1", table.head(100), "bernoulli"), 0.5)


def plant(bins=100, **options):
    options = options if "latent" in options else options | {"groupings": {"id": "zero"}}
    return ipm.IPM(ipm.Trait("z", -1, 5, bins), survival * growth, 0.5 * growth, **options)


def fit(formula, family="bernoulli"):
    return ipm.fit_rate(formula, table, family)


def counts(**options):
    rates = {"f": ("~ 1", "poisson")}
    given = ipm.Counts({"year": range(300), "count": 50})
    return ipm.fit_joint(
        None, rates, counts=given, model=lambda r: ipm.IPM(None, 0.5, r["f"], ages=50), **options
    )


# Each with words that its refusal must have.
JOBS = {
    "text ids": (lambda: fit("y ~ z + id"), "'id'"),
    "a continuous category": (lambda: fit("y ~ C(z)"), "'C(z)'"),
    "an interaction": (lambda: fit("y ~ C(year) * C(plot)"), "'C(year):C(plot)'"),
    "a category of counts": (lambda: fit("y ~ C(plot)", "negative_binomial"), "'C(plot)'"),
    "a spread": (lambda: ipm.fit_transition("w ~ z", table, sd="id"), "'id'"),
    "a random slope": (lambda: fit("y ~ (id | year)"), "'id'"),
    "a narrower random slope": (lambda: fit("y ~ (C(plot %% 300) | year)"), "C(plot %% 300)"),
    "crossed effects": (lambda: fit("y ~ z + (1 | id) + (1 | plot)"), "'plot'"),
    "a smooth": (lambda: fit("y ~ s(z, k=20000)"), "k=20,000"),
    "many smooths": (lambda: fit('y ~ hgam(z, plot, "GS", k=60)'), "'plot'"),
    "a joint fit": (lambda: ipm.fit_joint(table, {"s": ("y ~ id", "bernoulli")}), "'id'"),
    "draws": (lambda: ipm.fit_joint(table, {"s": ("y ~ z", "bernoulli")}, draws=10**5), "draws"),
    "draws of counts": (lambda: counts(draws=10**5), "draws"),
    "bins": (lambda: ipm.growth_rate(plant(15_000)), "bins"),
    "elasticities": (lambda: ipm.elasticity(plant(10_000).at(year=0)), "bins"),
    "ages": (lambda: ipm.growth_rate(plant(ages=10**7)), "ages"),
    "fewer ages": (lambda: ipm.growth_rate(plant(ages=200_000)), "ages"),
    "quality": (lambda: ipm.growth_rate(plant(latent=ipm.Latent("id", 10**6))), "nodes"),
    "a dense matrix": (lambda: plant(ages=200).matrix(), "20,000 states"),
    "a matrix of slopes": (lambda: ipm.sensitivity(plant(ages=200), "matrix"), "20,000 states"),
    "a projection": (lambda: ipm.project(plant(), 100, 10**7), "years"),
    "a life table": (lambda: ipm.life_table(plant(), 10**7, by_state=True), "ages"),
    "individuals": (lambda: ipm.simulate(matrix, 10**8), "individuals"),
    "individuals by state": (lambda: ipm.simulate(matrix, [10**8, 10**8]), "individuals"),
    "offspring": (lambda: ipm.simulate(ipm.IPM(None, 0, 9e4), 1000, 3), "offspring"),
    "years": (lambda: ipm.stochastic_growth(plant(), years=10**9), "years"),
    "an environment": (lambda: ipm.Environment.normal({"x": (0, 1)}).sample(10**9), "years"),
    "futures": (lambda: ipm.quasi_extinction([matrix] * 2, 50, 5, replicates=10**7), "runs"),
    "a herd": (lambda: ipm.quasi_extinction(plant(), 10**9, 5, demographic=True), "individuals"),
    "an interval": (lambda: ipm.interval(ipm.growth_rate, fitted, draws=10**9), "draws"),
    "replicates": (lambda: ipm.replicate(len, 10**9), "replicates"),
    "a bifurcation": (lambda: ipm.bifurcation(crowded, "f.N", [-0.01] * 9, years=10**8), "years"),
    "classes": (lambda: ipm.collapse(plant(), 10**7), "classes"),
    "points": (lambda: ipm.ltre(matrix, matrix, points=10**5), "points"),
    "a prediction": (
        lambda: fit("w ~ s(z)", "normal").predict({"z": np.zeros(2 * 10**7)}),
        "smooth",
    ),
    "a life history": (lambda: ipm.life_history(plant(ages=100_000)), "states"),
    "transients": (lambda: ipm.transients(plant(ages=100_000)), "states"),
    "seasons": (lambda: plant(ages=200).then(plant(ages=200)), "states"),
    "marks": (lambda: ipm.Recaptures.from_captures({"id": [1, 1], "year": [0, 10**9]}), "years"),
}

if __name__ == "__main__":
    import resource  # Windows has none.

    limit = psutil.Process().memory_info().vms + 3 * 10**9
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    for name in sys.argv[1:] or JOBS:
        try:
            said = repr(JOBS[name][0]())
        except (MemoryError, ValueError) as error:
            said = f"{type(error).__module__}: {error}"
        print(json.dumps([name, said]), flush=True)
