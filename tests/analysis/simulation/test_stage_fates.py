"""Chance in matrix models, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError, SurvivalWarning

P = np.array([[0.1, 0, 0], [0.4, 0.3, 0], [0, 0.7, 0.8]])
F = np.array([[0, 0.2, 0.7], [0, 0, 0.1], [0, 0, 0]])
STAGES = ["seed", "young", "old"]
PLANT = ipm.MatrixModel(P, F, STAGES)


def test_a_census_holds_the_matrices_and_its_own_pedigree():
    census = ipm.simulate(PLANT, 30_000, 4, seed=1)
    moves = pd.crosstab(census.stage_next, census.stage).reindex(STAGES, columns=STAGES)
    assert_allclose(moves / census.stage.value_counts()[STAGES], P, atol=0.01)
    later = census.assign(year=census.year - 1)
    stayed = census.merge(later, on=["year", "id"], suffixes=["", " later"])
    assert (stayed.stage_next == stayed["stage later"]).all()
    early = census[census.year < 3]
    assert len(stayed) == early.survived.sum()
    young = later[later.year >= 0].drop_duplicates("id").dropna(subset="mother")
    young = young.merge(early, left_on=["year", "mother"], right_on=["year", "id"])
    assert len(young) == early.offspring.sum()
    births = pd.crosstab(young.stage_x, young.stage_y).reindex(STAGES, columns=STAGES).fillna(0)
    assert_allclose(births / early.stage.value_counts()[STAGES], F, atol=0.015)


def test_the_risk_is_that_of_the_generating_function():
    gone = np.zeros(3)
    for _ in range(12):
        gone = (1 - (1 - gone) @ P) * np.exp((gone - 1) @ F)
    options = {"demographic": True, "replicates": 20_000, "level": 0.999, "seed": 1}
    risk = ipm.quasi_extinction(PLANT, [2, 0, 1], 0, 12, **options).iloc[-1]
    assert risk.lower < gone[0] ** 2 * gone[2] < risk.upper


def test_an_ipm_among_matrices_keeps_its_own_kind_of_chance():
    breeds = ipm.Rate("breeds", "1", "bernoulli", [0.0])
    own = ipm.IPM(None, {("a", "a"): 0}, {("a", "a"): 2 * breeds})
    years = [own, own.matrix()]
    risk = ipm.quasi_extinction(years, [1], 0, 1, demographic=True, replicates=20_000, seed=1).risk
    assert risk[1] == pytest.approx((0.5 + np.exp(-1)) / 2, abs=0.012)


def test_impossible_and_uncountable_populations_are_refused():
    with pytest.warns(SurvivalWarning):
        clonal = ipm.MatrixModel([[1.2]], [[0]])
    with pytest.raises(ModelError, match="cannot survive more than once"):
        ipm.simulate(clonal, [5], 3)
    with pytest.raises(ModelError, match="safe="):
        ipm.quasi_extinction(ipm.MatrixModel([[0]], [[9]]), 10, 1, demographic=True, seed=1)
