import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ipmbook.linalg.cholesky import Pattern


def pattern_of(matrix):
    columns, rows = np.nonzero(np.triu(matrix).T)
    return Pattern(len(matrix), rows, columns), rows, columns


@given(st.integers(1, 60), st.floats(0, 0.3), st.floats(0, 0.99), st.integers(0, 2**32))
def test_it_agrees_with_dense_algebra_wherever_the_tail_starts(size, density, share, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix = root @ root.T + np.eye(size)
    pattern, rows, columns = pattern_of(matrix)
    pattern.head = int(share * size)
    factor, inverse = pattern.factorise(matrix[rows, columns]), np.linalg.inv(matrix)
    pattern.factorise(2 * matrix[rows, columns])  # which must not disturb the first
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    assert_allclose(factor.solve(root[0]), inverse @ root[0], atol=1e-10)
    assert_allclose(factor.inverse(), inverse[rows, columns], atol=1e-10)
    half = factor.root()().toarray()
    assert_allclose(half @ half.T, inverse, atol=1e-10)


@pytest.mark.parametrize("corner", [2.0, 1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_has_no_factor(corner):
    assert pattern_of(np.ones((2, 2)))[0].factorise(np.array([1, corner, 1])) is None
