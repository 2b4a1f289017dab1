import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, poisson

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

COUNT = 4000
WEATHER = pd.DataFrame({"rain": [-1.0, 1.0]})


def agree(risk, expected, count=COUNT):
    expected = np.asarray(expected)
    return (abs(risk - expected) <= 4 * np.sqrt(expected * (1 - expected) / count) + 1e-12).all()


def first_passage(steps, years):
    """For a fair walk, by the reflection principle."""
    t = np.arange(years + 1)
    return binom.cdf((t - steps) // 2, t, 0.5) + binom.cdf((t - steps - 1) // 2, t, 0.5)


def doubling(formula="rain", coef=()):
    return ipm.IPM(None, 0, ipm.Rate("f", formula, "poisson", [0, np.log(2), *coef]))


@pytest.mark.parametrize(
    ("model", "environment"),
    [
        ([ipm.MatrixModel([[0]], [[0.5]]), ipm.MatrixModel([[0]], [[2]])], None),
        (doubling(), WEATHER),
        (doubling(), lambda rng, n: pd.DataFrame({"rain": rng.choice([-1, 1], n)})),
        (doubling("rain + N", [0]), WEATHER),
    ],
)
def test_random_years_give_the_first_passage_of_a_random_walk(model, environment):
    found = ipm.quasi_extinction(
        model, 800, 100, 20, environment=environment, replicates=1500, seed=1
    )
    assert agree(found.risk, first_passage(3, 20), 1500)
    assert (found.lower <= found.risk).all() and (found.risk <= found.upper).all()
    assert found.upper[0] == pytest.approx(1 - 0.025 ** (1 / 1500))


@pytest.mark.parametrize("kind", ["matrix", "ipm"])
def test_individuals_die_out_as_a_branching_process_does(kind):
    model = ipm.IPM(
        None, ipm.Rate("s", "1", "bernoulli", [0]), ipm.Rate("f", "1", "poisson", [-0.5])
    )
    gone = [0.0]
    for _ in range(15):
        gone.append((0.5 + 0.5 * gone[-1]) * np.exp(np.exp(-0.5) * (gone[-1] - 1)))
    model = model.matrix() if kind == "matrix" else model
    found = ipm.quasi_extinction(model, 3, 0, 15, demographic=True, replicates=COUNT, seed=2)
    assert agree(found.risk, np.array(gone) ** 3)


def test_each_replicate_is_crowded_by_its_own_size_alone():
    model = ipm.IPM(None, 0, ipm.Rate("f", "N", "poisson", [0.5, -0.2]))
    n = np.arange(40)
    moves = poisson.pmf(n[:, None], n * np.exp(0.5 - 0.2 * n))
    expected = [np.linalg.matrix_power(moves, t)[0, 4] for t in range(11)]
    found = ipm.quasi_extinction(model, 4, 0, 10, demographic=True, replicates=COUNT, seed=3)
    assert agree(found.risk, expected)


def test_a_seed_bank_can_be_left_out_of_the_count():
    model = ipm.MatrixModel([[1, 0], [0, 0.5]], np.zeros((2, 2)), ["seed", "plant"])
    options = {"demographic": True, "replicates": COUNT, "seed": 4}
    assert not ipm.quasi_extinction(model, [5, 2], 0, 4, **options).risk.any()
    risk = ipm.quasi_extinction(model, [5, 2], 0, 4, stages="plant", **options).risk
    assert agree(risk, (1 - 0.5 ** np.arange(5)) ** 2)


def test_a_safe_size_makes_it_the_gamblers_ruin():
    options = {"environment": WEATHER, "safe": 1590, "replicates": COUNT, "seed": 5}
    assert agree(ipm.quasi_extinction(doubling(), 800, 100, 100, **options).risk.iloc[-1], 1 / 4)


def test_with_a_trait_the_risk_is_that_of_simulate():
    model = models.sheep(ipm.Trait("z", 1.6, 3.7, 40))
    risk = ipm.quasi_extinction(model, 6, 3, 5, demographic=True, replicates=COUNT, seed=6).risk
    fallen = []
    for seed in range(250):
        sizes = ipm.simulate(model, 6, 6, seed=seed).groupby("year").size()
        fallen.append(len(sizes) < 6 or sizes.min() <= 3)
    assert agree(np.mean(fallen), risk.iloc[-1], 250)


def test_random_year_effects_are_drawn_by_default_and_the_seed_repeats():
    model = ipm.IPM(None, 0, ipm.Rate("f", "1 + (1 | year)", "poisson", [0], random={"year": 0.5}))
    first, again = (
        ipm.quasi_extinction(model, 100, 100 * np.exp(-0.5), 1, seed=7) for _ in range(2)
    )
    assert first.equals(again) and agree(first.risk[1], 0.158655, 1000)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"demographic": False}, "Nothing is left to chance"),
        ({"demographic": True, "safe": 1}, "below safe"),
        ({"demographic": True, "stages": "a"}, "no stages"),
    ],
)
def test_bad_requests_say_why(options, words):
    with pytest.raises(ModelError, match=words):
        ipm.quasi_extinction(models.sheep(), 10, 2, **options)
