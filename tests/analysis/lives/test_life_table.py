"""The further columns of a life table, longevity, and the quasi-stationary structure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models

PLANT = models.rage_plant()


def cohort(P):
    return ipm.MatrixModel(P, np.eye(len(P)))


def measure(model, name, start=0, **options):
    return ipm.life_history(model, start, metrics=name, **options).iloc[0]


def test_agreement_with_rage():
    """By the formulas of mpm_to_table, longevity and qsd_converge, run in R with no cut-off."""
    expected = {
        "deaths": [0.5, 0.1832, 0.108187],
        "mortality": [0.5, 0.3664, 0.3414994],
        "survival": [0.5, 0.6336, 0.6585006],
        "death_rate": [0.6666667, 0.4485798, 0.411817],
        "years_lived": [0.75, 0.4084, 0.2627065],
        "years_to_come": [2.0091156, 1.2591156, 0.8507156],
        "remaining_life": [2.009116, 2.518231, 2.68534],
    }
    table = ipm.life_table(PLANT, 3, "small", metrics=list(expected))
    assert_allclose(table.T, list(expected.values()), rtol=1e-6)
    each = ipm.life_history(PLANT, by_state=True, metrics="longevity")
    assert each.longevity.tolist() == [5, 12, 13, 14, 11]
    assert measure(PLANT, "longevity", "small", survivorship=0.05) == 7
    assert measure(PLANT, "quasi_stationary_time", "small") == 6
    assert measure(PLANT, "quasi_stationary_time", "small", accuracy=0.05) == 5


def test_demetrius_entropy_is_rages_formula_on_a_whole_life():
    """By the formula of entropy_d in R, with the curves cut at survivorship 1e-14."""
    assert measure(PLANT, "demetrius_entropy") == pytest.approx(1.918584, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"environment": {"b.year": [-1.0, 1.0], "g.year": 0.0}}])
def test_the_columns_sum_to_the_life_history(options):
    model = models.varying("year" if options else None)
    table = ipm.life_table(model, 400, 20, metrics="all", **options)
    life = ipm.life_history(model, 20, metrics="all", **options)
    assert_allclose(table.deaths.sum(), 1)
    assert_allclose(table.reproduction.sum(), life.lifetime_reproduction)
    assert_allclose(table.remaining_life[0], life.life_expectancy - 0.5)
    assert_allclose(np.exp(-table.hazard.cumsum()[:-1]), table.survivorship[1:])
    assert_allclose(table.years_lived[::-1].cumsum()[::-1][:50], table.years_to_come[:50])
    assert life.longevity == (table.survivorship > 0.01).sum()
    each = ipm.life_table(model, 5, metrics="all", by_state=True, **options)
    assert_allclose(each.xs(model.states[20], axis=1, level=1), table[:5])


def test_an_ipm_that_is_never_dense_agrees_with_its_matrix():
    model = models.age_by_size(ages=9, bins=40)
    assert_allclose(*(ipm.life_table(x, metrics="all") for x in (model, model.matrix())), rtol=1e-7)


def test_a_cohort_that_dies_out():
    model = cohort([[0, 0], [0.5, 0]])
    with pytest.warns(UndefinedWarning, match="all who reach age 1 die, and nobody is left at age"):
        table = ipm.life_table(model, 3, 0, metrics="all")
    assert_allclose(table.hazard, [np.log(2), np.inf, np.nan])
    assert_allclose(table.remaining_life, [1, 0.5, np.nan])
    assert set(table.attrs["undefined"]) == set(table.columns[table.isna().any()])
    assert measure(model, "longevity") == 2
    with pytest.warns(UndefinedWarning, match="dies out"):
        assert np.isnan(measure(model, "quasi_stationary_time"))


def test_survivorship_that_underflows_gives_no_false_hazard():
    with pytest.warns(UndefinedWarning, match="nobody is left"):
        hazard = ipm.life_table(cohort([[0.3]]), 700, metrics="hazard").hazard
    assert_allclose(hazard.dropna(), -np.log(0.3))


def test_an_immortal_stage():
    model = cohort([[0.5, 0], [0.05, 1]])  # A tenth get there.
    with pytest.warns(UndefinedWarning, match="remaining_life.*immortal"):
        table = ipm.life_table(model, 3, 1, metrics="all")
    assert (table.hazard == 0).all() and np.isinf(table.remaining_life).all()
    with pytest.warns(UndefinedWarning, match="longevity.*stage 1 is immortal"):
        assert measure(model, "longevity") == np.inf
    assert measure(model, "longevity", survivorship=0.2) == 4
    assert measure(cohort([[0.5, 0], [0, 1]]), "longevity") == 7


@pytest.mark.parametrize(("survival", "age"), [(0, 1), (0.1, 2), (0.5, 7), (0.999, 4603)])
def test_longevity_under_constant_survival(survival, age):
    assert measure(cohort([[survival]]), "longevity") == age


def test_longevity_beyond_reach_says_so():
    with pytest.warns(UndefinedWarning, match="alive after 131,072 years"):
        assert np.isnan(measure(cohort([[1 - 1e-7]]), "longevity"))


@pytest.mark.parametrize(
    ("P", "census"),
    [
        ([[0.5, 0], [0, 0.9]], 1),  # The longer-lived stage is never reached.
        ([[0, 0, 0], [0.1, 0.5, 0], [0.3, 0, 0.5]], 2),  # The start decides the mix.
        ([[0.5, 0], [0.2, 0.5]], 249),  # The first stage holds 1 / (1 + 0.4 age).
    ],
)
def test_the_final_structure_of_a_reducible_cohort(P, census):
    assert measure(cohort(P), "quasi_stationary_time") == census


def test_a_cohort_that_cycles_never_settles():
    with pytest.warns(UndefinedWarning, match="cycles"):
        assert np.isnan(measure(cohort([[0, 0.5], [0.5, 0]]), "quasi_stationary_time"))


def test_bad_arguments():
    assert ipm.life_table(PLANT).columns.tolist() == ["survivorship", "fertility"]
    for metrics, message in [("hazards", "Did you mean 'hazard'"), ([], "empty"), (3, "not 3")]:
        with pytest.raises(ModelError, match=message):
            ipm.life_table(PLANT, metrics=metrics)
    with pytest.raises(ModelError, match="survivorship must be a proportion"):
        measure(PLANT, "longevity", survivorship=5)
