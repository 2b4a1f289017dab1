"""Barn swallows: laying date, spring rain, two kinds of brood, recapture and immigration.

The paper's individual records are not public, so `simulate` makes some from its Table S2. The
laying date ``z`` and the rain are in standard deviations, and only females are followed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import ipmbook as ipm
from ipmbook._checks import one_of

__all__ = [
    "TRUTH",
    "Study",
    "by_pair",
    "candidates",
    "fit",
    "life_cycle",
    "select",
    "simulate",
    "unstructured",
]

TRAIT = ipm.Trait("z", -5, 6, bins=40)
#: The IPM² column of Table S2, for females. The shares of second broods and of immigrants are ours.
TRUTH: dict[str, Any] = {
    rate.name: rate
    for rate in [
        ipm.Rate("survival", "I(age > 0) + z + rain", "bernoulli", [-3.24, 2.97, -0.15, -0.07]),
        ipm.Rate("recapture", "I(age > 1)", "bernoulli", [-1.38, 3.19]),
        ipm.Rate("clutches", "z", "poisson", [0.34, -0.22]),
        ipm.Rate("brood_size", "z", "normal", [4.03, -0.24]),
        ipm.Rate("second", "1", "bernoulli", [np.log(0.4 / 0.6)]),
        ipm.Rate("immigration", "1", "poisson", [np.log(0.43)]),
        ipm.Transition("laying", "z + rain_next", [-0.60, 0.19, 0.16], 0.62),
        ipm.Transition("inheritance", "second + rain_next", [0.58, -0.30, 0.13], 0.90),
    ]
}
BROOD_SD, SITE_SD = 0.91, 2.22
SITES, COUNTED, FIRST, LAST, END = list("ABCDEFGHIJKL"), list("ABCD"), 1997, 2003, 2015

Terms = Mapping[str, Sequence[str]]


def life_cycle(rates: Mapping[str, Any]) -> ipm.IPM:
    """Breeding females, counted before they lay. Immigrants have the residents' laying dates.

    Examples
    --------
    >>> from ipmbook.studies.integrated import swallows
    >>> model = swallows.life_cycle(swallows.TRUTH)
    >>> round(ipm.growth_rate(model.at(rain=0, rain_next=0)), 2)
    1.01
    """
    survival, second, inheritance = (rates[name] for name in ["survival", "second", "inheritance"])
    young, second = survival.at(age=0).per_offspring(), second.per_offspring()
    recruits = 0.5 * rates["clutches"] * rates["brood_size"] * young
    dates = (1 - second) * inheritance.at(second=0) + second * inheritance.at(second=1)
    F = recruits * dates
    return ipm.IPM(
        TRAIT,
        survival.at(age=1) * rates["laying"],
        F + rates["immigration"] if "immigration" in rates else F,
    )


def unstructured(rates: Mapping[str, Any]) -> ipm.IPM:
    """Juveniles and adults after breeding, so that each fledgling has a fate of her own.

    Fecundity is the rate ``fledglings``, or else ``clutches`` times ``brood_size``.

    Examples
    --------
    >>> from ipmbook.studies.integrated import swallows
    >>> survival = ipm.Rate("survival", "I(age > 0)", "bernoulli", coef=[-3.0, 2.8])
    >>> model = swallows.unstructured({"survival": survival, "fledglings": 7, "immigration": 0.4})
    >>> round(ipm.growth_rate(model), 2)
    1.02
    """
    young, old = rates["survival"].at(age=0), rates["survival"].at(age=1)
    brood = (
        rates["fledglings"] if "fledglings" in rates else rates["clutches"] * rates["brood_size"]
    )
    arrivals = rates.get("immigration", 0)
    F = {
        ("juvenile", "juvenile"): 0.5 * young * brood,
        ("adult", "juvenile"): 0.5 * (old + arrivals) * brood,
        ("adult", "adult"): arrivals,
    }
    return ipm.IPM(None, {("juvenile", "adult"): young, ("adult", "adult"): old}, F)


def by_pair(broods: pd.DataFrame) -> pd.DataFrame:
    """A row for each pair in `datasets.swallow_broods`, with an even share of the fledglings.

    A Poisson rate depends only on their total, so how it is shared out changes no estimate.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies.integrated import swallows
    >>> swallows.by_pair(pd.DataFrame({"year": [1997], "pairs": [3], "fledglings": [20]}))
       year  fledglings
    0  1997           7
    1  1997           7
    2  1997           6
    """
    rows = broods.loc[broods.index.repeat(broods.pairs)]
    rank = rows.groupby(level=0).cumcount()
    share = rows.fledglings // rows.pairs + (rank < rows.fledglings % rows.pairs)
    return rows.assign(fledglings=share).drop(columns="pairs").reset_index(drop=True)


class Study(NamedTuple):
    """A synthetic study of twelve sites, from 1997 to 2003.

    Attributes
    ----------
    records : dict
        A table for each rate that has outcomes.
    captures : DataFrame
        Every ringing and recapture. A nestling's ``z`` is her mother's laying date.
    counts : DataFrame
        The breeders of four sites, with their laying dates.
    environment : DataFrame
        The rain at each site, up to 2015.
    pairs : DataFrame
        The true number of pairs at the four counted sites, up to 2015.

    Examples
    --------
    >>> from ipmbook.studies.integrated import swallows
    >>> study = swallows.simulate(seed=1)
    >>> list(study.records), list(study.counts.columns)
    (['clutches', 'brood_size', 'second', 'laying', 'inheritance'], ['site', 'year', 'z'])
    """

    records: dict[str, pd.DataFrame]
    captures: pd.DataFrame
    counts: pd.DataFrame
    environment: pd.DataFrame
    pairs: pd.DataFrame


def _year(birds: pd.DataFrame, named: int, rng: np.random.Generator) -> tuple[pd.DataFrame, ...]:
    """The breeders with their outcomes, their broods, their daughters, and next year's breeders."""

    def happens(rate: str, table: pd.DataFrame) -> np.ndarray:
        return np.asarray(rng.random(len(table)) < TRUTH[rate].predict(table))

    def moved(rate: str, table: pd.DataFrame) -> pd.DataFrame:
        z = rng.normal(TRUTH[rate].predict(table), TRUTH[rate].sd).clip(TRAIT.lower, TRAIT.upper)
        return table.assign(z=z, age=table.age + 1)

    birds = birds.assign(clutches=rng.poisson(TRUTH["clutches"].predict(birds)))
    broods = birds.loc[birds.index.repeat(birds.clutches)].reset_index(drop=True)
    broods["second"] = happens("second", broods) * 1
    broods["brood_size"] = rng.normal(TRUTH["brood_size"].predict(broods), BROOD_SD).round().clip(0)
    chicks = broods.loc[broods.index.repeat(rng.binomial(broods.brood_size.astype(int), 0.5))]
    chicks = chicks.assign(age=0, id=named + np.arange(len(chicks)))
    arrivals = birds.loc[birds.index.repeat(rng.poisson(TRUTH["immigration"].predict(birds)))]
    following = [
        moved("laying", birds[happens("survival", birds)]),
        moved("inheritance", chicks[happens("survival", chicks)]),
        arrivals.assign(age=2, id=named + len(chicks) + np.arange(len(arrivals))),
    ]
    return birds, broods, chicks, pd.concat(following)[["id", "site", "age", "z"]]


def simulate(seed: int | np.random.Generator | None = None) -> Study:
    """Follow 31 pairs at each site and all that come after them. Every nestling is ringed.

    Examples
    --------
    >>> from ipmbook.studies.integrated import swallows
    >>> study = swallows.simulate(seed=1)
    >>> study.pairs.loc[1997].to_dict()
    {'A': 31, 'B': 31, 'C': 31, 'D': 31}
    """
    rng, years = np.random.default_rng(seed), range(FIRST, END + 1)
    rain = (
        rng.standard_normal((len(years) + 1, 1)) + rng.standard_normal((len(years) + 1, 12))
    ) / 2**0.5
    index = pd.MultiIndex.from_product([years, SITES], names=["year", "site"])
    weather = pd.DataFrame({"rain": rain[:-1].ravel(), "rain_next": rain[1:].ravel()}, index)
    effort = pd.Series(rng.normal(0, SITE_SD, 12), SITES)
    birds = pd.DataFrame(
        {"id": range(372), "site": SITES * 31, "age": 2, "z": rng.normal(-0.5, 0.8, 372)}
    )
    history, named = [], len(birds)
    for year in years:
        birds = birds.assign(year=year).join(weather, on=["year", "site"]).reset_index(drop=True)
        *tables, birds = _year(birds, named, rng)
        history.append(tables)
        named += len(tables[2]) + len(birds)
    everyone, broods, chicks = (
        pd.concat(each, ignore_index=True) for each in zip(*history, strict=True)
    )
    breeders, broods, chicks = (t[t.year <= LAST] for t in (everyone, broods, chicks))

    odds = TRUTH["recapture"].predict(breeders, "link") + effort[breeders.site].to_numpy()
    caught = breeders[rng.random(len(breeders)) < expit(odds)]
    next_dates = (
        caught[["id", "year", "z"]].assign(year=caught.year - 1).rename(columns={"z": "z_next"})
    )
    records = {
        "clutches": breeders,
        "brood_size": broods,
        "second": broods,
        "laying": caught.merge(next_dates),
        "inheritance": chicks.merge(next_dates),
    }
    columns = ["id", "site", "year", "age", "z"]
    watched = everyone[everyone.site.isin(COUNTED)]
    return Study(
        records,
        pd.concat([chicks[columns], caught[columns]], ignore_index=True),
        watched.loc[watched.year <= LAST, ["site", "year", "z"]],
        weather.reset_index(),
        pd.crosstab(watched.year, watched.site).reindex(years, fill_value=0),
    )


def candidates(model: str) -> dict[str, list[str]]:
    """The terms that selection starts from: laying date, rain, and their interaction.

    Examples
    --------
    >>> from ipmbook.studies.integrated import swallows
    >>> swallows.candidates("C3")["survival"]
    ['z', 'rain', 'z:rain']
    """
    if one_of(model, ["pop", "ind", "C3"], "model") == "pop":
        return {"survival": ["rain"], "clutches": ["rain_next"], "brood_size": ["rain_next"]}
    now, following = (["z", rain, f"z:{rain}"] for rain in ["rain", "rain_next"])
    return {
        "survival": now,
        "clutches": now,
        "brood_size": now,
        "laying": following,
        "inheritance": following,
    }


def fit(model: str, study: Study, terms: Terms, **options: Any) -> ipm.Posterior:
    """Fit ``"pop"``, ``"ind"`` or ``"C3"`` with these `terms`. `options` go to `fit_joint`.

    As in the paper, only ``"pop"`` has demographic chance, unless ``demographic=`` is given.

    Examples
    --------
    .. code-block:: python

        from ipmbook.studies.integrated import swallows

        study = swallows.simulate(seed=1)
        posterior = swallows.fit("ind", study, swallows.candidates("ind"), method="laplace", seed=1)
        posterior.summary().loc["survival.z"]
    """
    chance = options.pop("demographic", one_of(model, ["pop", "ind", "C3"], "model") == "pop")
    right = {name: " + ".join(["1", *own]) for name, own in terms.items()}
    rates = {
        "survival": (f"~ I(age > 0) + {right['survival']}", "bernoulli"),
        "recapture": ("~ 0 + site + I(age > 1)", "bernoulli"),
        "clutches": (f"clutches ~ {right['clutches']}", "poisson"),
        "brood_size": (f"brood_size ~ {right['brood_size']}", "normal"),
    }
    options |= {
        "recaptures": ipm.Recaptures.from_captures(study.captures, keep_last="z"),
        "environment": study.environment,
    }
    if model != "ind":
        rates["immigration"] = ("~ 1", "poisson")
    if model == "pop":
        totals = study.counts.groupby(["site", "year"]).size().rename("count").reset_index()
        counts = ipm.Counts(totals, stages="adult", by="site", initial=[3, 1], demographic=chance)
        # After a census that follows breeding, the next broods are those of the next spring.
        records = {
            n: study.records[n].assign(rain_next=lambda t: t.rain)
            for n in ["clutches", "brood_size"]
        }
        return ipm.fit_joint(records, rates, counts=counts, model=unstructured, **options)
    if model == "C3":
        options |= {
            "counts": ipm.Counts(study.counts, by="site", demographic=chance),
            "model": life_cycle,
        }
    transitions = {
        "laying": f"z_next ~ {right['laying']}",
        "inheritance": f"z_next ~ second + {right['inheritance']}",
    }
    return ipm.fit_joint(
        study.records, rates | {"second": ("second ~ 1", "bernoulli")}, transitions, **options
    )


def select(fitting: Callable[[Terms], ipm.Posterior], terms: Terms) -> tuple[ipm.Posterior, Terms]:
    """Drop interactions whose 95% interval holds zero and refit; then main effects likewise.

    A main effect stays while it is part of an interaction. Gives the last fit, and its terms.

    Examples
    --------
    .. code-block:: python

        from functools import partial
        from ipmbook.studies.integrated import swallows

        fitting = partial(swallows.fit, "ind", swallows.simulate(seed=1), method="laplace", seed=1)
        posterior, terms = swallows.select(fitting, swallows.candidates("ind"))
    """
    posterior = fitting(terms)
    for order in [2, 1]:
        summary = posterior.summary()
        is_clear = summary.lower * summary.upper > 0
        kept = {
            rate: [
                term
                for term in own
                if len(term.split(":")) != order
                or is_clear[f"{rate}.{term}"]
                or any(term in other.split(":") for other in own if other != term)
            ]
            for rate, own in terms.items()
        }
        if kept != {rate: list(own) for rate, own in terms.items()}:
            posterior, terms = fitting(kept), kept
    return posterior, terms
