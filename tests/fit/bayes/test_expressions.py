"""Free expressions in a joint fit."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import FitWarning, ModelError
from tests.fit.free.expressions import BERTALANFFY, CEILING, GROWTH, table

DATA = table(1500)
FANNING = {
    "formula": f"fanned ~ {BERTALANFFY}",
    "sd": "sqrt(v + w * z)",
    "parameters": GROWTH | {"v": 1, "w": 0.1},
}
SURVIVAL = {
    "formula": "survived ~ top * plogis(a + b * z)",
    "family": "bernoulli",
    "parameters": CEILING,
}


@pytest.mark.parametrize(
    "options", [{"method": "laplace"}, {"draws": 500, "warmup": 200, "chains": 2}], ids=str
)
def test_it_agrees_with_maximum_likelihood_beside_a_linear_rate(options, tmp_path):
    rates = {"survival": SURVIVAL, "seeds": ("seeds ~ log(z)", "poisson")}
    ipm.fit_joint(DATA, rates, {"growth": FANNING}, seed=1, **options).save(tmp_path / "fit.nc")
    posterior = ipm.Posterior.load(tmp_path / "fit.nc")
    summary, rates = posterior.summary(), posterior.rates
    for fit in (
        ipm.fit_rate(data=DATA, name="survival", **SURVIVAL),
        ipm.fit_transition(data=DATA, name="growth", **FANNING),
    ):
        own = summary.loc[fit.parameters.index]
        assert (abs(own["mean"] - fit.parameters) < 0.4 * own.sd).all()
        assert_allclose(own.sd[: len(fit.se)], fit.se, 0.2)
        assert_allclose(rates[fit.name].predict(DATA), fit.predict(DATA), 0.1)
    assert posterior.priors["growth.L"].startswith("Normal(0, 4")
    born = ipm.Transition("born", "1", coef=[20], sd=3)
    model = ipm.IPM(ipm.Trait("z", 5, 110, 90), rates["survival"] * rates["growth"], 0.5 * born)
    assert 0 < posterior.map(ipm.growth_rate, model, 10).growth_rate.std() < 0.05


def test_priors_replace_the_defaults_and_settle_what_the_records_cannot():
    growth = {"formula": "z_next ~ a * b + c * z", "parameters": {"a": 9, "b": 2, "c": 1}}
    options = {"transitions": {"g": growth}, "method": "laplace", "seed": 1}
    posterior = ipm.fit_joint(DATA, priors={"g.b": dist.LogNormal(np.log(2), 0.001)}, **options)
    assert posterior.priors["g.b"].startswith("LogNormal")
    assert posterior.draws["g.a"].mean() == pytest.approx(17.7 / 2, abs=0.2)
    with pytest.raises(FitWarning, match="do not settle 'g.a', 'g.b'.*told apart"):
        ipm.fit_joint(DATA, **options)
    with pytest.raises(ModelError, match="no link"):
        ipm.fit_joint(DATA, {"s": SURVIVAL | {"link": "probit"}})
    with pytest.raises(ModelError, match="cannot be fitted"):
        ipm.fit_joint(DATA, transitions={"g": ("z_next ~ z", None, "uniform")})


def test_no_draw_makes_a_rate_impossible():
    rng = np.random.default_rng(2)
    data = DATA.assign(survived=rng.binomial(1, 0.998 * expit(-4 + 0.3 * DATA.z)))
    with pytest.warns(FitWarning, match="where a rate is not possible"):
        posterior = ipm.fit_joint(data, {"s": SURVIVAL}, method="laplace", draws=300, seed=1)
    assert 0.99 < posterior.draws["s.top"].max() < 1.0001


def test_rates_fit_the_data_where_the_means_would_leave_a_curved_ridge(tmp_path):
    rng = np.random.default_rng(27)
    y = rng.poisson(6.0, 30)
    rate = {"formula": "y ~ eggs * share", "family": "poisson"}
    rate["parameters"] = {"eggs": 3.0, "share": 2.0}
    priors = dict.fromkeys(["y.eggs", "y.share"], dist.LogNormal(0.9, 0.7))
    ipm.fit_joint({"y": y}, {"y": rate}, priors=priors, seed=1).save(tmp_path / "fit.nc")
    posterior = ipm.Posterior.load(tmp_path / "fit.nc")
    assert posterior.draws.mean().prod() > 1.15 * y.mean()
    assert posterior.rates["y"].predict({})[0] == pytest.approx(y.mean(), rel=0.01)


def test_counts_and_recaptures_inform_an_expression_with_no_response():
    def life_cycle(rates):
        return ipm.IPM(None, rates["survival"], rates["arrivals"])

    counts = pd.DataFrame({"year": range(1, 7), "count": (500 * 1.1 ** np.arange(6)).round()})
    posterior = ipm.fit_joint(
        None,
        {
            "survival": {"formula": "~ exp(-m)", "family": "bernoulli", "parameters": {"m": 0.3}},
            "recapture": ("~ 1", "bernoulli"),
            "arrivals": {"formula": "~ f", "family": "poisson", "parameters": {"f": 0.4}},
        },
        recaptures=ipm.Recaptures.from_m_array(
            {"year": [1, 2], 2: [300, 0], 3: [90, 300], "never": [610, 700]}
        ),
        counts=ipm.Counts(counts),
        model=life_cycle,
        method="laplace",
        draws=100,
        seed=1,
    )
    assert_allclose(posterior.draws.mean()[["survival.m", "arrivals.f"]], [0.511, 0.5], atol=0.02)
    forecast = posterior.forecast(life_cycle(posterior.rates), range(6, 8))
    assert forecast.summary()["mean"]["N", 8] == pytest.approx(500 * 1.1**7, 0.03)


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_default_priors_that_pull_along_a_ridge_are_a_problem_which_centring_mends(seed):
    rng = np.random.default_rng(1)
    z = rng.uniform(80, 120, 100)
    table = {"z": z, "eggs": rng.poisson(20 * (z / 100) ** 2)}

    def fit(formula):
        rate = {"formula": formula, "family": "poisson", "parameters": {"a": 1, "b": 1}}
        return ipm.fit_joint(table, {"eggs": rate}, seed=seed)

    with pytest.warns(FitWarning, match="default priors pull"):
        fit("eggs ~ a * z^b")
    best = ipm.fit_rate("eggs ~ log(z)", table, "poisson")
    found = fit("eggs ~ a * (z / 100)^b").rates["eggs"].coef["b"]
    assert found == pytest.approx(best.coef.iloc[1], abs=0.1 * best.se.iloc[1])
