import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models


@given(st.floats(0, 0.95), st.floats(0.01, 1))
def test_one_stage_is_a_geometric_sum(s, f):
    years, spread = 1 / (1 - s), s / (1 - s) ** 2
    for offspring, yearly in [("poisson", f), ("bernoulli", f * (1 - f)), ("fixed", 0)]:
        found = ipm.lifetime_reproduction(ipm.MatrixModel([[s]], [[f]]), offspring=offspring)
        assert found["mean"] == pytest.approx(years * f)
        assert found["variance"] == pytest.approx(years * yearly + spread * f**2, abs=1e-9)


def test_survivors_and_monocarps_breed_as_their_kernels_say():
    p, seeds = ipm.Rate("p", "1", "bernoulli", [np.log(4)]), ipm.Rate("n", "1", "poisson", [1.0])
    survivors = ipm.lifetime_reproduction(ipm.IPM(None, p, p * seeds))
    assert survivors["variance"] == pytest.approx(4 * np.e + 20 * np.e**2)
    once = ipm.lifetime_reproduction(ipm.IPM(None, p, (1 - p) * seeds))
    assert once[["mean", "variance"]].tolist() == pytest.approx([np.e, np.e])


def clumped():
    seeds = ipm.Rate("seeds", "z", "negative_binomial", [-4, 1], theta=0.7)
    return ipm.IPM(models.z, 0.8 * models.survival * models.growth, seeds * models.lamb_size)


# Lives must be short, so that none outlasts the simulation.
FRAIL = models.sheep().replace({"survival.Intercept": -10.6})


@pytest.mark.parametrize("model", [FRAIL, clumped(), models.seed_bank()])
def test_moments_are_those_of_simulated_lives(model):
    start = len(model.states) * 6 // 10
    founders = np.zeros(len(model.states), int)
    founders[start] = 12_000
    table = ipm.simulate(model, founders, 45 if "stage" not in model.states.names else 22, seed=1)
    first = table.id[table.year == table.year.min()]
    totals = table.drop_duplicates("id").mother.value_counts().reindex(first, fill_value=0)
    found = ipm.lifetime_reproduction(model, start)
    assert totals.mean() == pytest.approx(found["mean"], abs=4 * totals.sem())
    squares = (totals - totals.mean()) ** 2
    assert squares.mean() == pytest.approx(found["variance"], abs=4 * squares.sem())


def test_the_mean_is_r0_and_states_mix_by_the_law_of_total_variance():
    model = models.monocarp(100, eviction="rescale")
    r0 = ipm.life_history(model).net_reproductive_rate
    assert ipm.lifetime_reproduction(model)["mean"] == pytest.approx(r0)
    each = ipm.lifetime_reproduction(model, by_state=True)
    mixed = ipm.lifetime_reproduction(model, np.ones(100) / 100)
    assert mixed["variance"] == pytest.approx(each.variance.mean() + each["mean"].var(ddof=0))


def test_random_years_add_their_own_variance():
    years = [ipm.MatrixModel([[0]], [[f]]) for f in (1, 3)]
    assert ipm.lifetime_reproduction(years)["variance"] == pytest.approx(2 + 1)


def test_what_has_no_answer_says_so():
    with pytest.warns(UndefinedWarning, match="immortal"):
        assert np.isinf(ipm.lifetime_reproduction(ipm.MatrixModel([[1]], [[1]]))).all()
    with pytest.raises(ModelError, match="too many"):
        ipm.lifetime_reproduction(ipm.MatrixModel([[0]], [[2]]), offspring="bernoulli")
