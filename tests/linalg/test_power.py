"""The solver by projection, against LAPACK and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from ipmbook.linalg.eigen import Perron
from ipmbook.linalg.operators import Dense
from ipmbook.linalg.power import settled
from tests.models import dominant


@given(st.integers(0, 2**31), st.sampled_from([0.02, 0.05, 0.3, 1]), st.floats(-12, 12))
def test_any_matrix_has_lapacks_root(seed, filled, scale):
    rng = np.random.default_rng(seed)
    K = rng.lognormal(scale, 2, (50, 50)) * (rng.random((50, 50)) < filled)
    perron = Perron(Dense(K))
    assert perron.root == pytest.approx(dominant(K), rel=1e-9)
    if perron.root:
        assert_allclose(K @ perron.right, perron.root * perron.right, atol=1e-9 * perron.root)
        assert_allclose(perron.left @ K, perron.root * perron.left, atol=1e-9 * perron.root)


def test_a_cycle_and_a_slow_drift_settle():
    cycle = np.roll(np.diag(np.linspace(0.5, 1.5, 40)), 1, 0)
    drift = 0.999 * np.eye(40) + 0.001 * cycle
    root = np.linspace(0.5, 1.5, 40).prod() ** (1 / 40)
    slower = 0.9 * np.eye(40) + 0.1 * cycle
    first, second, _ = settled(np.array([cycle, slower, drift]))
    assert [first[0], second[0]] == pytest.approx([root, 0.9 + 0.1 * root], rel=1e-13)
    assert Perron(Dense(drift)).root == pytest.approx(0.999 + 0.001 * root, rel=1e-13)


def test_a_faster_part_is_not_hidden_by_one_that_starts_far_larger():
    K = block_diag([[1.0, 1e120], [0, 0]], np.full((40, 40), 1.01 / 40))
    assert Perron(Dense(K)).root == pytest.approx(1.01, rel=1e-13)


def test_parts_that_grow_equally_fast_are_still_noticed():
    part = np.full((20, 20), 0.05)
    with pytest.warns(UndefinedWarning, match="equally fast"):
        ipm.stable_structure(ipm.MatrixModel(block_diag(part, part)))
    feeding = ipm.MatrixModel(np.block([[part, 0 * part], [part, part]]))
    assert ipm.growth_rate(feeding) == pytest.approx(1, rel=1e-13)
    with pytest.raises(ModelError, match="feeds another"):
        ipm.reproductive_value(feeding)


def test_a_matrix_is_solved_alike_in_any_stack():
    stack = np.random.default_rng(1).random((3, 40, 40)) + np.eye(40) * [[[0]], [[50]], [[900]]]
    for matrix, (root, vector) in zip(stack, settled(stack), strict=True):
        alone = settled(matrix[None])[0]
        assert_allclose([root, *vector], [alone[0], *alone[1]], rtol=1e-12)
