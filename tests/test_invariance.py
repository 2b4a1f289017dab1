"""An interval does not depend on how the model was spelt."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import ipmbook as ipm

rng = np.random.default_rng(1)
x, site = rng.integers(-6, 7, 600) * 1.0, rng.integers(8, size=600)
eta = 0.3 + 0.15 * x - 0.02 * x**2 + rng.normal(0, 0.6, 8)[site]
DATA = pd.DataFrame({"x": x, "site": site, "bernoulli": 1 * (rng.random(600) < expit(eta))})
DATA["normal"] = 5 + eta + 0.3 * rng.standard_t(6, 600)
DATA["poisson"] = DATA["negative_binomial"] = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, 600))
DATA["student_t"] = DATA["normal"]
QUADRATIC = "{x} + I({x}^2)"
FITS = [
    *(
        (family, QUADRATIC, None)
        for family in ["bernoulli", "poisson", "negative_binomial", "normal"]
    ),
    ("normal", QUADRATIC, QUADRATIC),
    ("student_t", QUADRATIC, None),
    ("bernoulli", QUADRATIC + " + (1 | site)", None),
    ("normal", QUADRATIC + " + (1 | site)", None),
    ("poisson", "s({x}, k=5)", None),
    ("bernoulli", "{x} * factor(site %% 2)", None),
]


def errors(family, terms, sd, name="x", centre=0, scale=1, order=None):
    data = DATA if order is None else DATA.sample(frac=1, random_state=order)
    data = data.assign(x=(data.x + centre) * scale).rename(columns={"x": name})
    formula, new = f"{family} ~ {terms}".format(x=f"`{name}`"), {name: (2 + centre) * scale}
    groupings = {"site": "average"} if "|" in terms else None
    if family in ("normal", "student_t"):
        fit = ipm.fit_transition(formula, data, family=family, sd=sd and sd.format(x=f"`{name}`"))
        births = ipm.Rate("f", "z", "poisson", [-5, 1]) * fit
        model = ipm.IPM(ipm.Trait("z", 0, 11, 40), 0.5 * fit, births, groupings=groupings)
    else:
        model = ipm.IPM(None, 0.1, fit := ipm.fit_rate(formula, data, family), groupings=groupings)
    new |= {"site": 3} if "factor" in terms else {}
    delta = ipm.interval(ipm.growth_rate, model.at(new), "delta").table.iloc[0]
    draws = ipm.interval(ipm.growth_rate, model.at(new), draws=8, seed=1).table.iloc[0]
    is_plain = "|" not in terms and "s(" not in terms  # Other draws agree only in distribution.
    return [*fit.confidence_band(new).iloc[0], *delta, *(draws if is_plain else ())]


@pytest.mark.parametrize("fit", FITS, ids=str)
@settings(max_examples=5)
@given(
    name=st.sampled_from(["x", "year", "area (cm^2)", "T", "a.b", "sd.1"]),
    centre=st.sampled_from([2006, -300, 0.5]),
    scale=st.sampled_from([1, 1e-4, 1e4]),
    order=st.integers(0, 99),
)
def test_centring_scaling_order_and_names_change_nothing(fit, name, centre, scale, order):
    assert_allclose(errors(*fit, name, centre, scale, order), errors(*fit), rtol=2e-4)


def test_a_saved_fit_keeps_the_digits_of_its_errors(tmp_path):
    cubic = "bernoulli ~ x + I(x^2) + I(x^3)"
    ipm.save(ipm.fit_rate(cubic, DATA.assign(x=x + 2006), "bernoulli"), tmp_path / "fit.ipm")
    found = ipm.load(tmp_path / "fit.ipm").confidence_band({"x": 2008})
    assert_allclose(found, ipm.fit_rate(cubic, DATA, "bernoulli").confidence_band({"x": 2}), 1e-5)


def test_a_tiny_change_keeps_the_interval():
    fit = ipm.fit_rate("bernoulli ~ x", DATA.assign(x=x + 20), "bernoulli", name="s")
    model = ipm.IPM(None, fit, 0.3).at(x=20)
    change = {"s.x": fit.coef["x"] + 1e-9}

    def se(model):
        return ipm.interval(ipm.growth_rate, model, "delta").table.se.iloc[0]

    assert se(model.replace(change)) == pytest.approx(se(model))
    fixed = ipm.interval(ipm.growth_rate, model.replace(change, uncertain=False), "delta")
    assert fixed.known == ["s.x"] and fixed.table.se.iloc[0] > 5 * se(model)


def test_default_priors_do_not_depend_on_centring():
    def fit(data):
        rates = {"s": ("bernoulli ~ x + I(x^2)", "bernoulli")}
        return ipm.fit_joint(data, rates, method="laplace", seed=1)

    expected = ipm.fit_rate("bernoulli ~ x + I(x^2)", DATA, "bernoulli").se
    assert_allclose(fit(DATA).summary().sd, expected, rtol=0.02)
    centred, far = (fit(DATA.assign(x=x + shift)).summary().iloc[-1] for shift in (0, 2006))
    assert_allclose(far[["mean", "sd"]], centred[["mean", "sd"]], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")
def test_yearly_survival_is_estimated_from_counts_alone():
    totals = np.array([2000, 2300, 1900, 2100, 2600, 2400])
    found = ipm.fit_joint(
        None,
        {"s": ("~ (1 | year)", "bernoulli")},
        counts=ipm.Counts({"year": range(6), "count": totals}, demographic=False),
        model=lambda rates: ipm.IPM(None, rates["s"], 0.4),
        draws=150,
        warmup=200,
        chains=2,
        seed=1,
    )
    assert_allclose(
        found.rates["s"].predict({"year": range(5)}), totals[1:] / totals[:-1] - 0.4, atol=0.05
    )


def test_two_years_of_a_mixed_model_differ_by_their_effects():
    fit = ipm.fit_rate("bernoulli ~ x + (1 | year)", DATA.assign(year=site), "bernoulli", name="s")
    first, second = (ipm.IPM(None, fit, 0.3).at(x=1, year=year) for year in (2, 5))
    found = ipm.ltre(first, second, "parameters", points=5)
    assert found["s.year"] == pytest.approx(ipm.growth_rate(first) - ipm.growth_rate(second))
    assert not found.drop("s.year").any()


def test_the_prior_of_a_calendar_year_squared_leaves_its_curve_to_the_data():
    rng, year = np.random.default_rng(11), np.repeat(np.arange(2000, 2011), 20)
    y = 5 - 0.04 * (year - 2005) ** 2 + rng.normal(0, 0.5, 220)
    rates = {"mass": ("mass ~ year + I(year^2)", "normal")}
    posterior = ipm.fit_joint({"year": year, "mass": y}, rates, method="laplace", seed=1)
    found = posterior.draws.filter(like="**").iloc[:, 0].mean()
    assert found == pytest.approx(np.polyfit(year - 2005, y, 2)[0], rel=1e-3)


@pytest.mark.filterwarnings("ignore:These short chains")
def test_the_priors_of_random_slopes_do_not_depend_on_centring():
    def at_two(shift):
        rates = {"s": ("bernoulli ~ x + (x | site)", "bernoulli")}
        data = DATA.assign(x=x + shift)
        draws = ipm.fit_joint(data, rates, draws=900, warmup=300, seed=1).draws
        first, slope = draws["s.site.sd"], draws["s.site.x.sd"] * (2 + shift)
        both = 2 * draws["cor(s.site, s.site.x)"] * first * slope
        return np.median(np.sqrt(first**2 + both + slope**2)), draws["s.site.x.sd"].median()

    assert_allclose(at_two(100), at_two(0), rtol=0.12)
