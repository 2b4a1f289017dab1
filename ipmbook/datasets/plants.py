"""Synthetic stand-ins for the plant censuses, as the text of files laid out like the real ones.

The parameters are round numbers, and `book/reference/data.md` states them.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

_QUADRATS = 40
_CRYPTANTHA = (
    "ID treatment site plot quadrat x y shrub compass distance year prec age size fec0 fec1 surv "
    "precNext ageNext sizeNext"
)


def cryptantha(seed: int) -> str:
    rng = np.random.default_rng(seed)

    def placed(quadrat: np.ndarray, age: int | np.ndarray, size: np.ndarray) -> pd.DataFrame:
        x, y = rng.integers(100, size=(2, len(size)))
        return pd.DataFrame({"quadrat": quadrat, "x": x, "y": y, "age": age, "size": size})

    sizes = np.ceil(rng.lognormal(1.8, 1.0, 220))
    ages = np.where(sizes < 3, 1, rng.choice([2, 3, 4, 5, 999], len(sizes)))
    plants = placed(rng.integers(_QUADRATS, size=len(sizes)), ages, sizes)
    rows = []
    for year in range(2004, 2010):
        z, n = np.log(plants["size"].to_numpy()), len(plants)
        alive = rng.random(n) < expit(-0.4 + 0.55 * z + rng.normal(0, 0.4))
        skewed = 2.4 - rng.gamma(16, 0.15, n)
        later = np.exp(1 + 0.65 * z + rng.normal(0, 0.2) + skewed).round().clip(1)
        flowers = (plants.age > 1) & (rng.random(n) < expit(-5 + 2.3 * z))
        stalks = 1 + rng.poisson(np.exp(-2.5 + 1.3 * z) * rng.gamma(2, 0.5, n))
        fates = {"fec0": 1 * flowers, "fec1": np.where(flowers, stalks, np.nan), "surv": 1 * alive}
        older = np.minimum(plants.age + 1, 999)
        homes = np.repeat(plants.quadrat.to_numpy(), rng.poisson(0.08 * stalks * flowers))
        new = placed(homes, 1, rng.geometric(0.6, len(homes)))
        next_year = {"ageNext": older.where(alive), "sizeNext": np.where(alive, later, np.nan)}
        recruits = new.rename(columns={"age": "ageNext", "size": "sizeNext"})
        rows += [plants.assign(**fates, **next_year, year=year), recruits.assign(year=year)]
        plants = pd.concat([plants.assign(age=older, size=later)[alive], new], ignore_index=True)
    table = pd.concat(rows).assign(treatment="Control", site="I", plot=1, prec=30, precNext=30)
    table["ID"] = [f"Control_I_1_{q}_{x}_{y}" for q, x, y in table[["quadrat", "x", "y"]].values]
    table = table.reindex(columns=_CRYPTANTHA.split())
    return str(table.to_csv(sep=";", na_rep="NA", index=False, float_format="%g"))


def iceplant(seed: int) -> str:
    rng = np.random.default_rng(seed)
    z = np.append(rng.normal(-1.3, 1.5, 280), np.full(12, np.nan))
    alive = np.where(np.isnan(z), np.nan, rng.random(len(z)) < expit(2.5 + 0.6 * z))
    later = np.where(alive == 0, np.nan, rng.normal(0.9 * z, 0.5))
    later[np.isnan(z)] = rng.normal(-3, 1, 12)
    table = pd.DataFrame({"id": 1 + np.arange(len(z)), "survival": alive})
    for suffix, size in [("", z), ("_next", later)]:
        flowers = np.where(np.isnan(size), np.nan, rng.random(len(z)) < expit(1.2 * size))
        count = 1 + rng.poisson(np.exp(2 + 0.9 * np.nan_to_num(size)) * rng.gamma(2, 0.5, len(z)))
        columns = [np.exp(size), np.where(flowers == 1, count, np.nan), size, flowers]
        for name, values in zip(["size", "flower_n", "log_size", "repro"], columns, strict=True):
            table[name + suffix] = values
    return str(table.to_csv(na_rep="NA", index=False))


def _orchid_file(columns: dict[str, np.ndarray]) -> str:
    """With only the columns that the book uses."""
    table = pd.DataFrame(columns).assign(light="L", individual=lambda rows: rows.index + 1)
    return str(table.to_csv(index=False, float_format="%.6g"))


def orchid(seed: int) -> str:
    rng, n = np.random.default_rng(seed), 3000
    z = np.where(rng.random(n) < 0.7, rng.normal(5.4, 0.55, n), rng.normal(3.2, 1.0, n))
    year, is_dormant = rng.integers(8, size=n), rng.random(n) < 0.01

    def years(sd: float) -> np.ndarray:
        return rng.normal(0, sd, 8)[year]

    alive = rng.random(n) < expit(1 + 0.6 * z + years(0.5))
    sleeps = rng.random(n) < expit(-7.5 + 0.6 * z)
    flowering = rng.random(n) < expit(-18 + 3.6 * z + years(0.5))
    flowers = rng.poisson(np.exp(1.7 + 0.36 * z + years(0.1)))
    fruits = rng.binomial(flowers, expit(-2.2 + years(0.3)))
    mean = 0.95 + 0.86 * z - 0.15 * flowering + years(0.1)
    later = np.where(alive & ~sleeps, rng.normal(mean, np.exp(0.3 - 0.27 * mean)), np.nan)
    seen = {
        "total.leaf.area": np.exp(z),
        "survival": alive,
        "dormant": np.where(alive, sleeps, np.nan),
        "flowering": flowering,
        "number.flowers": np.where(flowering, flowers, np.nan),
        "number.fruits": np.where(flowering, fruits, np.nan),
    }
    return _orchid_file(
        {
            "begin.year": 2003 + year,
            "number.leaves": np.where(is_dormant, 0, z.clip(1).round()),
            **{name: np.where(is_dormant, np.nan, values) for name, values in seen.items()},
            "end.total.leaf.area": np.exp(np.where(is_dormant, rng.normal(4.6, 0.9, n), later)),
            **dict.fromkeys(["inflorescence.height", "end.inflorescence.height"], z * np.nan),
        }
    )


def orchid_seedlings(seed: int) -> str:
    return _orchid_file(
        {"end.total.leaf.area": np.random.default_rng(seed).lognormal(2.5, 0.8, 300)}
    )
