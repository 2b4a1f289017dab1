"""Synthetic stand-ins for the real data, so that everything runs without them.

One imaginary flock is followed animal by animal. Its parameters are round numbers of about the size
that Soay sheep have. It shares no code with `simulate`, so it is also a check on the fitting.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from ipmbook.datasets.soay_files import soay_tables

# Survival, breeding, twinning and weaning are on the logit scale; growth and lamb_size are log kg.
# "crowding" multiplies (N - 280) / 70 and "old" each year of age past 6. "year" and "individual"
# are the standard deviations of independent random effects.
PARAMETERS = pd.DataFrame(
    {
        "survival": [-6.6, 2.9, -0.6, -0.45, -0.6, 0.7, 0.0, 0.0],
        "growth": [1.42, 0.555, 0.0, -0.005, -0.01, 0.025, 0.03, 0.075],
        "breeding": [-2.5, 1.5, -1.3, -0.35, -0.3, 0.45, 0.45, 0.0],
        "twinning": [-17.5, 5.0, -3.0, 0.0, 0.0, 0.2, 0.0, 0.0],
        "weaning": [-4.0, 1.9, -1.0, -0.1, -0.2, 0.5, 0.0, 0.0],
        "lamb_size": [0.6, 0.63, 0.0, 0.0, -0.03, 0.04, 0.0, 0.17],
    },
    ["intercept", "z", "lamb", "old", "crowding", "year", "individual", "sd"],
)
WEIGHED = 0.55  # the chance of being caught and weighed at a census
_SETTLING_YEARS = 15


def _flock(first: int, last: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every female at every August census, and every daughter born the spring after."""
    rng = np.random.default_rng(seed)
    p = PARAMETERS

    def females(ids: np.ndarray, age: np.ndarray, z: np.ndarray) -> pd.DataFrame:
        quality = {f"{rate}_quality": rng.normal(0, p[rate]["individual"], len(z)) for rate in p}
        caught = rng.random(len(z)) < WEIGHED
        return pd.DataFrame({"id": ids, "age": age, "z": z, "caught": caught} | quality)

    herd = females(np.arange(250), rng.integers(1, 7, 250), rng.normal(3.05, 0.15, 250))
    censuses, births, named = [], [], len(herd)
    for year in range(first - _SETTLING_YEARS, last + 1):
        n = len(herd)
        terms = [
            np.ones(n),
            herd.z,
            herd.age == 0,
            (herd.age - 6).clip(0),
            np.full(n, (n - 280) / 70),
        ]
        eta = np.column_stack(terms).astype(float) @ p.iloc[:5].to_numpy()
        eta += rng.normal(0, p.loc["year"]) + herd.filter(like="_quality").to_numpy()
        linear = dict(zip(p.columns, eta.T, strict=True))
        survived, bred, twinned = (
            rng.random(n) < expit(linear[rate]) for rate in ["survival", "breeding", "twinning"]
        )
        z_next = rng.normal(linear["growth"], p["growth"]["sd"])
        caught_next = rng.random(n) < WEIGHED
        mothers = np.repeat(np.arange(n), rng.binomial(survived * bred * (1 + twinned), 0.5))
        weaned = rng.random(len(mothers)) < expit(linear["weaning"][mothers])
        sizes = rng.normal(linear["lamb_size"][mothers], p["lamb_size"]["sd"])
        lambs = females(named + np.arange(len(mothers)), np.zeros(len(mothers), int), sizes)
        named += len(mothers)
        outcomes = {
            "year": year,
            "survived": survived * 1.0,
            "z_next": np.where(survived & caught_next, z_next, np.nan),
            "reproduced": np.where(survived, bred, np.nan),
            "twinned": np.where(survived & bred, twinned, np.nan),
            "N": n,
        }
        censuses.append(herd[["id", "age", "z", "caught"]].assign(**outcomes))
        born = {"mother": herd.id.to_numpy()[mothers], "year": year, "weaned": weaned * 1.0}
        births.append(lambs[["id"]].assign(**born, z_lamb=lambs.z.where(weaned & lambs.caught)))
        older = herd.assign(age=herd.age + 1, z=z_next, caught=caught_next)[survived]
        herd = pd.concat([older, lambs[weaned]], ignore_index=True)
    census, born_in = (pd.concat(each, ignore_index=True) for each in (censuses, births))
    return census[census.year >= first], born_in[born_in.year >= first]


def sheep(seed: int) -> pd.DataFrame:
    census, births = _flock(1986, 1996, seed)
    recruits = births[births.weaned == 1].groupby(["mother", "year"]).z_lamb
    daughters = pd.DataFrame({"recruits": recruits.size(), "z_offspring": recruits.mean()})
    table = census.join(daughters, on=["id", "year"]).assign(
        age=census.age * 1.0,
        z=census.z.where(census.caught),
        reproduced=lambda t: t.recruits.notna() * 1,
    )
    columns = ["id", "year", "age", "z", "survived", "z_next", "reproduced", "z_offspring", "N"]
    return table[columns].reset_index(drop=True)


def soay(seed: int) -> dict[str, pd.DataFrame]:
    census, births = _flock(1985, 2008, seed)
    classes = pd.cut(census.age, [-1, 0, 1, np.inf], labels=False)
    counts = pd.crosstab(census.year, classes).set_axis(["lambs", "yearlings", "adults"], axis=1)
    counts.insert(0, "N", counts.sum(axis=1))
    columns = ["id", "year", "age", "z", "survived", "z_next", "reproduced", "twinned", "N"]
    return soay_tables(census.loc[census.caught, columns], births, counts.reset_index())


def nao(seed: int) -> pd.DataFrame:
    years = np.arange(1823, 2022)
    return pd.DataFrame(
        {"year": years, "nao": np.random.default_rng(seed).normal(0.5, 1.1, len(years))}
    )
