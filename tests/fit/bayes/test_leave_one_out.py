"""The diagnostics and scores that come from arviz-stats, against values that are known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from ipmbook.fit.bayes.chain_checks import ChainChecks
from ipmbook.fit.comparison import _score_record


def test_a_record_scores_as_it_would_if_the_fit_were_made_without_it():
    y = np.array([-1.2, -0.4, 0.1, 0.3, 0.5, 0.9, 1.1, 2.6])
    means = np.random.default_rng(1).normal(y.mean(), len(y) ** -0.5, (4, 5000))
    elpd, k, parameters = _score_record(norm.logpdf(y[-1], means), 1.0)
    exact = norm.logpdf(y[-1], y[:-1].mean(), np.sqrt(1 + 1 / 7))
    fitted = norm.logpdf(y[-1], y.mean(), np.sqrt(1 + 1 / 8))
    assert (elpd, parameters) == pytest.approx((exact, fitted - exact), abs=0.02)
    assert k < 0.7


def test_a_record_that_sways_its_own_fit_is_unreliable():
    means = np.random.default_rng(1).normal(size=(4, 1000))
    assert _score_record(norm.logpdf(6, means), 1.0)[1] > 0.7


def test_a_tail_that_cannot_be_smoothed_gives_the_harmonic_mean():
    assert _score_record(np.full((4, 100), -2.0), 1.0) == pytest.approx((-2, 0, 0))
    elpd, k, _ = _score_record(np.log([[0.2, 0.4], [0.4, 0.2]]), 1.0)
    assert (np.exp(elpd), k) == pytest.approx((4 / 15, np.inf))


def test_the_effective_size_of_autocorrelated_chains_and_the_r_hat_of_separate_ones():
    noise = np.random.default_rng(1).normal(size=(4, 10_000))
    values = {"slow": lfilter([1], [1, -0.5], noise), "apart": noise + np.c_[[0, 0, 1, 1]]}
    table = ChainChecks(values | {"free": noise}, 0, noise.shape).table
    assert table.ess["slow"] == pytest.approx(40_000 / 3, rel=0.1)
    assert table.ess_tail["free"] == pytest.approx(40_000, rel=0.1)
    assert table.r_hat["apart"] == pytest.approx(np.sqrt(1 + 2 / 7), abs=0.01)
