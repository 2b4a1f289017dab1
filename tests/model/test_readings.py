"""A response enters a kernel on its natural scale, or the model asks what it means."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests.model.generated_models import by_hand

R, T = ipm.Rate, ipm.Transition
SEEDS = pd.DataFrame({"seeds": np.random.default_rng(15).lognormal(5, 0.6, 5000)})


def mean_of(rate):
    return ipm.growth_rate(ipm.IPM(None, 0, rate))


@pytest.mark.parametrize(
    "response",
    [
        *["log(seeds)", "log10(seeds)", "log(seeds + 1)", "log1p(seeds)", "log(seeds, 3)"],
        *["sqrt(seeds)", "I(seeds^0.25)", "scale(log(seeds))", "scale(seeds)"],
        "I(-log(seeds / 100))",
    ],
)
def test_a_rate_of_a_transformed_response_is_the_mean_of_the_variable(response, tmp_path):
    fit = ipm.fit_rate(f"{response} ~ 1", SEEDS, "normal", name="seeds")
    assert mean_of(fit) == pytest.approx(SEEDS.seeds.mean(), rel=0.01)
    assert fit.predict({"x": [0]}) == pytest.approx(fit.coef.iloc[0])
    for fits in (True, False):
        ipm.save(ipm.IPM(None, 0, fit), tmp_path / "model.ipm", fits=fits)
        assert ipm.growth_rate(ipm.load(tmp_path / "model.ipm")) == mean_of(fit)


def test_the_residual_sd_has_a_derivative_an_error_and_a_posterior():
    fit = ipm.fit_rate("log(seeds) ~ 1", SEEDS, "normal", name="seeds")
    model, sd = ipm.IPM(None, 0, fit), fit.parameters["seeds.sd"]
    assert ipm.elasticity(model)["seeds.sd"] == pytest.approx(sd**2)
    se = mean_of(fit) * np.sqrt((sd**2 + sd**4 / 2) / len(SEEDS))
    assert ipm.interval(ipm.growth_rate, model, "delta").table.se.iloc[0] == pytest.approx(se, 0.01)
    posterior = ipm.fit_joint(SEEDS, {"f": ("log(seeds) ~ 1", "normal")}, method="laplace", seed=1)
    drawn = posterior.map(ipm.growth_rate, ipm.IPM(None, 0, posterior.rates["f"])).growth_rate
    assert drawn.mean() == pytest.approx(mean_of(fit), 0.01) and drawn.std() == pytest.approx(
        se, 0.2
    )


def test_simulated_parents_have_the_mean_of_the_variable():
    seeds = R("seeds", "log(seeds) ~ 1", "normal", [1.0], sd=0.8)
    census = ipm.simulate(ipm.IPM(None, 0, seeds), 20_000, 1, seed=1)
    assert census.offspring.mean() == pytest.approx(np.exp(1 + 0.32), rel=0.02)


def test_a_written_logarithm_needs_its_sd_or_to_be_taken_as_it_is():
    with pytest.raises(ModelError, match="Give its sd=.*outcome='log"):
        mean_of(R("f", "log(seeds) ~ 1", "normal", [1.0]))
    assert mean_of(R("f", "log(seeds) ~ 1", "normal", [1.0], sd=0.5)) == pytest.approx(
        np.exp(1.125)
    )
    assert mean_of(R("f", "log(seeds) ~ 1", "normal", [1.5], outcome="log(seeds)")) == 1.5


def test_a_change_of_units_could_be_meant_either_way():
    def halved(**options):
        return mean_of(ipm.fit_rate("I(seeds / 2) ~ 1", SEEDS, "normal", **options))

    with pytest.raises(ModelError, match="outcome='seeds / 2' or outcome='seeds'"):
        halved()
    assert halved(outcome="seeds") == pytest.approx(SEEDS.seeds.mean())
    assert halved(outcome="seeds / 2") == pytest.approx(SEEDS.seeds.mean() / 2)


def test_a_response_for_each_unit_of_size_asks():
    table = SEEDS.assign(z=2.0)

    def model(**options):
        each = ipm.fit_rate("I(seeds / z) ~ 1", table, "normal", **options)
        births = each * R("size", "z", parameters={}) * T("C", "1", [2], 0.2)
        return ipm.IPM(ipm.Trait("z", 0, 4), 0, births)

    with pytest.raises(ModelError, match="relative to 'z'.*outcome='seeds / z'"):
        model()
    assert ipm.growth_rate(model(outcome="seeds / z")) == pytest.approx(SEEDS.seeds.mean())


rng = np.random.default_rng(17)
z = rng.uniform(0, 6, 3000)
GAINS = pd.DataFrame({"z": z, "growth": 1.5 - 0.3 * z + rng.normal(0, 0.3, 3000)})
GAINS["z_next"] = GAINS.z + GAINS.growth


def mean_size(growth):
    model = ipm.IPM(ipm.Trait("z", -3, 9), 0.8 * growth, 0.2 * T("young", "1", [1], 0.3))
    return ipm.stable_means(model).trait


@pytest.mark.parametrize(
    "growth",
    [
        lambda: ipm.fit_transition("growth ~ z", GAINS),
        lambda: ipm.fit_transition("growth ~ 1", GAINS),
        lambda: T("G", "gain ~ z", [1.5, -0.3], 0.3),
    ],
)
def test_an_increment_is_not_taken_for_the_next_size(growth):
    with pytest.raises(ModelError, match="nearer to zero.*z_next - z.*outcome="):
        mean_size(growth())


def test_both_pieces_of_advice_on_an_increment_are_right():
    added = ipm.fit_transition("z_next - z ~ z", GAINS)
    assert mean_size(added) == pytest.approx((0.8 * 1.5 + 0.2) / (1 - 0.8 * 0.7), rel=0.01)
    itself = T("G", "gain ~ z", [1.5, -0.3], 0.3, outcome="gain")
    assert mean_size(itself) == pytest.approx((0.8 * 1.5 + 0.2) / (1 + 0.8 * 0.3))


def test_sizes_of_offspring_and_next_sizes_of_any_name_are_no_increments():
    mass = np.random.default_rng(31).normal(20, 3, 2000)
    noise = np.random.default_rng(32).normal(size=2000)
    table = {"mass": mass, "lamb": 6 + 0.2 * mass + noise, "later": 10 + 0.55 * mass + 1.5 * noise}
    born, grown = (ipm.fit_transition(f"{x} ~ mass", table, clamp=False) for x in ("lamb", "later"))
    model = ipm.IPM(ipm.Trait("mass", 0, 36), 0.7 * grown, 0.3 * born)
    assert ipm.stable_means(model).trait == pytest.approx(8.8 / (1 - 0.385 - 0.06), rel=0.02)


def test_the_model_fixes_a_census_interval_in_a_response(tmp_path):
    table = GAINS.assign(years=np.resize([4.0, 5.0, 6.0], len(GAINS)))
    table["z_next"] = table.z + table.years * table.growth
    growth = ipm.fit_transition("(z_next - z) / years ~ z", table)
    births = R("f", "z", "poisson", [-3, 0.4]) * T("C", "1", [1], sd=0.3)
    model = ipm.IPM(ipm.Trait("z", -1, 8), 0.8 * growth, births)
    with pytest.raises(ModelError, match=r"model.at\(years=...\)"):
        ipm.growth_rate(model)
    (a, b), sd = growth.coef, growth.sd
    rates = (
        (lambda z: 0.8 + 0 * z),
        lambda z: norm(z + a + b * z, sd),
        lambda z: np.exp(0.4 * z - 3),
    )
    expected = pytest.approx(by_hand(-1, 8, 600, *rates, norm(1, 0.3)), rel=1e-4)
    ipm.save(model.at(years=1), tmp_path / "model.ipm")
    assert ipm.growth_rate(ipm.load(tmp_path / "model.ipm")) == expected
    assert ipm.growth_rate(model.at(years=2).at(years=1)) == expected


def weighted(w, sd, **options):
    noise = np.random.default_rng(19).normal(size=len(z))
    table = {"z": z, "z_next": 1 + 0.6 * z + sd * noise, "w": w}
    growth = ipm.fit_transition("z_next ~ z", table, **{"weights": "w", "name": "g"} | options)
    return ipm.IPM(ipm.Trait("z", -5, 10), R("s", "1", "bernoulli", [1]) * growth, 0).parameters


@pytest.mark.parametrize("w", [np.resize([20, 30], 3000), np.resize([1, 5, 30], 3000)])
def test_survey_weights_must_be_divided_by_their_mean(w):
    with pytest.raises(ModelError, match="a row of weight 1.*w / mean"):
        weighted(w, 0.5)
    assert weighted(w, 0.5, weights="w / mean(w)")["g.sd"] == pytest.approx(0.5, rel=0.04)


def test_means_of_individuals_show_it_or_say_so():
    w = np.resize([1, 5, 30], 3000)
    assert weighted(w, 0.5 / np.sqrt(w))["g.sd"] == pytest.approx(0.5, rel=0.04)
    with pytest.raises(ModelError, match="averaged=True"):
        weighted(w + 1, 0.5 / np.sqrt(w + 1))
    found = weighted(w + 1, 0.5 / np.sqrt(w + 1), averaged=True)
    assert found["g.sd"] == pytest.approx(0.5, rel=0.04)


def test_weights_made_of_size_ask_for_an_sd_that_varies():
    with pytest.raises(ModelError, match="use sd="):
        weighted(1, 0.2 * np.sqrt(z + 0.5), weights="1 / (z + 0.5)")


def test_a_logit_is_averaged_over_its_residuals():
    shares = expit(np.random.default_rng(1).normal(-2, 1.2, 5000))
    fit = ipm.fit_rate("qlogis(p) ~ 1", {"p": shares}, "normal")
    assert mean_of(fit) == pytest.approx(shares.mean(), rel=0.01)


def test_a_logged_rate_of_means_takes_an_individuals_sd():
    w = np.resize([2, 5], 5000)
    table = {"seeds": np.random.default_rng(2).lognormal(1, 0.8 / np.sqrt(w)), "w": w}
    with pytest.raises(ModelError, match="averaged=True"):
        mean_of(ipm.fit_rate("log(seeds) ~ 1", table, "normal", weights="w"))
    fit = ipm.fit_rate("log(seeds) ~ 1", table, "normal", weights="w", averaged=True)
    assert mean_of(fit) == pytest.approx(np.exp(1.32), rel=0.02)
