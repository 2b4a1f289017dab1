import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models

STATIONARY = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 1], [0, 0]])


def test_generation_time_has_its_limit_when_lambda_is_one():
    result = ipm.life_history(STATIONARY)
    assert_allclose(result[["generation_time", "parent_age", "cohort_generation_time"]], 3)
    assert_allclose(ipm.life_table(STATIONARY, 3).survivorship, [1, 0.5, 0.25])


@pytest.mark.parametrize("nudge", [1e-12, 1e-9, -1e-7, 1e-6, 1e-5])
def test_generation_time_is_smooth_through_that_limit(nudge):
    model = ipm.MatrixModel(STATIONARY.P, STATIONARY.F * (1 + nudge))
    assert ipm.life_history(model).generation_time == pytest.approx(3, abs=1e-4)


def test_a_mixed_cohort_has_variance_between_its_kinds():
    model = ipm.MatrixModel(np.diag([0.5, 0.8]), np.full((2, 2), 0.2))
    for start in (None, [1, 1], pd.Series({1: 0.5, 0: 0.5})):
        result = ipm.life_history(model, start)
        assert_allclose(result[["life_expectancy", "lifespan_variance"]], [3.5, 13.25])
    assert ipm.life_history(model, start=1).life_expectancy == pytest.approx(5)
    assert_allclose(ipm.life_history(model, by_state=True).life_expectancy, [2, 5])


def test_r0_counts_every_kind_of_newborn():
    model = ipm.MatrixModel(np.zeros((2, 2)), np.ones((2, 2)))
    assert ipm.life_history(model).net_reproductive_rate == pytest.approx(2)


def test_keyfitz_entropy_of_constant_survival():
    model = ipm.MatrixModel([[0.5]], [[0.7]])
    assert ipm.life_history(model).keyfitz_entropy == pytest.approx(1)
    assert ipm.life_history(model, entropy="continuous").keyfitz_entropy == pytest.approx(np.log(2))


def test_keyfitz_entropy_equals_its_sum_over_a_long_life_table():
    model = models.sheep()
    alive = ipm.life_table(model, 700).survivorship.to_numpy()
    remaining = alive[::-1].cumsum()[::-1] / alive
    lost = (-np.diff(alive) * remaining[:-1]).sum() / alive.sum()
    assert ipm.life_history(model).keyfitz_entropy == pytest.approx(lost, abs=1e-8)
    continuous = ipm.life_history(model, entropy="continuous").keyfitz_entropy
    assert continuous == pytest.approx(-(alive * np.log(alive)).sum() / alive.sum(), abs=1e-8)


def test_an_immortal_stage_is_named():
    with pytest.warns(UndefinedWarning) as caught:
        result = ipm.life_history(ipm.MatrixModel([[1]], [[0]], ["tree"]))
    assert "stage 'tree' is immortal" in str(caught[-1].message)
    assert result.life_expectancy == np.inf
    assert "immortal" in result.attrs["undefined"]["life_expectancy"]


def test_an_immortal_stage_spoils_only_what_it_touches():
    model = ipm.MatrixModel([[0.5, 0], [0.25, 1]], [[1, 0], [0, 0]])
    with pytest.warns(UndefinedWarning, match="immortal"):
        result = ipm.life_history(model)
    assert result.net_reproductive_rate == pytest.approx(2) and result.life_expectancy == np.inf
    unreached = ipm.MatrixModel(np.diag([0.5, 1]), [[1, 0], [0, 0]])
    assert ipm.life_history(unreached).life_expectancy == pytest.approx(2)


def test_a_large_immortal_model_is_reported_too():
    model = ipm.IPM(models.z, models.growth, 0.1 * models.lamb_size, ages=5)
    with pytest.warns(UndefinedWarning, match="immortal"):
        assert ipm.life_history(model).life_expectancy == np.inf


def test_no_path_to_breeding():
    model = ipm.MatrixModel(np.diag([0.5, 0.4]), [[0, 2], [0, 0]])
    with pytest.warns(UndefinedWarning, match="no path leads from the start to breeding"):
        result = ipm.life_history(model)
    assert result.maturity_probability == 0 and np.isnan(result.age_at_maturity)
    assert result.net_reproductive_rate == 0


def test_a_breeding_event_shares_its_rates_with_survival():
    s, b = ipm.Rate("s", "1", "bernoulli", [np.log(4)]), ipm.Rate("b", "1", "bernoulli", [0.0])
    keys = ["maturity_probability", "age_at_maturity"]
    after = ipm.life_history(ipm.IPM(None, s, s * b), breeding=s * b)
    assert_allclose(after[keys], [0.4 / 0.6, 1 / 0.6])
    before = ipm.life_history(ipm.IPM(None, s, b), breeding=b)
    assert_allclose(before[keys], [0.5 / 0.6, 1 / 0.6])
    fatal = ipm.life_history(ipm.IPM(None, (1 - b) * s, 2 * b), breeding=b)
    assert_allclose(fatal[keys], before[keys])
    assert_allclose(ipm.life_history(ipm.IPM(None, s, b), breeding=[0.5])[keys], before[keys])


def test_blocks_agree_with_the_fundamental_matrix():
    model = models.age_by_size(10, 35)
    dense = model.matrix()
    N = np.linalg.inv(np.eye(350) - dense.P)
    born = dense.F @ ipm.stable_structure(model).to_numpy()
    result = ipm.life_history(model)
    assert result.net_reproductive_rate == pytest.approx(models.dominant(dense.F @ N), abs=1e-9)
    assert result.life_expectancy == pytest.approx((N @ born).sum() / born.sum(), abs=1e-9)
    assert_allclose(result, ipm.life_history(dense), atol=1e-8)


def test_life_history_agrees_with_simulated_lives():
    model = ipm.IPM(
        models.z, models.survival * models.growth, 1e-9 * models.survival * models.breeding
    )
    founders = pd.DataFrame({"z": np.full(20_000, models.z.midpoints[45])})
    lives = ipm.simulate(model, founders, 200, seed=1).groupby("id")
    result = ipm.life_history(model, 45, breeding=models.survival * models.breeding)
    first = lives.obj[lives.obj.breeding == 1].groupby("id").year.min() + 1
    for key, sample in {
        "life_expectancy": lives.size(),
        "lifespan_variance": (lives.size() - lives.size().mean()) ** 2,
        "trait_at_death": lives.z.last(),
        "maturity_probability": lives.breeding.sum() > 0,
        "age_at_maturity": first,
    }.items():
        assert abs(sample.mean() - result[key]) < 4 * sample.sem(), key


def test_the_life_table_sums_to_the_life_history_and_splits_by_birth_size():
    model = models.sheep()
    table, result = ipm.life_table(model, 500, start=40), ipm.life_history(model, start=40)
    assert table.survivorship.sum() == pytest.approx(result.life_expectancy)
    assert table.prod(axis=1).sum() == pytest.approx(result.lifetime_reproduction)
    each = ipm.life_table(model, 5, by_state=True)
    assert_allclose(each["fertility"].iloc[:, 40], table.fertility[:5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 5}, "states are 0 to 1"),
        ({"start": [1, 2, 3]}, "one number for each of the 2 states"),
        ({"start": [1, -1]}, "not negative"),
        ({"start": [0, 0]}, "zero in every state"),
        ({"start": "adult"}, "unknown state 'adult'"),
        ({"breeding": [0, 2]}, "must be probabilities"),
        ({"entropy": "other"}, "must be one of"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(ModelError, match=message):
        ipm.life_history(STATIONARY, **options)
