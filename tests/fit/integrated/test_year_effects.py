"""Year effects of each age class, from recaptures to the kernel and its forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import ipmbook as ipm

pytestmark = pytest.mark.filterwarnings("ignore:These short chains")
EFFECTS = np.random.default_rng(1).normal(0, 0.5, (2, 12))
SURVIVAL = expit(EFFECTS + np.array([[-0.5], [0.7]]))


def life_cycle(rates):
    young, old = (rates["survival"].at(age=age) for age in (0, 1))
    P = {("young", "old"): young, ("old", "old"): old}
    return ipm.IPM(None, P, {("old", "young"): 0.85})


def m_array():
    """Every survivor is caught."""
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"age": np.repeat([0, 1], 10), "year": np.tile(np.arange(10), 2)})
    alive = rng.binomial(1000, SURVIVAL[rows.age, rows.year])
    caught = pd.DataFrame(np.eye(10, dtype=int)[rows.year] * alive[:, None], columns=range(1, 11))
    return rows.join(caught).assign(never=1000 - alive)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["(0 + I(age > 0) | year)", "(1 | year:I(age > 0))"])
def test_each_class_has_its_own_effects_in_known_years_and_in_new_ones(terms):
    n = [np.array([4e4, 5e4])]
    for young, old in SURVIVAL.T:
        n.append(np.array([[0, 0.85], [young, old]]) @ n[-1])
    table = pd.DataFrame(n, columns=["young", "old"]).rename_axis(index="year", columns="stage")
    counts = ipm.Counts(table.stack().rename("count").reset_index(), error="lognormal", sd=0.05)
    posterior = ipm.fit_joint(
        None,
        {"survival": (f"~ I(age > 0) + {terms}", "bernoulli"), "recapture": ("~ 1", "bernoulli")},
        recaptures=ipm.Recaptures.from_m_array(m_array()),
        counts=counts,
        model=life_cycle,
        draws=500,
        warmup=200,
        chains=2,
        seed=1,
    )
    future = posterior.forecast(environment=range(32), seed=1).draws
    young, old = (logit(future[f"survival[age={age}]"]) for age in (0, 1))
    sds, changes = posterior.draws.filter(regex=r"\.sd$").to_numpy().T[[0, -1]], []
    for found, truth, sd in zip([young, old], logit(SURVIVAL), sds, strict=True):
        np.testing.assert_allclose(found.mean()[:10], truth[:10], atol=0.25)
        assert found[10].std() > 0.15  # The counts alone tell of this year.
        # These few years have an sd of about 0.3, and the data cannot know of the 0.5.
        assert np.quantile(sd, 0.025) < truth[:11].std(ddof=1) < np.quantile(sd, 0.975)
        changes.append(np.diff(found.loc[:, 12:]).ravel())
        assert changes[-1].var() == pytest.approx(2 * np.mean(sd**2), rel=0.1)
    fitted = posterior.draws.filter(like="cor(").sum(axis=1)
    expected = np.mean(fitted * sds.prod(0)) / np.sqrt(np.mean(sds**2, axis=1).prod())
    assert np.corrcoef(changes)[0, 1] == pytest.approx(expected, abs=0.05)


def test_each_age_has_its_own_new_effect():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"age": rng.integers(2, size=2000), "year": rng.integers(12, size=2000)})
    rows["alive"] = rng.random(2000) < SURVIVAL[rows.age, rows.year]
    survival = ipm.fit_rate("alive ~ age + (1 | year:age)", rows, "bernoulli")
    years = ipm.stochastic_growth(ipm.IPM(None, survival, 0.4, ages=2), seed=1).environment
    expected = survival.parameters["alive.year:age.sd"] ** 2 * np.eye(2)
    np.testing.assert_allclose(years.cov(), expected, atol=0.05 * expected.max())
