"""Shifts of quality, sums of elasticities by class, and means at the stable structure."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models


@given(st.floats(0.05, 0.95), st.integers(1, 1000))
def test_a_shift_is_a_change_of_intercepts(quantile, size):
    q = norm.ppf(quantile) / np.sqrt(size)
    shifted = ipm.shift_quality(models.varying("id"), "id", quantile, size=size)
    expected = models.dominant(sum(models.varying_by_hand(0.03 * q, 0.45 * q)))
    assert ipm.growth_rate(shifted) == pytest.approx(expected)


def test_a_contrast_moves_each_rate_and_then_all():
    table, q = ipm.contrast_quality(models.varying("year"), "year"), norm.ppf(0.75)
    for rate, (g, b) in {"g": (0.03, 0), "b": (0, 0.45), "all": (0.03, 0.45)}.items():
        expected = [models.dominant(sum(models.varying_by_hand(x * g, x * b))) for x in (-q, q)]
        np.testing.assert_allclose(table.loc[rate], expected)
    means = ipm.contrast_quality(models.varying("year"), "year", ipm.stable_means)
    np.testing.assert_allclose(means["survival"] + means["recruitment"], table)


def test_slopes_move_only_when_named():
    f = ipm.Rate("f", "x + (x | id)", "poisson", [0, 0], random={"id": [0.1, 0.3]})
    model, q = ipm.IPM(None, 0, f).at(x=2), norm.cdf(1)
    assert ipm.growth_rate(ipm.shift_quality(model, "id", q)) == pytest.approx(np.exp(0.1))
    assert ipm.growth_rate(ipm.shift_quality(model, "id", q, rates="f.id.x")) == pytest.approx(
        np.exp(0.6)
    )


@pytest.mark.parametrize(
    ("group", "options", "message"),
    [
        ("site", {}, "groupings are 'id'"),
        ("id", {"rates": "s"}, "no effect of 'id' for 's'"),
        ("id", {"quantile": 1}, "quantile"),
        ("id", {"size": 0}, "size"),
    ],
)
def test_a_bad_shift_is_refused(group, options, message):
    with pytest.raises(ModelError, match=message):
        ipm.shift_quality(models.varying("id"), group, **options)


def test_elasticities_by_class_are_sums_over_the_dense_matrix():
    model = models.age_by_size(ages=5, bins=40)
    dense = ipm.elasticity(model, "matrix")
    P, F = dense.drop(0).sum(), dense.loc[0].sum()
    by_age = ipm.elasticity(model, "kernels", by={"age": [0, 1, 3]})
    assert list(by_age.index) == ["0", "1-2", "3+"]
    np.testing.assert_allclose(
        by_age, [[P[a].sum(), F[a].sum()] for a in ([0], [1, 2], [3, 4])], atol=1e-12
    )
    np.testing.assert_allclose(
        ipm.elasticity(model, "kernels", by="z").P, P.groupby("z").sum(), atol=1e-12
    )
    with pytest.raises(ModelError, match="first no higher than"):
        ipm.elasticity(model, "kernels", by={"age": [1, 3]})


def test_sums_lose_no_state_and_serve_random_environments():
    for by in ["z", {"z": [-4, 1]}, "stage"]:
        table = ipm.elasticity(models.seed_bank(), "kernels", by=by)
        assert table.to_numpy().sum() == pytest.approx(1)
    assert list(table.index) == ["seed", "plant"]
    run = ipm.stochastic_growth(models.varying("year"), years=500, burn_in=50, seed=1)
    found, by_rate = ipm.elasticity(run, "kernels"), ipm.elasticity(run, "rates")
    np.testing.assert_allclose(np.c_[found.F, found.sum(axis=1)], by_rate[["b", "s"]], atol=1e-12)


def test_stable_means_are_those_of_the_dense_eigenvector():
    P, F = models.varying_by_hand()
    roots, vectors = np.linalg.eig(P + F)
    w, z = abs(vectors[:, abs(roots).argmax()]), 1 + 3 * (np.arange(50) + 0.5) / 50
    expected = [np.average(x, weights=w) for x in (P.sum(0), F.sum(0), z)]
    expected.append(np.cov(z, aweights=w, ddof=0) ** 0.5)
    np.testing.assert_allclose(ipm.stable_means(models.varying()), expected)
