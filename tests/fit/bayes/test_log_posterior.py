"""The joint likelihood, against sums and integrals done by hand."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import expit, logit
from scipy.stats import multivariate_normal, norm

from ipmbook.fit.bayes.builder import Builder
from ipmbook.fit.bayes.log_posterior import copula_log_probability
from ipmbook.fit.bayes.priors import Priors
from ipmbook.fit.bayes.specification import specify


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def equation_16(y1, bred, mean, sd, b, alpha):
    """Fung et al.'s density of (Y1, Y3), integrated over the auxiliary part of Y3."""
    q, pair = 1 - b, multivariate_normal([0, 0], [[1, alpha], [alpha, 1]])

    def density(x):
        cdf, mass = (q + (1 - q) * x, 1 - q) if bred else (q * x, q)
        normal = norm.ppf(cdf)
        return pair.pdf([(y1 - mean) / sd, normal]) / sd * mass / norm.pdf(normal)

    return quad(density, 0, 1, epsabs=1e-11)[0]


@pytest.mark.parametrize("alpha", [-0.8, 0.0, 0.45])
@pytest.mark.parametrize(("y1", "b"), [(2.9, 0.1), (3.15, 0.7)])
@pytest.mark.parametrize("bred", [0, 1])
def test_the_copula_agrees_with_integrating_equation_16(alpha, y1, b, bred):
    given_growth = np.exp(copula_log_probability(bred, logit(b), (y1 - 3) / 0.1, alpha))
    expected = equation_16(y1, bred, 3, 0.1, b, alpha)
    assert norm.pdf(y1, 3, 0.1) * given_growth == pytest.approx(expected, rel=1e-6)


@given(st.floats(-8, 8), st.floats(-0.9, 0.9))
def test_the_copula_keeps_the_margin(eta, alpha):
    e, weights = np.polynomial.hermite_e.hermegauss(120)
    with jax.enable_x64(True):
        chance = np.exp(copula_log_probability(1, eta, e, alpha))
    assert chance @ weights / weights.sum() == pytest.approx(expit(eta), rel=1e-6)


def records(rows=40):
    rng = np.random.default_rng(1)
    z = rng.normal(size=rows)
    table = pd.DataFrame({"z": z, "r": rng.integers(2, size=rows) * 1.0})
    table["y"] = z + rng.normal(size=rows)
    table.loc[:4, "r"], table.loc[3:9, "y"] = np.nan, np.nan
    return table


def evaluated(table, growth, copula=()):
    spec = specify(table, {"b": ("r ~ z", "bernoulli")}, {"g": growth})
    joint = Builder(spec, (), copula, Priors(None)).joint
    free = np.random.default_rng(2).normal(size=joint.size)
    values, prior = joint.unpack(jax.numpy.asarray(free))
    by_record = np.asarray(joint.by_record(values))
    assert joint.log_posterior(free) == pytest.approx(prior + by_record.sum())
    return {name: float(x) for name, x in values.items() if np.ndim(x) == 0}, by_record


def test_a_missing_outcome_that_another_rate_needs_is_summed_out():
    table = records()
    v, found = evaluated(table, "y ~ z + r")
    expected = []
    for z, r, y in table.dropna(how="all", subset=["r", "y"]).to_numpy():
        b, total = expit(v["b.Intercept"] + v["b.z"] * z), 0
        for bred in [0, 1] if np.isnan(r) else [r]:
            mean = v["g.Intercept"] + v["g.z"] * z + v["g.r"] * bred
            total += (b if bred else 1 - b) * (1 if np.isnan(y) else norm.pdf(y, mean, v["g.sd"]))
        expected.append(np.log(total))
    np.testing.assert_allclose(found, expected)


def test_under_a_copula_a_record_with_one_outcome_uses_its_margin():
    table = records()
    v, found = evaluated(table, "y ~ z", ("g", "b"))
    expected = []
    for z, r, y in table.dropna(how="all", subset=["r", "y"]).to_numpy()[:12]:
        b, mean = expit(v["b.Intercept"] + v["b.z"] * z), v["g.Intercept"] + v["g.z"] * z
        if np.isnan(r) or np.isnan(y):
            expected.append(norm.pdf(y, mean, v["g.sd"]) if np.isnan(r) else b if r else 1 - b)
        else:
            expected.append(equation_16(y, r, mean, v["g.sd"], b, v["cor(b, g)"]))
    np.testing.assert_allclose(found[:12], np.log(expected), rtol=1e-6)
