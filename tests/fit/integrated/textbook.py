"""A simulated study of two age classes: 20 counts, capture histories and perhaps some broods."""

import numpy as np
import pandas as pd

import ipmbook as ipm

YEARS, YOUNG, OLD, SEEN, DAUGHTERS = 20, 0.3, 0.55, 0.6, 1.55


def life_cycle(r):
    young, old = (r["survival"].at(age=age) for age in (0, 1))
    stages = ["yearling", "adult"]
    F = {(stage, "yearling"): r["daughters"] * young for stage in stages}
    return ipm.IPM(None, {(stage, "adult"): old for stage in stages}, F)


def histories(marked, rng):
    year, age = np.divmod(np.arange((YEARS - 1) * 2).repeat(marked), 2)
    is_alive, seen = np.ones(len(age), bool), {}
    for t in range(YEARS):
        survival = np.where((age == 0) & (t == year + 1), YOUNG, OLD)
        is_alive &= (t <= year) | (rng.random(len(age)) < survival)
        seen[t] = (t == year) | ((t > year) & is_alive & (rng.random(len(age)) < SEEN))
    return pd.DataFrame(seen).astype(int).assign(age=age)


def fit(first, marked, broods, seed=1):
    rng = np.random.default_rng(seed)
    count = rng.poisson(first * (DAUGHTERS * YOUNG + OLD) ** np.arange(YEARS))
    return ipm.fit_joint(
        {"born": rng.poisson(DAUGHTERS, broods)} if broods else None,
        {
            "survival": ("~ I(age > 0)", "bernoulli"),
            "recapture": ("~ 1", "bernoulli"),
            "daughters": ("born ~ 1" if broods else "~ 1", "poisson"),
        },
        recaptures=ipm.Recaptures.from_histories(histories(marked, rng)),
        counts=ipm.Counts({"year": range(YEARS), "count": count}, demographic=False),
        model=life_cycle,
        seed=seed,
    )
