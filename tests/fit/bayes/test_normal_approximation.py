import numpy as np

import ipmbook as ipm
from ipmbook.fit.bayes.normal_approximation import find_mode


def test_a_mode_is_found_along_an_axis_so_wide_that_its_slope_is_tiny():
    mode, sds = np.array([3.0, 400.0]), np.array([1.0, 2000.0])

    def cost(x):
        return 0.5 * (((x - mode) / sds) ** 2).sum(), (x - mode) / sds**2

    found, _, root = find_mode(cost, 2)
    assert (abs(found - mode) < 0.01 * sds).all()
    np.testing.assert_allclose(np.diag(root @ root.T), sds**2, rtol=1e-4)


def test_a_seed_gives_the_same_draws_however_the_search_went(monkeypatch):
    """Another processor may end on other axes, which are as good a root of the covariance."""
    ewes, rates = ipm.datasets.sheep("synthetic"), {"survival": ("survived ~ z", "bernoulli")}
    first = ipm.fit_joint(ewes, rates, method="laplace", seed=1).draws

    def turned(cost, size):
        mode, least, root = find_mode(cost, size)
        return mode, least, root @ [[0.6, 0.8], [0.8, -0.6]]

    monkeypatch.setattr("ipmbook.fit.bayes.normal_approximation.find_mode", turned)
    second = ipm.fit_joint(ewes, rates, method="laplace", seed=1).draws
    np.testing.assert_allclose(second, first, rtol=1e-9)
