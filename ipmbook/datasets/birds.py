"""Reads the Swiss barn swallow and hoopoe files, and makes synthetic stand-ins for them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ipmbook.io.r_objects import read_labelled

# For the stand-ins: survival of the young and of adults, the chance of recapture at one year old
# and later, fledglings of both sexes for each pair, and immigrants for each breeding female.
SURVIVAL, RECAPTURE, FLEDGLINGS, IMMIGRATION = (0.05, 0.4), (0.5, 0.8), 6.0, 0.42


def _by_site_and_year(array: Any) -> pd.MultiIndex:
    sites, years = (array[dimension].values for dimension in array.dims[:2])
    return pd.MultiIndex.from_product([sites.tolist(), years.astype(int)], names=["site", "year"])


def read_swallows(path: Path) -> dict[str, pd.DataFrame]:
    raw, arrays = read_labelled(path)["swallow"], []
    for age, array in enumerate([raw["marr.j"], raw["marr.a"]]):
        columns = [*map(int, array[array.dims[2]].values[:-1]), "never"]
        table = pd.DataFrame(
            array.values.reshape(-1, len(columns)), _by_site_and_year(array), columns
        )
        # A site that joined late has gaps for the years before it did.
        table = table.dropna(subset="never").fillna(0).astype(int).reset_index()
        arrays.append(table.assign(age=age)[["site", "age", "year", *columns]])
    index = _by_site_and_year(raw["counts"])
    _, fledglings, broods = np.moveaxis(raw["productivity"].values, -1, 0)
    breeding = pd.DataFrame(
        {"pairs": broods[0].ravel(), "fledglings": fledglings.sum(0).ravel()}, index
    )
    return {
        "swallow_counts": pd.DataFrame(
            {"count": raw["counts"].values.ravel()}, index
        ).reset_index(),
        "swallow_broods": breeding[breeding.pairs > 0].astype(int).reset_index(),
        "swallow_recaptures": pd.concat(arrays, ignore_index=True),
    }


def read_hoopoes(path: Path) -> pd.DataFrame:
    raw = read_labelled(path)["hoopoe"]
    years = raw["ch"][raw["ch"].dims[1]].values.astype(int).tolist()
    return pd.DataFrame(raw["ch"].values.astype(int), columns=years).assign(
        age=raw["age"].astype(int) - 1
    )


def _histories(
    first: np.ndarray, age: np.ndarray, effects: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For birds marked on the occasions `first`. `effects` are on the logit of survival."""
    seen = np.eye(len(effects) + 1, dtype=int)[first]
    alive = np.ones(len(first), bool)
    for t, effect in enumerate(effects):
        is_older = (age + t - first > 0) * 1
        alive &= (t < first) | (rng.random(len(first)) < expit(logit(SURVIVAL)[is_older] + effect))
        seen[:, t + 1] |= (
            alive & (t >= first) & (rng.random(len(first)) < np.take(RECAPTURE, is_older))
        )
    return seen


def swallows(seed: int) -> dict[str, pd.DataFrame]:
    rng, years = np.random.default_rng(seed), list(range(1997, 2004))
    effects, yearly, arrays = rng.normal(0, 0.2, 6), [], []
    for site in "ABCDEFGHI":
        pairs = rng.poisson(50)
        for t, year in enumerate(years):
            fledglings = rng.poisson(FLEDGLINGS * pairs)
            yearly.append((site, year, rng.poisson(pairs), pairs, fledglings))
            if year == years[-1]:
                break
            young, adults = rng.binomial(fledglings, 0.5), rng.binomial(pairs, 0.8)
            for age, marked in enumerate([young, adults]):
                later = _histories(np.full(marked, t), np.full(marked, age), effects, rng)[:, 1:]
                later[:, :t] = 0
                found = np.bincount(np.where(later.any(1), later.argmax(1), 6), minlength=7)
                arrays.append((site, age, year, *found))
            chances = expit(logit(SURVIVAL) + effects[t])
            pairs = rng.binomial([young, pairs], chances).sum() + rng.poisson(IMMIGRATION * pairs)
    table = pd.DataFrame(yearly, columns=["site", "year", "count", "pairs", "fledglings"])
    columns = ["site", "age", "year", *years[1:], "never"]
    return {
        "swallow_counts": table[["site", "year", "count"]].astype({"count": float}),
        "swallow_broods": table.drop(columns="count"),
        "swallow_recaptures": pd.DataFrame(arrays, columns=columns),
    }


def hoopoes(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    first, age = rng.integers(16, size=3800), (rng.random(3800) < 0.12) * 1
    seen = _histories(first, age, np.zeros(15), rng)
    return pd.DataFrame(seen, columns=list(range(2002, 2018))).assign(age=age)
