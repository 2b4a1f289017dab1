"""Maturity is first breeding, and a chance after a count must say whose it is."""

import numpy as np
import pytest
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models

R, T = ipm.Rate, ipm.Transition
MATURITY = ["maturity_probability", "age_at_maturity"]
s, b, c = (R(name, "1", "bernoulli", [x]) for name, x in zip("sbc", [0.8, -1, -2], strict=True))
S, B, C = expit([0.8, -1, -2])
seeds = R("seeds", "1", "poisson", [0.5])
ANY = 1 - np.exp(-np.exp(0.5))


def maturity(model, **options):
    return ipm.life_history(model, metrics=MATURITY, **options).tolist()


@pytest.mark.parametrize(
    ("P", "F", "breeds", "waits"),
    [
        (s, b * seeds, B, S * (1 - B)),
        (s, 0.5 * s * b * seeds, S * B, S * (1 - B)),
        ((1 - b) * s, b * seeds, B, S * (1 - B)),
        (s * (1 - b), s * seeds * b, S * B, S * (1 - B)),
        (s, seeds, ANY, S * (1 - ANY)),
        (s, 0.01 * s * seeds * c.per_offspring(), S * ANY, S * (1 - ANY)),
        (s, b * seeds * c, B, S * (1 - B)),
        (s, 0.3, 0.3, S * 0.7),
        (s, b * seeds + c, 1 - (1 - B) * (1 - C), S * (1 - B) * (1 - C)),
        (s, 0.2 * b * seeds + 0.8 * b * seeds, B, S * (1 - B)),
    ],
)
def test_maturity_is_a_geometric_wait(P, F, breeds, waits):
    assert maturity(ipm.IPM(None, P, F)) == pytest.approx([breeds / (1 - waits), 1 / (1 - waits)])


def test_the_share_of_a_monocarp_that_ever_flowers_is_that_of_individuals():
    lives, flowers = R("lives", "z", "bernoulli", [-0.6, 0.5]), R("f", "z", "bernoulli", [-12, 4])
    P = (1 - flowers) * lives * T("growth", "z", [1.2, 0.7], sd=0.5)
    F = flowers * R("seeds", "1", "poisson", [3.0]) * T("seedling", "1", [0.0], sd=0.5)
    rng = np.random.default_rng(0)
    z, flowered = rng.normal(0, 0.5, 10**6), []
    while len(z):
        flowered.append((does := rng.random(len(z)) < expit(-12 + 4 * z)).sum())
        z = rng.normal(1.2 + 0.7 * z[~does & (rng.random(len(z)) < expit(-0.6 + 0.5 * z))], 0.5)
    age = np.average(1 + np.arange(len(flowered)), weights=flowered)
    model = ipm.IPM(ipm.Trait("z", -3, 7), P, F)
    assert maturity(model) == pytest.approx([sum(flowered) / 10**6, age], rel=0.01)
    assert maturity(model.matrix()) == pytest.approx(maturity(model))
    assert maturity(model, breeding=1) == pytest.approx([1, 1])


def test_a_probability_of_size_before_a_count_is_the_parents():
    flowering = R("flowering", "plogis(-9 + 3 * z)", parameters={})
    births = flowering * R("seeds", "1", "poisson", [7.0]) * 0.001 * models.lamb_size
    model = ipm.IPM(models.z, models.survival * models.growth, births)
    assert maturity(model) == pytest.approx(maturity(model, breeding=flowering))


def test_a_matrix_that_has_lost_its_rates_does_not_guess():
    small = ipm.collapse(models.sheep(), 4)
    with pytest.warns(UndefinedWarning, match="give breeding="):
        assert np.isnan(maturity(small)).all()
    assert maturity(small, breeding=[0, 1, 1, 1])[0] < 1


@pytest.mark.parametrize(
    "analysis",
    [
        ipm.lifetime_reproduction,
        ipm.life_history,
        lambda model: ipm.simulate(model, 5, 1),
        lambda model: ipm.quasi_extinction(model, 9, 0, 1, demographic=True, replicates=2),
    ],
)
def test_an_unmarked_chance_after_a_count_is_refused_where_it_matters(analysis):
    model = ipm.IPM(None, 0, seeds * c)
    with pytest.raises(ModelError, match="'c' follows 'seeds'.*per_offspring.*before"):
        analysis(model)
    expectancy = ipm.life_history(model, metrics="life_expectancy").iloc[0]
    assert (ipm.growth_rate(model), expectancy) == pytest.approx((np.exp(0.5) * C, 1))


def test_either_mark_gives_its_own_variance():
    each, whole = (ipm.IPM(None, 0, x) for x in (seeds * c.per_offspring(), c * seeds))
    mean = np.exp(0.5)
    assert ipm.lifetime_reproduction(each).variance == pytest.approx(mean * C)
    assert ipm.lifetime_reproduction(whole).variance == pytest.approx(
        mean * C * (1 + mean * (1 - C))
    )
