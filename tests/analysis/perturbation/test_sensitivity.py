import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models


def central_differences(model, measure=ipm.growth_rate, step=1e-5):
    return [
        (measure(model.replace({name: x + step})) - measure(model.replace({name: x - step})))
        / (2 * step)
        for name, x in model.parameters.items()
    ]


@pytest.mark.parametrize(
    "build",
    [
        models.sheep,
        lambda: models.monocarp(60, eviction="boundary"),
        lambda: models.monocarp(60, eviction="ignore", integration="cdf"),
        lambda: models.seed_bank(integration="cdf"),
        lambda: models.age_by_size(8, 45),
        lambda: models.varying("id", -0.5, 40, latent=ipm.Latent("id", 3)),
    ],
)
def test_derivatives_agree_with_central_differences(build):
    model = build()
    sensitivity = ipm.sensitivity(model, to="parameters")
    assert list(sensitivity.index) == list(model.parameters.index)
    assert_allclose(sensitivity, central_differences(model), atol=2e-7)
    assert_allclose(ipm.elasticity(model), sensitivity * model.parameters / ipm.growth_rate(model))


def test_a_rate_curve_is_the_effect_of_a_bump_at_one_size():
    def bumped(height, name):
        def bump(z, which):
            return height * (which == name) * np.isclose(z, models.z.midpoints[60])

        s = ipm.Rate("survival", lambda z: models.survival.predict({"z": z}) + bump(z, "survival"))
        g = ipm.Transition("growth", lambda z: 1.41 + 0.557 * z + bump(z, "growth"), sd=0.0799)
        F = 0.5 * s * models.breeding * models.weaning * models.lamb_size
        return ipm.growth_rate(ipm.IPM(models.z, s * g, F))

    curves = ipm.sensitivity(models.sheep(), to="rates")
    for name in ["survival", "growth"]:
        expected = (bumped(1e-5, name) - bumped(-1e-5, name)) / 2e-5
        assert curves[name].iloc[60] == pytest.approx(expected, rel=1e-5)


def test_elasticities_add_up_as_they_must():
    model = models.age_by_size(6, 40)
    rates, entries = ipm.elasticity(model, to="rates"), ipm.elasticity(model, to="matrix")
    assert entries.to_numpy().sum() == pytest.approx(1)
    assert_allclose(rates["s"], entries.sum(axis=0), atol=1e-12)
    assert rates["b"].sum() == pytest.approx(1 / ipm.life_history(model).parent_age)


def test_matrix_sensitivity_agrees_with_differences():
    P, F = np.array([[0.1, 0], [0.5, 0.4]]), np.array([[0, 2.0], [0, 0]])
    step = np.array([[0, 0], [1e-6, 0]])
    up, down = (ipm.growth_rate(ipm.MatrixModel(P + s, F)) for s in (step, -step))
    table = ipm.sensitivity(ipm.MatrixModel(P, F, ["seed", "adult"]))
    assert table.loc["adult", "seed"] == pytest.approx((up - down) / 2e-6)


def test_bad_requests():
    with pytest.raises(ModelError, match="no parameters. Use to='matrix'"):
        ipm.elasticity(models.sheep().matrix(), to="parameters")
    with pytest.raises(ModelError, match="Did you mean 'rates'"):
        ipm.elasticity(models.sheep(), to="rate")
    with pytest.raises(ModelError, match="result of stochastic_growth"):
        ipm.elasticity(models.sheep(), to="rates", part="sd")
