import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models


def ricker(r, slope=-0.01):
    return ipm.IPM(None, P=0, F=ipm.Rate("recruits", "N", "poisson", [r, slope]))


def crowded_sheep(slope=-0.004, bins=50):
    survival = ipm.Rate("survival", "z + N", "bernoulli", [-8.0, 3.77, slope])
    births = 0.5 * survival * models.breeding * models.weaning * models.lamb_size
    return ipm.IPM(ipm.Trait("z", 1.6, 3.7, bins), survival * models.growth, births)


@given(st.floats(0.05, 3), st.floats(-7, 0))
def test_the_ricker_map_has_its_closed_form(r, power):
    found = ipm.equilibrium(ricker(r, -(10**power)))
    assert found.size == pytest.approx(r / 10**power, rel=1e-8)
    assert found.eigenvalue == pytest.approx(1 - r, abs=1e-6)


def test_projection_settles_at_the_equilibrium():
    model = crowded_sheep()
    found, path = ipm.equilibrium(model), ipm.project(model, np.ones(50), 400)
    assert found.is_stable
    assert np.allclose(path.iloc[-1], found.numbers, rtol=1e-6, atol=1e-9)
    assert ipm.growth_rate(found.model) == pytest.approx(1)


def test_the_eigenvalue_is_that_of_a_jacobian_by_differences():
    model = crowded_sheep()
    found = ipm.equilibrium(model)

    def step(n):
        return model.at(N=n.sum()).matrix().K @ n

    n = found.numbers.to_numpy()
    jacobian = np.column_stack([(step(n + h) - step(n)) / 1e-5 for h in 1e-5 * np.eye(50)])
    assert abs(found.eigenvalue) == pytest.approx(models.dominant(jacobian), abs=1e-5)


def test_two_stages_swing_as_their_jacobian_says():
    young = ipm.Rate("young", "N", "poisson", [np.log(0.5) + 7.5, -0.025])
    found = ipm.equilibrium(ipm.IPM(None, {("a", "b"): 1.0, ("b", "b"): 0.5}, {("b", "a"): young}))
    assert np.allclose(found.numbers, [100, 200])
    root = np.linalg.eigvals([[-2.5, 0.5 - 2.5], [1, 0.5]])
    root = root[abs(root).argmax()]  # of the Jacobian, by hand
    assert abs(found.eigenvalue) == pytest.approx(abs(root), abs=1e-6)
    assert found.period == pytest.approx(2 * np.pi / abs(np.angle(root)))


def test_sensitivities_of_the_size_match_differences():
    model = crowded_sheep()
    found = ipm.equilibrium(model)
    for name in ["survival.N", "growth.z", "lamb_size.sd"]:
        value = model.parameters[name]
        up, down = (
            ipm.equilibrium(model.replace({name: value * k}), found.size).size
            for k in (1 + 1e-5, 1 - 1e-5)
        )
        assert ipm.sensitivity(found)[name] == pytest.approx((up - down) / 2e-5 / value, rel=1e-4)
        assert ipm.elasticity(found)[name] == pytest.approx((up - down) / 2e-5 / found.size, 1e-4)


def test_an_allee_threshold_is_reported_and_can_be_chosen():
    # log(lambda) = -(N - 20)(N - 100) / 4000
    rate = ipm.Rate("recruits", "N + I(N**2)", "poisson", [-0.5, 0.03, -0.00025])
    model = ipm.IPM(None, 0, rate)
    with pytest.warns(UndefinedWarning, match="20.*100"):
        assert ipm.equilibrium(model).size == pytest.approx(100)
    threshold = ipm.equilibrium(model, near=25)
    assert threshold.size == pytest.approx(20) and not threshold.is_stable


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (ricker(-0.2), "never grows"),
        (ipm.IPM(None, 0.9, ipm.Rate("f", "N", "bernoulli", [0, 1e-3])), "never checked"),
        (ipm.IPM(None, 0, ipm.Rate("f", lambda N: np.where(N < 50, 2, 0.5))), "jumps"),
        (models.sheep(), "uses N"),
        (ricker(1).at(N=5), "not fixed"),
    ],
)
def test_no_equilibrium_is_an_error_that_says_why(model, words):
    with pytest.raises(ModelError, match=words):
        ipm.equilibrium(model)


def test_bifurcation_follows_the_map_iterated_by_hand():
    values = [-0.5, 1.0, 2.3, 2.6]
    runs = ipm.bifurcation(ricker(1), "recruits.Intercept", values, initial=[30], years=8)
    for r in values:
        path = [30.0]
        for _ in range(508):
            path.append(path[-1] * np.exp(r - 0.01 * path[-1]))
        assert np.allclose(runs.N[r], path[-8:], atol=1e-7)
    assert np.allclose(runs.equilibrium.groupby(level=0).first(), [0, 100, 230, 260])
    ax = ipm.plot.bifurcation(runs)
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"]


def test_bifurcation_takes_a_variable_of_the_environment_even_a_fixed_one():
    model = ipm.IPM(None, 0, ipm.Rate("f", "N + rain", "poisson", [0, -0.01, 1]))
    for each in (model, model.at(rain=0.1)):
        runs = ipm.bifurcation(each, "rain", [0.5, 1.5], years=1)
        assert np.allclose(runs.N, [50, 150])
    with pytest.raises(ModelError, match="no parameter or variable 'rian'"):
        ipm.bifurcation(model, "rian", [1])
