"""The fit behind tests/stored/posterior_1.nc. It has every kind of term that a file describes."""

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
