"""A posterior that has not converged gives no results unasked, and loses nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ipmbook as ipm
from ipmbook.errors import ConvergenceError, FitWarning, ModelError
from ipmbook.fit.bayes import chain_checks

DATA = {"y": np.random.default_rng(1).poisson(6.0, 30)}
RATES = {"y": ("y ~ 1", "poisson")}


def fit(**options):
    return ipm.fit_joint(DATA, RATES, **{"seed": 1} | options)


@pytest.fixture
def exacting(monkeypatch):
    """Asks for more effective draws than 4 chains of 1,000 can have."""
    monkeypatch.setattr(chain_checks, "LEAST_ESS", 2500)


def test_chains_on_a_curved_ridge_are_withheld_but_can_be_seen_and_saved(tmp_path):
    rng = np.random.default_rng(26)
    z = rng.uniform(80, 120, 60)
    table = {"z": z, "eggs": rng.poisson(20 * (z / 100) ** 2)}
    rate = {"formula": "eggs ~ a * z^b", "family": "poisson", "parameters": {"a": 0.002, "b": 2}}
    with pytest.warns(FitWarning, match="has not converged"):
        ipm.fit_joint(table, {"eggs": rate}, draws=1000, seed=1).save(tmp_path / "fit.nc")
    with pytest.warns(FitWarning, match="has not converged"):
        posterior = ipm.Posterior.load(tmp_path / "fit.nc")
    assert posterior.summary().ess.min() < 300 and "Raise" in repr(posterior)
    accepted = posterior.despite_problems().rates["eggs"]
    assert accepted.predict(table).mean() == pytest.approx(table["eggs"].mean(), rel=0.02)
    model = ipm.IPM(None, 0, accepted.at(z=100))
    for call in (
        lambda: posterior.rates,
        lambda: posterior.map(ipm.growth_rate, model),
        lambda: posterior.forecast(model, range(2), initial=[1]),
        lambda: ipm.compare([posterior]),
    ):
        with pytest.raises(ConvergenceError, match="despite_problems"):
            call()


def test_by_default_chains_run_on_until_they_have_enough_draws(exacting):
    posterior = fit()
    assert not posterior.problems and len(posterior.draws) > 4000
    assert posterior.rates["y"].predict({})[0] == pytest.approx(DATA["y"].mean(), rel=0.01)


def test_a_saved_posterior_is_sampled_further(exacting, tmp_path):
    with pytest.warns(FitWarning, match="resume=posterior"):
        fit(draws=1000).save(tmp_path / "fit.nc")
        first = ipm.Posterior.load(tmp_path / "fit.nc")
    longer = fit(draws=2000, resume=first)
    chains = longer.draws.to_numpy().reshape(4, 3000)
    assert_array_equal(chains[:, :1000].ravel(), first.draws.to_numpy().ravel())
    assert not np.isin(chains[:, 1000:], chains[:, :1000]).any()
    assert_allclose(longer.rates["y"].predict({}), DATA["y"].mean(), rtol=0.01)
    with pytest.raises(ModelError, match="differs in its 'data'"):
        ipm.fit_joint({"y": DATA["y"][::-1]}, RATES, resume=first)


def test_steps_are_shortened_if_they_diverge_unless_they_were_chosen():
    year = np.repeat(np.arange(4), 30)
    table = {"year": year, "y": np.random.default_rng(2).normal(size=120)}
    rates = {"y": ("y ~ (1 | year)", "normal")}
    with pytest.warns(FitWarning, match="divergences"):
        chosen = ipm.fit_joint(table, rates, target_accept=0.6, seed=1)
    assert chosen.divergences > 4
    assert not ipm.fit_joint(table, rates, seed=1).problems


@pytest.mark.filterwarnings("ignore:These short chains")
def test_short_chains_are_a_decision_and_still_give_rates():
    short = fit(draws=30, warmup=100, chains=2)
    assert len(short.draws) == 60 and short.problems
    assert short.rates["y"].predict({})[0] == pytest.approx(DATA["y"].mean(), rel=0.05)
    assert not short.draws.equals(fit(draws=30, warmup=90, chains=2).draws)
