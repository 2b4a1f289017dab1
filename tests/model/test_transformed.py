import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ModelError

rng = np.random.default_rng(2)
z = rng.lognormal(1.5, 0.3, 500)
DATA = pd.DataFrame({"z": z, "z_next": z**0.6 * rng.lognormal(0.7, 0.12, 500)})
SIZE = ipm.Trait("z", 0.5, 20, 200)
LOG_SIZE = ipm.Trait("z", 0, 3.5, 100)
LOGGED = pd.DataFrame({"z": np.log(z), "size_next": DATA.z_next, "z_next": np.log(DATA.z_next)})


def plant(growth, trait=SIZE, **options):
    s, f = ipm.Rate("s", "z", "bernoulli", [-1, 0.4]), ipm.Rate("f", "z", "poisson", [-2, 0.2])
    return ipm.IPM(
        trait, s * growth, f * ipm.Transition("c", "1", [2], 0.3), eviction="rescale", **options
    )


def fit(formula, data=DATA, **options):
    return ipm.fit_transition(formula, data, name="g", **{"clamp": False} | options)


@pytest.mark.parametrize("integration", ["midpoint", "cdf"])
@pytest.mark.parametrize(
    ("formula", "twin", "family"),
    [
        ("log(z_next) ~ log(z)", "z_next ~ log(z)", "lognormal"),
        ("log10(z_next / z) ~ log(z)", "z_next ~ log(z)", "lognormal"),
        ("z_next - z ~ z", "z_next ~ z", "normal"),
        ("I((z - z_next) / 100) ~ z", "z_next ~ z", "normal"),
    ],
)
def test_a_transformed_response_gives_the_kernel_of_its_twin(formula, twin, family, integration):
    found, expected = (
        plant(x, integration=integration) for x in (fit(formula), fit(twin, family=family))
    )
    assert_allclose(found.matrix().K, expected.matrix().K, atol=1e-9)
    errors = (ipm.interval(ipm.growth_rate, x, "delta").table.se for x in (found, expected))
    assert_allclose(*errors, rtol=1e-5)


# Each with the chance of a next value of at most y, from x, and the mean and sd of the response.
RESPONSES = {
    "sqrt(z_next)": (lambda y, x: norm.cdf(np.sqrt(y), 2, 0.3), 2, 0.3),
    "1 / z_next": (lambda y, x: norm.sf(1 / y, 0.2, 0.03), 0.2, 0.03),
    "log(z_next / (25 - z_next))": (lambda y, x: norm.cdf(logit(y / 25), -1, 0.3), -1, 0.3),
    "log(z_next - z)": (lambda y, x: norm.cdf(np.log(np.maximum(y - x, 1e-99)), 0, 0.4), 0, 0.4),
}


@pytest.mark.parametrize("response", RESPONSES)
def test_kernels_simulations_and_derivatives_follow_the_closed_form(response, tmp_path):
    cdf, mean, sd = RESPONSES[response]
    model = plant(ipm.Transition("g", f"{response} ~ 1", [mean], sd))
    x = SIZE.midpoints[40]
    column = model.matrix().P[:, 40] / expit(-1 + 0.4 * x)
    assert_allclose(column.cumsum(), cdf(SIZE.edges[1:], x), atol=1e-3)
    later = ipm.simulate(model, pd.DataFrame({"z": [x] * 8000}), 1, seed=1).z_next.dropna()
    assert_allclose(np.sort(cdf(later, x)), np.linspace(0, 1, len(later)), atol=0.025)
    exact = ipm.sensitivity(model)
    for name in ["g.Intercept", "g.sd"]:
        up, down = (model.replace({name: model.parameters[name] + h}) for h in (1e-6, -1e-6))
        slope = (ipm.growth_rate(up) - ipm.growth_rate(down)) / 2e-6
        assert exact[name] == pytest.approx(slope, rel=1e-4)
    ipm.save(model, tmp_path / "model.ipm")
    assert ipm.growth_rate(ipm.load(tmp_path / "model.ipm")) == ipm.growth_rate(model)


def test_random_years_and_posteriors_undo_it_too(tmp_path):
    terms = {"coef": [0.7, 0.6], "sd": 0.15, "random": {"year": 0.05}}
    logged = ipm.Transition("g", "log(z_next) ~ log(z) + (1 | year)", **terms)
    twin = ipm.Transition("g", "log(z) + (1 | year)", family="lognormal", **terms)
    rates = (ipm.stochastic_growth(plant(x), None, 200, 20, 1).log_rate for x in (logged, twin))
    assert_allclose(*rates, atol=1e-9)
    joint = ipm.fit_joint(DATA, None, {"g": "log(z_next) ~ log(z)"}, method="laplace", seed=1)
    joint.save(tmp_path / "joint.nc")
    joint = ipm.Posterior.load(tmp_path / "joint.nc")
    expected = ipm.growth_rate(plant(fit("z_next ~ log(z)", family="lognormal")))
    found = joint.map(ipm.growth_rate, plant(joint.rates["g"]), 20).growth_rate.mean()
    assert found == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("log(size_next) ~ z", {}),
        ("log(size_next) - z ~ z", {}),
        ("z + gain ~ z", {"gain": LOGGED.z_next - LOGGED.z}),
        ("log(later) ~ z", {"later": DATA.z_next}),
    ],
)
def test_a_response_that_is_the_trait_itself_is_left_alone(formula, columns):
    found = plant(fit(formula, LOGGED.assign(**columns)), LOG_SIZE)
    assert_allclose(found.matrix().K, plant(fit("z_next ~ z", LOGGED), LOG_SIZE).matrix().K)


@pytest.mark.parametrize("name", ["zNext", "z.t1", "z1", "later"])
def test_the_next_value_may_have_any_name(name):
    data = DATA.rename(columns={"z_next": name})
    for formula in ["log({}) ~ log(z)", "{} - z ~ z"]:
        expected = plant(fit(formula.format("z_next"))).matrix().K
        assert_allclose(plant(fit(formula.format(name), data)).matrix().K, expected)


def test_two_readings_give_an_error_and_an_argument():
    data = pd.DataFrame({"seedling": DATA.z_next})
    with pytest.raises(ModelError, match="or 'seedling'. Say which with outcome="):
        plant(fit("log(seedling) ~ 1", data))
    found = plant(fit("log(seedling) ~ 1", data, outcome="seedling")).matrix().K
    assert_allclose(found, plant(fit("z_next ~ 1", family="lognormal")).matrix().K, atol=1e-9)


def test_another_variable_in_the_response_must_be_fixed():
    yearly = fit("(z_next - z) / years ~ z", DATA.assign(years=2))
    with pytest.raises(ModelError, match=r"\.at\(years="):
        ipm.growth_rate(plant(yearly))
    expected = ipm.growth_rate(plant(fit("z_next ~ z")))
    assert ipm.growth_rate(plant(yearly.at(years=2))) == pytest.approx(expected)


def test_the_values_decide_where_the_names_cannot():
    expected = plant(fit("log(z_next) ~ z")).matrix().K
    renamed = DATA.rename(columns={"z_next": "ht_next"})
    with pytest.raises(ModelError, match="could be 'ht_next' or"):
        plant(fit("log(ht_next) ~ z", renamed))
    found = plant(fit("log(ht_next) ~ z", renamed, outcome="ht_next"))
    assert_allclose(found.matrix().K, expected)
    first, second = (
        plant(ipm.Transition("g", f"log({x}) ~ 1", [1.5], 0.2)) for x in ["z_offspring", "z_next"]
    )
    assert_allclose(first.matrix().K, second.matrix().K)
    with pytest.raises(ModelError, match="or 'recruit'"):
        plant(ipm.Transition("g", "log(recruit) ~ 1", [1.5], 0.2))
    with pytest.raises(ModelError, match="as an increment does"):
        plant(fit("incr ~ z", DATA.assign(incr=DATA.z_next - z)))
