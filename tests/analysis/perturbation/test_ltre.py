import numpy as np
import pytest

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

CONTROL = models.sheep(ipm.Trait("z", 1.6, 3.7, 50))
TREATED = CONTROL.replace({"survival.Intercept": -9.2, "growth.Intercept": 1.39, "growth.sd": 0.1})


def sensitivities(K):
    (values, right), (others, left) = np.linalg.eig(K), np.linalg.eig(K.T)
    v, w = left[:, others.real.argmax()].real, right[:, values.real.argmax()].real
    return np.outer(v, w) / (v @ w)


def test_one_point_is_the_difference_times_the_sensitivity_halfway():
    A, B = TREATED.matrix().K, CONTROL.matrix().K
    found = ipm.ltre(TREATED, CONTROL, "matrix", points=1)
    assert np.allclose(found, (A - B) * sensitivities((A + B) / 2))
    halfway = CONTROL.replace((CONTROL.parameters + TREATED.parameters) / 2)
    expected = (TREATED.parameters - CONTROL.parameters) * ipm.sensitivity(halfway)
    assert np.allclose(ipm.ltre(TREATED, CONTROL, "parameters", points=1), expected)


@pytest.mark.parametrize("to", ["matrix", "rates", "parameters"])
def test_more_points_add_up_to_the_difference(to):
    found = ipm.ltre(TREATED, CONTROL, to, points=6)
    difference = ipm.growth_rate(TREATED) - ipm.growth_rate(CONTROL)
    assert found.attrs["observed"] == pytest.approx(difference)
    assert found.to_numpy().sum() == pytest.approx(difference, abs=1e-8)


def test_each_rate_gets_the_effect_of_changing_it_alone():
    changes = {"survival.Intercept": 1e-3, "growth.sd": 1e-4, "breeding.z": -1e-3}
    moved = {name: CONTROL.parameters[name] + x for name, x in changes.items()}
    found = ipm.ltre(CONTROL.replace(moved), CONTROL).sum()
    for name, value in moved.items():
        alone = ipm.growth_rate(CONTROL.replace({name: value})) - ipm.growth_rate(CONTROL)
        assert found[name.split(".")[0]] == pytest.approx(alone, rel=5e-3)
    assert abs(found[["weaning", "lamb_size"]]).max() < 1e-9


def test_a_random_design_is_the_covariances_times_the_sensitivities():
    rng = np.random.default_rng(1)
    years = [ipm.MatrixModel(rng.uniform(0.2, 0.4, (2, 2)), rng.random((2, 2))) for _ in range(6)]
    entries = np.array([year.K.ravel() for year in years])
    s = sensitivities(entries.mean(0).reshape(2, 2)).ravel()
    expected = np.cov(entries.T) * np.outer(s, s)
    assert np.allclose(ipm.ltre(years, pairs=True), expected)
    assert np.allclose(ipm.ltre(years), expected.sum(1).reshape(2, 2))


@pytest.mark.parametrize("to", ["matrix", "rates", "parameters"])
def test_small_variation_is_all_accounted_for(to):
    rng, names = np.random.default_rng(2), ["survival.Intercept", "growth.Intercept"]
    years = [CONTROL.replace(CONTROL.parameters[names] + rng.normal(0, 1e-3, 2)) for _ in range(8)]
    variance = np.var([ipm.growth_rate(year) for year in years], ddof=1)
    assert ipm.ltre(years, to=to).to_numpy().sum() == pytest.approx(variance, rel=0.01)
    if to != "matrix":
        assert ipm.ltre(years, to=to, pairs=True).shape == (2, 2)


def test_years_of_one_model_differ_in_rates_and_in_effects():
    model = models.varying("year")
    wet, dry = (model.at({"b.year": x}) for x in (0.2, -0.2))
    found = ipm.ltre(wet, dry, points=3)
    assert found.sum().b == pytest.approx(ipm.growth_rate(wet) - ipm.growth_rate(dry))
    assert ipm.ltre(wet, dry, "parameters", points=3)["b.year"] == pytest.approx(found.sum().b)
    rainy = ipm.IPM(None, 0, ipm.Rate("f", "rain", "poisson", [0, 1]))
    with pytest.raises(ModelError, match="more than their parameters"):
        ipm.ltre(rainy.at(rain=1), rainy.at(rain=0), "parameters")


def test_models_that_cannot_be_compared_say_why():
    other = ipm.IPM(CONTROL.trait, 0.9 * models.survival * models.growth, 0.5 * models.lamb_size)
    for arguments, words in [
        ((other, CONTROL), "constants or form"),
        ((CONTROL.matrix(), CONTROL, "rates"), "no rates"),
        ((CONTROL,), "two or more"),
        ((models.sheep(), CONTROL), "states"),
    ]:
        with pytest.raises(ModelError, match=words):
            ipm.ltre(*arguments)
