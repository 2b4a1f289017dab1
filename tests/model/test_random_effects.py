"""Random effects are lifelong, averaged over, zero or drawn, and never dropped unasked."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, roots_hermitenorm

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

NODES, WEIGHTS = roots_hermitenorm(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
FRAIL = ipm.Rate("survival", "1 + (1 | id)", "bernoulli", [1.0], random={"id": 1.0})
WEATHER = pd.DataFrame({"rain": [-1.0, 1.0]})
YOUNG = ipm.Rate("young", "rain + (1 | year)", "poisson", [-0.9, 0.2], random={"year": 1.0})


@pytest.mark.parametrize(
    ("meaning", "expected"),
    [
        ("lifelong", 1 + np.exp(1.5)),
        ("average", 1 / (1 - WEIGHTS @ expit(1 + NODES))),
        ("zero", 1 + np.e),
    ],
)
def test_frailty_is_asked_about_and_each_answer_has_its_life_expectancy(meaning, expected):
    with pytest.raises(ModelError, match=f"groupings={{'id'.*'{meaning}'"):
        ipm.life_history(ipm.IPM(None, FRAIL, 0.2))
    model = ipm.IPM(None, FRAIL, 0.2, groupings={"id": meaning})
    assert ipm.life_history(model).life_expectancy == pytest.approx(expected, rel=1e-4)


def test_plots_are_averaged_over_or_chosen():
    rng, plot = np.random.default_rng(2), np.repeat(np.arange(400), 10)
    seeds = rng.poisson(np.exp(3 + rng.normal(0, 0.9, 400)[plot]))
    fit = ipm.fit_rate("seeds ~ 1 + (1 | plot)", {"plot": plot, "seeds": seeds}, "poisson")
    with pytest.raises(ModelError, match="'plot'.*would be 1.18"):
        ipm.growth_rate(ipm.IPM(None, 0.3, 0.03 * fit))
    model = ipm.IPM(None, 0.3, 0.03 * fit, groupings={"plot": "average"})
    assert ipm.growth_rate(model) == pytest.approx(0.3 + 0.03 * seeds.mean(), rel=0.01)
    lifelong = ipm.IPM(None, 0.3, 0.03 * fit, groupings={"plot": "lifelong"})
    for each in (model, lifelong, ipm.IPM(None, 0.3, 0.03 * fit)):
        expected = 0.3 + 0.03 * fit.predict({"plot": 7})[0]
        assert ipm.growth_rate(each.at(plot=7)) == pytest.approx(expected)


def test_effects_that_matter_only_if_they_last_are_asked_about():
    """At a chance of one half, the average over the effects is the typical value."""
    even = ipm.Rate("s", "1 + (1 | id)", "bernoulli", [0.0], random={"id": 1.0})
    with pytest.raises(ModelError, match="as 'lifelong', the growth rate"):
        ipm.growth_rate(ipm.IPM(None, even, 0.5))
    with pytest.raises(ModelError, match="as 'lifelong', the total"):
        ipm.project(ipm.IPM(None, even, 0.5), [100.0], 20)


def test_effects_too_small_to_matter_pass_in_silence():
    slight = ipm.Rate("s", "1 + (1 | id)", "bernoulli", [1.0], random={"id": 0.05})
    assert ipm.growth_rate(ipm.IPM(None, slight, 0.2)) == pytest.approx(expit(1) + 0.2)


@pytest.mark.parametrize(
    "analysis",
    [
        ipm.growth_rate,
        ipm.elasticity,
        ipm.life_table,
        ipm.lifetime_reproduction,
        ipm.vital_rates,
        ipm.IPM.matrix,
        lambda model: ipm.simulate(model, 10, 2, seed=1),
        lambda model: ipm.quasi_extinction(model, 10, 2, seed=1),
        lambda model: ipm.stochastic_growth(model, {"survival.Intercept": [0, 1]}, 50, 5, 1),
    ],
)
def test_no_analysis_takes_them_as_zero_unasked(analysis):
    with pytest.raises(ModelError, match="taken as zero"):
        analysis(ipm.IPM(None, FRAIL, 0.2))


@settings(max_examples=15)
@given(st.floats(-3, 3), st.floats(0.1, 2), st.floats(0, 0.5), st.floats(-0.9, 0.9))
def test_an_averaged_rate_is_the_integral_over_its_effects(intercept, sd, of_slope, correlation):
    both = correlation * sd * of_slope
    random = {"plot": [[sd**2, both], [both, of_slope**2]]}
    rate = ipm.Rate("s", "x + (x | plot)", "bernoulli", [intercept, 0.1], random=random)
    model = ipm.IPM(None, rate, 0, groupings={"plot": "average"}).at(x=2)
    law = stats.norm(intercept + 0.2, np.sqrt(sd**2 + 4 * both + 4 * of_slope**2))
    expected = integrate.quad(lambda u: expit(law.ppf(u)), 0, 1)[0]
    assert ipm.growth_rate(model) == pytest.approx(expected, rel=1e-3)


def test_an_averaged_transition_gains_the_variance_in_kernels_derivatives_and_simulation():
    def sheep(growth, **options):
        P, F = models.survival * growth, 0.3 * models.survival * models.lamb_size
        return ipm.IPM(ipm.Trait("z", 1, 4.2, 80), P, F, **options)

    varied = ipm.Transition("g", "z + (1 | plot)", [1.41, 0.557], 0.06, random={"plot": 0.08})
    model = sheep(varied, groupings={"plot": "average"})
    wider = sheep(ipm.Transition("g", "z", [1.41, 0.557], 0.1))
    assert_allclose(model.matrix().K, wider.matrix().K, atol=1e-12)
    slope = 0.8 * ipm.sensitivity(wider)["g.sd"]
    assert ipm.sensitivity(model)["g.plot.sd"] == pytest.approx(slope)
    census = ipm.simulate(model, 5000, 1, seed=1)
    assert (census.z_next - 0.557 * census.z).std() == pytest.approx(0.1, rel=0.05)


def test_what_cannot_be_averaged_is_refused():
    with pytest.raises(ModelError, match="would lose.*cor"):
        models.varying("id", 0.5, groupings={"id": "average"})
    heavy = ipm.Transition("g", "(1 | id)", [2], 0.2, family="t", df=5, random={"id": 0.1})
    with pytest.raises(ModelError, match="cannot be averaged"):
        ipm.IPM(ipm.Trait("z", 0, 4), 0.5 * heavy, 0.5 * heavy, groupings={"id": "average"})
    with pytest.raises(ModelError, match="No rate has a random effect of 'ID'.*'id'"):
        ipm.IPM(None, FRAIL, 0.2, groupings={"ID": "zero"})
    with pytest.raises(ModelError, match="must be one of|'lifelong'"):
        ipm.IPM(None, FRAIL, 0.2, groupings={"id": "mean"})


def test_two_groupings_may_both_be_lifelong():
    random = {"id": 0.6, "site": 0.8}
    two = ipm.Rate("survival", "(1 | id) + (1 | site)", "bernoulli", [1.0], random=random)
    model = ipm.IPM(None, two, 0.2, groupings=dict.fromkeys(random, "lifelong"))
    assert ipm.life_history(model).life_expectancy == pytest.approx(1 + np.exp(1.5), rel=1e-4)


def test_a_typical_year_stays_silent():
    lives = ipm.Rate("lives", "1 + (1 | year)", "bernoulli", [0.8], random={"year": 0.8})
    model = ipm.IPM(None, lives, 0.3)
    assert ipm.growth_rate(model) == pytest.approx(expit(0.8) + 0.3)
    assert ipm.project(model, 1, 2).iloc[-1, 0] == pytest.approx((expit(0.8) + 0.3) ** 2)
    assert ipm.simulate(model, 50, 3, seed=1)["lives.year"].nunique() == 3


@pytest.mark.parametrize("weather", [WEATHER, lambda rng, n: {"rain": rng.choice([-1, 1], n)}])
def test_year_effects_are_drawn_beside_the_weather(weather):
    found = ipm.stochastic_growth(ipm.IPM(None, 0.5, YOUNG), weather, seed=1)
    logs = [WEIGHTS @ np.log(0.5 + np.exp(-0.9 + 0.2 * rain + NODES)) for rain in (-1, 1)]
    assert abs(found.log_rate - np.mean(logs)) < 3 * found.se < 0.02


def test_observed_years_leave_a_written_rate_its_own_effects():
    year = np.repeat(np.arange(10), 50)
    table = {"year": year, "y": np.random.default_rng(1).normal(2 + year / 1e3, 1e-3)}
    fitted = ipm.fit_rate("y ~ (1 | year)", table, "normal")
    model = ipm.IPM(None, 0, fitted * YOUNG.at(rain=0))
    found = ipm.stochastic_growth(model, {"year": range(10)}, seed=1)
    assert found.yearly.std() == pytest.approx(1, abs=0.03)


def test_a_trend_goes_on_into_new_years_with_new_effects():
    rng, year = np.random.default_rng(1), np.repeat(np.arange(20), 50)
    table = {"year": year, "y": rng.poisson(np.exp(1 + rng.normal(0, 0.3, 20)[year]))}
    fit = ipm.fit_rate("y ~ I(year / 1e4) + (1 | year)", table, "poisson", unseen="typical")
    model, years = ipm.IPM(None, 0, 0.3 * fit), pd.DataFrame({"year": range(250)})
    growth = np.diff(np.log(ipm.project(model, 1, 250, environment=years, seed=1)[0]))
    effects = growth - np.log(0.3 * fit.predict(years))
    assert_allclose(effects[:20], 0, atol=1e-9)
    assert effects[20:].std() == pytest.approx(fit.parameters["y.year.sd"], rel=0.12)
    with pytest.raises(ipm.errors.DataError, match="text in one place and a number"):
        ipm.IPM(None, 0, ipm.fit_rate("y ~ (1 | year)", table, "poisson", unseen="typical")).at(
            year="3"
        ).matrix()


def test_a_finite_set_of_years_asks_and_its_advice_gives_the_effects():
    model = ipm.IPM(None, 0.5, YOUNG)
    with pytest.raises(ModelError, match="zero in every year.*random_effects"):
        ipm.life_history(model, environment=WEATHER)
    years = (ipm.Environment(WEATHER) + ipm.Environment.random_effects()).sample(2000, 1, model)
    found = ipm.life_history(model, environment=years, metrics="lifetime_reproduction")
    assert found.item() == pytest.approx(2 * np.exp(-0.4) * np.cosh(0.2), rel=0.1)
    with pytest.raises(ModelError, match="list of models.*random_years=False"):
        ipm.stochastic_growth([model.at(rain=0), model.at(rain=1)])


def test_each_age_has_its_own_year_effect():
    young = ipm.Rate("young", "1 + (1 | year:age)", "poisson", [-1.2], random={"year:age": 1.5})
    model = ipm.IPM(None, 0.5, young, ages=6)
    found = ipm.stochastic_growth(model, seed=1)
    effects, n, total = np.random.default_rng(0).normal(0, 1.5, (40_000, 6)), np.ones(6) / 6, 0.0
    for row in np.exp(-1.2 + effects):
        n = np.array([row @ n, *(0.5 * n[:4]), 0.5 * (n[4] + n[5])])
        total += np.log(n.sum())
        n /= n.sum()
    assert abs(found.log_rate - total / len(effects)) < 3.5 * found.se < 0.025
    census = ipm.simulate(model, 20_000, 1, seed=1)
    by_age = census.groupby("age").offspring.mean()
    drawn = np.exp(-1.2 + census.filter(like="young.year:age").iloc[0])
    assert_allclose(by_age[:3], drawn[:3], rtol=0.1, atol=0.03)


def test_each_fixed_level_of_a_rate_has_its_own_year_effect():
    rate = ipm.Rate("f", "male + (1 | year:male)", "poisson", [0, 0], random={"year:male": 0.3})
    model = ipm.IPM(None, 0, rate.at(male=0) * rate.at(male=1))
    assert ipm.stochastic_growth(model, seed=1).yearly.std() == pytest.approx(0.424, abs=0.01)


def good_years(years, correlation, seed=29):
    rng, year = np.random.default_rng(seed), np.repeat(np.arange(years), 200)
    u = stats.norm.ppf((np.arange(years) + 0.5) / years)
    v = correlation * u + np.sqrt(1 - correlation**2) * rng.normal(size=years)
    table = {"year": year, "lives": (rng.random(len(year)) < expit(1.3 * u[year])) * 1}
    table["young"] = rng.poisson(np.exp(-0.9 + 0.8 * v[year]))
    lives = ipm.fit_rate("lives ~ 1 + (1 | year)", table, "bernoulli")
    return lives, ipm.fit_rate("young ~ 1 + (1 | year)", table, "poisson"), u


def test_fitted_year_effects_that_go_together_are_drawn_together():
    lives, young, u = good_years(60, 1.0)
    model, key = ipm.IPM(None, lives, young), "cor(lives.year, young.year)"
    expected = stats.gmean(expit(1.3 * u) + np.exp(-0.9 + 0.8 * u))
    assert ipm.stochastic_growth(model, seed=1).rate == pytest.approx(expected, rel=0.02)
    apart = ipm.IPM(None, lives, young, correlations={("lives.year", "young.year"): 0})
    assert apart.parameters[key] == 0
    assert key not in ipm.IPM(None, *good_years(60, 0.0)[:2]).parameters


def test_an_interval_carries_the_correlation_that_was_taken_from_the_years():
    model, key = ipm.IPM(None, *good_years(28, 0.7)[:2]), "cor(lives.year, young.year)"
    found = ipm.interval(lambda x: np.arctanh(x.parameters[key]), model, seed=1).table.iloc[0]
    assert found.se == pytest.approx(1 / np.sqrt(28 - 3), rel=0.1)


def test_the_risk_of_a_small_flock_includes_the_fates_of_its_individuals():
    years = [ipm.MatrixModel([[0.5]], [[f]]) for f in (0.45, 0.60)]
    found = ipm.quasi_extinction(years, 12, threshold=3, years=25, replicates=4000, seed=1).iloc[-1]
    rng, n, fell = np.random.default_rng(0), np.full(200_000, 12), np.zeros(200_000, bool)
    for _ in range(25):
        n = rng.binomial(n, 0.5) + rng.poisson(n * rng.choice([0.45, 0.60], len(n)))
        fell |= n <= 3
    assert found.risk == pytest.approx(fell.mean(), abs=0.025)


def test_a_high_threshold_needs_no_fates_and_a_low_one_asks_for_them():
    years = [ipm.MatrixModel([[x]]) for x in (0.7, 1.25)]
    found = ipm.quasi_extinction(years, 5000, threshold=500, years=30, seed=1).risk.iloc[-1]
    paths = np.random.default_rng(0).choice([0.7, 1.25], (10**5, 30)).cumprod(1)
    assert found == pytest.approx((5000 * paths.min(1) <= 500).mean(), abs=0.05)
    with pytest.raises(ModelError, match="demographic=False"):
        ipm.quasi_extinction(years, 50, threshold=5)
    assert ipm.quasi_extinction(years, 50, 5, 30, demographic=False, seed=1).risk.iloc[-1] == found
