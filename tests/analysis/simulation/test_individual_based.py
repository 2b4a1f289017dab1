import numpy as np
import pandas as pd
import pytest

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

a, b = (ipm.Rate(name, "1", "bernoulli", [-0.5]) for name in "ab")
count, mean = ipm.Rate("count", "1", "poisson", [0.3]), ipm.Rate("mean", lambda: 1.7)
drift = ipm.Transition("drift", "z", [0.45, 0.6], 0.2)
EDGE = ipm.Trait("z", 0, 1, 200)
CASES = {
    "sheep": models.sheep,
    "ages": lambda: models.age_by_size(5, 60),
    "seed bank": lambda: models.seed_bank(80),
    "latent": lambda: models.varying("id", 0.9, latent=ipm.Latent("id", 5)),
    "matrix": lambda: ipm.MatrixModel([[0.1, 0], [0.5, 0.6]], [[0, 1.3], [0, 0.2]], ["a", "b"]),
    "one rate twice": lambda: ipm.IPM(None, a * a + a * (1 - a), 2 * b * (1 + a)),
    "exclusive fates": lambda: ipm.IPM(None, a + b, 0.3 * count * count),
    "difference of chances": lambda: ipm.IPM(None, 1 - a - b, mean * (1 - a - b) + 0.5 * mean),
    "rescale": lambda: ipm.IPM(
        EDGE, 0.8 * drift, ipm.Rate("f", lambda z: z / 3), eviction="rescale"
    ),
    "boundary": lambda: ipm.IPM(EDGE, 0.8 * drift, ipm.Rate("f", lambda z: z), eviction="boundary"),
    "ignore": lambda: ipm.IPM(EDGE, 0.8 * drift, 0.6 * drift, eviction="ignore"),
}


@pytest.mark.parametrize("case", CASES)
def test_simulation_agrees_with_the_kernel(case):
    model = CASES[case]()
    census = ipm.simulate(model, individuals=40_000, years=3, seed=1)
    left = census.survived + census.offspring
    assert abs(left.mean() - ipm.growth_rate(model)) < 4 * left.sem()
    stable, last = ipm.stable_structure(model), census[census.year == 2]
    assert len(last) == left[census.year == 1].sum()
    if "z" in census:
        by_size = stable.groupby("z").sum()
        expected = np.average(by_size.index, weights=by_size)
        assert abs(last.z.mean() - expected) < 4 * last.z.sem() + model.trait.width / 4
    if "stage" in census:
        shares = last.stage.value_counts(normalize=True) - stable.groupby("stage").sum()
        assert shares.abs().max() < 0.01


def test_fitting_a_simulated_census_recovers_its_parameters():
    model = models.sheep()
    census = ipm.simulate(model, individuals=2000, years=20, seed=1)
    for name, truth in model.rates.items():
        formula = f"{name} ~ {'z' if truth.variables else '1'}"
        if isinstance(truth, ipm.Transition):
            fit = ipm.fit_transition(formula, census)
            assert fit.sd == pytest.approx(truth.sd, rel=4 / np.sqrt(2 * fit.rows))
        else:
            fit = ipm.fit_rate(formula, census, "bernoulli")
        assert ((fit.coef - truth.coef).abs() < 4 * fit.se).all(), name


def test_the_census_is_consistent_from_year_to_year():
    census = ipm.simulate(models.age_by_size(5, 60), 200, 12, seed=2)
    later = census.assign(year=census.year - 1).set_index(["id", "year"])
    joined = census[census.year < 11].join(later.add_suffix("_later"), on=["id", "year"])
    assert joined.z_next.equals(joined.z_later.rename("z_next"))
    assert (joined.z_later.notna() == (joined.survived == 1)).all()
    assert (joined.age_later - joined.age).dropna().eq(1).all()
    dead = census[census.survived == 0]
    assert dead.b.isna().all() and not dead.offspring.any()
    daughters = census.groupby("id").mother.first().value_counts()
    assert daughters.sum() == census.offspring[census.year < 11].sum()


def test_a_seed_repeats_the_run():
    first, again, other = (ipm.simulate(models.sheep(), 50, 5, seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_the_environment_and_density_are_recorded():
    births = ipm.Rate("births", "N + rain", "poisson", [0, -0.002, 0.1])
    census = ipm.simulate(ipm.IPM(None, 0.5, births), 300, 60, 1, environment={"rain": 1.0})
    assert (census.groupby("year").size() == census.groupby("year").N.first()).all()
    equilibrium = (np.log(2) + 0.1) / 0.002
    assert census[census.year > 10].groupby("year").size().mean() == pytest.approx(
        equilibrium, 0.06
    )


def test_extinction_ends_the_table():
    census = ipm.simulate(ipm.IPM(None, 0.2, 0), 20, 100, seed=1)
    assert census.year.max() < 20 and not census[census.year == census.year.max()].survived.any()


def test_a_runaway_population_is_refused():
    with pytest.raises(ModelError, match="use project"):
        ipm.simulate(ipm.IPM(None, 0, 1e5), 10, 10, seed=1)


@pytest.mark.parametrize(
    ("offspring", "ended", "censuses"), [(0, "extinct", 1), (1, "years", 6), (2, "limit", 4)]
)
def test_a_census_says_why_it_ended(offspring, ended, censuses):
    census = ipm.simulate(ipm.IPM(None, 0, offspring), [10], 6, seed=1, limit=100)
    assert (census.attrs["ended"], census.year.nunique()) == (ended, censuses)
