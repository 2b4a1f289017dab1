import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from ipmbook.model.interface import kernels_of
from tests import models


def of(matrix):
    return ipm.MatrixModel(np.zeros(np.shape(matrix)), matrix)


def test_a_cyclic_life_cycle():
    assert ipm.growth_rate(of([[0, 4], [0.5, 0]])) == pytest.approx(np.sqrt(2), abs=1e-14)


def test_a_slow_reducible_life_cycle():
    assert ipm.growth_rate(of(np.diag([1, 0.99]))) == 1
    assert_allclose(ipm.stable_structure(of(np.diag([1, 0.99]))), [1, 0], atol=1e-14)


def test_columns_are_where_individuals_come_from():
    A = np.array([[0, 2], [0.5, 0.5]])
    assert_allclose(ipm.stable_structure(of(A)), [0.6096, 0.3904], atol=5e-5)
    assert ipm.growth_rate(of(A.T)) == pytest.approx(ipm.growth_rate(of(A)))


@given(
    st.integers(1, 7).flatmap(
        lambda n: arrays(float, (n, n), elements=st.just(0.0) | st.floats(1e-4, 1e3))
    )
)
@pytest.mark.filterwarnings("ignore::ipmbook.errors.UndefinedWarning")
def test_any_non_negative_matrix_has_a_checked_answer(A):
    rate = ipm.growth_rate(of(A))
    assert rate == pytest.approx(models.dominant(A), rel=1e-3, abs=1e-6)
    if rate > 0:
        w = ipm.stable_structure(of(A)).to_numpy()
        assert w.min() >= 0 and w.sum() == pytest.approx(1)
        assert_allclose(A @ w, rate * w, atol=1e-7 * rate)


def test_blocks_give_the_eigenvectors_of_the_dense_matrix():
    model = models.age_by_size(12, 40)
    K, rate = model.matrix().K, ipm.growth_rate(model)
    v, w = ipm.reproductive_value(model).to_numpy(), ipm.stable_structure(model).to_numpy()
    assert rate == pytest.approx(models.dominant(K), abs=1e-11)
    assert_allclose(K @ w, rate * w, atol=1e-12)
    assert_allclose(v @ K, rate * v, atol=1e-10)
    assert v @ w == pytest.approx(1) and w.sum() == pytest.approx(1)


def test_a_model_with_many_ages_is_never_made_dense():
    model = models.age_by_size(60, 60)
    ipm.life_history(model), ipm.reproductive_value(model), ipm.project(model, 10, 3)
    assert all("matrix" not in vars(getattr(kernels_of(model), name)) for name in "PFK")


def test_a_large_cyclic_model_satisfies_euler_and_lotka():
    lives = ipm.Rate("lives", lambda age: 0.9 * (age < 16))
    flowers = ipm.Rate("flowers", lambda age: 20.0 * (age == 16))
    size = ipm.Transition("size", "1", [0], 0.2)
    cicada = ipm.IPM(ipm.Trait("z", -1, 1, 200), lives, flowers * size, ages=17)
    expected = brentq(lambda rate: 20 * 0.9**16 / rate**17 - 1, 0.5, 2)
    assert ipm.growth_rate(cicada) == pytest.approx(expected, abs=1e-10)


def test_parts_that_grow_equally_fast_are_reported():
    with pytest.warns(UndefinedWarning, match="not be unique"):
        assert_allclose(ipm.stable_structure(of(np.eye(2))), 0.5)
    with pytest.raises(ModelError, match="Reproductive value is undefined"):
        ipm.reproductive_value(of([[1, 0], [1, 1]]))


def test_a_population_that_dies_out_has_no_structure():
    doomed = ipm.MatrixModel([[0, 0], [0.5, 0]], np.zeros((2, 2)))
    assert ipm.growth_rate(doomed) == 0
    with pytest.raises(ModelError, match="growth rate is 0"):
        ipm.stable_structure(doomed)


def test_an_array_is_not_a_model():
    with pytest.raises(ModelError, match=r"MatrixModel\(P, F\)"):
        ipm.growth_rate(np.eye(2))
