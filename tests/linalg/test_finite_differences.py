import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from ipmbook.linalg.finite_differences import slopes


@given(st.floats(-3, 3), st.integers(-3, 9))
def test_the_slope_is_right_whatever_the_units(eta, power):
    unit = 10.0**power
    expected = unit * expit(eta) * expit(-eta)
    assert_allclose(slopes(lambda b: expit(b * unit), eta / unit), expected, rtol=1e-6)


def test_each_element_has_its_own_step():
    at, rows = np.array([1e-5, 1.0, 1e6]), np.array([[1.0], [2.0]])
    assert_allclose(slopes(lambda x: rows * np.log(x), at), rows / at, rtol=1e-9)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: 3 * x + (x >= 2), 3),
        (lambda x: 3 * x + (x > 2), 3),
        (lambda x: 3 * x + (x > 2.0001), 3),
        (lambda x: np.where(x <= 2, x**2, np.nan), 4),
        (lambda x: np.maximum(x, 2), 0.5),
        (lambda x: 1 + np.sqrt(x - 2), np.nan),
    ],
)
def test_jumps_edges_and_corners(function, expected):
    assert_allclose(slopes(function, 2.0), expected, rtol=1e-7)
