import numpy as np
import pytest

import ipmbook as ipm
from ipmbook.model.branching import branching_covariance, draw_numbers
from ipmbook.model.interface import core_of

s, b = ipm.Rate("s", "1", "bernoulli", [0.3]), ipm.Rate("b", "1", "bernoulli", [-0.4])
f, g = ipm.Rate("f", "1", "poisson", [0.8]), ipm.Rate("g", "1", "bernoulli", [-1.0])


@pytest.mark.parametrize(
    "model",
    [
        ipm.IPM(None, s, s * f),
        ipm.IPM(None, s * (1 - b), 0.5 * b * f + 2 * s, ages=2),
        ipm.IPM(None, 0.6, 2.5 * b),
        ipm.IPM(
            None,
            {("a", "a"): s * (1 - g), ("a", "b"): s * g},
            {("a", "a"): 0.5 * (s + g) * f},
            stages=["a", "b"],
        ),
        ipm.IPM(None, {("a", "a"): b, ("a", "b"): g}, {("a", "a"): b * f}, stages=["a", "b"]),
    ],
)
def test_the_covariance_is_that_of_simulated_individuals(model):
    first = np.eye(len(model.states))[0]
    census = ipm.simulate(model, 100_000 * first, 1, seed=1)
    if len(first) == 1:
        arrivals = [census.survived + census.offspring]
    elif "age" in census:
        arrivals = [census.offspring, census.survived]
    else:
        arrivals = [(census.stage_next == "a") + census.offspring, (census.stage_next == "b") * 1]
    found = branching_covariance(
        core_of(model).cycle, core_of(model).kernels.rates.values, first[None]
    )[0]
    np.testing.assert_allclose(found, np.cov(arrivals), rtol=0.03, atol=0.01)


def test_drawn_numbers_keep_their_moments_and_stay_positive():
    mean, covariance = np.array([2.0, 50.0]), np.array([[2.0, 6.0], [6.0, 80.0]])
    n = draw_numbers(mean, covariance, np.random.default_rng(1).standard_normal((200_000, 2)))
    np.testing.assert_allclose(n.mean(0), mean, rtol=0.01)
    np.testing.assert_allclose(np.cov(n.T), covariance, rtol=0.1)
    assert n.min() > 0
