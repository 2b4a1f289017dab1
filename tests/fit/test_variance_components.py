"""Intervals allow for variances from few levels. Balanced normal designs have exact answers."""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipmbook as ipm
from ipmbook.errors import FitWarning, ModelError

DRAWS = {"draws": 4000, "seed": 1}


def study(years, sd=0.2, seed=5, rows=50):
    rng, year = np.random.default_rng(seed), np.repeat(np.arange(years), rows)
    young = 1 + rng.normal(0, sd, years)[year] + rng.normal(0, 0.1, len(year))
    return pd.DataFrame({"id": range(len(year)), "year": year, "young": young})


def build(table, terms="1 + (1 | year)", **options):
    return ipm.IPM(None, 0.2, ipm.fit_rate(f"young ~ {terms}", table, "normal", **options))


def width(result):
    return (result.table.upper - result.table.lower).iloc[0]


def student(means):
    return 2 * stats.t.ppf(0.975, len(means) - 1) * stats.sem(means)


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("years", [4, 10])
def test_a_mean_over_few_years_has_students_interval(years, method):
    table = study(years)
    model, exact = build(table, method=method), student(table.groupby("year").young.mean())
    assert width(ipm.interval(ipm.growth_rate, model, **DRAWS)) == pytest.approx(exact, rel=0.08)
    assert width(ipm.interval(ipm.growth_rate, model, "delta")) == pytest.approx(exact, rel=1e-3)
    band = model.rates["young"].confidence_band({"row": [0]})
    assert (band.upper - band.lower).item() == pytest.approx(exact, rel=1e-3)


def test_a_mean_of_few_rows_has_students_interval():
    table = study(5, rows=1)
    for method, options, error in [("draws", DRAWS, 0.08), ("delta", {}, 1e-4)]:
        found = ipm.interval(ipm.growth_rate, build(table, "1"), method, **options)
        assert width(found) == pytest.approx(student(table.young), rel=error)


def test_a_covariate_of_the_years_costs_a_degree_of_freedom_and_one_within_them_does_not():
    table = study(5).assign(rain=lambda t: np.sin(t.year), z=lambda t: t.id % 2 - 0.5)
    model = build(table, "rain + z + (1 | year)")
    found = ipm.interval(lambda x: x.parameters[["young.rain", "young.z"]], model, "delta").table
    line = stats.linregress(*table.groupby("year")[["rain", "young"]].mean().to_numpy().T)
    assert found.se["young.rain"] == pytest.approx(line.stderr, rel=1e-3)
    assert_allclose((found.upper - found.estimate) / found.se, stats.t.ppf(0.975, [3, 244]), 1e-3)


def test_a_years_sd_has_the_interval_of_the_analysis_of_variance():
    table = study(8)
    found = ipm.interval(lambda x: x.parameters["young.year.sd"], build(table), **DRAWS).table
    among, within = table.groupby("year").young.mean().var(), 0.1**2 / 50
    exact = np.sqrt(7 * among / stats.chi2.ppf([0.975, 0.025], 7) - within)
    assert_allclose(found.iloc[0][["lower", "upper"]], exact, rtol=0.05)


def test_a_variance_at_zero_still_has_a_width_and_takes_none_away():
    table = study(4, sd=0.0)
    table["young"] -= 0.9 * (table.groupby("year").young.transform("mean") - table.young.mean())
    with pytest.warns(FitWarning, match="estimated at zero"):
        model = build(table)
    found = ipm.interval(lambda x: x.parameters["young.year.sd"], model, **DRAWS).table.iloc[0]
    assert found.estimate == found.lower == 0 and found.upper > 0.01
    plain = width(ipm.interval(ipm.growth_rate, build(table, "1"), "delta"))
    assert width(ipm.interval(ipm.growth_rate, model, "delta")) == pytest.approx(plain, rel=0.01)


def test_random_slopes_give_students_interval_at_any_size():
    rng, table = np.random.default_rng(3), study(6).assign(z=lambda t: 20 + t.id % 10)
    table["young"] += (table.z - 24) * rng.normal(0, 0.05, 6)[table.year]
    lines = table.groupby("year").apply(lambda t: np.polyval(np.polyfit(t.z, t.young, 1), 28))
    model = build(table, "z + (z | year)").at(z=28)
    for method, options, error in [("draws", DRAWS, 0.08), ("delta", {}, 0.01)]:
        found = ipm.interval(ipm.growth_rate, model, method, **options)
        assert width(found) == pytest.approx(student(lines), rel=error)


def test_plots_within_few_sites_have_the_interval_of_the_sites():
    table = study(4).rename(columns={"year": "site"}).assign(plot=lambda t: t.id // 10)
    table["young"] += np.random.default_rng(1).normal(0, 0.1, 20)[table["plot"]]
    fit = ipm.fit_rate("young ~ (1 | site/plot)", table, "normal")
    model = ipm.IPM(None, 0.2, fit, groupings={"site": "average", "plot": "average"})
    exact = student(table.groupby("site").young.mean())
    assert width(ipm.interval(ipm.growth_rate, model, **DRAWS)) == pytest.approx(exact, rel=0.08)


def test_a_hierarchical_smooth_allows_for_its_few_years():
    table = study(4).assign(z=lambda t: t.id % 25 / 25)
    model = build(table, 'hgam(z, year, "GS", k=4)').at(z=0.48)
    exact = student(table.groupby("year").young.mean())
    assert width(ipm.interval(ipm.growth_rate, model, **DRAWS)) == pytest.approx(exact, rel=0.1)


def test_an_observed_year_has_the_error_of_its_own_rows():
    model = build(study(4)).at(year=2)
    found = ipm.interval(ipm.growth_rate, model, **DRAWS).table.se.item()
    assert found == pytest.approx(0.1 / np.sqrt(50), rel=0.1)


@pytest.mark.parametrize("sign", [1, -0.7])
def test_two_rates_from_the_same_years_give_a_paired_t_interval(sign):
    table, other = study(6), study(6, sd=0.1, seed=6)
    table["more"] = other.young + sign * table.groupby("year").young.transform("mean")
    fits = [ipm.fit_rate(f"{y} ~ (1 | year)", table, "normal") for y in ("young", "more")]
    model, exact = (
        ipm.IPM(None, 0, sum(fits)),
        student(table.groupby("year").mean().eval("young + more")),
    )
    assert width(ipm.interval(ipm.growth_rate, model, **DRAWS)) == pytest.approx(exact, rel=0.08)
    assert width(ipm.interval(ipm.growth_rate, model, "delta")) == pytest.approx(exact, rel=1e-3)


def test_a_posterior_and_a_fit_from_the_same_years_err_together():
    table, other = study(25), study(25, sd=0.05, seed=6)
    table["more"] = other.young + table.groupby("year").young.transform("mean")
    posterior = ipm.fit_joint(table, {"young": ("young ~ (1 | year)", "normal")}, seed=1)
    more = ipm.fit_rate("more ~ (1 | year)", table, "normal")
    model = ipm.IPM(None, 0, posterior.rates["young"] + more)
    exact = student(table.groupby("year").mean().eval("young + more"))
    for method, options in [("draws", DRAWS), ("delta", {})]:
        found = ipm.interval(ipm.growth_rate, model, method, **options)
        assert width(found) == pytest.approx(exact, rel=0.08)


def test_many_individuals_give_their_sd_its_usual_error():
    table = study(300, rows=4).rename(columns={"id": "row", "year": "id"})
    model = build(table, "(1 | id)").at({"young.id": 0})
    found = ipm.interval(lambda x: x.parameters["young.id.sd"], model, seed=1).table.iloc[0]
    total = found.estimate**2 + 0.1**2 / 4
    assert found.se == pytest.approx(total * np.sqrt(2 / 299) / (2 * found.estimate), rel=0.1)


def test_a_variance_with_no_degrees_of_freedom_is_refused():
    table = study(2).assign(wet=lambda t: t.year)
    with pytest.warns(FitWarning):
        model = build(table, "wet + (1 | year)", method="ML").at(wet=0)
    with pytest.raises(ModelError, match="account for all the levels of 'year'"):
        ipm.interval(ipm.growth_rate, model)


@pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")
def test_the_bootstrap_takes_the_years_and_does_not_depend_on_the_order_of_rows():
    table = study(12, seed=7, rows=25)
    options = {"draws": 200, "seed": 1}
    found = ipm.interval(ipm.growth_rate, build, "bootstrap", data=table, **options)
    means = table.groupby("year").young.mean()
    assert "by year" in repr(found)
    assert found.table.se.item() == pytest.approx(stats.sem(means), rel=0.15)
    assert width(found) == pytest.approx(student(means), rel=0.15)
    for by in ("year", "id", None):
        first, second = (
            ipm.interval(ipm.growth_rate, build, "bootstrap", data=x, by=by, draws=3, seed=1).draws
            for x in (table, table.sample(frac=1, random_state=1))
        )
        assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")
def test_a_year_drawn_twice_does_not_make_its_individuals_differ(kind):
    table = study(6, rows=100).assign(id=lambda t: (t.id % 100).astype(kind))
    table["young"] += np.tile(np.random.default_rng(1).normal(0, 0.05, 100), 6)

    def crossed(rows):
        return build(rows, "(1 | year) + (1 | id)").at({"young.id": 0})

    found = ipm.interval(
        lambda x: x.parameters["young.id.sd"], crossed, "bootstrap", data=table, draws=20, seed=1
    )
    assert found.draws.median().item() == pytest.approx(found.table.estimate.item(), rel=0.12)


def test_terms_that_repeat_an_effect_and_a_study_of_two_years_have_intervals():
    table = study(6).assign(g=lambda t: np.take(["a", "b"], t.id % 2))
    with warnings.catch_warnings(action="ignore"):
        model = build(table, "(1 | year) + (0 + g | year)").at(g="a")
    exact = student(table.groupby("year").young.mean())
    assert width(ipm.interval(ipm.growth_rate, model, **DRAWS)) == pytest.approx(exact, rel=0.1)
    counts = {"year": [0, 1] * 100, "k": np.random.default_rng(1).poisson([2, 3], (100, 2)).ravel()}
    two = ipm.IPM(None, 0, ipm.fit_rate("k ~ (1 | year)", counts, "poisson"))
    found = ipm.interval(ipm.growth_rate, two, seed=1)
    assert found.table.se.item() < width(found)


def test_the_bootstrap_of_one_year_asks_to_resample_within_the_years():
    def of_year(rows):
        return build(rows, unseen="typical").at(year=2)

    options = {"data": study(4), "draws": 100, "seed": 1}
    with pytest.raises(ModelError, match="particular levels of 'year'.*by='id'"):
        ipm.interval(ipm.growth_rate, of_year, "bootstrap", **options)
    found = ipm.interval(ipm.growth_rate, of_year, "bootstrap", by="id", **options)
    assert found.table.se.item() == pytest.approx(0.1 / np.sqrt(50), rel=0.3)


def test_the_bootstrap_asks_which_of_two_crossed_groupings():
    table = study(6, rows=60).assign(site=lambda t: t.id % 5)
    table["young"] += np.array([-0.3, 0.2, 0, 0.3, -0.1])[table.site]

    def crossed(rows):
        return build(rows, "(1 | year) + (1 | site)").at({"young.site": 0})

    with pytest.raises(ModelError, match="'site', 'year'.*method='draws'.*by="):
        ipm.interval(ipm.growth_rate, crossed, "bootstrap", data=table)


@pytest.mark.filterwarnings("ignore:.*estimated at zero")
def test_compare_counts_a_needless_variance_as_the_marginal_likelihood_does():
    year = np.repeat(np.arange(20), 5)
    for y in np.random.default_rng(13).normal(size=(12, 100)):
        table = {"year": year, "y": y}
        fits = [ipm.fit_rate(f"y ~ {x}", table, "normal") for x in ("1", "(1 | year)")]
        a = 5 * y.reshape(20, 5).mean(1).var()  # the mean squares among years, and within them
        b = (100 * y.var() - 20 * a) / 80
        gain = 100 * np.log(y.var()) - 20 * np.log(a) - 80 * np.log(b) if a > b else 0.0
        table = ipm.compare(dict(zip(["plain", "mixed"], fits, strict=True)))
        assert table.aic["mixed"] - table.aic["plain"] == pytest.approx(2 - gain, abs=1e-4)


def test_compare_finds_a_covariate_of_the_years_also_in_a_saved_fit(tmp_path):
    table = study(12, sd=0.05).assign(rain=lambda t: np.sin(t.year))
    table["young"] += 0.3 * table.rain
    fits = [build(table, f"{x} + (1 | year)").rates["young"] for x in ("rain", "1")]
    ipm.save(fits, tmp_path / "fits.ipm")
    found = ipm.compare(fits)
    assert found.edf.tolist() == [4, 3] and found.delta.iloc[1] > 20
    assert_allclose(ipm.compare(ipm.load(tmp_path / "fits.ipm")), found)


def test_by_a_category_gives_each_level_its_own_variance(tmp_path):
    rng, year, is_wet = np.random.default_rng(0), np.repeat(np.arange(40), 40), np.arange(1600) % 2
    u = stats.zscore(rng.normal(size=(40, 2)), ddof=1) * [0.3, 1.0]
    table = {"year": year, "g": np.take(["dry", "wet"], is_wet)}
    table["y"] = rng.normal(9 + u[year, is_wet], 0.05)
    ipm.save(ipm.fit_rate('y ~ g + s(year, bs="re", by=g)', table, "normal"), tmp_path / "y.ipm")
    fit = ipm.load(tmp_path / "y.ipm")
    expected = {"y.year.g[dry].sd": 0.3, "y.year.g[wet].sd": 1.0}
    assert fit.variance_components.to_dict() == pytest.approx(expected, rel=0.02)
    assert_allclose(fit.predict(table), 9 + u[year, is_wet], atol=0.05)
    dry = ipm.stochastic_growth(ipm.IPM(None, 0, fit).at(g="dry"), seed=1)
    assert np.exp(dry.yearly).std() == pytest.approx(0.3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["draws", "correlated", "stochastic"])
@pytest.mark.parametrize("variance", ["small", "large"])
def test_intervals_from_four_years_hold_the_truth(design, variance, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    found = importlib.import_module("few_years").coverage(
        design, 4, variance, studies=100, workers=1
    )
    assert found["studies"] == 100 and found["coverage"] >= 89  # Its standard error is 2.2.
    # Student's t with 3 degrees of freedom is 1.6 times as wide as the normal.
    assert found["median width"] < 2.5 * found["width of the estimates"]
