"""Draws that are solved together, against the same models built afresh and solved alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import EvictionWarning, ModelError
from ipmbook.model.interface import core_of
from ipmbook.model.risks import unchecked
from ipmbook.model.together import Together
from tests import models
from tests.model.test_free import MODELS as KINDS

YOUNG = ipm.Transition("young", "1", [2.5], 0.15)
MODELS = {
    "sheep": models.sheep,
    "ages": lambda: models.age_by_size(4, 40),
    "many ages": lambda: models.age_by_size(10, 40),
    "stages": lambda: models.seed_bank(60, eviction="boundary", integration="cdf"),
    "quality": lambda: models.varying("id", 0.5, latent=ipm.Latent("id", 3)),
    "no trait": lambda: ipm.IPM(None, models.weaning, 0.3),
    "no growth": lambda: ipm.IPM(
        models.z, models.survival * 0.5, models.lamb_size, eviction="rescale"
    ),
} | {name: lambda kind=kind: kind for name, kind in KINDS.items()}


def together(each):
    group = Together()
    for model in each:
        group.add(core_of(model))
    return each


def afresh(model):
    """It shares nothing that was worked out for another version."""
    return model.at()


def outcome(analysis, model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = analysis(model)
        except ModelError as error:
            result = str(error)
    return result, [str(x.message) for x in caught]


@pytest.mark.parametrize("name", MODELS)
def test_each_draw_has_its_own_answers_and_warnings(name):
    model, rng = MODELS[name](), np.random.default_rng(1)
    factors = rng.uniform(0.97, 1, (8, len(model.parameters)))
    each = together([model.replace(model.parameters * row) for row in factors])
    for analysis in (ipm.growth_rate, ipm.elasticity, ipm.reproductive_value, ipm.life_history):
        for drawn in each[::7]:
            with unchecked():
                found, said = outcome(analysis, drawn)
                expected, wanted = outcome(analysis, afresh(drawn))
            assert said == wanted
            assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    assert core_of(each[0]).among[0].rates is not None


def test_only_the_draws_at_fault_fail():
    top = ipm.Rate("s", "top * plogis(z)", parameters={"top": 0.8})
    model = ipm.IPM(models.z, top * models.growth, 0.3 * YOUNG)
    faults = [{"s.top": 1.2}, {"s.top": -1}]
    for fault in faults:
        each = together([model.replace(x) for x in [{}, fault, {}]])
        found = [outcome(ipm.growth_rate, x) for x in each]
        alone, said = outcome(ipm.growth_rate, afresh(each[1]))
        assert [isinstance(x[0], str) for x in found] == [False, True, False]
        assert found[1] == (alone, said)


def test_a_version_keeps_nothing_stale_of_the_last():
    ceiling = [0.9]
    capped = ipm.Rate("capped", lambda z: ceiling[0] + 0 * z)
    model = ipm.IPM(models.z, capped * models.growth, 0.3 * YOUNG)
    assert ipm.growth_rate(model) == pytest.approx(1.2)
    ceiling[0] = 0.5
    assert ipm.growth_rate(model.replace({})) == pytest.approx(0.8)
    with pytest.raises(ModelError, match="evicts"):
        ipm.stable_means(model.replace({"growth.Intercept": 1.7}))
    assert ipm.growth_rate(model.replace({})) == pytest.approx(0.8)


@pytest.mark.parametrize("terms", ["z + (1 | year)", "s(z, k=5)", 'hgam(z, year, "GS", k=4)'])
def test_the_draws_of_levels_and_smooths_reach_the_kernel(terms):
    census = ipm.simulate(models.varying("year"), 400, 6, seed=1, random_years=True)
    g = ipm.fit_transition(f"z_next ~ {terms}", census, name="g")
    s = ipm.fit_rate("survived ~ z", census, "bernoulli")
    model = ipm.IPM(ipm.Trait("z", 1, 4.2, 50), s * g, 0.4 * s * models.lamb_size)
    model = model.at(year=2) if "year" in terms else model

    def both(drawn):
        return pd.Series([ipm.growth_rate(drawn), ipm.growth_rate(afresh(drawn))])

    with warnings.catch_warnings(action="ignore", category=EvictionWarning):
        draws = ipm.interval(both, model, draws=60, seed=1).draws
    assert_allclose(draws[0], draws[1], rtol=1e-12)
    assert draws[0].nunique() == 60
