import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.errors import UndefinedWarning
from tests import models


def by_projection(K, start=None, years=400):
    roots = np.sort(np.abs(np.linalg.eigvals(K)))
    n, path = np.eye(len(K)) if start is None else start[:, None] / start.sum(), []
    for _ in range(years):
        path.append((n := K @ n / roots[-1]).sum(0))
    parts = path[0], np.array(path), path[-1]
    return [roots[-1] / roots[-2], *(f(x) for x in parts for f in (np.max, np.min))]


@given(st.integers(2, 7), st.integers(0, 10_000), st.booleans())
def test_matrices_agree_with_projection(size, seed, has_start):
    rng = np.random.default_rng(seed)
    model = ipm.MatrixModel(
        rng.uniform(0.1, 1, (size, size)) / size, np.diag(rng.uniform(0, 3, size - 1), 1)
    )
    start = rng.random(size) if has_start else None
    np.testing.assert_allclose(
        ipm.transients(model, start), by_projection(model.K, start), rtol=1e-6
    )


@pytest.mark.parametrize("model", [models.sheep(), models.age_by_size(ages=9, bins=40)])
def test_an_ipm_agrees_with_projecting_its_matrix(model):
    start = np.random.default_rng(1).random(len(model.states))
    np.testing.assert_allclose(
        ipm.transients(model, start), by_projection(model.matrix().K, start), rtol=1e-6
    )


def test_a_cyclic_matrix_approaches_no_structure():
    with pytest.warns(UndefinedWarning, match="no single structure"):
        found = ipm.transients(ipm.MatrixModel([[0, 0], [0.5, 0]], [[0, 4], [0, 0]]))
    np.testing.assert_allclose(found, [1, 4 / 2**0.5, 0.5 / 2**0.5, *[np.nan] * 4])
    assert set(found.attrs["undefined"]) == set(found.index[3:])


def test_a_slow_reducible_matrix_reaches_its_limit():
    found = ipm.transients(ipm.MatrixModel(np.diag([1, 0.99]), np.zeros((2, 2))))
    np.testing.assert_allclose(found, [1 / 0.99, 1, 0.99, 1, 0, 1, 0], atol=1e-9)


@pytest.mark.parametrize(("P", "F", "why"), [(0, 0, "growth rate is 0"), (0.5, 1, "no second")])
def test_degenerate_models_give_a_reason(P, F, why):
    with pytest.warns(UndefinedWarning, match=why):
        assert "damping_ratio" in ipm.transients(ipm.MatrixModel([[P]], [[F]])).attrs["undefined"]
