"""N as a weighted sum, and N in a random environment."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

R = ipm.Rate
RECRUITS = R("recruits", "r * exp(-c * N)", parameters={"r": 6, "c": 0.01})
P = {("young", "adult"): 0.5, ("adult", "adult"): 0.4}
ADULTS = ipm.IPM(None, P, {("adult", "young"): RECRUITS}, density={"adult": 1})
Z = ipm.Trait("z", 1.2, 3.8, 50)
CROWDING = R("crowding", "1 / (1 + N / K)", parameters={"K": 9000})
BIOMASS = ipm.IPM(
    Z, models.survival * models.growth, 0.4 * CROWDING * models.lamb_size, density="exp(z)"
)
RICKER = ipm.IPM(None, 0, R("f", "exp(r + e - N / 100)", parameters={"r": 1.5}))
WEATHER = ipm.Environment.normal({"e": (0, 0.2)})


def test_the_adults_alone_have_the_equilibrium_and_jacobian_of_the_closed_form():
    found, adults = ipm.equilibrium(ADULTS), 100 * np.log(5)
    assert_allclose([found.size, *found.numbers], [adults, 1.2 * adults, adults])
    roots = np.linalg.eigvals([[0, 1.2 * (1 - np.log(5))], [0.5, 0.4]])
    assert abs(found.eigenvalue) == pytest.approx(abs(roots).max())
    assert ipm.sensitivity(found)["recruits.r"] == pytest.approx(100 / 6, rel=1e-6)
    assert_allclose(ipm.bifurcation(ADULTS, "recruits.r", [6.0]).N, adults)
    assert_allclose(ipm.project(ADULTS, found.numbers.sum(), 3), [found.numbers] * 4, rtol=1e-4)


def test_biomass_is_what_projections_and_individuals_feel():
    resting = ipm.equilibrium(BIOMASS)
    assert resting.numbers @ np.exp(Z.midpoints) == pytest.approx(resting.size)
    assert_allclose(ipm.project(BIOMASS, 20, 900).iloc[-1], resting.numbers, rtol=1e-6)
    census = ipm.simulate(BIOMASS, 200, 60, seed=1)
    masses = np.exp(census.z).groupby(census.year).sum()
    assert_allclose(census.groupby("year").N.first(), masses)
    assert masses[30:].mean() == pytest.approx(resting.size, rel=0.2)


def test_replicates_feel_their_own_weighted_size():
    def risk(model, **options):
        return ipm.quasi_extinction(model, [300, 0], 100, 1, replicates=9, seed=1, **options).risk[
            1
        ]

    shaded = R("shaded", "exp(-c * N)", parameters={"c": 1})
    routes = {("young", "adult"): shaded, ("adult", "young"): 0}
    for options in [{"demographic": True}, {"environment": {"shaded.c": [1, 2]}}]:
        assert risk(ipm.IPM(None, routes, 0, density={"adult": 1}), **options) == 0
        assert risk(ipm.IPM(None, routes, 0), **options) == 1


@pytest.mark.filterwarnings("ignore:Chance in individual fates")
def test_counts_are_fitted_and_forecast_with_the_weighted_size():
    totals = ipm.project(ADULTS, [20, 10], 11).sum(axis=1).round()
    counts = ipm.Counts(pd.DataFrame({"year": range(12), "count": totals}))
    crowding = R("crowding", "exp(-0.01 * N)", parameters={})

    def build(rates):
        return ipm.IPM(None, P, {("adult", "young"): rates["f"] * crowding}, density={"adult": 1})

    options = {"counts": counts, "model": build, "method": "laplace", "seed": 1}
    posterior = ipm.fit_joint(None, {"f": ("~ 1", "poisson")}, **options)
    assert np.exp(posterior.summary().loc["f.Intercept", "mean"]) == pytest.approx(6, rel=0.05)
    later = posterior.forecast(build(posterior.rates), range(11, 30)).draws["N"][30]
    assert later.mean() == pytest.approx(ipm.equilibrium(ADULTS).numbers.sum(), rel=0.05)


def test_a_crowded_population_follows_its_own_recursion():
    result = ipm.stochastic_growth(RICKER, WEATHER, 2000, 0, seed=1, initial=10)
    N, e = result.environment.N.to_numpy(), result.environment.e.to_numpy()
    assert N[0] == pytest.approx(10)
    assert_allclose(N[1:], (N * np.exp(1.5 + e - N / 100))[:-1])
    assert abs(result.log_rate) < 2e-3 and N.mean() == pytest.approx(150, rel=0.01)
    assert ipm.sensitivity(result)["f.r"] == pytest.approx(result.rate)


def test_its_sensitivities_are_those_of_a_rare_invader():
    def years(rng, n):
        return {"recruits.r": rng.uniform(3, 9, n)}

    resident = ipm.stochastic_growth(ADULTS, years, 1500, 50, seed=1)
    path = resident.environment

    def invader(c):
        model = ADULTS.replace({"recruits.c": c})
        return ipm.stochastic_growth(model, lambda rng, n: path, 1480, 10).log_rate

    assert resident.log_rate == pytest.approx(0, abs=1e-3)
    expected = (invader(0.01 + 1e-7) - invader(0.01 - 1e-7)) / 2e-7
    assert ipm.sensitivity(resident)["recruits.c"] == pytest.approx(expected, rel=0.01)
    assert ipm.elasticity(resident, "matrix").sum().sum() == pytest.approx(1)


def test_a_list_of_crowded_models_is_a_table_of_years():
    table = ipm.stochastic_growth(RICKER, {"e": [-0.3, 0.3]}, 300, 20, seed=1)
    listed = ipm.stochastic_growth([RICKER.at(e=-0.3), RICKER.at(e=0.3)], None, 300, 20, seed=1)
    assert_allclose(listed.environment.N, table.environment.N)
    assert_allclose(ipm.elasticity(listed), ipm.elasticity(table))


def test_one_that_cannot_persist_declines_as_a_rare_one_does():
    doomed = RICKER.replace({"f.r": -1})
    found, rare = (ipm.stochastic_growth(x, WEATHER, 1500, 20, 1) for x in (doomed, doomed.at(N=0)))
    assert found.log_rate == pytest.approx(rare.log_rate)


def bank(density):
    P = {("seed", "plant"): CROWDING * models.lamb_size.at(z=3), ("plant", "seed"): 1}
    return ipm.IPM(Z, P, 0, stages={"seed": None, "plant": Z}, density=density)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bank("exp(z)"), "weights by stage"),
        (lambda: bank({"plants": 1}), "Did you mean 'plant'"),
        (lambda: bank({"plant": "a * z"}), "only numbers, an individual's own"),
        (lambda: bank({"plant": -1}), "not negative"),
        (lambda: bank({"plant": 0}), "zero in every state"),
        (lambda: bank(lambda z: z), "as text"),
        (lambda: ipm.stochastic_growth(RICKER.at(N=1), WEATHER, initial=5), "initial is for"),
        (
            lambda: ipm.stochastic_growth(
                ipm.IPM(None, 0, R("f", "9 + e + 0 * N", parameters={})), WEATHER
            ),
            "past all bounds",
        ),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_weights_that_are_rates_follow_their_parameters(tmp_path):
    def herd(density):
        crowded = R("crowded", "exp(-N / 500)", parameters={}) * models.lamb_size
        births = 0.9 * models.survival * models.breeding * crowded
        return ipm.IPM(models.z, models.survival * models.growth, births, density=density)

    def total(model):
        return ipm.equilibrium(model).numbers.sum()

    changed = {"breeding.Intercept": -6.5}
    by_hand = total(herd("0.5 * plogis(-6.5 + 2.6 * z)").replace(changed))
    ipm.save(herd(0.5 * models.breeding), tmp_path / "herd.ipm")
    for model in [herd("0.5 * breeding"), ipm.load(tmp_path / "herd.ipm")]:
        assert total(model) != pytest.approx(by_hand, rel=0.02)
        assert total(model.replace(changed)) == pytest.approx(by_hand)
    with pytest.raises(ModelError, match="in density=, so it cannot change"):
        ipm.project(model, 100, 1, environment=changed)
