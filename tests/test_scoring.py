import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError, ReplicateWarning
from ipmbook.scoring import _score

TRUTH = {"s": ipm.Rate("s", "1", "bernoulli", [0.4]), "f": ipm.Rate("f", "1", "poisson", [-0.85])}
RATES = {"s": ("s ~ 1", "bernoulli"), "f": ("f ~ 1", "poisson")}


def life_cycle(rates):
    P = {("young", "old"): rates["s"], ("old", "old"): rates["s"]}
    return ipm.IPM(None, P, {("young", "young"): rates["f"], ("old", "young"): rates["f"]})


@pytest.fixture(scope="module")
def census():
    rng = np.random.default_rng(1)
    sites = [ipm.simulate(life_cycle(TRUTH), [80, 120], 14, rng).assign(site=x) for x in "abcdef"]
    return pd.concat(sites, ignore_index=True)


def counted(census, keys=("site", "year")):
    table = census.groupby(list(keys), observed=True).size().rename("count").reset_index()
    return table.assign(count=np.random.default_rng(2).poisson(0.5 * table["count"]))


def scored(records, table, **options):
    counts = ipm.Counts(table, by="site", detection=0.5, initial=[2, 3], demographic=True)
    usual = {"origins": range(5, 13), "horizon": 3, "method": "laplace", "seed": 1, "workers": 1}
    return ipm.score_forecasts(records, RATES, counts=counts, model=life_cycle, **usual | options)


@given(st.lists(st.integers(0, 50), min_size=1, max_size=9), st.integers(0, 50))
def test_the_crps_is_the_integral_of_the_squared_error_of_the_distribution(draws, observed):
    steps = np.arange(51)[:, None]
    integral = (((np.array(draws) <= steps).mean(1) - (observed <= steps[:, 0])) ** 2).sum()
    assert _score(np.array(draws), observed, (0.1, 0.9))["crps"] == pytest.approx(integral)


def test_the_crps_of_a_normal_has_its_closed_form():
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, 10, 2)
    exact = 2 * (1.5 * (2 * stats.norm.cdf(1.5) - 1) + 2 * stats.norm.pdf(1.5) - np.pi**-0.5)
    assert _score(draws, 13, (0.1, 0.9))["crps"] == pytest.approx(exact, rel=1e-4)


def test_the_true_model_is_calibrated_and_beats_the_naive_ones(census, caplog):
    table = counted(census)
    scored(census, table, origins=[12])
    with jax.log_compiles():
        scores = scored(census, table, level=0.8)
    assert "Compiling" not in caplog.text and not scores.problems
    summary = scores.summary()
    assert summary.coverage["model"] == pytest.approx(0.8, abs=0.1)
    assert summary.crps.idxmin() == "model" and (summary.counts == 6 * (8 + 7 + 6)).all()
    np.testing.assert_allclose(summary.gap, summary.crps - summary.crps["model"], atol=1e-12)
    assert summary.gap["last count"] > 2 * summary.se["last count"] > 0
    assert scores.summary("ahead").counts["model"].tolist() == [48, 42, 36]
    seen = table.set_index(["site", "year"])["count"]
    row = scores.table.set_index(["forecast", "site", "origin", "year"]).sort_index()
    assert row.crps["last count", "c", 7, 9] == abs(seen["c", 9] - seen["c", 7])
    assert row["mean"]["last five counts", "c", 7, 9] == pytest.approx(seen["c"].loc[3:7].mean())


def test_nothing_after_the_origin_reaches_its_forecast(census):
    table = counted(census)
    later = census.assign(s=census.s.where(census.year < 8, 0))
    other = table.assign(count=table["count"].where(table.year <= 8, 999))
    usual, changed, sooner = (
        scored(*x, origins=[8, 12]).table.query("origin == 8")[["mean", "lower", "upper"]]
        for x in [
            (census, table),
            (later, other),
            (later.assign(s=later.s.mask(later.year == 7, 0)), table),
        ]
    )
    pd.testing.assert_frame_equal(usual, changed)
    assert sooner["mean"].iloc[0] < 0.97 * usual["mean"].iloc[0]


def test_an_ordinary_ipm_starts_from_the_latest_count_of_each_stage(census):
    table = counted(census, ["site", "year", "stage"])
    table = table.query("year != 9 and (site != 'f' or year > 9)")
    scores = scored(census, table, origins=[9], fit_counts=False, draws=1000)
    found = scores.table.query("forecast == 'model'").set_index(["site", "stage", "year"])["mean"]
    known, start = census[census.year < 9], table.query("year == 8 and site == 'a'")["count"].sum()
    s, f = known.s.mean(), known.f.mean()
    assert found["a", "old", 10] == pytest.approx(start * (s + f) * s, rel=0.02)
    assert found["a", "total", 12] == pytest.approx(start * (s + f) ** 4, rel=0.02)
    assert "f" not in found.index.levels[0] and scores.summary().counts["model"] == 15
    assert list(scores.summary("stage").loc["model"].index) == ["old", "total", "young"]


def test_recaptures_a_trait_and_an_environment_are_cut_at_the_origin_too():
    z, rain = ipm.Trait("z", -5, 5, 20), pd.DataFrame({"year": range(9), "rain": np.sin(range(9))})
    s = ipm.Rate("survival", "rain", "bernoulli", [0.4, 0.8])

    def model(rates):
        return ipm.IPM(z, rates["survival"] * rates["g"], 0.4 * rates["g"])

    truth = model({"survival": s, "g": ipm.Transition("g", "z", [0, 0.5], 0.8)})
    census = ipm.simulate(truth, pd.DataFrame({"z": np.zeros(500)}), 9, 1, environment=rain)
    caught = census[np.random.default_rng(2).random(len(census)) < 0.6][["id", "year"]]
    totals = census.groupby("year").size().rename("count")

    def forecasts(captures):
        return ipm.score_forecasts(
            {"g": census},
            {"survival": ("~ rain", "bernoulli"), "recapture": ("~ 1", "bernoulli")},
            {"g": "g ~ z"},
            counts=ipm.Counts(totals.to_frame(), error="normal", sd=3, demographic=True),
            model=model,
            recaptures=ipm.Recaptures.from_captures(captures),
            environment=rain,
            origins=[5],
            fit_counts=False,
            method="laplace",
            seed=1,
        ).table.query("forecast == 'model'")

    found = forecasts(caught)
    pd.testing.assert_frame_equal(found, forecasts(caught[caught.year <= 5]))
    expected = totals[5] * np.cumprod(0.4 + s.predict(rain[5:8]))
    np.testing.assert_allclose(found["mean"], expected, rtol=0.12)


def test_a_failed_origin_is_dropped_for_all_and_a_run_resumes(census, tmp_path):
    options = {"origins": [3, 12], "checkpoint": tmp_path}
    with pytest.warns(ReplicateWarning):
        first, second = (scored(census[census.year > 4], counted(census), **options) for _ in "12")
    assert list(first.problems) == [3] and set(first.table.origin) == {12}
    assert len(list(tmp_path.iterdir())) == 2 and "Origin 3" in repr(first)
    pd.testing.assert_frame_equal(first.table, second.table)


@pytest.mark.slow
def test_padding_leaves_a_posterior_with_year_effects_as_it_was():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"year": np.arange(16).repeat(60)})
    rows["f"] = rng.poisson(np.exp(rng.normal(0, 0.3, 16)).repeat(60))
    rates, options = {"f": ("f ~ (1 | year)", "poisson")}, {"chains": 2, "draws": 500, "seed": 1}
    counts = ipm.Counts({"year": range(17), "count": 10_000})

    def model(rates):
        return ipm.IPM(None, 0, rates["f"])

    scoring = {"origins": [9, 15], "horizon": 1, "fit_counts": False, "workers": 1}
    scores = ipm.score_forecasts(rows, rates, counts=counts, model=model, **scoring, **options)
    alone = ipm.fit_joint(rows[rows.year < 9], rates, **options)
    exact = alone.forecast(model(alone.rates), [9], initial=[10_000], seed=1).summary().loc["N", 10]
    limits = ["lower", "median", "upper"]
    np.testing.assert_allclose(scores.table.loc[0, limits].astype(float), exact[limits], rtol=0.12)


def test_requests_that_cannot_be_scored_say_why(census):
    table = counted(census)
    with pytest.raises(DataError, match="column 'year'"):
        scored(census.drop(columns="year"), table)
    with pytest.raises(DataError, match="got 0, 13"):
        scored(census, table, origins=[0, 5, 13])
    with pytest.raises(DataError, match="too few"):
        scored(census, table[table.year < 5], origins=None)
    with pytest.raises(ModelError, match="'chain'"):
        scored(census, table, chain=2)
    with pytest.raises(ModelError, match="needs the environment of 13|environment of 12"):
        scored(census, table, origins=[11], environment={"year": range(12)})
    with pytest.raises(ModelError, match="known sd"):
        counts = ipm.Counts(table, by="site", error="normal")
        ipm.score_forecasts(census, RATES, counts=counts, model=life_cycle, fit_counts=False)
