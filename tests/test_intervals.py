import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import ConvergenceError, ModelError, UndefinedWarning
from tests import models

Z = ipm.Trait("z", 1.6, 3.7, 40)
YOUNG = pd.DataFrame({"id": range(400), "survived": [1, 1, 1, 0] * 100, "young": [0, 1] * 200})


def unstructured(table):
    survival = ipm.fit_rate("survived ~ 1", table, "bernoulli")
    return ipm.IPM(None, survival, ipm.fit_rate("young ~ 1", table, "poisson"))


def sheep(table):
    survival = ipm.fit_rate("survived ~ z", table, "bernoulli")
    growth = ipm.fit_transition("z_next ~ z", table)
    return ipm.IPM(Z, survival * growth, 0.25 * survival * models.lamb_size)


def census(rng, n=500):
    z = rng.normal(2.9, 0.25, n)
    survived = rng.random(n) < expit(-9.65 + 3.77 * z)
    z_next = np.where(survived, rng.normal(1.41 + 0.557 * z, 0.0799), np.nan)
    return pd.DataFrame({"id": range(n), "z": z, "survived": survived * 1, "z_next": z_next})


def test_the_delta_method_has_its_closed_form():
    table = ipm.interval(ipm.growth_rate, unstructured(YOUNG), "delta", level=0.9).table
    se = np.sqrt(0.75 * 0.25 / 400 + 0.5 / 400)
    expected = [1.25, se, 1.25 - 1.644854 * se, 1.25 + 1.644854 * se]
    assert np.allclose(table.loc["growth_rate"], expected, rtol=1e-5)


def test_all_three_methods_match_the_spread_over_fresh_samples():
    rng = np.random.default_rng(1)
    truth = np.std([ipm.growth_rate(sheep(census(rng))) for _ in range(200)])
    table = census(rng)
    found = [
        ipm.interval(ipm.growth_rate, sheep, method, data=table, draws=200, seed=2).table.se.item()
        for method in ["delta", "draws", "bootstrap"]
    ]
    assert found == pytest.approx([truth] * 3, rel=0.25)  # Each has an error of about 7%.


def test_the_bootstrap_keeps_an_individuals_rows_together():
    repeated = pd.concat([YOUNG] * 4, ignore_index=True)
    se = {
        by: ipm.interval(
            ipm.growth_rate, unstructured, "bootstrap", data=repeated, by=by, draws=150, seed=1
        ).table.se.item()
        for by in ["id", None]
    }
    exact = (YOUNG.survived + YOUNG.young).sem()
    assert [se["id"], se[None]] == pytest.approx([exact, exact / 2], rel=0.2)


def test_tables_are_resampled_by_the_same_individuals():
    def build(mothers, young):
        assert mothers.set_index("id").tag[young.mother].tolist() == young.tag.tolist()
        return ipm.MatrixModel([[0]], [[len(young) / len(mothers)]])

    mothers = pd.DataFrame({"id": list("abcdefgh"), "tag": range(8)})
    young = mothers.iloc[[0, 0, 1, 3, 4, 5, 6, 7]].rename(columns={"id": "mother"})
    options = {"data": [mothers, young], "by": ["id", "mother"], "draws": 20, "seed": 1}
    assert ipm.interval(ipm.growth_rate, build, "bootstrap", **options).draws.std().item() > 0


@pytest.mark.parametrize("method", ["delta", "draws"])
def test_models_that_share_a_fit_share_its_draws(method):
    rates = unstructured(YOUNG).rates
    pair = {k: ipm.IPM(None, rates["survived"], k) for k in (0.2, 0.5)}
    gain = ipm.interval(
        lambda m: ipm.growth_rate(m[0.5]) - ipm.growth_rate(m[0.2]), pair, method, draws=20, seed=1
    )
    assert np.allclose(gain.table.iloc[0], [0.3, 0, 0.3, 0.3], atol=1e-9)


def test_smooths_and_random_effects_vary_as_their_standard_errors_say():
    table = census(np.random.default_rng(3), 1500).assign(year=np.arange(1500) % 6)
    table["z_next"] += 0.05 * np.sin(table.year) + 0.05 * np.sin(6 * table.z)
    growth = ipm.fit_transition("z_next ~ s(z) + (1 | year)", table)
    new = pd.DataFrame({"z": [2.5, 3.0], "year": [1, 4]})
    model = ipm.IPM(Z, 0.5 * growth, 0.5 * models.lamb_size)
    found = ipm.interval(lambda m: m.rates["z_next"].predict(new), model, "delta").table
    band = growth.confidence_band(new)
    assert np.allclose(found[["lower", "upper"]], band[["lower", "upper"]], atol=1e-5)


def test_a_table_gives_a_row_for_each_cell_and_the_seed_repeats():
    model = sheep(census(np.random.default_rng(4)))
    first, again = (
        ipm.interval(lambda m: ipm.life_table(m).iloc[1:3, :2], model, draws=5, seed=1)
        for _ in range(2)
    )
    assert first.draws.shape == (5, 4) and first.table.equals(again.table)


def test_draws_without_an_answer_are_counted_and_too_many_are_an_error():
    def below(limit):
        def analysis(model):
            if ipm.growth_rate(model) > limit:
                raise ModelError("too high")
            return 1.0

        return ipm.interval(analysis, unstructured(YOUNG), draws=200, seed=1)

    with pytest.warns(UndefinedWarning, match="of 200 draws have no answer: too high"):
        assert 195 < len(below(1.33).draws) < 200
    with pytest.raises(ConvergenceError, match="too many"):
        below(1.26)


def test_bad_requests_say_why():
    model = unstructured(YOUNG)
    for arguments, words in [
        ((ipm.growth_rate, models.sheep()), "nothing in it is uncertain"),
        ((model, ipm.growth_rate), "analysis first"),
        ((ipm.growth_rate, model, "bootstrap"), "needs both"),
        ((lambda m: m, model), "must return a number"),
        ((lambda m: np.random.default_rng().random(), model, "delta"), "Give it a seed"),
    ]:
        with pytest.raises(ModelError, match=words):
            ipm.interval(*arguments)


@pytest.fixture(scope="module")
def mixed():
    """A posterior, and a model with its rate, another from maximum likelihood and a written one."""
    rates = {"s": ("y ~ 1", "bernoulli")}
    posterior = ipm.fit_joint({"y": np.arange(100) < 80}, rates, method="laplace", seed=1)
    young = ipm.fit_rate("k ~ 1", {"k": [0, 0, 0, 1] * 50}, "poisson")
    whole = ipm.Rate("<all>", "1", "normal", [1.0])
    return posterior, ipm.IPM(None, posterior.rates["s"], young * whole)


MIXED_SE = np.sqrt(0.16 / 100 + 0.25 / 200)


@pytest.mark.parametrize("method", ["draws", "delta"])
def test_a_model_may_mix_posteriors_and_other_fits(mixed, method, tmp_path):
    ipm.save(mixed[1], tmp_path / "model.ipm")
    for model in (mixed[1], ipm.load(tmp_path / "model.ipm")):
        found = ipm.interval(ipm.growth_rate, model, method, draws=1000, seed=1)
        assert found.table.se.item() == pytest.approx(MIXED_SE, rel=0.07)
        assert found.known == ["<all>"] and "taking as known '<all>'" in repr(found)
        assert "<all>" not in found._repr_html_()


def test_a_map_and_a_forecast_have_the_draws_of_an_interval(mixed):
    posterior, model = mixed
    drawn = ipm.interval(ipm.growth_rate, model, draws=1000, seed=3).draws
    np.testing.assert_allclose(posterior.map(ipm.growth_rate, model, seed=3), drawn)
    future = posterior.forecast(model, range(1), initial=[1.0], seed=1)
    assert future.draws["N", 1].std() == pytest.approx(MIXED_SE, rel=0.07)


def test_a_map_of_several_models_gives_them_the_same_draws(mixed):
    posterior, model = mixed
    both = {"now": model, "more": model.replace({"<all>.Intercept": 2.0})}
    gain = posterior.map(lambda x: ipm.growth_rate(x["more"]) - ipm.growth_rate(x["now"]), both)
    assert gain.std().item() == pytest.approx(np.sqrt(0.25 / 200), rel=0.1)


def test_two_posteriors_from_one_seed_are_independent(mixed):
    rates = {"t": ("y ~ 1", "bernoulli")}
    twin = ipm.fit_joint({"y": np.arange(100) < 80}, rates, method="laplace", seed=1)
    model = ipm.IPM(None, mixed[0].rates["s"], twin.rates["t"])
    found = ipm.interval(ipm.growth_rate, model, seed=1).table.se.item()
    assert found == pytest.approx(np.sqrt(2 * 0.16 / 100), rel=0.1)


def test_the_bootstrap_draws_a_fit_that_it_does_not_make_again(mixed):
    def build(table):
        return ipm.IPM(None, mixed[0].rates["s"], ipm.fit_rate("k ~ 1", table, "poisson"))

    table = pd.DataFrame({"id": range(200), "k": [0, 0, 0, 1] * 50})
    found = ipm.interval(ipm.growth_rate, build, "bootstrap", data=table, draws=300, seed=1)
    assert found.table.se.item() == pytest.approx(np.sqrt(0.0016 + 0.1875 / 200), rel=0.12)
    assert found.known == []


def test_a_fit_inside_a_function_is_not_taken_as_known():
    table = pd.DataFrame({"id": range(40), "y": [0, 1] * 20})
    young = ipm.fit_rate("k ~ 1", {"k": [0, 1] * 2000}, "bernoulli")

    def wrapped(rows):
        lives = ipm.fit_rate("y ~ 1", rows, "bernoulli")
        return ipm.IPM(None, ipm.Rate("wrapped", lambda: lives.predict({})), young)

    with pytest.raises(ModelError, match="function that calls the fitted rate 'y'.*bootstrap"):
        ipm.interval(ipm.growth_rate, wrapped(table))
    found = ipm.interval(ipm.growth_rate, wrapped, "bootstrap", data=table, draws=300, seed=1)
    assert found.table.se.item() == pytest.approx(np.sqrt(0.25 / 40 + 0.25 / 4000), rel=0.12)


def test_a_scenario_that_moves_an_intercept_keeps_its_error():
    rng = np.random.default_rng(9)
    z = rng.normal(3, 0.2, 2000)
    lives = ipm.fit_rate(
        "y ~ z", {"z": z, "y": (rng.random(2000) < expit(-8 + 3 * z)) * 1}, "bernoulli"
    )
    model = ipm.IPM(None, lives, 0.3).at(z=3.0)
    nudged = model.replace({"y.Intercept": model.parameters["y.Intercept"] - 0.01})
    X, p = np.c_[np.ones(2000), z - 3], expit(-8 + 3 * z)
    se = np.sqrt(np.linalg.inv(X.T * (p * (1 - p)) @ X)[0, 0]) * expit(1) * expit(-1)
    assert ipm.interval(ipm.growth_rate, nudged, seed=1).table.se.item() == pytest.approx(
        se, rel=0.1
    )
