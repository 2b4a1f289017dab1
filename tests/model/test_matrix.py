import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ipmbook as ipm
from ipmbook.errors import ModelError, SurvivalWarning

NONE = np.zeros((2, 2))


def test_survival_above_one_is_reported_with_its_stage():
    with pytest.warns(SurvivalWarning, match="Survival is 1.2 in stage 'seed'"):
        ipm.MatrixModel([[0.6, 0], [0.6, 0.5]], NONE, ["seed", "adult"])


@pytest.mark.parametrize(
    ("F", "message"),
    [
        ([[0, np.nan], [0, 0]], r"F\[0, 1\], from stage 'adult' to stage 'seed', is missing"),
        ([[0, None], [0, 0]], r"F\[0, 1\].*missing"),
        (np.ma.masked_equal([[0, 9], [0, 0]], 9), r"F\[0, 1\].*missing"),
        (pd.DataFrame([[0, pd.NA], [0, 0]]), r"F\[0, 1\].*missing"),
        ([[0, 0], [-0.1, 0]], r"F\[1, 0\].*is -0.1"),
        ([[0, np.inf], [0, 0]], "is inf"),
        ([[0, 1]], "square"),
        ([[0, "x"], [0, 0]], "array of numbers"),
        (np.eye(3), "P has 2 stages and F has 3"),
    ],
)
def test_bad_entries_are_named(F, message):
    with pytest.raises(ModelError, match=message):
        ipm.MatrixModel(NONE, F, ["seed", "adult"])


def test_stages_keep_their_order_and_tables_are_read_by_label():
    P = pd.DataFrame([[0, 0], [0.5, 0.7]], ["seed", "adult"], ["seed", "adult"])
    F = pd.DataFrame([[0, 0], [2, 0]], ["adult", "seed"], ["adult", "seed"])
    model = ipm.MatrixModel(P, F)
    assert list(ipm.stable_structure(model).index) == ["seed", "adult"]
    assert_array_equal(model.K, [[0, 2], [0.5, 0.7]])


def test_the_matrices_are_its_own_and_read_only():
    P = np.full((1, 1), 0.5)
    model = ipm.MatrixModel(P, P)
    P[0, 0] = 0
    assert ipm.growth_rate(model) == 1
    with pytest.raises(ValueError, match="read-only"):
        model.P[0, 0] = 0
