"""Each family against SciPy's distribution, in kernels, derivatives and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import MeshWarning
from ipmbook.families import family_named


def skewed(mean, sd, skew):
    slant = optimize.brentq(lambda a: stats.skewnorm.stats(a, moments="s") - skew, -50, 50)
    standard = stats.skewnorm(slant)
    return stats.skewnorm(slant, mean - sd * standard.mean() / standard.std(), sd / standard.std())


def beta(eta, sd):
    return stats.beta(expit(eta) / sd**2, expit(-eta) / sd**2)


# The options, the trait's limits, and the distribution for a linear predictor.
CASES = {
    "student_t": ({"sd": 0.3, "df": 3.5}, (-1, 3), lambda eta: stats.t(3.5, eta, 0.3)),
    "skew_normal": ({"sd": 0.4, "skew": -0.6}, (-1, 2), lambda eta: skewed(eta, 0.4, -0.6)),
    "lognormal": ({"sd": 0.3}, (0, 3), lambda eta: stats.lognorm(0.3, scale=np.exp(eta))),
    "gamma": ({"sd": 0.25}, (0, 4), lambda eta: stats.gamma(16, scale=np.exp(eta) / 16)),
    "beta": ({"sd": 0.25}, (0, 1), lambda eta: beta(eta, 0.25)),
}


def plant(family, bins=40, **rules):
    options, limits, _ = CASES[family]
    growth = ipm.Transition("g", "z", [0.1, 0.3], family=family, **options)
    survival = ipm.Rate("s", "z", "bernoulli", [0.0, 0.8])
    rules = {"eviction": "rescale"} | rules
    return ipm.IPM(ipm.Trait("z", *limits, bins), survival * growth, 0.4 * growth, **rules)


@pytest.mark.parametrize("family", CASES)
@pytest.mark.parametrize("integration", ["midpoint", "cdf"])
@pytest.mark.parametrize("eviction", ["rescale", "boundary", "ignore"])
def test_kernels_by_hand(family, integration, eviction):
    model = plant(family, integration=integration, eviction=eviction)
    z = model.trait
    law = CASES[family][2](0.1 + 0.3 * z.midpoints)
    G = np.diff(law.cdf(z.edges[:, None]), axis=0)
    G = G if integration == "cdf" else z.width * law.pdf(z.midpoints[:, None])
    if eviction != "ignore":
        G /= G.sum(0)
    if eviction == "boundary":
        G *= law.cdf(z.upper) - law.cdf(z.lower)
        G[[0, -1]] += [law.cdf(z.lower), law.sf(z.upper)]
    assert_allclose(model.matrix().F, 0.4 * G, atol=1e-9)


@pytest.mark.filterwarnings("ignore::ipmbook.errors.MeshWarning")
@pytest.mark.parametrize("family", CASES)
def test_derivatives_match_differences(family):
    model = plant(family, 30, integration="cdf", eviction="boundary")
    for name, slope in ipm.sensitivity(model).items():
        up, down = (model.replace({name: model.parameters[name] + h}) for h in (1e-5, -1e-5))
        assert slope == pytest.approx(
            (ipm.growth_rate(up) - ipm.growth_rate(down)) / 2e-5, abs=2e-7
        )


def test_a_skew_of_zero_is_normal_and_has_a_derivative():
    model = plant("skew_normal").replace({"g.skew": 0.0})
    normal = ipm.IPM(model.trait, 0, 0.4 * ipm.Transition("g", "z", [0.1, 0.3], 0.4))
    assert_allclose(model.matrix().F, normal.matrix().F, atol=1e-10)
    up, down = (ipm.growth_rate(model.replace({"g.skew": h})) for h in (1e-7, -1e-7))
    assert ipm.sensitivity(model)["g.skew"] == pytest.approx((up - down) / 2e-7, rel=0.02)


@pytest.mark.parametrize("family", CASES)
def test_simulation_draws_from_the_truncated_distribution(family):
    model = plant(family)
    census = ipm.simulate(model, 6000, 1, seed=1).dropna(subset="z_next")
    law, z = CASES[family][2](0.1 + 0.3 * census.z), model.trait
    shares = (law.cdf(census.z_next) - law.cdf(z.lower)) / (law.cdf(z.upper) - law.cdf(z.lower))
    assert stats.kstest(shares, "uniform").pvalue > 0.001
    assert_allclose(model.rates["g"].quantile(census[:5], 0.9), law.ppf(0.9)[:5])


def test_compiled_years_agree_with_projection_for_a_heavy_tail():
    model, years = plant("student_t"), ipm.Environment.normal({"g.Intercept": (0.1, 0.3)})
    result = ipm.stochastic_growth(model, years, years=40, burn_in=0, seed=1)
    path = ipm.project(model, np.ones(40), 40, environment=result.environment).sum(axis=1)
    assert_allclose(result.yearly, np.diff(np.log(path)))


@pytest.mark.parametrize("theta", [0.7, 50.0, 1e4])
def test_negative_binomial(theta):
    law, y = stats.nbinom(theta, theta / (theta + 3)), np.arange(30)
    family = family_named("nb")
    assert_allclose(family.log_density(y, np.log(3), None, theta), law.logpmf(y), atol=1e-9)
    assert_allclose(family.tails(y, np.log(3), None, theta), [law.cdf(y), law.sf(y)])
    seeds = ipm.Rate("seeds", "1", "negative_binomial", [np.log(3)], theta=theta)
    model = ipm.IPM(None, 0, seeds)
    assert ipm.growth_rate(model) == pytest.approx(3)
    drawn = ipm.simulate(model, 40_000, 1, seed=1).seeds
    assert (drawn.mean(), drawn.var()) == pytest.approx(law.stats(), rel=0.05)


@given(st.floats(-12, 12), st.floats(0.01, 100))
def test_truncated_counts(eta, theta):
    y, mean = np.arange(1, 9), np.exp(eta)
    for name, law in [
        ("truncated_poisson", stats.poisson(mean)),
        ("truncated_nbinom2", stats.nbinom(theta, theta / (theta + mean))),
    ]:
        family = family_named(name)
        assert_allclose(
            family.log_density(y, eta, 1, theta), law.logpmf(y) - law.logsf(0), 1e-6, 1e-6
        )
        assert family.mean(eta, theta) == pytest.approx(mean / law.sf(0), 1e-6)
        assert family.eta(family.mean(eta, theta), theta) == pytest.approx(eta, abs=1e-7)


def test_a_family_may_be_named_as_in_r():
    for written, name, link in [
        ('binomial(link = "cloglog")', "binomial", "cloglog"),
        ("Gamma(log)", "gamma", "log"),
        ("gaussian()", "normal", "identity"),
    ]:
        assert family_named(written) == family_named(name, link)


def test_a_spike_at_the_edge_asks_for_the_cdf_rule():
    def rate(**rule):
        births = ipm.Rate("f", "z", parameters={}) * ipm.Transition(
            "g", "1", [0], 2, family="gamma"
        )
        return ipm.growth_rate(ipm.IPM(ipm.Trait("z", 0, 40, 2000), 0, births, **rule))

    with pytest.warns(MeshWarning, match="integration='cdf'"):
        rate()
    assert rate(integration="cdf", eviction="rescale") == pytest.approx(1, rel=0.005)
