import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from tests import models

pytestmark = pytest.mark.filterwarnings("ignore:Chance in individual fates")
Z = ipm.Trait("z", 1.2, 4.0, 30)
WEATHER = pd.DataFrame({"year": range(12), "rain": np.sin(np.arange(12))})


def life_cycle(rates):
    s = rates["survival"]
    return ipm.IPM(Z, s * models.growth, 0.3 * s * models.lamb_size + rates["immigration"])


@pytest.fixture(scope="module")
def posterior():
    s = ipm.Rate("survival", "z + rain + N", "bernoulli", [-8.6, 3.77, -0.3, -0.003])
    truth = life_cycle(
        {"survival": s, "immigration": ipm.Rate("immigration", "1", "poisson", [-2.0])}
    )
    census = ipm.simulate(truth, 300, 9, seed=1, environment=WEATHER)
    return ipm.fit_joint(
        census[census.id % 2 == 0],
        {"survival": ("survived ~ z + rain + N", "bernoulli"), "immigration": ("~ 1", "poisson")},
        counts=ipm.Counts(census[["year", "z"]], demographic=False),
        model=life_cycle,
        environment=WEATHER,
        method="laplace",
        seed=1,
    )


def test_immigration_comes_back_from_the_counts_alone(posterior):
    found = posterior.summary().loc["immigration.Intercept"]
    assert abs(found["mean"] + 2) < 3 * found["sd"] < 0.4


def test_each_draw_of_a_forecast_is_a_projection(posterior):
    model = life_cycle(posterior.rates)
    forecast = posterior.forecast(model, WEATHER, draws=3)
    for i, row in forecast.draws.iterrows():
        draw = posterior.draws.loc[i]
        first = np.exp(-0.5 * ((Z.midpoints - draw["initial.mean"]) / draw["initial.sd"]) ** 2)
        drawn = model.replace(draw.filter(regex="^(?!initial)"))
        n = ipm.project(drawn, draw["initial.N"] * first / first.sum(), 12, environment=WEATHER)
        np.testing.assert_allclose(row["N"], n.sum(axis=1), rtol=1e-5)
        np.testing.assert_allclose(row["z"], n @ Z.midpoints / n.sum(axis=1), rtol=1e-5)
        last = {"z": Z.midpoints, "rain": WEATHER.rain[11], "N": n.loc[11].sum()}
        mean = np.average(drawn.rates["survival"].predict(last), weights=n.loc[11])
        assert row["survival", 11] == pytest.approx(mean, rel=1e-5)
    density = forecast.structure(12)["mean"] * Z.width
    assert density @ Z.midpoints == pytest.approx(forecast.summary()["mean"]["z", 12])


def test_a_saved_fit_forecasts_and_checks_alike(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    results = [
        (
            p.forecast(model, WEATHER[8:]).summary(),
            p.check(1),
            p.predict_counts(seed=1),
        )
        for p, model in [
            (posterior, life_cycle(posterior.rates)),
            (ipm.Posterior.load(tmp_path / "fit.nc"), None),
        ]
    ]
    for ours, loaded in zip(*results, strict=True):
        pd.testing.assert_frame_equal(ours, loaded)


def test_its_own_life_cycle_has_the_estimates_whatever_it_was_given():
    given = ipm.IPM(None, 0.5, ipm.Rate("f", "1", "poisson", [0.0]))
    options = {"counts": ipm.Counts({"year": range(6), "count": 500}), "method": "laplace"}
    with pytest.raises(ModelError, match="will be estimated"):
        model = given.replace({"f.Intercept": 1.0}, uncertain=False)
        ipm.fit_joint(None, {"f": ("~ 1", "poisson")}, model=model, **options, seed=1)
    fit = ipm.fit_joint(None, {"f": ("~ 1", "poisson")}, model=given, **options, seed=1)
    assert ipm.growth_rate(fit.model) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(fit.map(ipm.growth_rate, draws=9).growth_rate, 1, atol=0.05)


def test_forecasts_that_cannot_be_made_say_why(posterior):
    model = life_cycle(posterior.rates)
    with pytest.raises(DataError, match="must start in a year of the counts"):
        posterior.forecast(model, WEATHER[10:])
    with pytest.raises(DataError, match="row 9"):
        posterior.forecast(model, WEATHER.drop(8))
    with pytest.raises(ModelError, match="states are not those"):
        posterior.forecast(ipm.IPM(models.z, posterior.rates["survival"], 0.1), WEATHER)
    with pytest.raises(ModelError, match="held-out"):
        ipm.compare([posterior, posterior])


def test_the_check_finds_counts_that_scatter_too_much():
    rng, p = np.random.default_rng(1), {}
    for cv, error in [(0.001, "poisson"), (0.3, "poisson"), (0.3, "negative_binomial")]:
        table = {"year": range(30), "count": rng.poisson(rng.gamma(cv**-2, 200 * cv**2, 30))}
        options = {
            "counts": ipm.Counts(table, error=error),
            "model": lambda r: ipm.IPM(None, 0.8, r["f"]),
        }
        fit = ipm.fit_joint(None, {"f": ("~ 1", "poisson")}, **options, method="laplace", seed=1)
        p[cv, error] = fit.check(seed=1).p["totals"]
    assert p.pop((0.3, "poisson")) == 0
    assert all(0.02 < value < 0.98 for value in p.values())


@pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")  # The draws are few.
def test_known_years_keep_their_effects_and_new_years_get_new_ones():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"year": np.arange(12).repeat(40)})
    table["young"] = rng.poisson(np.exp(rng.normal(0, 0.5, 12)).repeat(40))
    posterior = ipm.fit_joint(table, {"f": ("young ~ (1 | year)", "poisson")}, chains=2, seed=1)
    model = ipm.IPM(None, 0, posterior.rates["f"])
    with pytest.raises(ModelError, match="initial="):
        posterior.forecast(model, range(11, 14))
    growth = posterior.forecast(model, range(11, 14), initial=[10], draws=2000, seed=1).draws[
        "growth"
    ]
    effects = np.log(growth).sub(posterior.draws["f.Intercept"], axis=0)
    np.testing.assert_allclose(
        effects[11], posterior.to_arviz().posterior["f.year"][..., 11].values.ravel()
    )
    new = effects[[12, 13]].div(posterior.draws["f.year.sd"], axis=0)
    np.testing.assert_allclose(new.cov(), np.eye(2), atol=0.1)


def test_a_forecast_does_not_rest_on_its_limits():
    records = {"survived": [0, 1, 1, 1] * 50}
    rates = {"s": ("survived ~ 1", "bernoulli")}
    posterior = ipm.fit_joint(records, rates, method="laplace", seed=1)
    grows = ipm.Transition("G", "z", [0.5, 1], sd=0.2)
    seeds = ipm.Rate("f", "0.1 * z", parameters={})
    born, first = ipm.Transition("C", "1", [1], sd=0.2), pd.DataFrame({"z": [1.0] * 100})

    def total(upper):
        model = ipm.IPM(ipm.Trait("z", 0, upper), posterior.rates["s"] * grows, seeds * born)
        found = posterior.forecast(model, range(10), initial=first, seed=1).summary()
        return found.loc[("N", 10), "median"]

    with pytest.raises(ModelError, match="'G' evicts.*mean growth rate over these years"):
        total(2)
    sizes, n = 1 + 0.5 * np.arange(11), np.r_[100, np.zeros(10)]
    for _ in range(10):
        n = np.r_[0.1 * sizes @ n, 0.75 * n[:-1]]
    assert total(10) == pytest.approx(n.sum(), rel=0.08)
