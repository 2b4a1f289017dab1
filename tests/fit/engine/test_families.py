"""Fits of families that are not normal, against other optimisers and known parameters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.othermod.betareg import BetaModel

import ipmbook as ipm
from ipmbook.errors import DataError, FitWarning, SeparationError
from tests.families.test_distributions import beta, skewed

LAWS = {
    "student_t": (lambda eta: stats.t(4, eta, 0.3), {"y.sd": 0.3, "y.df": 4}),
    "skew_normal": (lambda eta: skewed(eta, 0.3, 0.6), {"y.sd": 0.3, "y.skew": 0.6}),
    "lognormal": (lambda eta: stats.lognorm(0.3, scale=np.exp(eta)), {"y.sd": 0.3}),
    "beta": (lambda eta: beta(eta, 0.3), {"y.sd": 0.3}),
    "negative_binomial": (lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))), {"y.theta": 2}),
}


def sample(family, rows=1500, years=0.0, bend=0.0, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"z": rng.uniform(-1, 2, rows), "year": rng.integers(0, 30, rows)})
    data["eta"] = (
        0.4 + 0.5 * data.z + rng.normal(0, years, 30)[data.year] + bend * np.sin(3 * data.z)
    )
    return data.assign(y=LAWS[family][0](data.eta.to_numpy()).rvs(random_state=rng))


def fit(family, formula, data, **options):
    function = ipm.fit_rate if family == "negative_binomial" else ipm.fit_transition
    return function(formula, data, family=family, **options)


def test_negative_binomial_and_beta_agree_with_statsmodels():
    data = sample("negative_binomial")
    ours = fit("negative_binomial", "y ~ z", data)
    theirs = sm.NegativeBinomial(data.y, sm.add_constant(data.z)).fit(method="newton", disp=0)
    assert_allclose([*ours.coef, 1 / ours.parameters["y.theta"]], theirs.params, rtol=1e-5)
    assert_allclose(np.sqrt(np.diag(ours._estimates.covariance)), theirs.bse, rtol=1e-3)
    assert ours.aic == pytest.approx(theirs.aic)
    data = sample("beta")
    ours, X = fit("beta", "y ~ z", data, sd="z"), sm.add_constant(data.z)
    theirs = BetaModel(data.y, X, X).fit(method="newton", disp=0)
    assert_allclose(ours.parameters * [1, 1, -2, -2], theirs.params, atol=1e-5)
    assert_allclose(ours.se, theirs.bse[:2], rtol=1e-3)


@pytest.mark.parametrize("family", ["student_t", "skew_normal"])
def test_the_likelihood_is_at_its_maximum(family):
    data, law = sample(family, 500), stats.t if family == "student_t" else stats.skewnorm

    def loss(p):
        return -law.logpdf(data.y, p[3], p[0] + p[1] * data.z, np.exp(p[2])).sum()

    best = optimize.minimize(loss, [0.3, 0.5, -1, 3], method="Nelder-Mead", tol=1e-7)
    ours = fit(family, "y ~ z", data)
    assert ours.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert ours.log_density(data).sum() == pytest.approx(ours.log_likelihood)


def test_a_lognormal_is_a_normal_fit_to_logarithms_on_the_scale_of_the_data():
    data = sample("lognormal", years=0.2)
    ours = fit("lognormal", "y ~ z + (1 | year)", data)
    logged = ipm.fit_transition("log(y) ~ z + (1 | year)", data)
    assert_allclose(ours.parameters, logged.parameters)
    assert ours.aic == pytest.approx(logged.aic + 2 * np.log(data.y).sum())


@pytest.mark.parametrize("family", LAWS)
def test_mixed_and_smooth_fits_recover_the_truth(family):
    data = sample(family, 5000, years=0.3, bend=0.3)
    ours = fit(family, "y ~ s(z) + (1 | year)", data)
    band = ours.confidence_band(data, scale="link")
    assert ((band.lower < data.eta) & (data.eta < band.upper)).mean() > 0.85
    assert ours.parameters["y.year.sd"] == pytest.approx(0.3, abs=0.1)
    for name, truth in LAWS[family][1].items():
        assert ours.parameters[name] == pytest.approx(truth, rel=0.15)
    # With the seed of the sample, the random part of a residual would be a copy of z.
    assert stats.kstest(ours.quantile_residuals(seed=2), "norm").pvalue > 0.001
    assert family in ours.summary()


def test_a_mixed_negative_binomial_is_close_to_quadrature():
    data = sample("negative_binomial", 900, years=0.5)
    ours = fit("negative_binomial", "y ~ z + (1 | year)", data)
    a, b, theta, sd = ours.parameters
    effects = np.linspace(-5, 5, 401)
    mean = np.exp(a + b * data.z.to_numpy()[:, None] + sd * effects)
    each = pd.DataFrame(stats.nbinom.logpmf(data[["y"]], theta, theta / (theta + mean)))
    by_year = np.exp(each.groupby(data.year).sum()) @ stats.norm.pdf(effects) * 0.025
    assert ours.marginal_log_likelihood == pytest.approx(np.log(by_year).sum(), abs=0.3)


def test_units_do_not_matter():
    data = sample("student_t", 600, years=0.3)
    small, large = (
        fit("student_t", "y ~ z + (1 | year)", data.assign(y=data.y * k)) for k in (1e-3, 1e5)
    )
    assert_allclose(large.parameters, small.parameters * [1e8, 1e8, 1e8, 1, 1e8], rtol=1e-3)


def test_aic_picks_the_true_family():
    data = sample("student_t")
    fits = {name: fit(name, "y ~ z", data) for name in ["normal", "student_t", "skew_normal"]}
    assert ipm.compare(fits).index[0] == "student_t"


def test_a_shape_at_its_limit_is_reported():
    rng = np.random.default_rng(1)
    with pytest.warns(FitWarning, match="Use family='poisson'"):
        fit("negative_binomial", "y ~ 1", {"y": rng.binomial(8, 0.5, 300)})
    with pytest.warns(FitWarning, match="Use family='normal'"):
        fit("student_t", "y ~ 1", {"y": rng.random(300)})
    with pytest.warns(FitWarning, match="more skewed"):
        fit("skew_normal", "y ~ 1", {"y": rng.exponential(size=300)})


def test_outcomes_that_a_family_cannot_have_are_refused():
    with pytest.raises(DataError, match="is 1 in row 2.*above 0 and below 1"):
        fit("beta", "y ~ 1", {"y": [0.2, 0.5, 1.0]})
    with pytest.raises(DataError, match="above 0"):
        fit("lognormal", "y ~ 1", {"y": [0.0, 0.5, 1.0]})
    with pytest.raises(SeparationError):
        fit("negative_binomial", "y ~ x", {"x": [0, 0, 0, 1, 1, 1], "y": [0, 0, 0, 1, 9, 2]})


def test_small_groups_do_not_bias_a_gamma_beside_quadrature():
    rng, who = np.random.default_rng(1), np.repeat(np.arange(500), 3)
    y = rng.gamma(2, np.exp(0.3 + rng.normal(0, 0.6, 500)[who]) / 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)

    def loss(p):
        each = stats.gamma.pdf(
            y[:, None], p[1] ** -2, scale=np.exp(p[0] + p[2] * nodes) * p[1] ** 2
        )
        return -np.log(each.reshape(500, 3, -1).prod(1) @ weights).sum()

    ours = fit("gamma", "y ~ (1 | id)", {"y": y, "id": who}).parameters
    assert_allclose(ours, optimize.minimize(loss, ours).x, atol=0.01)
