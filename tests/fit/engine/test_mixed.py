import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import multivariate_normal

import ipmbook as ipm
from ipmbook.errors import ConvergenceError, DataError, FitWarning, SeparationError
from ipmbook.fit.engine import descent

REFERENCE = Path(__file__).parents[2] / "reference"


@pytest.fixture(scope="module")
def sheep():
    return pd.read_csv(REFERENCE / "simulated_sheep.csv").assign(z=lambda t: (t.z - 20) / 5)


@pytest.mark.parametrize("case", ["repr_crossed", "z1_crossed", "z1_slope", "surv_slope"])
def test_fits_agree_with_lme4(sheep, case):
    lme4 = json.loads((REFERENCE / "simulated_sheep_lme4.json").read_text())[case]
    fit = ipm.fit_rate(lme4["formula"], sheep, lme4["family"], name="y")
    se = np.array(list(lme4["se"].values()))
    assert (np.abs(fit.coef - list(lme4["fixef"].values())) < 0.1 * se).all()
    assert_allclose(fit.se, se, rtol=0.03)
    assert fit.marginal_log_likelihood == pytest.approx(lme4["logLik"], abs=0.05)
    for row in lme4["random"]:
        if row["grp"] == "Residual":
            ours = ipm.fit_transition(lme4["formula"], sheep).sd
        elif "var2" in row:
            ours = fit.variance_components["cor(y.year, y.year.z)"]
        else:
            ours = fit.variance_components[f"y.{row['grp']}{'.z' * (row['var1'] == 'z')}.sd"]
        assert ours == pytest.approx(row["sdcor"], rel=0.03)


def test_a_balanced_design_has_the_analysis_of_variance_estimates():
    rng = np.random.default_rng(1)
    y = rng.normal(3, 0.5, (12, 1)) + rng.normal(0, 1, (12, 20))
    fit = ipm.fit_transition(
        "y ~ (1 | g)", {"y": y.ravel(), "g": np.repeat(list("abcdefghijkl"), 20)}
    )
    within, means = y.var(1, ddof=1).mean(), y.mean(1)
    between = means.var(ddof=1) - within / 20
    assert_allclose([fit.sd, fit.variance_components["y.g.sd"]], np.sqrt([within, between]), 1e-3)
    shrunk = (means - y.mean()) * between / means.var(ddof=1)
    assert_allclose(fit.random_effects["g"]["Intercept"], shrunk, atol=1e-3)
    assert_allclose(fit.predict({"g": ["b"]}), y.mean() + shrunk[1], atol=1e-3)
    assert_allclose(fit.predict({}), y.mean())


def test_a_varying_spread_with_random_effects_maximises_the_exact_likelihood():
    rng = np.random.default_rng(2)
    z, g = rng.uniform(0, 2, 150), rng.integers(0, 10, 150)
    y = rng.normal(1 + z + rng.normal(0, 0.6, 10)[g], np.exp(-1 + 0.7 * z))
    fit = ipm.fit_transition("y ~ z + (1 | g)", {"y": y, "z": z, "g": g}, sd="z", method="ML")

    def loss(p):
        covariance = np.diag(np.exp(2 * (p[2] + p[3] * z))) + p[4] ** 2 * (g[:, None] == g)
        return -multivariate_normal.logpdf(y, p[0] + p[1] * z, covariance)

    best = minimize(loss, [1, 1, -1, 0.7, 0.6])
    assert_allclose(fit.parameters, best.x, atol=1e-3)
    assert fit.marginal_log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_poisson_variance_components_are_recovered():
    rng = np.random.default_rng(3)
    year, who, z = rng.integers(0, 60, 6000), rng.integers(0, 800, 6000), rng.normal(size=6000)
    years, individuals = rng.normal(0, 0.4, 60), rng.normal(0, 0.3, 800)
    y = rng.poisson(np.exp(0.5 + 0.3 * z + years[year] + individuals[who]))
    data = {"y": y, "z": z, "year": year, "id": who}
    fit = ipm.fit_rate("y ~ z + (1 | year) + (1 | id)", data, "poisson")
    assert (np.abs(fit.coef - [0.5, 0.3]) < 3 * fit.se).all()
    assert_allclose(fit.variance_components, [years.std(), individuals.std()], rtol=0.08)
    assert np.corrcoef(fit.random_effects["year"].Intercept, years)[0, 1] > 0.97


@pytest.mark.parametrize("family", ["bernoulli", "normal"])
def test_a_variance_at_zero_is_reported(sheep, family):
    copies = pd.concat([sheep.head(200).assign(site=site) for site in "abcd"])
    with pytest.warns(FitWarning, match="levels of 'site' is estimated at zero"):
        fit = ipm.fit_rate("surv ~ z + (1 | site)", copies, family)
    assert fit.variance_components["surv.site.sd"] == 0
    assert "(variance at zero)" in fit.summary()
    assert_allclose(fit.coef, ipm.fit_rate("surv ~ z", copies, family).coef, atol=1e-4)


def test_a_singular_covariance_is_reported_and_can_still_be_drawn(sheep):
    copies = pd.concat(
        [sheep.head(200).assign(year=i, z1=lambda t, i=i: t.z1 + i) for i in range(6)]
    )
    with pytest.warns(FitWarning, match="singular"):
        fit = ipm.fit_rate("z1 ~ z + (z | year)", copies, "normal")
    model = ipm.IPM(ipm.Trait("z", -1, 1, 1), 0, fit)
    drawn = ipm.Environment.random_effects().sample(5000, 1, model)
    assert drawn["z1.year"].std() == pytest.approx(np.std(range(6), ddof=1), rel=0.05)


def test_bad_input_names_the_cause(sheep):
    fit = ipm.fit_rate("surv ~ z + (1 | year)", sheep, "bernoulli")
    with pytest.raises(DataError, match="'year' has no level 2050.*known levels are 1986"):
        fit.predict({"z": 0, "year": 2050})
    with pytest.raises(DataError, match="'year' has no level 2050"):
        ipm.growth_rate(ipm.IPM(ipm.Trait("z", 0, 1), fit, 0).at(year=2050))
    with pytest.raises(DataError, match="'year' has only one level"):
        ipm.fit_rate("surv ~ z + (1 | year)", sheep[sheep.year == 1990], "bernoulli")
    with pytest.raises(DataError, match="Every row has its own level"):
        ipm.fit_transition("z1 ~ (1 | row)", sheep.assign(row=sheep.index))
    with pytest.raises(SeparationError):
        ipm.fit_rate("I(z > 0) ~ z + (1 | year)", sheep, "bernoulli")
    with pytest.raises(ConvergenceError, match="did not converge"):
        ipm.fit_transition("year ~ z + (1 | g)", sheep.assign(g=sheep.year))


def test_running_out_of_steps_is_an_error(sheep, monkeypatch):
    monkeypatch.setattr(descent, "_MOST_STEPS", 2)
    with pytest.raises(ConvergenceError, match="did not converge"):
        ipm.fit_rate("surv ~ z + (z | year)", sheep, "bernoulli")


def test_bands_cover_the_truth():
    rng, covered = np.random.default_rng(4), []
    new = pd.DataFrame({"z": 0.5, "year": range(12)})
    for _ in range(25):
        effects, year, z = rng.normal(0, 1, 12), np.repeat(range(12), 60), rng.normal(size=720)
        data = {"y": rng.random(720) < expit(z + effects[year]), "z": z, "year": year}
        band = ipm.fit_rate("y ~ z + (1 | year)", data, "bernoulli").confidence_band(new)
        covered += list(
            ((band.lower - expit(0.5 + effects)) * (band.upper - expit(0.5 + effects))) < 0
        )
    assert 0.9 < np.mean(covered) < 0.99
