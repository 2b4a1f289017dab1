"""The likelihood of counts, against `project`, SciPy's distributions and exact sums."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from ipmbook.fit.bayes.builder import Builder
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.specification import specify
from ipmbook.model.interface import rate_from
from tests import models

Z = ipm.Trait("z", 1.2, 4.0, 28)
WEATHER = pd.DataFrame({"year": range(2000, 2004), "rain": [0.5, -1.0, 1.5, 0.0]})
TOTALS = pd.DataFrame({"year": range(2000, 2005), "count": [50, 44, np.nan, 61, 0]})
START = stats.norm.pdf(Z.midpoints, 2.8, 0.3) / stats.norm.pdf(Z.midpoints, 2.8, 0.3).sum()
# These have a likelihood that can be written out by hand.
exact = functools.partial(ipm.Counts, demographic=False)


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def records():
    census = ipm.simulate(models.sheep(), 150, 4, seed=1)
    return census.assign(year=census.year + 2000, N=100 + 7.0 * census.year**2).merge(WEATHER)


def life_cycle(rates, **options):
    s = rates["survival"]
    return ipm.IPM(Z, s * models.growth, 0.3 * s * models.lamb_size, **options)


def evaluated(records, counts, terms="z + rain", model=life_cycle, environment=WEATHER):
    """Some values, the log likelihood of the counts at them, and the model that they give."""
    spec = specify(
        records, {"survival": (f"survived ~ {terms}", "bernoulli")}, {}, None, counts, environment
    )
    built = Builder(spec, (), (), Priors(None), model)
    joint = jax.device_put(built.joint)
    values = joint.unpack(jax.numpy.asarray(np.random.default_rng(1).normal(size=joint.size)))[0]
    density = float(joint.counts.log_likelihood(values))
    values = jax.tree.map(lambda x: np.asarray(x)[()], values)
    return values, density, model({"survival": rate_from(built.forms["survival"].part(values))})


def projected(model, first, environment=WEATHER):
    return ipm.project(model, first, len(environment), environment=environment)


@pytest.mark.parametrize(
    "terms",
    [
        "z + rain",
        "z + rain + log(N) + z:scale(N)",
        "s(z, k=5) + (z | year)",
        'hgam(z, year, "GS", k=4)',
        "ns(z, 2) + poly(N, 2) + offset(rain / 2) + (z || year)",
        "s(z, by=rain, k=4) + te(z, rain, k=3)",
    ],
)
def test_the_kernel_in_the_likelihood_is_the_one_that_project_uses(records, terms):
    values, found, model = evaluated(records, exact(TOTALS, detection=0.4, initial=START), terms)
    mean = 0.4 * projected(model, values["initial.N"] * START).sum(axis=1)
    assert found == pytest.approx(np.nansum(stats.poisson.logpmf(TOTALS["count"], mean)))


def test_overdispersion_estimated_detection_and_chosen_ages(records):
    start = np.kron([0.3, 0.3, 0.4], START)
    counts = exact(
        TOTALS, ages=[1, 2], detection=dist.Beta(5, 5), error="negative_binomial", initial=start
    )
    v, found, model = evaluated(records, counts, model=lambda rates: life_cycle(rates, ages=3))
    mean = v["counts.detection"] * projected(model, v["initial.N"] * start)[[1, 2]].sum(axis=1)
    size = v["counts.cv"] ** -2
    expected = np.nansum(stats.nbinom.logpmf(TOTALS["count"], size, size / (size + mean)))
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("error", ["normal", "lognormal"])
@pytest.mark.parametrize("sd", [0.4, "se", None, dist.Gamma(4, 10)])
def test_estimates_have_a_normal_or_lognormal_error(records, error, sd):
    table = TOTALS.assign(count=[50.5, 44, np.nan, 61.2, 3], se=[0.1, 0.5, np.nan, 0.3, 0.9])
    v, found, model = evaluated(records, exact(table, error=error, sd=sd, initial=START))
    mean = projected(model, v["initial.N"] * START).sum(axis=1)
    assert ("counts.sd" in v) == (not isinstance(sd, float | str))
    spread = v.get("counts.sd", table.se if sd == "se" else sd)
    law = stats.norm(mean, spread) if error == "normal" else stats.lognorm(spread, scale=mean)
    assert found == pytest.approx(np.nansum(law.logpdf(table["count"])))


def test_sites_have_their_own_weather_and_first_year(records):
    table = pd.concat([TOTALS.assign(site="a"), TOTALS[3:].assign(site="b")], ignore_index=True)
    other = WEATHER[3:].assign(rain=-2.0)
    weather = pd.concat([other.assign(site="b"), WEATHER.assign(site="a")])
    v, found, model = evaluated(
        records, exact(table, by="site", initial=START), environment=weather
    )
    means = [
        projected(model, v[f"initial.N[{s}]"] * START, e) for s, e in [("a", WEATHER), ("b", other)]
    ]
    assert found == pytest.approx(
        np.nansum(stats.poisson.logpmf(table["count"], pd.concat(means).sum(axis=1)))
    )


def test_classes_measurements_and_the_overlap(records):
    measured = pd.DataFrame(
        {"year": [2000, 2000, 2000, 2002, 2002], "z": [2.51, 3.02, 3.04, 2.75, np.nan]}
    )
    classes = pd.DataFrame({"year": [2000, 2000, 2002, 2002], "count": [1, 2, 2, 0]})
    classes = classes.assign(lower=[-np.inf, 2.85] * 2, upper=[2.85, np.inf] * 2)
    totals = pd.DataFrame({"year": [2000, 2002], "count": [3, 2]})
    v, base, model = evaluated(records, exact(totals))
    first = stats.norm.pdf(Z.midpoints, v["initial.mean"], v["initial.sd"])
    n = projected(model, v["initial.N"] * first / first.sum()).to_numpy()
    shares = n / n.sum(1, keepdims=True)
    low = shares[:, :16].sum(1) + shares[:, 16] / 2
    overlap = (min(1 / 3, shares[0, 13]) + min(2 / 3, shares[0, 18])) * shares[2, 15]
    assert base == pytest.approx(stats.poisson.logpmf([3, 2], n.sum(1)[[0, 2]]).sum())
    for counts, extra in [
        (exact(measured), shares[0, 13] * shares[0, 18] ** 2 * shares[2, 15]),
        (exact(classes), low[0] * (1 - low[0]) ** 2 * low[2] ** 2),
        (exact(measured, traits="overlap"), overlap),
    ]:
        assert evaluated(records, counts)[1] == pytest.approx(base + np.log(extra))


# The filter does not know that extinction is for ever, so it is rougher at a handful of animals.
@pytest.mark.parametrize(
    ("observed", "error"), [([40, 52, 47, 61, 38, 44], 0.25), ([5, 3, 6, 2, 0, 1], 0.75)]
)
def test_the_filter_is_close_to_summing_over_whole_numbers(observed, error):
    table = {"year": range(6), "count": observed}
    counts = ipm.Counts(table)
    spec = specify(None, {"s": ("~ 1", "bernoulli"), "f": ("~ 1", "poisson")}, {}, None, counts)
    built = Builder(spec, (), (), Priors(None), lambda r: ipm.IPM(None, r["s"], r["f"]))
    likelihood, n = jax.jit(jax.device_put(built.joint).counts.log_likelihood), np.arange(150)
    for s, f in [(0.5, 0.5), (0.7, 0.2), (0.3, 0.8)]:
        living, born = stats.binom.pmf(n, n[:, None], s), stats.poisson.pmf(n, f * n[:, None])
        moves = np.array([np.convolve(a, b)[:150] for a, b in zip(living, born, strict=True)])
        belief = (n == observed[0]) * 1.0
        for y in observed:
            belief = (joint := belief * stats.poisson.pmf(y, n)) @ moves
        values = {"s.Intercept": logit(s), "f.Intercept": np.log(f), "initial.N": 1.0 * observed[0]}
        assert likelihood(values) == pytest.approx(np.log(joint.sum()), abs=error)


def altered(table=TOTALS, **columns):
    return table.assign(**columns).set_axis(list("abcde"))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (altered(count=[5, -1, 3, 4, 5]), {}, "row 'b'.*whole number"),
        (altered(count=[5, 1, 3.5, 4, 5]), {}, "row 'c'.*whole number"),
        (altered(count=[5, 1, 3, "many", 5]), {}, "row 'd'.*a number"),
        (altered(count=[5, 1, 3, np.inf, 5]), {}, "row 'd'"),
        (altered(year=[2000, 2001, 2002, 2003, 2006]), {}, "Row 'e'.*year 2004"),
        (altered(year=[1990, 2001, 2002, 2003, 2004]), {}, "Row 'b'.*year 1990"),
        (altered(year=[2000, 2001, 2002, 2001, 2004]), {}, "row 'd'.*there once"),
        (altered(z=[2, 3, 3, 4.5, 3]), {}, "row 'd'.*on the mesh"),
        (altered(lower=5, upper=6), {}, "row 'a'.*meets the mesh"),
        (altered(lower=2, upper=np.inf), {}, "cover the mesh"),
        (altered(stage="ewe"), {}, "row 'a'"),
        (altered(site=["x", None, "x", "x", "x"]), {"by": "site"}, "row 'b'"),
        (TOTALS.rename(columns={"count": "N"}), {}, "column 'count'"),
        (TOTALS[:1], {}, "two years"),
        (altered(), {"error": "lognormal"}, "row 'e'.*above 0 for a log-normal"),
        (altered(se=[1, 0, None, 1, 1]), {"error": "normal", "sd": "se"}, "row 'b'.*above 0"),
        (altered(se=[1, 1, 1, None, 1]), {"error": "normal", "sd": "se"}, "row 'd'.*a number"),
        (altered(z=3, count=[1, 1.5, 1, 1, 1]), {"error": "normal"}, "row 'b'.*were measured"),
        (
            altered(z=3, year=[2000, 2000, 2001, 2002, 2003], se=[1, 2, 1, 1, 1]),
            {"error": "normal", "sd": "se"},
            "row 'a'.*same in all its rows",
        ),
    ],
)
def test_bad_counts_name_the_row(records, table, options, message):
    with pytest.raises(DataError, match=message):
        evaluated(records, exact(table, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sd": 3}, "not 'poisson'"),
        ({"error": "normal", "sd": 0}, "above 0"),
        ({"error": "normal", "sd": [1, 2]}, "name of a column"),
        ({"error": "lognormal", "sd": 12}, "divide it by the count"),
    ],
)
def test_an_sd_that_cannot_be_meant_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        exact(TOTALS, **options)


def test_a_gap_in_the_environment_names_its_row(records):
    with pytest.raises(DataError, match="'rain'.*row 2"):
        evaluated(records, exact(TOTALS), environment=WEATHER.assign(rain=[1, 2, None, 3]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": None}, "need model="),
        ({"counts": None}, "serve the counts"),
        ({"counts": exact(TOTALS, stages="adult")}, "not among"),
        ({"environment": None}, "unknown variable 'rain'"),
        ({"rates": {"survival": ("survived ~ s(N, k=3)", "bernoulli")}}, "uses N in a way"),
        (
            {"rates": {"survival": ("survived ~ (1 | year)", "bernoulli")}, "method": "laplace"},
            "biased",
        ),
        (
            {"rates": {"survival": ("survived ~ z", "bernoulli"), "new": ("~ 1", "poisson")}},
            "no data bear",
        ),
    ],
)
def test_bad_requests_name_their_cause(records, options, message):
    usual = {"counts": exact(TOTALS), "model": life_cycle, "environment": WEATHER}
    usual["rates"] = {"survival": ("survived ~ z + rain", "bernoulli")}
    with pytest.raises(ModelError, match=message):
        ipm.fit_joint(records, **usual | options)


@pytest.mark.filterwarnings("ignore::ipmbook.errors.MeshWarning")
@pytest.mark.parametrize("sd", ["s(z, k=4)", "fitted():N + s(fitted(), k=4)"])
def test_a_family_a_clamp_and_a_spread_reach_the_kernel_in_the_likelihood(records, sd):
    def model(rates):
        return ipm.IPM(
            Z, models.survival * rates["growth"], 0.3 * models.lamb_size, eviction="rescale"
        )

    growth = {"formula": "z_next ~ z + N", "family": "gamma", "sd": sd, "clamp": {"N": (90, 110)}}
    spec = specify(records, {}, {"growth": growth}, None, exact(TOTALS, initial=START), WEATHER)
    built = Builder(spec, (), (), Priors(None), model)
    joint = jax.device_put(built.joint)
    values = joint.unpack(jax.numpy.asarray(np.random.default_rng(1).normal(size=joint.size)))[0]
    found, values = (
        joint.counts.log_likelihood(values),
        jax.tree.map(lambda x: np.asarray(x)[()], values),
    )
    growth = rate_from(built.forms["growth"].part(values))
    mean = ipm.project(model({"growth": growth}), values["initial.N"] * START, len(WEATHER)).sum(
        axis=1
    )
    assert found == pytest.approx(np.nansum(stats.poisson.logpmf(TOTALS["count"], mean)))
    rows = joint.regressions["growth"].predict(values)
    inside = spec.records["growth"].table().assign(sd=rows.sd).query("90 <= N <= 110")
    assert len(inside) and np.allclose(growth.predict(inside, scale="sd"), inside.sd)
