"""What a user gives has its effect, or an error says that it would have none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from tests import models

R, T = ipm.Rate, ipm.Transition
WEATHERED = ipm.IPM(
    None, R("s", "rain + (1 | year)", "bernoulli", [1, 0.01], random={"year": 2}), 0.3
)
WEATHER = pd.DataFrame({"rain": np.zeros(50)})


@pytest.fixture(scope="module")
def posterior():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"x": (x := rng.normal(20, 1, 3000)), "y": rng.random(3000) < expit(x - 19)}
    )
    rates = {"s": ("y ~ 1", "bernoulli"), "t": ("y ~ x", "bernoulli")}
    return ipm.fit_joint(table, rates, method="laplace", draws=50, seed=1)


def test_a_scenario_holds_at_every_draw(posterior):
    halved = ipm.IPM(None, posterior.rates["s"], 0.3).replace({"s.Intercept": 0.0}, uncertain=False)
    assert_allclose(posterior.map(ipm.growth_rate, halved), 0.8)
    assert_allclose(posterior.forecast(halved, range(3), initial=[100]).draws["N", 2], 64)
    moved = posterior.map(lambda x: x.parameters, ipm.IPM(None, halved.rates["s"], 0.3))
    drawn = posterior.draws["s.Intercept"]
    assert_allclose(moved["s.Intercept"], drawn - drawn.mean(), atol=1e-12)


def test_a_shifted_coefficient_keeps_its_covariance(posterior):
    model = ipm.IPM(None, posterior.rates["t"], 0.3).at(x=20)
    change = {"t.x": model.parameters["t.x"] + 1e-9}
    expected = posterior.map(ipm.growth_rate, model)
    assert_allclose(posterior.map(ipm.growth_rate, model.replace(change)), expected, atol=1e-7)


ANALYSES = {
    "growth": lambda m, e, **k: ipm.stochastic_growth(m, e, 500, 0, 1, **k).yearly,
    "projection": lambda m, e, **k: np.log(ipm.project(m, 1, environment=e, seed=1, **k)[0]).diff(),
    "simulation": lambda m, e, **k: (
        ipm.simulate(m, 2000, 8, 1, environment=e, **k).groupby("year").survived.mean()
    ),
    "extinction": lambda m, e, **k: (
        ipm.quasi_extinction(m, 1000, 500, 20, environment=e, replicates=50, seed=1, **k).risk
    ),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_weather_beside_random_years(name):
    analysis = ANALYSES[name]
    steady = analysis(WEATHERED.at({"s.year": 0}), WEATHER)
    assert_allclose(analysis(WEATHERED, WEATHER, random_years=False), steady)
    assert analysis(WEATHERED, WEATHER).std() > 0.1 > 4 * steady.std()


def test_random_years_gives_the_mean_log_growth():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    expected = weights @ np.log(expit(1 + 2 * nodes) + 0.3) / weights.sum()
    found = ipm.stochastic_growth(WEATHERED, WEATHER, seed=1, random_years=True)
    assert found.log_rate == pytest.approx(expected, abs=3 * found.se)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_column_that_at_has_fixed(name):
    model = ipm.IPM(None, R("s", "rain + wind", "bernoulli", [1, 1, 0.1]), 0.3).at(rain=0)
    with pytest.raises(ModelError, match="'rain' would have no effect, because at"):
        ANALYSES[name](model, WEATHER.assign(rain=-3, wind=1))
    with pytest.raises(ModelError, match="'rain' is fixed by at"):
        ANALYSES[name](model.at(wind=0), WEATHER)


@pytest.mark.parametrize("stages", [None, [0, 1], [1, 0], [1, 2], [2, 1], [5, 3]])
def test_integer_labels_are_labels(stages):
    model = ipm.MatrixModel(np.diag([0.5, 0.9]), np.full((2, 2), 0.1), stages)
    first, second = model.states
    for start in [pd.Series({second: 1.0, first: 0.0}), {first: 0, second: 1}, {second: 1}, [0, 1]]:
        assert ipm.life_history(model, start).life_expectancy == pytest.approx(10)
        assert ipm.project(model, start, 1).loc[0].tolist() == [0, 1]
    shuffled = pd.DataFrame(model.P, model.states, model.states).iloc[::-1]
    assert_allclose(ipm.MatrixModel(shuffled, model.F).P, model.P)


def test_other_labelled_input_is_read_by_label():
    table = pd.DataFrame({"rain": [0, 1]}, ["dry", "wet"])
    assert ipm.Environment(table, pd.Series({"wet": 1, "dry": 0})).sample(9, 1).rain.all()
    chain = pd.DataFrame({"wet": {"dry": 0.1, "wet": 0.9}, "dry": {"dry": 0.5, "wet": 0.5}})
    assert ipm.Environment.markov(chain, table).sample(9999, 1).rain.mean() == pytest.approx(
        5 / 6, 0.03
    )
    sds = {"year": pd.Series({"z": 0.1, "Intercept": 0.5})}
    assert R("r", "(z | year)", "normal", [0], random=sds).parameters["r.year.z.sd"] == 0.1


@pytest.mark.parametrize("name", ["size", "size_next", "id", "year", "offspring", "survived"])
def test_a_rate_never_takes_the_place_of_a_column(name):
    def census(name):
        births = 0.25 * T(name, "1", [2], 0.4)
        model = ipm.IPM(ipm.Trait("size", -1, 6), 0.8 * T("growth", "size", [1, 0.6], 0.3), births)
        return ipm.simulate(model, 200, 3, seed=1)

    expected = census("own").rename(columns={"own": f"{name} (rate)"})
    pd.testing.assert_frame_equal(census(name), expected)


def test_a_rate_named_after_its_response_is_that_column():
    s, growth = R("survived", "1", "bernoulli", [1]), T("z_next", "z", [1.4, 0.55], 0.08)
    census = ipm.simulate(ipm.IPM(models.z, s * growth, 0), 50, 3, seed=1)
    assert list(census) == ["year", "id", "mother", "z", "survived", "offspring", "z_next"]


def test_a_chance_for_each_seed(tmp_path):
    seeds, germinates = (
        R("seeds", "1", "poisson", [np.log(200)]),
        R("germinates", "1", "bernoulli", [-4.6]),
    )
    mean = 200 * expit(-4.6)
    assert ipm.lifetime_reproduction(ipm.IPM(None, 0.0, germinates * seeds)).variance > 100 * mean
    ipm.save(ipm.IPM(None, 0.0, seeds * germinates.per_offspring()), tmp_path / "plant.ipm")
    model = ipm.load(tmp_path / "plant.ipm")
    assert ipm.simulate(model, 20_000, 1, seed=1).offspring.var() == pytest.approx(mean, rel=0.05)
    assert_allclose(ipm.lifetime_reproduction(model)[["mean", "variance"]], mean)


@pytest.mark.parametrize("terms", ["year", "I((year - 2006) / 5)", "trend"])
def test_the_bootstrap_keeps_labels_that_matter(terms):
    year = np.repeat(np.arange(2001, 2013), 100)
    table = pd.DataFrame(
        {"year": year, "y": np.random.default_rng(1).binomial(1, 0.85 - 0.02 * (year - 2001))}
    )

    def build(rows):
        fit = ipm.fit_rate(f"y ~ {terms}", rows.assign(trend=rows.year - 2000), "bernoulli")
        return ipm.IPM(None, fit, 0.3).at({"trend": 6} if terms == "trend" else {"year": 2006})

    found = ipm.interval(
        ipm.growth_rate, build, "bootstrap", data=table, by="year", draws=30, seed=1
    )
    assert 0.005 < found.table.se.iloc[0] < 0.025


def test_the_bootstrap_gives_new_labels_to_tags_within_plots():
    census = ipm.simulate(models.sheep(), 100, 3, seed=1)
    records = census[["year", "z"]].assign(plot=census.id % 4, tag=census.id // 4)

    def build(rows, id):
        lives = ipm.census.from_long(rows, "z", id=id)
        return ipm.IPM(None, ipm.fit_rate("survived ~ 1", lives, "bernoulli"), 0.3)

    first, second = (
        ipm.interval(
            ipm.growth_rate,
            lambda t, by=by: build(t, by),
            "bootstrap",
            data=rows,
            by=by,
            draws=100,
            seed=1,
        ).draws
        for rows, by in [(records, ["plot", "tag"]), (census[["id", "year", "z"]], "id")]
    )
    assert first.mean().item() == pytest.approx(second.mean().item(), abs=0.01)
    assert first.std().item() == pytest.approx(second.std().item(), rel=0.3)


def counted(table, **options):
    model = lambda rates: ipm.IPM(None, 0.5, rates["f"])  # noqa: E731
    counts, options = ipm.Counts(table), {"model": model, "data": None} | options
    return ipm.fit_joint(
        rates={"f": ("~ 1", "poisson")}, counts=counts, method="laplace", **options
    )


COUNTS = {"year": [1, 2, 3, 4], "count": [90, 100, 120, 130]}
FITTED = ipm.fit_rate("y ~ 1", {"y": [0, 1] * 9}, "bernoulli")
NUMBERED = ipm.MatrixModel(np.diag([0.5, 0.9]), np.full((2, 2), 0.1), [1, 2])
CROWDED = ipm.IPM(None, 0, R("f", "N + x", "poisson", [1, -0.01, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ipm.interval(ipm.growth_rate, ipm.IPM(None, FITTED, 1), "delta", by="year"),
            "by= would have no effect",
        ),
        (
            lambda: ipm.interval(
                ipm.growth_rate, lambda t: NUMBERED, "bootstrap", data=WEATHER, by=None, draws=3
            ),
            "same result",
        ),
        (lambda: counted(COUNTS, data={"y": [1]}), "data would have no effect"),
        (
            lambda: counted({"year": [1, 1, 2, 2], "nests": [9, 8, 7, 9]}),
            "'nests' would have no effect",
        ),
        (
            lambda: counted(
                COUNTS, model=lambda r: ipm.IPM(None, 0.5, r["f"]).replace({"f.Intercept": 1})
            ),
            "replace would have no effect",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")
def test_an_argument_that_would_have_no_effect_is_refused(call, message):
    with pytest.raises((ModelError, DataError), match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ipm.life_history(NUMBERED, start=1), r"by label: \{1: 1\}"),
        (lambda: ipm.project(CROWDED, 9, environment={"N": 5, "x": 0}), "'N' would have no"),
        (lambda: ipm.life_table(WEATHERED, environment=WEATHER[:2]), "zero in every year"),
        (
            lambda: ipm.project(CROWDED, 9, environment={"x": 0, "fec.Intercept": 1}),
            "Did you mean 'f.Intercept'",
        ),
        (
            lambda: ipm.project(CROWDED, 9, environment={"x": 0, "F.intercept": 1}),
            "Did you mean 'f.Intercept'",
        ),
    ],
)
def test_what_would_have_no_effect_is_refused(call, message):
    with pytest.raises(ModelError, match=message):
        call()


@pytest.mark.parametrize("name", ["count", "Anzahl"])
def test_a_table_of_counts_does_not_start_with_one_of_each(name):
    model = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 1], [0, 0]], ["seed", "adult"])
    table = pd.DataFrame({"stage": ["seed", "adult"], name: [300, 100]})
    with pytest.raises(DataError, match=rf"index.repeat\(table.pop\('{name}'\)\)"):
        ipm.project(model, table, 1)
    repeated = table.loc[table.index.repeat(table.pop(name))]
    assert ipm.project(model, repeated, 1).sum(axis=1).tolist() == [400, 300]
    with pytest.raises(DataError, match=name):
        ipm.project(models.sheep(), pd.DataFrame({"z": [2.5, 3.0], name: [30, 10]}), 1)
    ipm.project(models.sheep(), pd.DataFrame({"id": [1, 2], "z": [2.5, 3.0], name: [3, 2]}), 1)


def test_a_stage_with_one_state_goes_by_its_name():
    start = ipm.project(models.seed_bank(), {"seed": 1000}, 0).loc[0]
    assert start["seed"].sum() == start.sum() == 1000
    with pytest.raises(ModelError, match="'plant', which has 40 states"):
        ipm.project(models.seed_bank(), {"plant": 1000}, 0)


def test_a_cohort_without_newborns_needs_a_start():
    P = [[0.2, 0.1], [0.3, 0.6]]
    with pytest.raises(ModelError, match="Give start="):
        ipm.life_table(ipm.MatrixModel(P, np.zeros((2, 2))))
    table = ipm.life_table(ipm.MatrixModel(P, np.zeros((2, 2))), 2, start=1)
    assert table.survivorship.tolist() == [1, 0.7]
    one_way = ipm.MatrixModel(np.tril(P), np.zeros((2, 2)))
    assert ipm.life_table(one_way, 2).survivorship.tolist() == [1, 0.5]


def test_lives_are_not_lengthened_by_survival_above_one():
    F = [[0, 1], [0, 0]]
    rounded = ipm.MatrixModel([[0.5, 0], [0.501, 0.5]], F)
    assert ipm.life_history(rounded).life_expectancy == pytest.approx(4, rel=0.002)
    with pytest.warns(ipm.errors.SurvivalWarning):
        clonal = ipm.MatrixModel([[0.5, 0], [0.8, 0.5]], F)
    with pytest.raises(ModelError, match="Survival is 1.3 in stage 0.*to F"):
        ipm.life_history(clonal)


def test_two_stable_equilibria_need_a_choice():
    births = R("f", "exp(-(log(N / 10) * log(N / 100) * log(N / 1000)) / 50)", parameters={})
    with pytest.raises(ModelError, match="N = 10.0, 100.0, 1000.0. Choose one with near="):
        ipm.equilibrium(ipm.IPM(None, 0, births))
    assert ipm.equilibrium(ipm.IPM(None, 0, births), near=900).size == pytest.approx(1000)


def test_counts_under_another_name_are_refused():
    with pytest.raises(DataError, match="need a column 'count'.*'pairs'"):
        ipm.Counts({"year": range(2000, 2008), "pairs": range(50, 58)})
