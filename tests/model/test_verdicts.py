"""An answer that depends on the mesh, the limits or an extrapolation is refined or refused."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit, roots_hermitenorm
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import EvictionWarning, MeshWarning, ModelError
from ipmbook.model import verdicts
from tests import models
from tests.model import generated_models

R, T = ipm.Rate, ipm.Transition
BORN = T("born", "1", [4.0], sd=1.0)
YOUNG = R("young", "0.8 * plogis(z - 12)", parameters={})


def euler_lotka(births, least):
    ages = np.arange(len(births))
    return optimize.brentq(lambda r: births @ r ** -(ages + 1.0) - 1, least, 2)


def tree(sd=0.15, formula="z", coef=(0.3, 1.0), **bins):
    return ipm.IPM(ipm.Trait("z", 0, 100, **bins), 0.95 * T("G", formula, coef, sd), YOUNG * BORN)


def rate_of_tree(sd=0.15):
    (x, w), age = roots_hermitenorm(60), np.arange(2000)
    size = (4 + 0.3 * age)[:, None] + np.sqrt(1 + sd**2 * age)[:, None] * x
    return euler_lotka(0.95**age * (0.8 * expit(size - 12) @ w / w.sum()), 0.96)


def advised_trait(message):
    name, *numbers = re.search(
        r"Trait\('(\w+)', (\S+), ([^,)]+)(?:, bins=(\d+))?\)", message
    ).groups()
    return ipm.Trait(name, *(float(x) for x in numbers if x))


@pytest.mark.parametrize("seed", range(16))
def test_a_generated_model_is_right_or_is_refused_for_a_reason(seed):
    found = generated_models.outcome(seed)
    assert found["error"] < 0.005 or (found["said"] and found["error_of_100_bins"] > 0.004)


def test_a_slow_tree_gets_the_bins_that_it_needs_and_the_sheep_keep_theirs():
    assert ipm.growth_rate(tree()) == pytest.approx(rate_of_tree(), rel=1e-4)
    assert tree().trait.bins == len(ipm.stable_structure(tree())) >= 500
    assert models.sheep(ipm.Trait("z", 1.6, 3.7)).trait.bins == 100


def test_bins_follow_a_model_that_waits_for_its_environment_or_is_changed():
    waiting = tree(formula="z + rain", coef=[0, 1, 0.1])
    assert ipm.growth_rate(waiting.at(rain=3)) == pytest.approx(rate_of_tree(), rel=1e-4)
    narrowed = tree(sd=1.0).replace({"G.sd": 0.15})
    assert ipm.growth_rate(narrowed) == pytest.approx(rate_of_tree(), rel=1e-4)


def test_models_that_chose_different_bins_can_be_compared():
    slow, uneven = tree(0.15), tree(0.4)
    assert slow.trait.bins != uneven.trait.bins
    expected = rate_of_tree(0.15) - rate_of_tree(0.4)
    assert ipm.ltre(slow, uneven).to_numpy().sum() == pytest.approx(expected, rel=0.01)
    run = ipm.stochastic_growth([slow, uneven], years=300, burn_in=1500, seed=1)
    assert rate_of_tree(0.15) - 1e-3 < run.rate < rate_of_tree(0.4) + 1e-3


def test_given_bins_are_obeyed_and_the_advice_is_right():
    with pytest.warns(MeshWarning, match="would be 1.038, and not 0.95") as caught:
        ipm.growth_rate(model := tree(bins=100))
    better = model.remesh(advised_trait(str(caught[-1].message)))
    assert ipm.growth_rate(better) == pytest.approx(rate_of_tree(), rel=1e-3)


def test_a_transition_too_narrow_for_any_mesh_is_refused():
    with pytest.raises(ModelError, match="too narrow for any mesh.*sd=0|too few"):
        ipm.growth_rate(tree(sd=1e-4, coef=[0.004, 1]))
    assert ipm.growth_rate(tree(sd=0)) == pytest.approx(rate_of_tree(0), rel=0.003)


def past_the_limit(**options):
    births = R("young", "z", "poisson", [-4.0, 1.0]) * T("born", "1", [1.0], sd=0.3)
    P = 0.8 * T("growth", "z", [1.0, 0.75], sd=0.4)
    return ipm.IPM(ipm.Trait("z", -1, 3.5), P, births, **options)


def test_eviction_that_moves_the_growth_rate_is_refused_and_the_advice_is_right():
    k = 0.75 ** (age := np.arange(500))
    mean, variance = 4 - 3 * k, 0.09 * k**2 + 0.16 * (1 - k**2) / (1 - 0.75**2)
    expected = euler_lotka(0.8**age * np.exp(-4 + mean + variance / 2), 0.81)
    with pytest.raises(ModelError, match="'growth' evicts individuals past the upper") as caught:
        ipm.growth_rate(past_the_limit())
    wider = past_the_limit().remesh(advised_trait(str(caught.value)))
    assert ipm.growth_rate(wider) == pytest.approx(expected, rel=1e-3)
    assert ipm.growth_rate(past_the_limit(eviction="rescale")) < 0.95 * expected


ANALYSES = {
    "reproductive_value": ipm.reproductive_value,
    "stable_structure": ipm.stable_structure,
    "life_history": ipm.life_history,
    "by state": lambda m: ipm.life_history(m, by_state=True),
    "life_table": ipm.life_table,
    "lifetime_reproduction": ipm.lifetime_reproduction,
    "vital_rates": ipm.vital_rates,
    "elasticity": ipm.elasticity,
    "to rates": lambda m: ipm.sensitivity(m, "rates"),
    "to matrix": lambda m: ipm.elasticity(m, "matrix"),
    "transients": lambda m: ipm.transients(m, 40),
    "transfer_function": lambda m: ipm.transfer_function(m, "young", [0.1], where=np.ones(100)),
    "ltre": lambda m: ipm.ltre(m.replace({"growth.Intercept": 1.1}), m),
    "collapse": lambda m: ipm.collapse(m, 3),
    "matrix": lambda m: m.matrix(),
    "project": lambda m: ipm.project(m, np.ones(100), 20),
    "simulate": lambda m: ipm.simulate(m, 20, 2, seed=1),
    "stochastic_growth": lambda m: ipm.stochastic_growth(m, {"young.z": [0.9, 1]}, 50, 10),
    "quasi_extinction": lambda m: ipm.quasi_extinction([m, m], 50, 5, 3, replicates=5),
}


@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
def test_every_analysis_answers_for_its_limits(analysis):
    with pytest.raises(ModelError, match="evicts"):
        analysis(past_the_limit())
    analysis(past_the_limit(eviction="rescale"))
    analysis(past_the_limit().remesh(ipm.Trait("z", -0.2, 7.5, 100)))


def test_a_few_evicted_giants_count_by_their_offspring():
    P = R("s", "z", "bernoulli", [-3, 1.2]) * T("G", "z", [1.0, 0.85], sd=0.5)
    F = R("f", "z", "poisson", [-1, 1.0]) * T("C", "1", [0], sd=0.5)
    model = ipm.IPM(ipm.Trait("z", -3, 7, 200), P, F)
    assert model.evicted().above["G"] < 0.005
    with pytest.raises(ModelError, match="would be 1.227, and not 1.197"):
        ipm.growth_rate(model)


def test_eviction_is_judged_by_the_quantity_that_was_asked_for():
    P, F = 0.7 * T("G", "z", [1.0, 0.5], sd=0.3), 0.4 * T("C", "1", [0.5], sd=0.3)
    model = ipm.IPM(ipm.Trait("z", 0, 2), P, F)
    assert ipm.growth_rate(model) == pytest.approx(1.1)
    with pytest.raises(ModelError, match="evicts") as caught:
        ipm.stable_means(model)
    wider = model.remesh(advised_trait(str(caught.value)))
    assert ipm.stable_means(wider).trait == pytest.approx((0.7 + 0.4 * 0.5) / (1.1 - 0.35), 1e-4)


def test_at_a_limit_that_cannot_move_the_rule_must_be_chosen():
    births = R("f", "log(z)", "poisson", [0, 1]) * T("C", "1", [0.5], sd=1.0)
    with pytest.raises(ModelError, match="lower limit.*with eviction='boundary'"):
        ipm.growth_rate(ipm.IPM(ipm.Trait("z", 0, 6), 0, births))
    found = ipm.growth_rate(ipm.IPM(ipm.Trait("z", 0, 6), 0, births, eviction="rescale"))
    assert found == pytest.approx(0.5 + norm.pdf(0.5) / norm.cdf(0.5), rel=1e-3)


def cubic(**options):
    rng = np.random.default_rng(14)
    z = rng.normal(2, 0.6, 150)
    table = {"z": z, "seeds": rng.poisson(np.exp(0.3 * (z - 2)))}
    seeds = ipm.fit_rate("seeds ~ poly(z, 3)", table, "poisson", **options)
    return ipm.IPM(ipm.Trait("z", -4, 10), P=0, F=seeds * T("born", "1", [2.0], sd=0.6))


def test_an_answer_does_not_rest_on_a_polynomial_beyond_its_data(tmp_path):
    ipm.save([cubic(), cubic(clamp=False)], tmp_path / "models.ipm")
    undecided, trusted = ipm.load(tmp_path / "models.ipm")
    with pytest.raises(ModelError, match="'seeds' is extrapolated.*clamp=True"):
        ipm.growth_rate(undecided)
    assert ipm.growth_rate(cubic(clamp=True)) == pytest.approx(np.exp(0.18**2 / 2), rel=0.08)
    assert ipm.growth_rate(trusted) > 1000


def of_lines(largest, **options):
    """Fitted to plants of at most this size."""
    rng = np.random.default_rng(2)
    z = rng.uniform(0, largest, 2000)
    table = {"z": z, "z_next": rng.normal(1 + 0.7 * z, 0.7), "n": rng.poisson(np.exp(0.7 * z - 3))}
    growth = ipm.fit_transition("z_next ~ z", table, name="growth", **options)
    seeds = ipm.fit_rate("n ~ z", table, "poisson", name="seeds", **options)
    return ipm.IPM(ipm.Trait("z", -4, 10), 0.7 * growth, seeds * T("C", "1", [1], sd=0.5))


def test_a_straight_line_is_trusted_a_little_way_beyond_its_data():
    trusted, held = (ipm.elasticity(of_lines(5.5, clamp=x)) for x in (False, True))
    assert held["growth.sd"] < 0.9 * trusted["growth.sd"]
    pd.testing.assert_series_equal(ipm.elasticity(of_lines(5.5)), trusted)
    for analysis in [ipm.growth_rate, ipm.life_history, ipm.elasticity]:
        with pytest.raises(ModelError, match="is extrapolated"):
            analysis(of_lines(2.5))


def test_chaos_is_not_taken_for_an_effect_of_the_limits():
    seeds = R("seeds", "z + N", "poisson", [3, 0.05, -0.01])
    model = ipm.IPM(ipm.Trait("z", -3.2, 3.2), 0, seeds * T("C", "1", [0], sd=1))
    for start in range(10, 100, 10):
        totals = ipm.project(model, start, 60).sum(axis=1)
        assert totals.mean() == pytest.approx(300, rel=0.05)  # Ricker's mean is its equilibrium.
        assert totals.std() > 150


def test_a_mesh_is_not_faulted_for_sizes_that_nobody_reaches():
    rng = np.random.default_rng(5)
    x = rng.uniform(1, 20, 1000)
    table = {"z": x, "z_next": x + rng.lognormal(0.8 - 0.1 * x, 0.5)}
    P = R("s", "z", "bernoulli", [0.5, 0.1]) * ipm.fit_transition("log(z_next - z) ~ z", table)
    F = R("f", "z", "poisson", [-3, 0.15]) * T("C", "1", [3], sd=0.8)
    coarse, fine = (
        ipm.IPM(ipm.Trait("z", -1, 45, n), P, F, eviction="rescale") for n in (300, 600)
    )
    assert ipm.growth_rate(coarse) == pytest.approx(ipm.growth_rate(fine), rel=2e-4)


def test_a_check_is_not_repeated_for_draws_or_small_changes(monkeypatch):
    tried, comparison = [], verdicts._Comparison
    monkeypatch.setattr(verdicts, "_Comparison", lambda *x: tried.append(1) or comparison(*x))
    survival = ipm.fit_rate("lived ~ 1", {"lived": [0, 1, 1, 1] * 25}, "bernoulli")
    model = ipm.IPM(ipm.Trait("z", 0, 2), survival * T("G", "z", [1.0, 0.5], sd=0.3), 0.4 * BORN)
    ipm.interval(ipm.growth_rate, model, draws=20, seed=1)
    ipm.growth_rate(model.replace({"G.z": 0.501}))
    assert len(tried) == 1
    ipm.growth_rate(model.replace({"G.z": 0.7}))
    assert len(tried) == 2
    ipm.growth_rate(models.sheep())
    assert len(tried) == 2


def test_a_published_model_keeps_its_limits_with_a_warning_only_where_they_matter():
    herb = ipm.read_padrino(ipm.datasets.file("padrino", "synthetic"))[0]
    ipm.growth_rate(herb)
    middle = pd.Series(ipm.stable_structure(herb)).cumsum().sub(0.8).abs().idxmin()
    with pytest.warns(EvictionWarning):
        ipm.growth_rate(herb.remesh(ipm.Trait(herb.trait.name, herb.trait.lower, middle, 100)))


def test_the_sensitivity_to_a_threshold_size_is_that_of_the_integral():
    young = R("young", "ifelse(z > m, 2, 0.2)", parameters={"m": 5.0})
    model = ipm.IPM(ipm.Trait("z", 0, 10), P=0, F=young * T("born", "1", [5.0], sd=1.0))
    assert ipm.sensitivity(model)["young.m"] == pytest.approx(-1.8 * norm.pdf(0), rel=0.02)
    moved = ipm.IPM(model.trait, 0, young * T("born", "1", [5.0], sd=1.0)).replace({"young.m": 5.3})
    assert ipm.sensitivity(moved)["young.m"] == pytest.approx(-1.8 * norm.pdf(0.3), rel=0.02)


def test_a_threshold_among_drawn_years_has_no_derivative_of_zero():
    model = ipm.IPM(None, 0, R("f", "ifelse(rain > m, 2, 0.5)", parameters={"m": 0.1}))
    run = ipm.stochastic_growth(model, ipm.Environment.normal({"rain": (0, 1)}), 300, 0, seed=1)
    with pytest.warns(ipm.errors.UndefinedWarning, match="threshold in the environment"):
        assert np.isnan(ipm.sensitivity(run)["f.m"])
