import dataclasses
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import DataError, FitWarning, ModelError
from ipmbook.fit import regressors

REFERENCE = Path(__file__).parents[2] / "reference"
TYPES = ["per_year", "G", "GS", "GI", "S", "I"]
FAMILIES = {"z1": "normal", "mass_next": "normal", "n_off": "poisson"}


@pytest.fixture(scope="module")
def sheep():
    return pd.read_csv(REFERENCE / "simulated_sheep.csv")


def agree_with_mgcv(data, x, response, kind, summary, curves):
    terms = f"C(year) / {x} - 1" if kind == "per_year" else f'hgam({x}, year, "{kind}")'
    fit = ipm.fit_rate(f"{response} ~ {terms}", data, FAMILIES.get(response, "bernoulli"))
    chosen = "response == @response and type == @kind"
    theirs, curve = summary.rename(columns=str.lower).query(chosen).iloc[0], curves.query(chosen)
    conditional = -2 * fit.log_likelihood + 2 * (fit.edf + (fit.family == "normal"))
    assert conditional == pytest.approx(theirs["aic_uncorrected"], abs=10)
    correction = theirs["aic"] - theirs["aic_uncorrected"]
    assert fit.aic - conditional == pytest.approx(correction, rel=0.4, abs=4.5)
    assert fit.edf == pytest.approx(theirs["edf"], rel=0.12)
    if len(curve):
        band = fit.confidence_band(curve, scale="link")
        distance = np.sqrt(np.mean(((band.estimate - curve.eta) / curve.se) ** 2))
        assert distance < (0.6 if fit.family == "poisson" else 0.3)
        assert (band.se / curve.se).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("response", "kind"),
    [("n_off", "G"), ("n_off", "GS"), *((r, kind) for r in ["surv", "z1"] for kind in TYPES)],
)
def test_simulated_sheep_agree_with_mgcv(sheep, response, kind):
    summary = pd.read_csv(REFERENCE / "simulated_sheep_mgcv_summary.csv")
    curves = pd.read_csv(REFERENCE / "simulated_sheep_mgcv_curves.csv")
    agree_with_mgcv(sheep, "z", response, kind, summary[summary.engine == "gam_REML"], curves)


@pytest.fixture
def mgcv_on_soay():
    if not (folder := os.environ.get("IPMBOOK_REFERENCE")):
        pytest.skip("needs mgcv's fits to the real data in IPMBOOK_REFERENCE")
    return [pd.read_csv(Path(folder, f"soay_mgcv_{name}.csv")) for name in ["summary", "curves"]]


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("response", ["survived", "mass_next", "reproduced"])
def test_real_sheep_agree_with_mgcv(real, mgcv_on_soay, response, kind, request):
    if (response, kind) == ("mass_next", "GS"):
        reason = "0.36 standard errors from mgcv, for the reason that the next test shows"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError))
    agree_with_mgcv(real.soay(), "mass", response, kind, *mgcv_on_soay)


def test_what_separates_us_from_mgcv_is_a_rotation(real, mgcv_on_soay, monkeypatch):
    # Each year's line has two independent variances. Ours belong to the intercept and the slope;
    # mgcv's belong to two mixtures of them that depend on rounding, and so on the order of rows.
    curve = mgcv_on_soay[1].query("response == 'mass_next' and type == 'GS'")
    upright, distances = regressors.smooth_components, []
    for angle in np.radians(range(0, 90, 5)):
        turn = np.eye(10)
        turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]

        def turned(records, term, formula, turn=turn):
            shared, yearly = upright(records, term, formula)
            return shared, dataclasses.replace(
                yearly, columns=yearly.columns @ turn, transform=turn
            )

        monkeypatch.setattr(regressors, "smooth_components", turned)
        fit = ipm.fit_transition('mass_next ~ hgam(mass, year, "GS")', real.soay())
        distances.append(np.sqrt(np.mean(((fit.predict(curve) - curve.eta) / curve.se) ** 2)))
    assert distances[0] < 0.4 and min(distances) < 0.1


def test_a_smooth_finds_a_wave_and_leaves_a_line_straight():
    rng = np.random.default_rng(1)
    x, w = rng.uniform(0, 6, (2, 2000))
    data = {"x": x, "w": w, "y": np.sin(x) + 0.3 * w + rng.normal(0, 0.3, 2000)}
    fit = ipm.fit_transition("y ~ s(x) + s(w)", data)
    grid = np.linspace(0.2, 5.8, 30)
    assert_allclose(fit.predict({"x": grid, "w": grid}), np.sin(grid) + 0.3 * grid, atol=0.08)
    assert np.abs(np.diff(fit.predict({"x": 1, "w": grid}), 2)).max() < 2e-3
    assert fit.sd == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("kind", TYPES[1:])
def test_beyond_the_data_a_curve_is_a_straight_line(sheep, kind):
    fit = ipm.fit_transition(f'z1 ~ hgam(z, year, "{kind}")', sheep)
    for far in (np.linspace(-200, sheep.z.min(), 9), np.linspace(sheep.z.max(), 200, 9)):
        band = fit.confidence_band({"z": far, "year": 1990})
        assert_allclose(np.diff(band.estimate, 2), 0, atol=1e-5)
        assert band.se.max() > 10 * band.se.min()


def thinned(sheep):
    return pd.concat([sheep[sheep.year != 1990], sheep.query("year == 1990 and surv == 1").head(2)])


@pytest.mark.parametrize("kind", ["GS", "GI"])
def test_a_year_with_two_rows_borrows_the_shared_curve(sheep, kind):
    fit = ipm.fit_rate(f'surv ~ hgam(z, year, "{kind}")', thinned(sheep), "bernoulli")
    grid = pd.DataFrame({"z": np.linspace(9, 30, 10)})
    sparse, full = (fit.confidence_band(grid.assign(year=y), scale="link") for y in (1990, 1991))
    assert_allclose(sparse.estimate, fit.predict(grid, scale="link"), atol=0.6)
    assert sparse.se.mean() > 1.5 * full.se.mean()


def test_a_year_with_nothing_to_borrow_from_is_named(sheep):
    with pytest.warns(FitWarning, match="year 1990 has too few rows"):
        ipm.fit_rate('surv ~ hgam(z, year, "I")', thinned(sheep), "bernoulli")


def test_a_smooth_goes_straight_into_a_kernel(sheep):
    sheep = sheep[sheep.year.between(1998, 2002)]
    fit = ipm.fit_rate('repr ~ hgam(z, year, "GI") + (1 | id)', sheep, "bernoulli", clamp=False)
    z = ipm.Trait("z", 5, 35, 30)
    P = ipm.IPM(z, fit, 0, groupings={"id": "zero"}).at(year=2000).matrix().P
    assert_allclose(np.diag(P), fit.predict({"z": z.midpoints, "year": 2000}))


def test_the_comparison_table(sheep):
    fits = {k: ipm.fit_transition(f'z1 ~ hgam(z, year, "{k}")', sheep) for k in ["G", "GS", "S"]}
    table = ipm.compare(fits)
    assert list(table.index) == ["GS", "S", "G"]
    assert table.delta["G"] == fits["G"].aic - fits["GS"].aic
    assert table.weight["S"] / table.weight["GS"] == pytest.approx(np.exp(-table.delta["S"] / 2))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(n_off)", "distinct values, too few for a basis of k=10.*Give k="),
        ("s(surv)", "Use a linear term"),
        ("s(z, year)", "For two numbers write te"),
        ("s(z, sp=1)", "It takes k, bs, by"),
        ('hgam(z, one, "GS")', "only one level"),
        ('hgam(z, year, "SG")', "must be one of 'G', 'GS'"),
        ("hgam(z, year)", "Write hgam"),
        ("s(z, k=1)", "at least 3"),
        ("s(z):year", "as a whole term"),
        ("s(z, bs='ps')", "bs may be"),
    ],
)
def test_bad_input_names_the_cause(sheep, terms, message):
    with pytest.raises((DataError, ModelError), match=message):
        ipm.fit_transition(f"z1 ~ {terms}", sheep.assign(one=1))


def test_years_that_have_no_curve_are_refused(sheep):
    fit = ipm.fit_transition('z1 ~ hgam(z, year, "S")', sheep)
    with pytest.raises(DataError, match="no level 1950"):
        fit.predict({"z": 20, "year": 1950})
    with pytest.raises(DataError, match="needs the variable 'year'"):
        fit.predict({"z": 20})


@pytest.mark.parametrize("terms", ["z + (z | year)", 'hgam(z, year, "GS")', 'hgam(z, year, "GI")'])
def test_an_unseen_year_is_typical_only_on_request(sheep, terms):
    fit = ipm.fit_transition(f"z1 ~ {terms}", sheep, unseen="typical")
    band = fit.confidence_band({"z": 20, "year": [1950, 1990]})
    assert_allclose(band.iloc[0], fit.confidence_band({"z": 20}).iloc[0])
    assert abs(band.estimate[1] - band.estimate[0]) > 0.01
    without_shared = ipm.fit_transition('z1 ~ hgam(z, year, "I")', sheep, unseen="typical")
    with pytest.raises(DataError, match="no level 1950"):
        without_shared.predict({"z": 20, "year": 1950})


def test_log_densities_sum_to_the_likelihood(sheep):
    fit = ipm.fit_rate('n_off ~ hgam(z, year, "GS")', sheep, "poisson")
    assert fit.log_density(sheep).sum() == pytest.approx(fit.log_likelihood)
    growth = ipm.fit_transition("log(z1) ~ z", sheep, sd="z")
    assert growth.log_density(sheep).sum() == pytest.approx(growth.log_likelihood)
