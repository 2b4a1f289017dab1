import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import MeshWarning, ModelError
from ipmbook.model.interface import kernels_of
from tests import models
from tests.models import growth, survival, z


@pytest.mark.parametrize(
    ("build", "expected"),
    [(models.sheep, 1.020260806), (models.monocarp, 1.05930681), (models.age_by_size, 1.014832699)],
)
def test_growth_rates_agree_with_ipmr_0_0_7(build, expected):
    assert ipm.growth_rate(build(eviction="ignore")) == pytest.approx(expected, abs=1e-8)


def test_growth_rates_agree_with_the_script_of_fung_et_al():
    boundary = np.log(ipm.growth_rate(models.varying(eviction="boundary")))
    assert boundary == pytest.approx(0.0262944, abs=1e-6)
    assert np.log(ipm.growth_rate(models.varying(bins=100))) == pytest.approx(0.0263025, abs=1e-7)


def test_a_kernel_equals_one_built_by_hand():
    P, F = models.varying_by_hand()
    matrices = models.varying().matrix()
    assert_allclose(matrices.P, P, atol=1e-14)
    assert_allclose(matrices.F, F, atol=1e-14)


def test_a_seed_bank_equals_one_built_by_hand():
    model = models.seed_bank()
    x = model.trait.midpoints
    G = norm.pdf(x[:, None], 0.7 + 0.5 * x, np.exp(-0.5 - 0.1 * x))
    seedling, seeds = norm.pdf(x, 0, 0.6) / norm.pdf(x, 0, 0.6).sum(), np.exp(-0.6 + 0.4 * x)
    P, F = np.zeros((2, 41, 41))
    P[0, 0], P[1:, 0] = expit(0.5) * expit(0.5), expit(0.5) * expit(-0.5) * seedling
    P[1:, 1:] = expit(-0.2 + 0.4 * x) * G / G.sum(0)
    F[0, 1:], F[1:, 1:] = 0.8 * seeds, 0.2 * np.outer(seedling, seeds)
    assert_allclose(model.matrix().P, P, atol=1e-14)
    assert_allclose(model.matrix().F, F, atol=1e-14)
    structure = ipm.stable_structure(model)
    assert list(structure.index.unique("stage")) == ["seed", "plant"]
    assert structure["seed"].sum() + structure["plant"].sum() == pytest.approx(1)


def test_ages_make_a_leslie_matrix_with_the_last_pooled():
    model = ipm.IPM(
        None, ipm.Rate("s", lambda age: 0.5 + age / 10), ipm.Rate("f", lambda age: age), ages=3
    )
    assert_allclose(model.matrix().K, [[0, 1, 2], [0.5, 0, 0], [0, 0.6, 0.7]])


def test_a_term_without_a_transition_keeps_the_trait():
    model = ipm.IPM(z, survival, 0)
    assert_allclose(model.matrix().P, np.diag(expit(-9.65 + 3.77 * z.midpoints)))


def test_stage_is_a_variable_and_stages_keep_the_order_given():
    s = ipm.Rate("s", "I(stage == 'adult')", "normal", [0.2, 0.5])
    P, F = {("adult", "adult"): s, ("seed", "adult"): s}, {("adult", "seed"): 2}
    model = ipm.IPM(None, P, F, stages=("seed", "adult"))
    assert list(model.states) == ["seed", "adult"]
    assert_allclose(model.matrix().K, [[0, 2], [0.2, 0.7]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.seed_bank(ages=3),
        lambda: models.age_by_size(4, 30),
        lambda: models.varying("id", 0.5, 25, latent=ipm.Latent("id", 2), ages=2),
    ],
)
def test_blocks_multiply_as_the_dense_matrix_does_from_either_side(build):
    kernels = kernels_of(build())
    vectors = np.random.default_rng(1).random((3, kernels.K.size))
    assert_allclose(kernels.K.rdot(vectors), vectors @ kernels.K.matrix, atol=1e-13)
    assert_allclose(kernels.K.dot(vectors[0]), kernels.K.matrix @ vectors[0], atol=1e-13)


def past_the_top(**options):
    return ipm.IPM(
        ipm.Trait("z", 0, 1, 100), ipm.Transition("growth", "1", [1.05], 0.1), 0, **options
    )


@pytest.mark.parametrize("integration", ["midpoint", "cdf"])
@pytest.mark.parametrize(
    ("eviction", "total", "last"),
    [("rescale", 1, 0.111), ("boundary", 1, 0.726), ("ignore", 0.3085, 0.0343)],
)
def test_the_three_eviction_rules(eviction, total, last, integration):
    model = past_the_top(eviction=eviction, integration=integration)
    P = model.matrix().P
    assert_allclose(P.sum(0), total, atol=2e-4)
    assert_allclose(P[-1], last, atol=1e-3)
    assert model.evicted().loc["growth", "above"] == pytest.approx(norm.cdf(0.5))


def test_the_cdf_rule_gives_exact_bin_probabilities():
    P = ipm.IPM(z, growth, 0, integration="cdf", eviction="ignore").matrix().P
    expected = np.diff(norm.cdf(z.edges[:, None], 1.41 + 0.557 * z.midpoints, 0.0799), axis=0)
    assert_allclose(P, expected, atol=1e-14)


def test_a_coarse_mesh_warns_and_keeps_survival():
    growth = ipm.Transition("g", "z", [1, 0.8], 0.1)
    births = ipm.Rate("f", "z", "poisson", [-4, 0.8]) * ipm.Transition("c", "1", [2], 0.5)
    model = ipm.IPM(ipm.Trait("z", 0, 10, 10), 0.9 * growth, births)
    with pytest.warns(MeshWarning, match="10 bins of 'z' are too few for 'g'.*bins=") as caught:
        assert_allclose(model.matrix().P.sum(0), 0.9)
    assert caught[0].filename == __file__


@given(
    st.floats(-300, 300),
    st.floats(1e-3, 50),
    st.sampled_from(["rescale", "boundary"]),
    st.sampled_from(["midpoint", "cdf"]),
)
def test_nobody_is_lost_however_far_the_mean_lies(mean, sd, eviction, integration):
    move = ipm.Transition("g", "z", [mean, 1], sd)
    model = ipm.IPM(ipm.Trait("z", 0, 1, 12), move, 0, eviction=eviction, integration=integration)
    assert kernels_of(model).P.matrix.min() >= 0
    assert_allclose(kernels_of(model).P.matrix.sum(0), 1)


def test_replace_gives_a_new_model():
    model = models.sheep()
    changed = model.replace({"survival.z": 4.0, "growth.sd": 0.1})
    assert model.parameters["survival.z"] == 3.77
    assert changed.rates["survival"].coef["z"] == 4.0 and changed.rates["growth"].sd == 0.1
    assert ipm.growth_rate(changed) > ipm.growth_rate(model) + 0.05
    assert ipm.growth_rate(changed.replace(model.parameters)) == ipm.growth_rate(model)
    assert ipm.growth_rate(pickle.loads(pickle.dumps(model))) == ipm.growth_rate(model)


def test_at_fixes_the_environment():
    rate = ipm.Rate("f", "rain + I(site == 'b')", "normal", [1, 0.5, 2])
    model = ipm.IPM(None, 0, rate).at(rain=2)
    assert ipm.growth_rate(model.at(pd.Series({"site": "b"}))) == pytest.approx(4)
    shifted = models.varying("year").at({"g.year": 0.04, "b.year": -0.3})
    assert_allclose(shifted.matrix().K, sum(models.varying_by_hand(0.04, -0.3)), atol=1e-14)


def test_a_model_shows_its_equations():
    text = repr(models.seed_bank())
    assert "P[seed -> seed] = stay * (1 - sprout)" in text
    assert "log(seeds) = -0.6 + 0.4 z" in text
    assert r"\mathrm{logit}(\mathrm{survival}) &= -9.65 + 3.77\,z" in models.sheep()._repr_latex_()


def solve(P, F=0, trait=z, **options):
    return ipm.growth_rate(ipm.IPM(trait, P, F, **options))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: solve(ipm.Rate("s", "size", "normal", [0, 1])), "unknown variable 'size'.*at"),
        (lambda: solve(ipm.Rate("s", lambda age: age)), "ages="),
        (lambda: solve(ipm.Rate("s", lambda z: np.where(z > 3, np.nan, 1))), "'s' is NaN at z = 3"),
        (lambda: solve(ipm.Rate("s", "log(z - 2)", "bernoulli", [0, 1])), "'s' is NaN at z = 1.6"),
        (lambda: solve(ipm.Rate("s", lambda z: z, "bernoulli")), "between 0 and 1"),
        (lambda: solve(ipm.Rate("s", lambda z: z[:3])), "returned 3 values for 100"),
        (lambda: solve(1 - ipm.Rate("s", lambda z: z)), "P is -0.61.* at z 1.61"),
        (lambda: solve(0, ipm.Rate("f", "z", "poisson", [0, 999])), "'f' is inf"),
        (lambda: solve(ipm.Transition("g", "z", [0, 1], lambda z: 3 - z)), "sd of 'g' is -"),
        (lambda: solve(ipm.Transition("g", "z", [0.001, 1], 1e-200)), "'g' gives NaN"),
        (lambda: solve({("ewe", "ewes"): 1}, {("ewe", "ewe"): 1}), "stage 'ewes'.*mean 'ewe'"),
        (lambda: solve({("a", "b"): 1}, {}, stages=["a"]), "Unknown stage 'b'"),
        (lambda: solve({"a": 1}), r"pairs of stage names, \(from, to\)"),
        (lambda: solve({("a", "a"): 1}, survival), "F must be a dict"),
        (lambda: solve({("a", "b"): 1}, stages={"a": None, "b": z}), "Multiply it by a Transition"),
        (lambda: solve({("b", "a"): growth}, stages={"a": None, "b": z}), "there is no trait"),
        (lambda: solve({("a", "a"): survival}, stages={"a": None}), "which has no trait"),
        (lambda: solve(np.eye(2)), "give arrays to MatrixModel"),
        (lambda: solve(survival, eviction="rescaled"), "Did you mean 'rescale'"),
        (lambda: solve(survival, ages=0), "ages must be a whole number"),
        (lambda: solve(survival, latent=ipm.Latent()), "No rate has a random effect of 'id'"),
        (lambda: models.age_by_size(10**6, 1000), "GB of memory.*fewer bins"),
        (lambda: models.age_by_size(100_000, 2).matrix(), "dense matrix over 200,000 states"),
        (lambda: models.sheep().replace({"survival.zz": 1}), "Did you mean 'survival.z'"),
        (lambda: models.sheep().replace({"growth.sd": 0}), "must be positive"),
        (lambda: models.sheep().at(rain=1), "takes no variable 'rain'"),
        (lambda: models.varying("year", 1.2), "between -1 and 1"),
        (lambda: models.sheep(correlations={("a", "b"): 0.5}), "Cannot correlate"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_survival_above_one_is_refused_unless_it_is_rounding():
    assert solve({("a", "a"): 1.001}, trait=None) == pytest.approx(1.001)
    with pytest.raises(ModelError, match="Survival is above 1.*by 0.2.*into F"):
        solve({("a", "a"): 1.2}, trait=None)
    assert ipm.growth_rate(ipm.IPM(None, P=0.9, F=0.3)) == pytest.approx(1.2)
