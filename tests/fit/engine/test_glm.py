import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ConvergenceError, DataError, ModelError, SeparationError


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    z, site = rng.uniform(0, 3, 1500), rng.choice(["a", "b", "c"], 1500)
    eta = -0.5 + 0.6 * z + 0.4 * (site == "b")
    outcomes = {
        "bernoulli": rng.random(1500) < expit(eta),
        "poisson": rng.poisson(np.exp(eta)),
        "normal": rng.normal(eta, np.exp(-1 + 0.3 * z)),
    }
    return pd.DataFrame({"z": z, "site": site, "year": rng.integers(1990, 1994, 1500)} | outcomes)


@pytest.mark.parametrize(
    "terms", ["z", "site * z", "C(year) / z - 1", "site + C(year) - 1", "z + I(z ** 2) + year"]
)
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "normal"])
def test_fits_agree_with_patsy_and_statsmodels(data, family, terms):
    data = data.astype({"bernoulli": float})
    fit = ipm.fit_rate(f"{family} ~ {terms}", data, family)
    law = {"bernoulli": sm.families.Binomial(), "poisson": sm.families.Poisson()}.get(family)
    other = smf.glm(f"{family} ~ {terms}", data, family=law).fit(tol=1e-12)
    assert_allclose(fit.predict(data), other.fittedvalues, atol=1e-7)
    assert_allclose(np.sort(fit.se), np.sort(other.bse), rtol=1e-5)
    assert fit.aic == pytest.approx(other.aic + 2 * (family == "normal"))
    if family == "normal":  # Its limits are Student's.
        other = smf.ols(f"{family} ~ {terms}", data).fit()
    band = other.get_prediction(data.head()).conf_int()
    assert_allclose(fit.confidence_band(data.head())[["lower", "upper"]], band, atol=1e-5)


def test_a_varying_spread_maximises_the_likelihood(data):
    fit = ipm.fit_transition("normal ~ z + site", data, sd="z", name="growth")
    X = np.column_stack([np.ones(1500), data.z, data.site == "b", data.site == "c"])
    best = minimize(
        lambda p: -norm.logpdf(data.normal, X @ p[:4], np.exp(X[:, :2] @ p[4:])).sum(), np.zeros(6)
    )
    assert_allclose(fit.parameters, best.x, atol=1e-5)
    assert fit.aic == pytest.approx(2 * best.fun + 12)
    assert_allclose(
        fit.parameters[["growth.log_sd.Intercept", "growth.log_sd.z"]], [-1, 0.3], atol=0.1
    )
    assert fit.residuals.std() == pytest.approx(1, abs=0.01)
    assert "log sd: z" in fit.summary()


def test_scaling_is_learnt_once_and_kept(data):
    scaled, plain = (ipm.fit_rate(f"poisson ~ {t}", data, "poisson") for t in ["scale(z)", "z"])
    assert scaled.coef.iloc[1] == pytest.approx(plain.coef["z"] * data.z.std())
    assert_allclose(scaled.predict({"z": [5, 6]}), plain.predict({"z": [5, 6]}))


def test_missing_rows_are_left_out_of_that_rate_alone(data):
    gaps = data.astype({"bernoulli": "boolean", "poisson": "Int64", "site": "category"})
    gaps.loc[:9, "z"], gaps.loc[5:19, "bernoulli"] = np.nan, pd.NA
    before = gaps.copy()
    fit = ipm.fit_rate("bernoulli ~ z + site", gaps, "bernoulli")
    assert fit.name == "bernoulli" and (fit.rows, fit.dropped) == (1480, 20)
    assert "1480 rows used, 20 left out" in fit.summary()
    assert_allclose(fit.coef, ipm.fit_rate("bernoulli ~ z + site", data[20:], "bernoulli").coef)
    assert ipm.fit_rate("poisson ~ site", gaps, "poisson").dropped == 0
    pd.testing.assert_frame_equal(gaps, before)


@pytest.mark.parametrize(
    ("x", "y", "family"),
    [
        ([1, 2, 3, 4, 5, 6], [0, 0, 0, 1, 1, 1], "bernoulli"),
        ([1, 2, 3, 3, 5, 6], [0, 0, 0, 1, 1, 1], "bernoulli"),
        (list("aaabbb"), [0, 1, 0, 1, 1, 1], "bernoulli"),
        ([1, 2, 3, 4, 5, 6], [1] * 6, "bernoulli"),
        (list("aaabbb"), [1, 2, 0, 0, 0, 0], "poisson"),
        ([1, 2, 3, 4, 5, 6], [0] * 6, "poisson"),
    ],
)
def test_separation_is_refused_and_firth_mends_it(x, y, family):
    with pytest.raises(SeparationError, match="Perfect separation.*firth"):
        ipm.fit_rate("y ~ x", {"x": x, "y": y}, family)
    assert ipm.fit_rate("y ~ x", {"x": x, "y": y}, family, method="firth").coef.abs().max() < 10


def test_firth_adds_a_half_to_each_cell_of_a_saturated_model():
    table = {"x": list("aaabbb"), "y": [0, 1, 0, 1, 1, 1]}
    fit = ipm.fit_rate("y ~ x", table, "bernoulli", method="firth")
    assert_allclose(fit.predict({"x": ["a", "b"]}), [1.5 / 4, 3.5 / 4])


def test_a_steep_curve_is_not_taken_for_separation():
    rng = np.random.default_rng(1)
    z = rng.normal(1, 1.2, 3000)
    fit = ipm.fit_rate("y ~ z", {"z": z, "y": rng.random(3000) < expit(-18 + 6.9 * z)}, "bernoulli")
    assert abs(fit.coef["z"] - 6.9) < 3 * fit.se["z"]


@pytest.mark.parametrize(
    ("formula", "family", "change", "message"),
    [
        ("bernoulli ~ z", "bernoulli", {"z": np.nan}, "'z' is missing in every row"),
        ("bernoulli ~ z", "bernoulli", {"bernoulli": None}, "'bernoulli' is missing in every row"),
        ("bernoulli ~ zz", "bernoulli", {}, "needs the variable 'zz'.*Did you mean 'z'"),
        ("poisson ~ z", "bernoulli", {}, "in row .* must be 0 or 1"),
        ("normal ~ z", "poisson", {}, "must be a count, and not negative"),
        ("site ~ z", "bernoulli", {}, "must be numbers, but is the text"),
        ("normal ~ log(poisson)", "normal", {}, r"'log\(poisson\)' is -inf in row"),
        (
            "normal ~ z + twice",
            "normal",
            {"twice": lambda t: 2 * t.z},
            "'twice' is constant or rep",
        ),
        ("normal ~ site", "normal", {"site": "a"}, "has the one level 'a'"),
        ("normal ~ z", "normal", {"normal": lambda t: 2 * t.z}, "fits every row exactly"),
        ("normal ~ z", "normal", {"z": lambda t: ["?", *t.z[1:]]}, r"as text \('\?' in row 0\)"),
        ("z", "normal", {}, "has no response"),
        ("normal ~ z | year", "normal", {}, "random effect in brackets"),
    ],
)
def test_bad_input_names_the_cause(data, formula, family, change, message):
    with pytest.raises((DataError, ModelError), match=message):
        ipm.fit_rate(formula, data.assign(**change), family)


def test_too_few_rows(data):
    with pytest.raises(DataError, match="2 coefficients and only 2 complete rows"):
        ipm.fit_transition("normal ~ z", data.head(2))
    with pytest.raises(DataError, match="no rows"):
        ipm.fit_transition("normal ~ z", data.head(0))


def test_a_spread_that_runs_to_zero_is_refused(data):
    lone = data.head(50).assign(site=["a"] * 49 + ["b"])
    with pytest.raises(ConvergenceError, match="runs to zero"):
        ipm.fit_transition("normal ~ site", lone, sd="site")


def test_fits_to_different_rows_are_not_compared(data):
    fits = [ipm.fit_rate("poisson ~ z", rows, "poisson") for rows in (data, data[1:])]
    with pytest.raises(DataError, match="do not describe the same outcomes"):
        ipm.compare(fits)


def test_the_independent_model_of_fung_et_al_on_their_sheep(real):
    ewes = real.sheep("real")
    s = ipm.fit_rate("survived ~ z", ewes, "bernoulli")
    b = ipm.fit_rate("reproduced ~ z", ewes, "bernoulli")
    g, h = (ipm.fit_transition(f"{response} ~ z", ewes) for response in ["z_next", "z_offspring"])
    assert [fit.rows for fit in (s, g, b, h)] == [1359, 656, 1367, 233]
    model = ipm.IPM(ipm.Trait("z", 1, 4, 100), s * g, s * b * h)
    expected = [-7.15806, 2.90892, 1.49112, 0.53069, 0.08807, -7.44861, 2.20672, 0.98661, 0.49864]
    assert_allclose(model.parameters, [*expected, 0.22584], atol=1e-5)
    assert np.log(ipm.growth_rate(model)) == pytest.approx(0.03082, abs=1e-5)
    names = ["z_next.Intercept", "z_next.z", "reproduced.Intercept", "reproduced.z"]
    assert_allclose(ipm.elasticity(model)[names], [1.6436, 1.7745, -0.553, 0.510], atol=6e-4)
