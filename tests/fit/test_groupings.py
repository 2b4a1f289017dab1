"""Nested and repeated groupings, from the fit to the kernel and its random years."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from tests.fit.engine import regressions

DATA = regressions.table()


@pytest.fixture(scope="module")
def nested():
    return ipm.fit_rate("seeds ~ 1 + (1 | site/plot)", DATA, "poisson")


def test_plots_of_one_number_in_two_sites_are_two_plots(nested):
    by_hand = DATA.assign(cell=DATA.site + DATA["plot"].astype(str))
    other = ipm.fit_rate("seeds ~ 1 + (1 | site) + (1 | cell)", by_hand, "poisson")
    assert_allclose(nested.predict(DATA), other.predict(by_hand), 1e-4)
    assert list(nested.variance_components.index) == ["seeds.site.sd", "seeds.site:plot.sd"]


def test_each_level_that_is_named_adds_its_effect(nested):
    site, plot = (table.Intercept for table in nested.random_effects.values())
    model = ipm.IPM(None, 0, nested, groupings={"site": "zero", "plot": "zero"})
    typical = nested.coef.Intercept
    assert np.log(ipm.growth_rate(model.at(site="s1"))) == pytest.approx(typical + site["s1"])
    here = model.at(site="s1", plot=2.0)
    assert np.log(ipm.growth_rate(here)) == pytest.approx(typical + site["s1"] + plot["s1", 2])
    parts = ipm.ltre(here, model, to="parameters")
    assert (parts != 0).sum() == 2
    with pytest.raises(ModelError, match="'plot' would have no effect.*Give all of 'site', 'plot'"):
        nested.predict({"plot": 2})
    with pytest.raises(DataError, match="no level .'s1', 9."):
        nested.predict({"site": "s1", "plot": 9})


@pytest.mark.parametrize(
    ("terms", "random"),
    [("(1 | year/site)", {"year": 0.3, "year:site": 0.4}), ("(1 | site:year)", {"site:year": 0.5})],
)
def test_a_new_year_brings_every_effect_that_depends_on_the_year(terms, random):
    model = ipm.IPM(None, 0, ipm.Rate("f", terms, "poisson", [0.1], random=random))
    assert ipm.stochastic_growth(model, seed=1).yearly.std() == pytest.approx(0.5, abs=0.015)
    beside = ipm.stochastic_growth(model, ipm.Environment({"f.Intercept": [0, 1]}), seed=1)
    assert beside.yearly.std() == pytest.approx(0.5 * 2**0.5, abs=0.015)


def test_years_that_two_rates_spell_differently_are_not_left_out_in_silence():
    a, b = (ipm.Rate(x, f"(1 | {x})", "poisson", [0], random={x: 0.3}) for x in ["year", "Year"])
    model = ipm.IPM(None, 0, a * b)
    with pytest.raises(ModelError, match="of 'Year'.*taken as zero.*'year' if"):
        ipm.stochastic_growth(model, years=50, seed=1)
    both = ipm.stochastic_growth(ipm.IPM(None, 0, a * b, groupings={"Year": "year"}), seed=1)
    assert both.yearly.std() == pytest.approx(0.3 * 2**0.5, abs=0.015)


def test_uncorrelated_effects_are_written_and_fitted_without_a_correlation():
    fit = ipm.fit_rate("seeds ~ z + (z || year)", DATA, "poisson", name="f")
    assert list(fit.variance_components.index) == ["f.year.sd", "f.year.z.sd"]
    assert list(fit.random_effects["year"]) == ["Intercept", "z"]
    written = ipm.Rate("f", fit.formula, "poisson", fit.coef, random={"year": [0.3, 0.2]})
    model = ipm.IPM(None, 0, written).at(z=2)
    assert ipm.stochastic_growth(model, seed=1).yearly.std() == pytest.approx(0.5, abs=0.015)


def test_an_effect_that_is_written_twice_is_fitted_once():
    once, twice = (
        ipm.fit_rate(f"seeds ~ z + {x}", DATA, "poisson")
        for x in ["(z | year)", "(1 | year) + (z | year)"]
    )
    assert_allclose(twice.parameters, once.parameters)
    with pytest.raises(ModelError, match="'f.year' is in two terms"):
        ipm.fit_joint(DATA, {"f": ("seeds ~ (z | year) + (x | year)", "poisson")})


def test_a_number_after_by_is_queried_and_a_category_is_not():
    with pytest.raises(DataError, match=r"write factor\(plot\)"):
        ipm.fit_transition("grown ~ s(z, by=plot)", DATA)
    with pytest.raises(DataError, match="multiplies the effect"):
        ipm.fit_transition("grown ~ s(site, plot, bs='re')", DATA)
    assert ipm.fit_transition("grown ~ s(z, by=I(plot))", DATA).variables == ("z", "plot")
    data = DATA.assign(female=DATA.sex == "f", coded=(1 * (DATA.sex == "f")).astype("category"))
    fits = [ipm.fit_transition(f"grown ~ s(z, by={x})", data) for x in ["sex", "female", "coded"]]
    assert_allclose([fit.predict(data) for fit in fits[1:]], [fits[0].predict(data)] * 2, 1e-4)


def test_the_first_level_of_an_ordered_category_has_only_the_shared_curve():
    data = DATA.assign(sex=DATA.sex.astype("category").cat.reorder_categories(["m", "f"], True))
    fit = ipm.fit_transition("grown ~ s(z, by=sex)", data)
    assert np.ptp(fit.predict({"z": [1, 2, 3], "sex": "m"})) == 0 < fit.edf - 3


def test_many_nested_levels_are_no_burden():
    rng, who = np.random.default_rng(1), np.repeat(np.arange(15_000), 3)
    y = (
        rng.normal(0, 0.5, 5000)[who // 3]
        + rng.normal(0, 0.3, 15_000)[who]
        + rng.normal(0, 0.2, 45_000)
    )
    fit = ipm.fit_transition("y ~ (1 | brood/chick)", {"y": y, "brood": who // 3, "chick": who % 3})
    assert_allclose([*fit.variance_components, fit.sd], [0.5, 0.3, 0.2], 0.03)
