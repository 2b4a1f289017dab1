"""Rates that are held constant beyond their data, and the report of those that are not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models
from tests.fit.engine import regressions

DATA = regressions.table()
FORMULA = "grown ~ poly(z, 2) + s(x) + year + (z | year) + offset(log(area))"


@pytest.fixture(scope="module")
def fits():
    return [ipm.fit_transition(FORMULA, DATA, sd="z", clamp=x) for x in (False, True)]


@given(z=st.floats(-50, 50), x=st.floats(-50, 50))
def test_beyond_its_data_a_rate_has_its_value_at_their_edge(fits, z, x):
    free, held = fits
    new, data = {"z": z, "x": x, "year": 2003, "area": 99.0}, free.data
    edge = new | {name: np.clip(new[name], data[name].min(), data[name].max()) for name in "zx"}
    assert held.parameters.equals(free.parameters)
    assert_allclose(held.predict(new, scale="sd"), free.predict(edge, scale="sd"))
    assert_allclose(held.confidence_band(new), free.confidence_band(edge))


def test_a_clamp_does_not_make_a_new_year_into_the_last(fits):
    with pytest.raises(ipm.errors.DataError, match="no level 2050"):
        fits[1].predict({"z": 1, "x": 0, "year": 2050, "area": 1})


def test_limits_may_be_given_and_hold_in_kernels_intervals_and_files(tmp_path):
    rate = ipm.Rate("f", "z", "poisson", [0, 1], clamp={"z": (None, 1)})
    ipm.save(ipm.IPM(ipm.Trait("z", -1, 3, 4), 0, rate), tmp_path / "model.ipm", fits=False)
    model = ipm.load(tmp_path / "model.ipm")
    assert_allclose(np.diag(model.matrix().F), np.exp([-0.5, 0.5, 1, 1]))
    assert "z held within" in repr(model)
    seeds = ipm.fit_rate("seeds ~ z", DATA, "poisson", clamp="z")
    far, edge = (ipm.IPM(None, 0, seeds).at(z=z) for z in (40, DATA.z.max()))
    assert_allclose(*(ipm.interval(ipm.growth_rate, x, "delta").table for x in (far, edge)))


@pytest.mark.parametrize("clamp", [False, True])
def test_diagnose_gives_the_share_that_lives_beyond_the_data(clamp):
    census = ipm.simulate(models.sheep(), 3000, 2, seed=1).query("z < 3")
    survival = ipm.fit_rate("survived ~ z", census, "bernoulli", clamp=clamp)
    model = ipm.IPM(ipm.Trait("z", 1, 4), survival * models.growth, 0.3 * models.lamb_size)
    report, shares = ipm.diagnose(model, seed=1), ipm.stable_structure(model)
    above = shares[shares.index > census.z.max()].sum()
    row = report.extrapolation.loc["survived", "z"]
    assert row.above == pytest.approx(above) and above > 0.2
    assert row.held == pytest.approx(clamp * (row.above + row.below))
    assert any("'survived' is extrapolated" in x for x in report.problems) != clamp


def test_a_count_is_not_extrapolated_for_those_who_never_breed():
    seeds = ipm.fit_rate("seeds ~ z", DATA.query("z > 2.9").assign(seeds=DATA.w), "poisson")
    adult, growth = ipm.Rate("adult", lambda z: z > 2.92), models.growth
    shares = [
        ipm.diagnose(ipm.IPM(models.z, 0.7 * growth, F), seed=1).extrapolation.below.iloc[0]
        for F in (0.2 * x * seeds * models.lamb_size for x in (1, adult))
    ]
    assert shares[0] > 0.3 and shares[1] == 0


def test_a_few_giants_with_most_of_the_reproductive_value_are_reported():
    rng = np.random.default_rng(1)
    z = rng.uniform(0, 3, 2000)
    seeds = ipm.fit_rate("n ~ I(z^3)", {"z": z, "n": rng.poisson(np.exp(z**3 / 8))}, "poisson")
    growth, born = ipm.Transition("g", "z", [1, 0.6], 0.4), ipm.Transition("c", "1", [1], 0.25)
    report = ipm.diagnose(ipm.IPM(ipm.Trait("z", 0, 5.5), 0.6 * growth, 0.2 * seeds * born), seed=1)
    row = report.extrapolation.loc["n", "z"]
    assert row.above < 0.01 and row.at_stake > 0.1
    assert any("'n' is extrapolated" in problem for problem in report.problems)


def test_a_square_root_that_turns_negative_is_refused():
    with pytest.raises(ModelError, match="is NaN at z = -2"):
        ipm.Rate("f", "z", "poisson", [1, 1], link="sqrt").predict({"z": -2})


def test_bad_limits_name_the_cause():
    for clamp, message in [("sex", "as numbers are 'z'"), ({"z": (3, 1)}, "a higher limit")]:
        with pytest.raises(ModelError, match=message):
            ipm.fit_rate("seeds ~ z + sex", DATA, "poisson", clamp=clamp)
    with pytest.raises(ModelError, match="has no data, so give the limits"):
        ipm.Rate("f", "z", "poisson", [0, 1], clamp=True)
    with pytest.raises(ModelError, match="np.clip"):
        ipm.Rate("f", lambda z: z, clamp={"z": (0, 1)})
