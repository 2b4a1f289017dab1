"""An sd that is a smooth, or follows the fitted mean: in kernels, derivatives and intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError

Z = ipm.Trait("z", -2, 8, 80)


def plants(seed, rows=1500):
    rng = np.random.default_rng(seed)
    z, year = rng.uniform(0, 6, rows), rng.integers(10, size=rows)
    mean = 1 + 0.6 * z + 0.2 * np.sin(year)
    sd = np.exp(-0.8 + 0.4 * np.sin(2 * mean))
    return pd.DataFrame({"z": z, "year": year, "z_next": rng.normal(mean, sd), "sd": sd})


def life_cycle(growth):
    return ipm.IPM(Z, ipm.Rate("s", "z", "bernoulli", [-1, 0.6]) * growth, 0.3 * growth)


def test_a_smooth_of_the_mean_recovers_the_sd_and_leaves_a_constant_one_flat():
    data = plants(1, 4000)
    fit = ipm.fit_transition("z_next ~ z + (1 | year)", data, sd="s(fitted())")
    assert np.abs(np.log(fit.predict(data, scale="sd") / data.sd)).mean() < 0.04
    assert fit.aic < ipm.fit_transition(fit.formula, data).aic - 200
    even = data.assign(z_next=data.z + np.random.default_rng(2).normal(0, 0.5, len(data)))
    assert_allclose(ipm.fit_transition("z_next ~ z", even, sd="s(z)").predict(data, "sd"), 0.5, 0.1)


def test_a_written_sd_follows_the_mean_when_its_parameters_change():
    growth = ipm.Transition(
        "g", "z", [1, 0.6], "fitted() + I(fitted()^2)", sd_coef=[-1, 0.3, -0.05]
    )
    model = life_cycle(growth).replace({"g.z": 0.5})
    mean = 1 + 0.5 * Z.midpoints
    G = stats.norm.pdf(Z.midpoints[:, None], mean, np.exp(-1 + 0.3 * mean - 0.05 * mean**2))
    assert_allclose(model.matrix().F, 0.3 * G / G.sum(0), atol=1e-12)


@pytest.mark.parametrize("sd", ["poly(fitted(), 2)", "poly(fitted(), 3)", "s(fitted())", "s(z)"])
def test_derivatives_and_random_years_pass_through_the_sd(sd):
    growth = ipm.fit_transition("z_next ~ z + (1 | year)", plants(1), sd=sd, name="g", clamp=True)
    model = life_cycle(growth)
    up, down = (ipm.growth_rate(model.replace({"g.z": growth.coef.z + h})) for h in (1e-5, -1e-5))
    assert ipm.sensitivity(model)["g.z"] == pytest.approx((up - down) / 2e-5, 1e-5)
    result = ipm.stochastic_growth(model, years=70, burn_in=0, seed=1)
    start = ipm.stable_structure(model)
    path = ipm.project(model, start, 70, environment=result.environment).sum(axis=1)
    assert_allclose(result.yearly[55:], np.diff(np.log(path))[55:], atol=1e-9)


def test_draws_of_a_smooth_sd_vary_as_its_estimates_do():
    def log_sd(model):
        return np.log(model.rates["z_next"].predict({"z": 3}, scale="sd")[0])

    fits = [life_cycle(ipm.fit_transition("z_next ~ z", plants(i), sd="s(z)")) for i in range(30)]
    error = ipm.interval(log_sd, fits[0], "delta").table.se.iloc[0]
    assert error == pytest.approx(np.std(list(map(log_sd, fits)), ddof=1), rel=0.3)


@pytest.mark.parametrize(
    ("sd", "message"),
    [
        ("mean", "For the fitted mean, write fitted"),
        ("I(fitted() / z)", "function of itself alone"),
        ("te(fitted(), z)", "function of itself alone"),
        ("log(fitted() - 3)", "is nan in row"),
        ("s(year, bs='re')", "no random effect"),
    ],
)
def test_bad_input_names_the_cause(sd, message):
    with pytest.raises((DataError, ModelError), match=message):
        ipm.fit_transition("z_next ~ z", plants(1), sd=sd)
