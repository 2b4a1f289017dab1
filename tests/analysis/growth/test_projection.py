import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from tests import models

RAIN = ipm.IPM(None, 0, ipm.Rate("f", "rain", "normal", [0, 1]))


def test_projection_is_a_matrix_power():
    model = models.seed_bank()
    start = np.arange(41.0)
    expected = np.linalg.matrix_power(model.matrix().K, 7) @ start
    assert_allclose(ipm.project(model, start, years=7).loc[7], expected)


def test_a_total_starts_at_the_stable_structure():
    model = models.sheep()
    totals = ipm.project(model, 100, years=5).sum(axis=1)
    assert_allclose(totals, 100 * ipm.growth_rate(model) ** np.arange(6))


def test_individuals_are_put_in_their_bins():
    model = models.age_by_size(3, 30)
    table = pd.DataFrame({"age": [0, 7, 2], "z": [1.6, 3.7, 3.69]})
    start = ipm.project(model, table, years=0).loc[0]
    assert start.iloc[0] == 1 and start.iloc[-1] == 2 and start.sum() == 3
    with pytest.raises(DataError, match="'z' is 9.0 in row 1.*from 1.6 to 3.7"):
        ipm.project(model, table.assign(z=[2, 9, 2.0]))


def test_a_table_of_years_is_read_in_order():
    counts = ipm.project(RAIN, [1], 3, environment=pd.DataFrame({"rain": [2, 3, 0.5, 9]}))
    assert_allclose(counts[0], [1, 2, 6, 3])
    assert_allclose(ipm.project(RAIN, [1], 3, environment={"rain": 2})[0], [1, 2, 4, 8])


def test_n_is_the_size_of_the_population():
    ricker = ipm.IPM(None, 0, ipm.Rate("f", "N", "poisson", [0.5, -0.01]))
    counts = ipm.project(ricker, 10, years=100)[0]
    assert counts[1] == pytest.approx(10 * np.exp(0.4)) and counts[100] == pytest.approx(50)
    assert ipm.growth_rate(ricker.at(N=50)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (None, "unknown variable 'rain'"),
        ({"rain": [1, 2]}, "2 rows for 3 years"),
        ({"rain": [1, np.nan, 1]}, "'rain' is missing in row 1"),
        ({"rian": [1, 1, 1]}, "Did you mean 'rian'"),
        ({"rain": [1e200] * 3}, "largest number that can be stored in year 2"),
    ],
)
def test_bad_environments(environment, message):
    with pytest.raises((ModelError, DataError), match=message):
        ipm.project(RAIN, [1], 3, environment=environment)
