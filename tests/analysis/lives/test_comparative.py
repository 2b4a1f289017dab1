"""The comparative measures of a life history, and collapsing an IPM."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models


def test_closed_forms_for_juveniles_and_adults():
    # Lambda is 1, w is (1/2, 1/2), and half of all births are at age 1, a quarter at age 2...
    found = ipm.life_history(ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 1], [0, 0]]), metrics="all")
    fertility = np.minimum(np.linspace(0, 7, 100), 1)
    expected = {
        "recruitment": 0.5,
        "progression": 0.5,
        "retrogression": 0,
        "demetrius_entropy": 2 * np.log(2),
        "mature_life_expectancy": 2,
        "mature_lifespan": 3,
        "mature_log_ratio": 0,
        "reproduction_gini": 2 * np.arange(1, 101) @ np.sort(fertility) / (100 * fertility.sum())
        - 1.01,
        "mortality_sd": 0,
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected, abs=1e-9)


def test_breeding_once_has_no_entropy_and_shrinking_is_retrogression():
    once = ipm.MatrixModel([[0, 0], [0.5, 0]], [[0, 4], [0, 0]])
    assert ipm.life_history(once, metrics="demetrius_entropy").tolist() == [0]
    model = ipm.MatrixModel([[0.3, 0.2], [0.1, 0.6]], [[0, 1], [0, 0]])
    found = ipm.life_history(model, metrics=["progression", "retrogression"])
    np.testing.assert_allclose(found, ipm.stable_structure(model) * [0.1 / 0.4, 0.2 / 0.8])


def test_the_lives_of_breeders_agree_with_simulation():
    model, start = models.sheep(), np.eye(100)[45]
    found = ipm.life_history(
        model, start, metrics="all", breeding=models.survival * models.breeding
    )
    census = ipm.simulate(model, 3000 * start, 12, seed=1).query("id < 3000")
    first = census[census.breeding == 1].groupby("id").year.min()
    last = census[census.id.isin(first.index)].groupby("id").tail(1).set_index("id")
    # Those alive at the end are given their expected remainder.
    expectancy = ipm.life_history(model, by_state=True, metrics="life_expectancy").life_expectancy
    rest = np.interp(last.z_next.fillna(0), expectancy.index, expectancy) * last.survived
    remaining = last.year + 1 - first + rest
    assert found.mature_life_expectancy == pytest.approx(remaining.mean(), abs=3 * remaining.sem())


def test_an_ipm_and_its_matrix_agree():
    model = models.age_by_size(ages=9, bins=40)
    np.testing.assert_allclose(
        *(ipm.life_history(x, metrics="all") for x in (model, model.matrix())), rtol=1e-6
    )


def test_metrics_without_a_value_say_why():
    with pytest.warns(UndefinedWarning, match="mature_lifespan.*no path"):
        found = ipm.life_history(ipm.MatrixModel([[0.5]], [[0]]), 0, metrics="all")
    assert set(found.attrs["undefined"]) == set(found.index[found.isna()])
    with pytest.raises(ModelError, match="Did you mean 'progression'"):
        ipm.life_history(models.sheep(), metrics=["progresion"])


SUBJECTS = [
    models.sheep(),
    models.seed_bank(),
    models.age_by_size(5, 40),
    models.varying("id", latent=ipm.Latent("id", 3)),
]


@given(
    st.sampled_from(SUBJECTS), st.lists(st.integers(1, 99), max_size=6, unique=True), st.booleans()
)
def test_collapsing_keeps_lambda_and_gives_the_quantiles(model, percents, pool):
    quantiles = np.sort(percents) / 100
    small = ipm.collapse(model, quantiles=quantiles, pool=pool)
    assert ipm.growth_rate(small) == pytest.approx(ipm.growth_rate(model), abs=1e-8)
    shares = ipm.stable_structure(small)
    np.testing.assert_allclose(shares, small.classify(ipm.stable_structure(model)), atol=1e-8)
    by_size = shares.groupby("z").sum()
    np.testing.assert_allclose(by_size / by_size.sum(), np.diff([0, *quantiles, 1]), atol=1e-8)


def test_collapsing_at_boundaries_averages_over_the_stable_structure():
    model = models.varying()
    P, w = models.varying_by_hand()[0], ipm.stable_structure(model).to_numpy()
    halves = [slice(0, 30), slice(30, 50)]
    expected = [[P[i, j].sum(0) @ w[j] / w[j].sum() for j in halves] for i in halves]
    for subject in (model, model.matrix()):
        np.testing.assert_allclose(ipm.collapse(subject, boundaries=[2.8]).P, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of"),
        ({"boundaries": [3, 2]}, "must rise"),
        ({"boundaries": [9]}, "between 1.6"),
        ({"quantiles": [1]}, "between 0 and 1"),
    ],
)
def test_bad_classes_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        ipm.collapse(models.sheep(), **options)
