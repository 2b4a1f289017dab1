import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ModelError
from ipmbook.model.interface import kernels_of

s = ipm.Rate("s", "x + y", "bernoulli", [0.2, 0.5, 0.3])
gx = ipm.Transition("gx", "x + y", [0.3, 0.5, 0.2], 0.5, trait="x")
gy = ipm.Transition("gy", "x + y", [0.1, -0.1, 0.6], 0.6, trait="y")
cx = ipm.Transition("cx", "1", [-0.5], 0.5, trait="x")
cy = ipm.Transition("cy", "y", [0.0, 0.4], 0.6, trait="y")


def traits(first=14, second=11):
    return [ipm.Trait("x", -3, 4, first), ipm.Trait("y", -3, 3.5, second)]


def coral(*bins, **options):
    return ipm.IPM(traits(*bins), s * gy * gx, 0.5 * s * cx * cy, **options)


def by_hand(means, sds):
    """The matrix from every pair of midpoints to every pair. No sd keeps that trait."""
    pairs = np.meshgrid(*(trait.midpoints for trait in traits()), indexing="ij")
    x, y = map(np.ravel, pairs)
    matrix = 1.0
    for now, mean, sd in zip((x, y), means(x, y), sds, strict=True):
        matrix = matrix * (norm.pdf(now[:, None], mean, sd) if sd else now[:, None] == now)
    return expit(0.2 + 0.5 * x + 0.3 * y) * matrix / matrix.sum(0)


def test_the_kernel_is_the_product_of_the_two_transitions():
    model = coral()
    P = by_hand(lambda x, y: (0.3 + 0.5 * x + 0.2 * y, 0.1 - 0.1 * x + 0.6 * y), (0.5, 0.6))
    F = 0.5 * by_hand(lambda x, y: (-0.5, 0.4 * y), (0.5, 0.6))
    assert_allclose(model.matrix().P, P, atol=1e-14)
    assert_allclose(model.matrix().F, F, atol=1e-14)
    assert_allclose(kernels_of(model).K.rdot(np.eye(len(P))), P + F, atol=1e-14)
    assert model.states.names == ["x", "y"]


def test_a_trait_without_a_transition_is_kept():
    model = ipm.IPM(traits(), s * gx, 0.5 * s * cx * cy)
    P = by_hand(lambda x, y: (0.3 + 0.5 * x + 0.2 * y, y), (0.5, None))
    assert_allclose(model.matrix().P, P, atol=1e-14)


def test_blocks_agree_with_the_dense_matrix_with_ages_and_a_seed_bank():
    start = ipm.Transition("start", "1", [0.0], 0.7, trait="y")
    model = ipm.IPM(
        traits(),
        P={
            ("seed", "seed"): 0.3,
            ("seed", "plant"): 0.4 * cx * start,
            ("plant", "plant"): s * gx * gy,
        },
        F={("plant", "seed"): s},
        stages={"seed": None, "plant": traits()},
        ages=3,
    )
    for analysis in (ipm.reproductive_value, lambda m: ipm.life_history(m, metrics="all")):
        assert_allclose(analysis(model), analysis(model.matrix()), rtol=1e-6)
    assert ipm.growth_rate(ipm.collapse(model, 3)) == pytest.approx(ipm.growth_rate(model))


def test_derivatives_and_random_years():
    model = coral()
    slopes = ipm.sensitivity(model)
    for name in ["gx.y", "gy.sd", "cy.y"]:
        up, down = (model.replace({name: model.parameters[name] + h}) for h in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((ipm.growth_rate(up) - ipm.growth_rate(down)) / 2e-5)
    years = ipm.Environment.normal({"gx.Intercept": (0.3, 0.2)})
    result = ipm.stochastic_growth(model, years, years=10, burn_in=0, seed=1)
    path = ipm.project(model, np.ones(154), 10, environment=result.environment).sum(axis=1)
    assert_allclose(result.yearly, np.diff(np.log(path)))


def test_simulation_agrees_and_its_census_can_be_fitted():
    model = coral(30, 30)
    census = ipm.simulate(model, 20_000, 2, seed=1)
    later, means = census[census.year == 1], ipm.stable_means(model)
    assert len(later) / 20_000 == pytest.approx(ipm.growth_rate(model), abs=0.02)
    assert_allclose(later[["x", "y"]].mean(), means[["trait", "second_trait"]], atol=0.025)
    first, second = (ipm.fit_transition(f"{name}_next ~ x + y", census) for name in "xy")
    again = ipm.IPM(model.traits, s * first * second, 0.5 * s * cx * cy)
    assert ipm.growth_rate(again) == pytest.approx(ipm.growth_rate(model), abs=0.005)


def test_a_table_of_individuals_is_sorted_into_pairs_of_bins():
    counts = ipm.project(coral(), pd.DataFrame({"x": [1.3], "y": [-2.9]}), 0).iloc[0]
    assert counts.idxmax() == pytest.approx((1.25, -3 + 6.5 / 22))


def test_a_hundred_bins_of_each_need_no_dense_kernel():
    tracemalloc.start()
    model = coral(100, 100)
    rate, life = ipm.growth_rate(model), ipm.life_history(model, metrics="life_expectancy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # One dense matrix would take 800 MB.
    assert rate == pytest.approx(ipm.growth_rate(coral(25, 25)), rel=1e-5)
    assert life.iloc[0] == pytest.approx(ipm.life_history(coral(25, 25)).life_expectancy, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gx * cx, "cannot be multiplied"),
        (lambda: ipm.IPM(traits(), ipm.Transition("g", "1", [0], 1), 0), "Say which with trait="),
        (lambda: ipm.IPM(traits()[0], 0, cy), "not of 'y'"),
        (lambda: ipm.IPM(traits()[:1] * 2, 0, 1), "Both traits are named"),
        (lambda: ipm.IPM(traits(), {("a", "a"): 1}, 0, stages={"a": traits()[0]}), "both of"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ModelError, match=message):
        build()
