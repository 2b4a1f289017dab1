import jax
import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook.studies.integrated import coverage, passerine, swallows

pytestmark = pytest.mark.filterwarnings("ignore:Chance in individual fates")  # as in the paper


@pytest.fixture(scope="module")
def census():
    return passerine.simulate("III", seed=1)


def test_fieldwork_samples_the_stated_shares():
    census = passerine.simulate("II", seed=1)
    field, early = passerine.fieldwork(census, 0.2, seed=1), census[census.year <= 10]
    totals = [field.counts[kind].groupby("year")["count"].sum() for kind in ["C1", "C2", "C3"]]
    np.testing.assert_array_equal(totals[1:], [totals[0]] * 2)
    assert totals[0].sum() / early.adult.sum() == pytest.approx(0.5, abs=0.03)
    chicks = field.records["fledged"].fledged.sum()
    assert len(field.records["inheritance"]) / chicks == pytest.approx(0.2, abs=0.03)


@pytest.mark.slow
def test_laplace_agrees_with_nuts_and_both_with_the_truth(census):
    field = passerine.fieldwork(census, seed=1)
    quick, exact = (
        passerine.fit("C3", "III", field, method=m, seed=1).summary() for m in ["laplace", "nuts"]
    )
    assert (abs(quick["mean"] - exact["mean"]) < 0.3 * exact["sd"]).all()
    np.testing.assert_allclose(quick["sd"], exact["sd"], rtol=0.15)
    true = passerine.truth("III").parameters
    assert (abs(exact["mean"] - true) / exact["sd"]).max() < 3.5


@pytest.mark.slow
def test_with_chance_the_intervals_cover_the_truth():
    """Each limit is 2.5 standard errors or more from the coverage of the whole benchmark."""
    alone = coverage.study("counts", 80, seed=1, workers=1).groupby("demographic").covers.mean()
    assert alone[False] < 0.55 and alone[True] > 0.87
    measured = coverage.study("I", 40, seed=1, demographic=(True,), workers=1)
    assert 0.89 < measured.covers.mean() < 0.99 and measured.replicate.nunique() == 40


@pytest.mark.slow
def test_a_study_of_coverage_keeps_the_fits_that_fail_a_check():
    found = coverage.study("swallows", 2, seed=1, demographic=(False,), workers=1)
    assert found.doubted.any() and found.replicate.nunique() == 2


def test_replicates_of_other_sizes_compile_nothing(census, caplog):
    fields = [passerine.fieldwork(each, seed=2) for each in (census, passerine.simulate("III", 2))]
    assert len({len(field.records["survival"]) for field in fields}) == 2
    passerine.fit("C3", "III", fields[0], method="laplace", seed=1)
    with jax.log_compiles():
        passerine.fit("C3", "III", fields[1], method="laplace", seed=1)
    assert "Compiling" not in caplog.text


def test_extinct_populations_and_failed_fits_are_reported(monkeypatch):
    doomed = passerine.SCENARIOS["I"] | {"fledged": {"Intercept": -2.0, "z": 0.17}}
    monkeypatch.setattr(passerine, "SCENARIOS", {"I": doomed})
    results = passerine.simulation_study(1, seed=1)
    assert results.populations.ended.tolist() == ["extinct"]
    assert len(results.fits) == 10
    assert (results.fits.query("filiations == 0.02").error != "").all()
    assert results.yearly.query("quantity == 'adults' and year == 20").true.eq(0).all()


def test_forecasting_extinction_too_soon_is_an_infinite_error():
    yearly = pd.DataFrame(
        [
            ("growth", 10, 1.0, 1.0),  # fitted, not forecast
            ("adults", 11, 50.0, 40.0),
            ("growth", 11, 2.0, 1.0),
            ("growth", 12, 0.2, 0.8),
            ("growth", 13, 0.0, 0.5),  # the last forecast population dies out
            ("growth", 14, np.nan, 0.5),
            ("growth", 15, np.nan, 0.0),  # and here the true one
            ("growth", 16, np.nan, np.nan),
        ],
        columns=["quantity", "year", "estimate", "true"],
    )
    found = passerine.growth_errors(yearly)
    assert found.year.tolist() == [11, 12, 13, 14]
    np.testing.assert_allclose(found.bias, [np.log(2), -np.log(4), -np.inf, -np.inf])
    np.testing.assert_allclose(found.error, [np.log(2), np.log(4), np.inf, np.inf])


# A site where nearly all or none are caught has a skewed chance of recapture.
@pytest.mark.filterwarnings("ignore:.*far from normal in .recapture")
@pytest.mark.slow
def test_selection_finds_the_swallows_strong_effects():
    study = swallows.simulate(seed=1)
    start = swallows.candidates("C3") | {"survival": ["z"]}
    posterior, terms = swallows.select(
        lambda t: swallows.fit("C3", study, t, method="laplace", seed=1), start
    )
    assert "z" in terms["clutches"] and {"z", "rain_next"} <= set(terms["laying"])
    assert sum(map(len, terms.values())) < sum(map(len, start.values()))
    found, true = posterior.summary(), swallows.life_cycle(swallows.TRUTH).parameters
    assert (abs(found["mean"] - true) / found["sd"]).max() < 3.5


def test_sharing_out_fledglings_keeps_their_totals():
    broods = ipm.datasets.swallow_broods("synthetic")
    sums = swallows.by_pair(broods).groupby(["site", "year"]).fledglings.agg(["size", "sum"])
    np.testing.assert_array_equal(sums, broods[["pairs", "fledglings"]])
