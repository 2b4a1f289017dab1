"""Demographic chance in fits and forecasts, against a particle filter and `simulate`."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, gammaln

import ipmbook as ipm
from ipmbook.errors import FitWarning
from ipmbook.fit.bayes.builder import Builder
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.specification import specify
from tests import models

Z, YEARS, FOUNDERS, SEEN = ipm.Trait("z", -3, 3, 9), 8, 60, 0.7
X = Z.midpoints
START = stats.norm.pdf(X) / stats.norm.pdf(X).sum()
MOVES, BIRTHS = (stats.norm.pdf(X, b * X[:, None], sd) for b, sd in [(0.8, 0.6), (0.4, 0.8)])
MOVES, BIRTHS = (x / x.sum(1, keepdims=True) for x in (MOVES, BIRTHS))
CLASSES = np.eye(3).repeat(3, 0)
FECUNDITY = {"f": ("~ 1", "poisson")}


def life_cycle(rates, crowding=0.0):
    terms, coef = ("z + N", [0.3 + 60 * crowding, 0.8, -crowding])
    s = ipm.Rate("s", terms if crowding else "z", "bernoulli", coef[: 3 if crowding else 2])
    grow, born = ipm.Transition("g", "z", [0, 0.8], 0.6), ipm.Transition("b", "z", [0, 0.4], 0.8)
    return ipm.IPM(Z, s * grow, s * rates["f"] * born, eviction="rescale")


def exact_year(n, fecundity, crowding, rng):
    """Whole numbers in each bin, with no help from the package."""
    alive = rng.binomial(n, expit(0.3 + 0.8 * X + crowding * (60 - n.sum(1, keepdims=True))))
    born = rng.poisson(fecundity * alive @ BIRTHS)
    return rng.multinomial(alive, MOVES).sum(1) + born


def particles(likelihood, fecundity, crowding, size=20_000):
    """The log likelihood, and the last year's numbers given all the counts."""
    rng, total = np.random.default_rng(1), 0.0
    n = rng.multinomial(FOUNDERS, START, size)
    for year in range(YEARS):
        n = exact_year(n, fecundity, crowding, rng) if year else n
        weights = likelihood(year, SEEN * n)
        total, n = total + np.log(weights.mean()), rng.choice(n, size, p=weights / weights.sum())
    return total, n


def study(kind, crowding):
    rng = np.random.default_rng(2)
    path = [rng.multinomial(FOUNDERS, START, 1)]
    while len(path) < YEARS:
        path.append(exact_year(path[-1], 0.7, crowding, rng))
    y = rng.poisson(SEEN * np.vstack(path) @ CLASSES)
    totals = pd.DataFrame({"year": range(YEARS), "count": y.sum(1)})
    if kind == "classes":
        table = pd.DataFrame({"year": np.arange(YEARS).repeat(3), "count": y.ravel()})
        table = table.assign(lower=[-3, -1, 1] * YEARS, upper=[-1, 1, 3] * YEARS)
        orders = np.exp(gammaln(y + 1).sum(1) - gammaln(y.sum(1) + 1))
        return table, {}, lambda t, n: orders[t] * stats.poisson.pmf(y[t], n @ CLASSES).prod(1)
    options, law = {
        "poisson": ({}, lambda y, n: stats.poisson.pmf(y, n)),
        "normal": ({"sd": 5}, lambda y, n: stats.norm.pdf(y, n, 5)),
        "lognormal": ({"sd": 0.15}, lambda y, n: stats.lognorm.pdf(y, 0.15, scale=n + 1e-9)),
    }[kind]
    options |= {"error": kind}
    return totals.drop(3), options, lambda t, n: law(y[t].sum(), n.sum(1)) ** (t != 3)


@pytest.mark.parametrize(
    ("kind", "crowding"), [("poisson", 0), ("classes", 0), ("lognormal", 0), ("normal", 0.03)]
)
def test_the_filter_is_close_to_a_particle_filter_on_whole_numbers(kind, crowding):
    table, options, likelihood = study(kind, crowding)
    counts = ipm.Counts(table, detection=SEEN, initial=START, demographic=True, **options)
    with jax.enable_x64(True):
        spec = specify(None, FECUNDITY, {}, None, counts)
        built = Builder(spec, (), (), Priors(None), lambda r: life_cycle(r, crowding))
        own = jax.device_put(built.joint).counts
        filtered = jax.jit(own.log_likelihood)
        errors = []
        for fecundity in [0.55, 0.85, 0.7]:
            values = {"f.Intercept": np.log(fecundity), "initial.N": 1.0 * FOUNDERS}
            exact, n = particles(likelihood, fecundity, crowding)
            errors.append(filtered(values) - exact)
        # Three summaries miss some of the chance in a class of a few animals, at any fecundity.
        assert np.abs(errors).max() < (1.5 if kind == "classes" else 0.35) and np.std(errors) < 0.4
        keys = jax.random.split(jax.random.key(1), 2000)
        drawn = jax.jit(jax.vmap(lambda key: own.derived(values, key)["population"][-1, 0]))(keys)
    for weights in [np.ones(9), X]:
        ours, theirs = np.asarray(drawn) @ weights, n @ weights
        assert abs(ours.mean() - theirs.mean()) < 0.15 * theirs.std()
        assert ours.std() == pytest.approx(theirs.std(), rel=0.1)


def known_fit(model, name, value, initial, size):
    """A posterior with chance, whose one rate and whose founders are as good as known."""
    table = {"year": [0, 1], "count": size}
    counts = ipm.Counts(table, error="normal", sd=1e5, initial=initial, demographic=True)
    priors = {f"{name}.Intercept": dist.Normal(value, 1e-3)}
    priors["initial.N"] = dist.LogNormal(np.log(size), 1e-3)
    options = {"counts": counts, "model": model, "priors": priors, "method": "laplace", "seed": 1}
    return ipm.fit_joint(None, {name: ("~ 1", "bernoulli")}, **options)


def crowded_sheep(rates):
    s = ipm.Rate("s", "z + N + age", "bernoulli", [-7.5, 3.77, -0.015, -0.1])
    births = 0.5 * s * models.breeding * rates["w"] * models.lamb_size
    return ipm.IPM(ipm.Trait("z", 1.4, 3.7, 40), s * models.growth, births, ages=3)


def plants(rates):
    r, size = models.seed_bank(30).rates, models.seed_bank(30).trait
    P = {("seed", "seed"): r["stay"] * (1 - rates["w"]), ("plant", "plant"): r["s"] * r["G"]}
    P["seed", "plant"] = r["stay"] * rates["w"] * r["seedling"]
    return ipm.IPM(size, P, {("plant", "seed"): r["seeds"]}, stages={"seed": None, "plant": size})


def by_quality(rates):
    r = models.varying("id").rates
    births = r["s"] * r["b"] * rates["w"] * r["h"]
    return ipm.IPM(ipm.Trait("z", 1, 4, 40), r["s"] * r["g"], births, latent=ipm.Latent("id", 3))


@pytest.mark.parametrize("model", [crowded_sheep, plants, by_quality])
def test_a_forecast_scatters_as_simulated_populations_do(model):
    truth = model({"w": ipm.Rate("w", "1", "bernoulli", [1.0])})
    shares = ipm.stable_structure(truth.at(N=150) if model is crowded_sheep else truth)
    forecast = known_fit(model, "w", 1.0, shares, 150).forecast(environment=range(7), seed=1).draws
    rng, ends = np.random.default_rng(1), []
    labels = [x for x in shares.index.names if x in ("stage", "age")]
    classes = [x for _, x in shares.groupby(labels, sort=False)] if labels else [shares]

    def founders():
        sizes = (int(150 * x.sum() + rng.random()) for x in classes)
        return np.hstack(
            [rng.multinomial(n, x / x.sum()) for n, x in zip(sizes, classes, strict=True)]
        )

    for _ in range(300):
        last = ipm.simulate(truth, founders(), 8, rng).query("year == 7")
        ends.append((len(last), last.z.mean()))
    for name, simulated in zip(["N", "z"], np.transpose(ends), strict=True):
        assert abs(forecast[name, 7].mean() - simulated.mean()) < 0.25 * simulated.std()
        assert forecast[name, 7].std() == pytest.approx(simulated.std(), rel=0.15)


def fit_to(numbers, **options):
    counts = ipm.Counts({"year": range(len(numbers)), "count": numbers}, **options)
    options = {"counts": counts, "model": lambda r: ipm.IPM(None, 0.5, r["f"]), "seed": 1}
    return ipm.fit_joint(None, FECUNDITY, method="laplace", **options)


def test_leaving_chance_out_warns_only_where_it_matters():
    # Each of a steady 100 adds a variance of 0.25 + 0.5 a year: over years 1 to 9, 375 on average.
    with pytest.warns(FitWarning, match=r"with 3\.[78] times the variance.*demographic=False"):
        fit_to([100] * 10, demographic=False)
    fit_to([100] * 10)
    fit_to([100] * 10, detection=0.05, demographic=False)
    fit_to([100_000] * 10, error="lognormal", sd=0.1, demographic=False)


@pytest.mark.parametrize("error", ["normal", "lognormal"])
def test_an_error_of_counting_is_told_from_chance(error):
    rng, n = np.random.default_rng(1), [2000]
    while len(n) < 80:
        n.append(rng.binomial(n[-1], 0.5) + rng.poisson(0.5 * n[-1]))
    sd = 200 if error == "normal" else 0.1
    seen = rng.normal(n, sd) if error == "normal" else rng.lognormal(np.log(n), sd)
    posterior = fit_to(seen, error=error, demographic=True)
    found = posterior.summary().loc["counts.sd"]
    assert abs(found["mean"] - sd) < 3 * found["sd"] < 0.35 * sd
    predicted = posterior.predict_counts(0.8, seed=1)
    assert 0.7 < predicted.observed.between(predicted.lower, predicted.upper).mean() < 0.95
    assert np.std(predicted.expected - n) < 0.5 * np.std(seen - n)
    assert 0.05 < posterior.check(seed=1).p["totals"] < 0.95


def test_a_population_that_dies_out_and_sites_that_start_late_have_finite_fits():
    rows = pd.DataFrame({"site": list("aaaaaabbb"), "year": [0, 0, 1, 2, 3, 4, 2, 2, 4]})
    rows = rows.assign(z=[0.2, -1, 0.4, np.nan, np.nan, np.nan, 1, 0, 2.9])
    rows = rows.assign(count=[3, 2, 1, 0, 0, 0, 20, 25, 40])
    counts = ipm.Counts(rows, by="site", initial=START, demographic=True)
    options = {"counts": counts, "model": life_cycle, "method": "laplace", "seed": 1}
    posterior = ipm.fit_joint(None, FECUNDITY, **options)
    n = posterior.forecast(environment=range(12), population="a", seed=1).draws["N"]
    assert np.isfinite(n).all(axis=None) and (n[12] == 0).mean() > 0.7
    assert (n[12][n[8] == 0] == 0).all()


def test_a_rate_that_rests_on_counts_has_an_error_that_allows_for_chance():
    rng, n = np.random.default_rng(3), [200]
    for _ in range(39):
        n.append(rng.binomial(n[-1], 0.5) + rng.poisson(0.5 * n[-1]))
    found = np.exp(fit_to(rng.poisson(n)).draws["f.Intercept"]).std()
    # Even the true sizes give lambda only to sqrt((s (1 - s) + f) / sum of n).
    assert found == pytest.approx(np.sqrt(0.75 / sum(n[:-1])), rel=0.1)


def test_counts_ask_what_a_grouping_is_before_they_are_fitted():
    survival = ipm.Rate("s", "1 + (1 | id)", "bernoulli", [0.0], random={"id": 1.0})
    counts = ipm.Counts({"year": range(5), "count": 100})
    with pytest.raises(ipm.errors.ModelError, match="groupings={'id'"):
        ipm.fit_joint(
            None, FECUNDITY, counts=counts, model=lambda r: ipm.IPM(None, survival, r["f"])
        )
