"""Integrated models beside JAGS: the speed of IPM², and the accuracy of the filter."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from measure import report, report_sampling, sampled, seconds
from peer_jags import jags

import ipmbook as ipm
from ipmbook.studies.integrated import passerine


def speed() -> None:
    warnings.filterwarnings("ignore", "Chance in individual fates")  # C3 has none, in JAGS or here.
    field = passerine.fieldwork(passerine.simulate("III", seed=1), seed=1)
    ours, rate = sampled("C3, ipmbook", lambda: passerine.fit("C3", "III", field, seed=1))

    birds, pairs, seen = (
        field.records["survival"],
        field.records["inheritance"],
        field.counts["C3"].dropna(),
    )
    mothers, trait = birds.dropna(subset="fledged"), passerine.TRAIT
    binned = np.histogram2d(seen.z, seen.year, [trait.edges, np.arange(12)])[0]
    data = {"ys": birds.survived, "adult": birds.adult, "zs": birds.z, "es": birds.e - 5.5}
    data |= {
        "yr": mothers.fledged,
        "zr": mothers.z,
        "er": mothers.e - 5.5,
        "yh": pairs.z_chick,
        "zh": pairs.z,
    }
    data |= {
        "z": trait.midpoints,
        "e": np.arange(1, 11) - 5.5,
        "count": binned.sum(0),
        "binned": binned,
    }
    data |= {"shape": passerine.founders()[trait.bins :] / passerine.FOUNDERS}
    start = {
        "s": [-2, 1, 1.9, -0.55, 0.25],
        "r": [-2, 1, -0.5, 0.15],
        "h": [0, 0.3],
        "sd": 1,
        "first": 100,
    }
    theirs, elapsed = jags("c3", data, start, list(start), 5_000)
    report(
        "C3: ratio of effective samples per second",
        rate / report_sampling("C3, JAGS", theirs, elapsed),
        "times",
    )
    same = {
        "s[4]": "survival.e",
        "s[5]": "survival.z:e",
        "r[4]": "fledged.z:e",
        "h[2]": "inheritance.z",
    }
    gaps = (theirs["mean"].rename(same) - ours["mean"]) / ours["sd"]
    report("C3: largest difference in four slopes", gaps.abs().max(), "sd")

    def quick() -> ipm.Posterior:
        return passerine.fit("C3", "III", field, method="laplace", seed=1)

    report("C3, Laplace: first call", seconds(quick), "s")
    report("C3, Laplace: later calls", seconds(quick, 9), "s")


def accuracy(founders: int) -> None:
    rng = np.random.default_rng(1)
    s = ipm.Rate("survival", "adult", "bernoulli", [-0.7, 1.0])
    truth = passerine.life_cycle(
        {"survival": s, "fledged": ipm.Rate("fledged", "1", "poisson", [0.5])}
    )
    census = ipm.simulate(truth, [0, founders], 11, rng).assign(
        adult=lambda t: (t.stage == "adult") * 1
    )
    sizes = pd.crosstab(census.year, census.adult)
    count = rng.poisson(0.5 * sizes[1])
    birds = census.sample(80, random_state=rng)  # Few records, so that the counts matter.
    names = {
        "young": "survival.Intercept",
        "older": "survival.adult",
        "fledged": "fledged.Intercept",
    }
    posterior = ipm.fit_joint(
        birds,
        {"survival": ("survived ~ adult", "bernoulli"), "fledged": ("fledged ~ 1", "poisson")},
        counts=ipm.Counts(
            {"year": range(11), "count": count},
            stages="adult",
            detection=0.5,
            initial=[0, 1],
            demographic=True,
        ),
        model=passerine.life_cycle,
        priors=dict.fromkeys(names.values(), dist.Normal(0, 2))
        | {"initial.N": dist.LogNormal(np.log(founders), 1)},
        draws=2000,
        seed=1,
    )
    adults = posterior.forecast(passerine.life_cycle(posterior.rates), range(10), draws=8000).draws[
        "N[adult]"
    ]
    draws = posterior.draws.join(adults.rename(columns=lambda year: f"A[{year + 1}]"))

    survivors = census[census.year < 10].pivot_table("survived", "year", "adult", "sum", 0)
    start = {
        "A": [founders, *[np.nan] * 10],
        "recruits": survivors[0],
        "survivors": survivors[1],
        "J": [np.nan, *sizes[0][1:]],
    }
    data = {
        "ys": birds.survived,
        "adult": birds.adult,
        "yr": birds.fledged.dropna(),
        "count": count,
    }
    exact = jags("pop", data | {"founders": founders}, start, [*names, "A"], 150_000)[0].rename(
        names
    )
    label = f"filter, {sizes[1].min()} to {sizes[1].max()} adults"
    report(f"{label}: least effective size in JAGS", exact.ess.min())
    report(
        f"{label}: largest difference in a mean",
        ((draws.mean() - exact["mean"]) / exact["sd"]).abs().max(),
        "sd",
    )
    report(
        f"{label}: largest difference in an sd",
        100 * (draws.std() / exact["sd"] - 1).abs().max(),
        "%",
    )


if __name__ == "__main__":
    speed()
    accuracy(100)
    accuracy(15)
