"""`fit_joint` and its posterior, against closed forms, single fits and known parameters."""

import warnings

import arviz as az
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError, FitWarning, MeshWarning, ModelError
from tests import models
from tests.fit.engine import regressions

RATES = {"survival": ("survived ~ z", "bernoulli"), "young": ("offspring ~ 1", "poisson")}
GROWTH = {"growth": ("z_next ~ z", "z")}


@pytest.fixture(scope="module")
def census():
    return ipm.simulate(models.sheep(), 300, 6, seed=1)


@pytest.fixture(scope="module")
def posterior(census):
    return ipm.fit_joint(census, RATES, GROWTH, seed=1)


def life_cycle(posterior, bins=60):
    s, young, g = posterior.rates.values()
    return ipm.IPM(ipm.Trait("z", 1.3, 3.9, bins), s * g, young * models.lamb_size)


def test_with_much_data_the_posterior_is_the_likelihood(census, posterior):
    summary = posterior.summary()
    for fit in [
        ipm.fit_rate("survived ~ z", census, "bernoulli", name="survival"),
        ipm.fit_rate("offspring ~ 1", census, "poisson", name="young"),
        ipm.fit_transition("z_next ~ z", census, sd="z", name="growth"),
    ]:
        own = summary.loc[fit.parameters.index]
        assert (abs(own["mean"] - fit.parameters) < 0.2 * own["sd"]).all()
        np.testing.assert_allclose(own["sd"].iloc[: len(fit.se)], fit.se, rtol=0.08)
    assert summary.r_hat.max() < 1.01
    assert posterior.problems == []


def test_a_replaced_prior_gives_the_conjugate_posterior():
    y = np.array([1.0, 2.5, 0.3, 1.9, 1.2])
    priors = {"m.Intercept": dist.Normal(-1, 0.5), "m.sd": dist.Uniform(0.999, 1.001)}
    posterior = ipm.fit_joint({"y": y}, transitions={"m": "y ~ 1"}, priors=priors, seed=1)
    found, precision = posterior.summary().loc["m.Intercept"], 4 + 5
    assert found["mean"] == pytest.approx((-4 + y.sum()) / precision, abs=0.025)
    assert found["sd"] == pytest.approx(precision**-0.5, rel=0.06)
    assert posterior.priors["m.Intercept"] == "Normal(-1, 0.5)"


def test_three_rates_share_correlated_effects():
    rng = np.random.default_rng(1)
    correlation = np.array([[1, 0.7, -0.5], [0.7, 1, 0], [-0.5, 0, 1]])
    effects = rng.multivariate_normal(np.zeros(3), correlation, 150).repeat(4, 0)
    table = pd.DataFrame(effects + rng.normal(size=(600, 3)), columns=list("abc"))
    table["id"] = np.arange(600) // 4
    formulas = {name: f"{name} ~ 1 + (1 | id)" for name in "abc"}
    joined = ("a.id", "b.id", "c.id")
    summary = ipm.fit_joint(table, None, formulas, correlate=joined, draws=700, seed=1).summary()
    found = summary.loc[["cor(a.id, b.id)", "cor(a.id, c.id)", "cor(b.id, c.id)"]]
    assert (abs(found["mean"] - [0.7, -0.5, 0]) < 3 * found["sd"]).all()
    assert found["sd"].max() < 0.12


def test_smooths_follow_the_penalised_fit():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"z": rng.uniform(0, 6, 400)})
    table["y"] = (rng.random(400) < expit(2 * np.sin(table.z))) * 1
    rates, new = {"p": ("y ~ s(z, k=6)", "bernoulli")}, {"z": np.linspace(0.3, 5.7, 20)}
    curve = ipm.fit_joint(table, rates, target_accept=0.98, seed=1).rates["p"].predict(new, "link")
    band = ipm.fit_rate("y ~ s(z, k=6)", table, "bernoulli").confidence_band(new, scale="link")
    assert (abs(curve - band.estimate) < 0.5 * band.se).all()


def test_a_seed_repeats_the_draws(census, posterior):
    pd.testing.assert_frame_equal(
        ipm.fit_joint(census, RATES, GROWTH, seed=1).draws, posterior.draws
    )
    assert not ipm.fit_joint(census, RATES, GROWTH, seed=2).draws.equals(posterior.draws)


def test_poor_sampling_is_announced(census):
    with pytest.warns(
        FitWarning, match="short chains leave Monte Carlo error.*effective sample size"
    ):
        short = ipm.fit_joint(census, RATES, GROWTH, draws=20, seed=1)
    assert "Raise draws" in repr(short)


def test_map_runs_the_analysis_at_each_draw_and_compiles_once(posterior, caplog):
    model = life_cycle(posterior)
    rates = posterior.map(ipm.growth_rate, model, draws=5).growth_rate
    by_hand = [ipm.growth_rate(model.replace(posterior.draws.loc[i])) for i in rates.index]
    np.testing.assert_allclose(rates, by_hand)
    assert rates.nunique() == 5
    ipm.elasticity(model)
    with jax.log_compiles():
        table = posterior.map(ipm.elasticity, model, draws=5)
    assert list(table) == list(model.parameters.index)
    assert "Compiling" not in caplog.text


def test_map_checks_the_model_once(posterior):
    with pytest.warns(MeshWarning, match="^The 8 bins") as caught:
        posterior.map(ipm.growth_rate, life_cycle(posterior, bins=8), draws=4)
    assert len(caught) == 1


def test_arviz_agrees_with_the_summary(posterior):
    theirs = az.summary(posterior.to_arviz(), round_to="none")
    np.testing.assert_allclose(theirs[["mean", "r_hat"]], posterior.summary()[["mean", "r_hat"]])


def test_leaving_one_out_agrees_with_aic_and_needs_the_same_records(census, posterior):
    formulas = ["survived ~ z", "survived ~ 1"]
    fits = {f: ipm.fit_joint(census, {"s": (f, "bernoulli")}, seed=1) for f in formulas}
    table = ipm.compare(fits)
    aic = ipm.compare([ipm.fit_rate(f, census, "bernoulli") for f in formulas]).aic
    assert list(table.index) == formulas
    np.testing.assert_allclose(table.elpd, -aic / 2, atol=0.5)
    with pytest.raises(DataError, match="same outcomes"):
        ipm.compare([posterior, *fits.values()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"survival.zz": dist.Normal()}}, "Did you mean 'survival.z'"),
        ({"priors": {"survival.z": 1.0}}, "NumPyro distribution"),
        ({"priors": {"growth.sd": dist.Normal()}}, "impossible values"),
        ({"correlate": ("growth.year", "survival.year")}, "no random effect"),
        ({"copula": ("growth", "young")}, "one normal and one Bernoulli"),
        ({"rates": {"survival": "survived ~ z"}}, "formula, family"),
        ({"rates": {}, "transitions": {}}, "nothing to fit"),
        ({"chains": 1}, "chains"),
    ],
)
def test_bad_requests_name_their_cause(census, options, message):
    with pytest.raises(ModelError, match=message):
        ipm.fit_joint(census, **{"rates": RATES, "transitions": {"growth": "z_next ~ z"}} | options)


@pytest.mark.slow
def test_every_kind_of_term_is_sampled_and_agrees_with_maximum_likelihood():
    data = regressions.table().head(700)
    rates = {
        "fruits": ("cbind(fruits, trials - fruits) ~ ns(z, 2) + (1 | site/plot)", "binomial"),
        "brood": ("brood ~ te(z, x, k=3) + offset(log(area)) + (z || year)", "truncated_nbinom2"),
    }
    growth = "uneven ~ sex + s(z, by=sex, k=5)", "s(z, k=6)"
    with warnings.catch_warnings(action="ignore", category=ipm.errors.FitWarning):
        joint = ipm.fit_joint(data, rates, {"g": growth}, draws=300, warmup=300, chains=2, seed=1)
    fits = {name: ipm.fit_rate(formula, data, family) for name, (formula, family) in rates.items()}
    fits["g"] = ipm.fit_transition(growth[0], data, sd=growth[1])
    for name, fit in fits.items():
        band = fit.confidence_band(data, scale="link")
        errors = (joint.rates[name].predict(data, scale="link") - band.estimate) / band.se
        assert np.sqrt(np.mean(errors**2)) < 0.4, name
    assert_allclose(joint.rates["g"].predict(data, "sd"), fits["g"].predict(data, "sd"), 0.05)
