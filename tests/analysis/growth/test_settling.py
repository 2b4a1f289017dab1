"""Time to convergence, and the tests of a life cycle, as metrics of `transients`."""

import numpy as np
import pytest

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models

TESTS = ["irreducible", "primitive", "ergodic"]


def time(model, start=None, **options):
    return ipm.transients(model, start, metrics="convergence_time", **options).iloc[0]


def by_projection(K, n, accuracy=0.01):
    K, growth = K / models.dominant(K), []
    for _ in range(600):
        growth.append((K @ n).sum() / n.sum())
        n = K @ n
    return np.flatnonzero(np.abs(np.array([0, *growth]) - 1) >= accuracy)[-1] + 1


@pytest.mark.parametrize(
    ("accuracy", "expected"), [(0.01, [10, 9, 8, 9, 9]), (1e-4, [17, 16, 15, 17, 16])]
)
def test_agreement_with_popdemo(accuracy, expected):
    """By the rule of convt in popdemo 1.1-1, run in R."""
    model = ipm.MatrixModel(models.rage_plant().K)
    assert [time(model, i, accuracy=accuracy) for i in range(5)] == expected
    assert time(model, accuracy=accuracy) == max(expected)


@pytest.mark.parametrize("model", [models.sheep(), models.seed_bank(), models.age_by_size(9, 40)])
def test_an_ipm_agrees_with_projection(model):
    start = np.eye(len(model.states))[20]
    assert time(model, 20, accuracy=1e-3) == by_projection(model.matrix().K, start, 1e-3)
    assert time(model, ipm.stable_structure(model)) == 1
    assert time(model) == time(model.matrix()) >= time(model, 20)


def test_growth_that_only_passes_through_lambda_has_not_converged():
    K = np.array([[0, 0, 1.8], [1, 0, 0], [0, 0.5, 0.1]])  # Lambda is 1, as is the first step.
    assert time(ipm.MatrixModel(K), 0) == by_projection(K, np.eye(3)[0]) > 50


@pytest.mark.parametrize("last", [0, 0.9])
def test_a_stage_past_breeding_never_reaches_lambda(last):
    K = np.array([[0, 2, 0], [0.5, 0.3, 0], [0, 0.4, last]])
    model = ipm.MatrixModel(K)
    assert ipm.transients(model, metrics=TESTS).tolist() == [0, 0, 0]
    assert time(model, [1, 0, 50]) == by_projection(K, np.array([1, 0, 50]))
    for start in (None, 2):
        with pytest.warns(UndefinedWarning, match="not ergodic"):
            assert time(model, start) == np.inf


@pytest.mark.parametrize(
    ("K", "why", "tests"),
    [
        ([[0, 4], [0.5, 0]], "periodic", [1, 0, 1]),
        ([[1, 0], [0, 1]], "equally fast", [0, 0, 1]),
        ([[0, 0], [0, 0]], "growth rate is 0", [0, 0, 0]),
    ],
)
def test_no_time_comes_with_a_reason(K, why, tests):
    with pytest.warns(UndefinedWarning, match=f"convergence_time.*{why}"):
        found = ipm.transients(ipm.MatrixModel(K), metrics="all")
    assert np.isnan(found.convergence_time) and found[TESTS].tolist() == tests


def test_underflow_makes_an_ipm_reducible_but_leaves_it_ergodic():
    assert ipm.transients(models.sheep(), metrics=TESTS).tolist() == [1, 1, 1]
    narrow = ipm.Transition("narrow", "z", [1, 0.5], 0.05)
    for ages in (None, 30):
        model = ipm.IPM(ipm.Trait("z", -6, 10, 400), 0.5 * narrow, 0.6 * narrow, ages=ages)
        assert ipm.transients(model, metrics=TESTS).tolist() == [0, 0, 1]


def test_the_tests_need_no_growth_rate():
    barren = ipm.IPM(models.z, ipm.Rate("s", lambda age: age < 38) * models.growth, 0, ages=40)
    assert ipm.transients(barren, metrics=TESTS).tolist() == [0, 0, 0]


def test_bad_arguments():
    model = models.rage_plant()
    assert len(ipm.transients(model)) == 7
    for accuracy in (0, 1, np.nan, "1%"):
        with pytest.raises(ModelError, match="accuracy must be"):
            time(model, accuracy=accuracy)
    with pytest.raises(ModelError, match="Did you mean 'ergodic'"):
        ipm.transients(model, metrics="isErgodic")
