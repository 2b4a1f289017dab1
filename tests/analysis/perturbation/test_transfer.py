import numpy as np
import pytest

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

SHEEP = models.sheep(ipm.Trait("z", 1.6, 3.7, 50))


def test_a_change_to_the_kernel_solves_the_resolvent_equation():
    rng, K = np.random.default_rng(1), SHEEP.matrix().K
    e, d = rng.random(50), rng.random(50)
    found = ipm.transfer_function(SHEEP, (e, d), [0.001, 0.01, 0.1])
    for change, rate in found.growth_rate.items():
        assert change * e @ np.linalg.solve(rate * np.eye(50) - K, d) == pytest.approx(1)
    slope = d @ ipm.sensitivity(SHEEP, "matrix").to_numpy() @ e
    assert np.allclose(found.linear, ipm.growth_rate(SHEEP) + slope * found.index)


def test_an_entry_can_be_removed_but_not_made_negative():
    model = ipm.MatrixModel([[0.1, 0], [0.3, 0.7]], [[0, 2], [0, 0]], ["young", "old"])
    found = ipm.transfer_function(model, ("young", "old"), [-(0.1 + 0.2)])
    assert found.growth_rate.iloc[0] == pytest.approx(0.7)
    with pytest.raises(ModelError, match="negative"):
        ipm.transfer_function(model, ("young", "old"), [-0.31])


def test_a_rate_is_scaled_in_the_chosen_states():
    heavy, K = SHEEP.trait.midpoints > 3, SHEEP.matrix().K
    found = ipm.transfer_function(SHEEP, "survival", [-1, -0.3, 0], where=heavy)
    expected = [models.dominant(K * (1 + change * heavy)) for change in found.index]
    assert np.allclose(found.growth_rate, expected)
    slope = ipm.elasticity(SHEEP, "rates").survival[heavy].sum() * ipm.growth_rate(SHEEP)
    assert np.allclose(found.linear, expected[-1] + slope * found.index)


def test_a_parameter_has_the_change_added():
    found = ipm.transfer_function(SHEEP, "breeding.Intercept", [1.0])
    assert found.growth_rate[1.0] == ipm.growth_rate(SHEEP.replace({"breeding.Intercept": -6.23}))


def test_impossible_changes_say_why():
    with pytest.raises(ModelError, match="survival"):
        ipm.transfer_function(SHEEP, "survival", [0.5])
    with pytest.raises(ModelError, match="Did you mean 'survival'"):
        ipm.transfer_function(SHEEP, "survivl", [0.1])
