import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ConvergenceError, DataError, FitWarning, ModelError
from ipmbook.studies import null_model
from tests import models


@pytest.fixture(scope="module")
def prior():
    return null_model.prior_sample(6000, seed=1)


@pytest.fixture(scope="module")
def exact(prior):
    return null_model.accept(prior, seed=1)


def test_the_renewal_equation_gives_the_eigenvalue(prior):
    extremes = prior.loc[[*prior.idxmin(), *prior.idxmax()]]
    for _, p in pd.concat([extremes, prior[:60]]).iterrows():
        assert p.log_lambda == pytest.approx(
            np.log(models.dominant(null_model.matrix(p).K)), abs=1e-6
        )


def test_states_that_newborns_all_but_never_reach_still_set_the_growth_rate(prior):
    slow = prior[:40].assign(growth_pace=0.9946, growth_sd=0.0245, birth_sd=0.0249)
    for _, p in slow.iterrows():
        expected = np.log(models.dominant(null_model.matrix(p).K))
        assert null_model.log_growth(p) == pytest.approx(expected, abs=1e-6)


def test_the_ipm_has_the_same_growth_rate(exact):
    for _, p in exact[:5].iterrows():
        assert np.log(ipm.growth_rate(null_model.life_cycle(p))) == pytest.approx(
            p.log_lambda, abs=1e-6
        )


def test_the_plant_is_the_thesiss_mega_matrix(exact):
    p = exact.iloc[0]
    z = null_model.mesh(p).midpoints
    s, m, f, seeds = (
        p[f"{x}_intercept"] + p[f"{x}_slope"] * (z - 0.5)
        for x in ["survival", "maturity", "flowering", "seeds"]
    )
    G, born = (
        norm.pdf(z[:, None], 1 + p.growth_pace * (z - 1), p.growth_sd),
        norm.pdf(z, 0, p.birth_sd),
    )
    G, m = G / G.sum(0) * np.minimum(expit(s), 0.99), expit(m)
    F = np.outer(born / born.sum(), p.establishment * expit(f) * np.exp(seeds))
    K = np.block([[G * (1 - m), (1 - m)[:, None] * F], [G * m, G + m[:, None] * F]])
    np.testing.assert_allclose(null_model.matrix(p).K, K, rtol=1e-9, atol=1e-15)


def test_the_mesh_resolves_even_the_narrowest_sds(exact):
    for _, p in pd.concat(
        [exact.nsmallest(15, "growth_sd"), exact.nsmallest(15, "birth_sd"), exact[:30]]
    ).iterrows():
        assert null_model.mesh(p).width < p.growth_sd / 0.6
        assert null_model.log_growth(p, bins=500) == pytest.approx(p.log_lambda, abs=2e-3)


def test_collapsing_keeps_the_plants_growth_rates(exact):
    for i, (_, p) in enumerate(exact[:40].iterrows()):
        plant = null_model.matrix(p)
        assert ipm.growth_rate(ipm.collapse(plant, 1 + i % 8)) == pytest.approx(
            ipm.growth_rate(plant), abs=1e-8
        )


@pytest.mark.filterwarnings("ignore:The effective size")  # The comparison allows for it.
@pytest.mark.slow
def test_the_two_samplers_agree(exact):
    chain = null_model.metropolis(2000, seed=1, iterations=50_000, burn_in=10_000)
    for name, size in chain.attrs["effective_size"].items():
        distance = stats.ks_2samp(chain[name], exact[name]).statistic
        assert distance < 1.95 * np.sqrt(1 / size + 1 / len(exact))  # p = 0.001


@pytest.mark.parametrize("sampler", [null_model.metropolis, null_model.rejection])
def test_both_give_a_known_normal_target(sampler):
    priors = {"a": (-np.inf, np.inf, 1, 1), "b": (-np.inf, np.inf, 0, 2)}
    found = sampler(20_000, 0.5, 0.5, 1, model=lambda p: p["a"] + p["b"], priors=priors)
    covariance = np.linalg.inv(np.diag([1, 0.25]) + 4)
    np.testing.assert_allclose(found[["a", "b"]].mean(), covariance @ [3, 2], atol=0.025)
    np.testing.assert_allclose(found[["a", "b"]].cov(), covariance, rtol=0.04)


def test_one_seed_can_serve_both_steps_of_rejection():
    sample = null_model.prior_sample(2000, 1, model=lambda p: 0.1, priors={"a": (0, 1)})
    assert null_model.accept(sample, seed=1).a.mean() == pytest.approx(0.5, abs=0.03)


def test_a_user_can_give_an_ipm():
    model = ipm.IPM(None, 0, ipm.Rate("f", "1", "poisson", [0.0]))
    found = null_model.rejection(
        300, 0.2, 0.1, seed=1, model=model, priors={"f.Intercept": (-0.3, 0.7)}
    )
    np.testing.assert_allclose(found.log_lambda, found["f.Intercept"], atol=1e-12)
    assert stats.kstest(found.log_lambda, stats.norm(0.2, 0.1).cdf).pvalue > 0.001


def test_samplers_name_their_trouble():
    own = {"model": lambda p: p["a"], "priors": {"a": (0, 1)}, "seed": 1}
    with pytest.raises(ConvergenceError, match="Widen it"):
        null_model.rejection(5, mean=9, **own)
    with pytest.warns(FitWarning, match="effective size"):
        null_model.metropolis(10, iterations=50, burn_in=0, **own)
    with pytest.raises(ModelError, match="prior of 'a'"):
        null_model.metropolis(**own | {"priors": {"a": (0, np.inf)}})


@pytest.fixture
def two_axes():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        rng.normal(size=(300, 2)) @ rng.normal(size=(2, 7)) + rng.normal(0, 0.1, (300, 7)),
        columns=list("abcdefg"),
    )


def test_pca_is_that_of_the_correlation_matrix_with_chosen_signs(two_axes):
    found = null_model.pca(two_axes, negative=["a", "b"])
    roots, vectors = np.linalg.eigh(two_axes.corr())
    np.testing.assert_allclose(found.explained, roots[::-1] / 7)
    np.testing.assert_allclose(found.loadings.abs(), abs(vectors[:, ::-1]), atol=1e-8)
    assert found.loadings.PC1.a < 0 and found.loadings.PC2.b < 0
    for again in null_model.bootstrap(two_axes, found, 20, seed=1):
        assert (again.loadings * found.loadings).sum().min() >= 0
        assert null_model.likeness(found, again) > 0.99
    assert null_model.likeness(
        found, found._replace(loadings=found.loadings.iloc[:, 2:])
    ) == pytest.approx(0)


def test_imputation_recovers_hidden_values(two_axes):
    gaps = np.random.default_rng(2).random(two_axes.shape) < 0.1
    filled = null_model.impute(two_axes.mask(gaps))
    errors = ((filled - two_axes) / two_axes.std()).to_numpy()
    assert np.sqrt(np.mean(errors[gaps] ** 2)) < 0.3 and not errors[~gaps].any()
    with pytest.raises(DataError, match="'a'.*does not vary"):
        null_model.pca(two_axes.assign(a=1))


def test_pls_with_every_latent_variable_is_least_squares(two_axes):
    X, Y = two_axes[list("abcd")], two_axes[list("efg")]
    found, design = null_model.pls(X, Y, folds=300, seed=1), np.c_[np.ones(300), X]
    hat = design @ np.linalg.pinv(design)
    residuals = Y - hat @ Y.to_numpy()
    np.testing.assert_allclose(found.explained[4], [1, *(1 - residuals.var() / Y.var())])
    np.testing.assert_allclose(
        Y - found.predictions[4], residuals.div(1 - hat.diagonal(), axis=0), atol=1e-8
    )


def test_the_real_subset_has_its_known_size(real):
    subset, counts = null_model.compadre_subset(real.compadre())
    assert len(subset) == counts.species.iloc[-1] == 100


def test_unscaled_responses_keep_their_units():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(200, 2)) * [1, 30], columns=["a", "b"])
    y = (X.a + X.b / 30 + rng.normal(size=200)).to_frame("y") * 7
    scaled, own = (null_model.pls(X, y, 2, 1, scale_responses=x) for x in [True, False])
    # With one response, its scale changes nothing but the unit of its loading.
    assert own.loadings[1].y == pytest.approx(scaled.loadings[1].y * y.y.std(), rel=0.005)
    np.testing.assert_allclose(own.explained, scaled.explained)
    misses = np.linalg.lstsq(X.assign(one=1), y.y)[1][0]
    assert own.explained[2].y == pytest.approx(1 - misses / (199 * y.y.var()))


def test_an_ordination_without_scikit_learn_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    table = pd.DataFrame({"lifespan": [2, 4, 5], "seeds": [9, 8, 4]})
    with pytest.raises(ImportError, match="pca needs .* pip install scikit-learn"):
        null_model.pca(table)
    with pytest.raises(ImportError, match="pls needs .* pip install scikit-learn"):
        null_model.pls(table[["lifespan"]], table[["seeds"]])
