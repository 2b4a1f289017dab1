"""Weights, trials, offsets, and counts that are not whole."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import ipmbook as ipm
from ipmbook.errors import DataError, FitWarning, ModelError, SeparationError
from tests.fit.engine import regressions

DATA = regressions.table().head(400)
FRUITS = "cbind(fruits, trials - fruits)"


@pytest.mark.parametrize(
    ("response", "family"),
    [("bred", "bernoulli"), ("clumps", "nb"), ("litter", "truncated_poisson")],
)
@pytest.mark.parametrize("terms", ["z", "z + (1 | site)"])
def test_a_weight_counts_a_row_so_many_times(response, family, terms):
    data = DATA.assign(w=DATA.w - 1)
    weighted = ipm.fit_rate(f"{response} ~ {terms}", data, family, weights="w")
    repeated = ipm.fit_rate(f"{response} ~ {terms}", data.loc[data.index.repeat(data.w)], family)
    assert_allclose(
        [*weighted.parameters, *weighted.se], [*repeated.parameters, *repeated.se], 2e-3
    )
    assert weighted.aic == pytest.approx(repeated.aic, abs=0.01)
    assert weighted.dropped == (data.w == 0).sum() and "or no weight" in weighted.summary()


def test_trials_are_their_own_bernoulli_rows():
    each = DATA.loc[DATA.index.repeat(DATA.trials)]
    each = each.assign(set=each.groupby(level=0).cumcount() < each.fruits)
    single = ipm.fit_rate("set ~ z + (1 | site)", each, "binomial")
    assert single.family == "bernoulli"
    for response, weights in [(FRUITS, None), ("fruits / trials", "trials")]:
        fit = ipm.fit_rate(f"{response} ~ z + (1 | site)", DATA, "binomial", weights=weights)
        assert_allclose(fit.parameters, single.parameters, atol=1e-3)
        rows = DATA[DATA.trials > 0]
        law = stats.binom(rows.trials, fit.predict(rows))
        assert_allclose(fit.log_density(rows), law.logpmf(rows.fruits))
        assert_allclose(fit.residuals, (rows.fruits - law.mean()) / law.std())


def test_weights_are_a_column_or_arithmetic_or_numbers_in_any_order():
    expected = ipm.fit_rate("seeds ~ z", DATA, "poisson", weights="w").coef
    for weights in ["2 * w", list(DATA.w), DATA.w[::-1], DATA.w.astype("Int64"), DATA.w * 1e-9]:
        assert_allclose(ipm.fit_rate("seeds ~ z", DATA, "poisson", weights=weights).coef, expected)
    assert ipm.fit_rate("seeds ~ z", DATA, "poisson", weights=DATA.w.where(DATA.z > 1)).dropped


@given(st.floats(1e-3, 1e3))
def test_the_unit_of_an_offset_moves_only_the_intercept(unit):
    fits = [
        ipm.fit_rate("seeds ~ z + offset(log(area))", DATA.assign(area=x * DATA.area), "poisson")
        for x in (1, unit)
    ]
    assert_allclose(fits[1].coef - fits[0].coef, [-np.log(unit), 0], atol=1e-8)
    assert_allclose(
        fits[1].predict({"z": 1, "area": [unit, 3 * unit]}),
        fits[0].predict({"z": 1, "area": [1, 3]}),
    )


def test_a_kernel_needs_the_variable_of_an_offset():
    model = ipm.IPM(None, 0, ipm.Rate("seeds", "1 + offset(log(area))", "poisson", [np.log(2)]))
    assert ipm.growth_rate(model.at(area=3)) == pytest.approx(6)
    with pytest.raises(ModelError, match="unknown variable 'area'"):
        ipm.growth_rate(model)


def test_counts_that_are_not_whole_say_what_is_assumed():
    with pytest.warns(FitWarning, match="not whole in 2 of the rows.*vary as poisson counts"):
        fit = ipm.fit_rate("y ~ 1", {"y": [0.5, 2, 3.25, 1]}, "poisson")
    assert fit.predict({}) == pytest.approx(6.75 / 4) and "not whole" in fit.summary()
    with pytest.warns(FitWarning, match="successes or trials are not whole"):
        ipm.fit_rate("p ~ 1", {"p": [0.33, 0.5], "n": [3, 4]}, "binomial", weights="n")


def test_counts_with_other_weights_are_other_outcomes():
    fits = [ipm.fit_rate("seeds ~ z", DATA, "poisson", weights=x) for x in (None, "w")]
    with pytest.raises(DataError, match="the same weights"):
        ipm.compare(fits)
    assert (
        len(ipm.compare([ipm.fit_transition("grown ~ z", DATA, weights=x) for x in (None, "w")]))
        == 2
    )


def test_the_sd_of_a_transition_is_that_of_a_row_of_weight_one():
    heavy = ipm.fit_transition("grown ~ z", DATA, weights=[4] * len(DATA))
    assert heavy.sd == pytest.approx(2 * ipm.fit_transition("grown ~ z", DATA).sd)


def test_a_binomial_after_a_count_is_a_chance_for_each_one_counted():
    flowers = ipm.Rate("flowers", "1", "poisson", [np.log(8)])
    fruit_set = ipm.fit_rate("cbind(a, b) ~ 1", {"a": [1, 1], "b": [3, 3]}, "binomial", name="set")
    thinned = ipm.lifetime_reproduction(ipm.IPM(None, 0, flowers * fruit_set))
    assert_allclose([thinned["mean"], thinned["variance"]], 2)  # A thinned Poisson is Poisson.
    whole = ipm.lifetime_reproduction(ipm.IPM(None, 0, fruit_set * flowers))
    assert whole["variance"] == pytest.approx(0.25 * (8 + 64) - 4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_is_refused_under_every_link_and_firth_is_finite(link):
    data = pd.DataFrame({"x": [0, 0, 1], "k": [0, 0, 3], "n": [4, 5, 8]})
    with pytest.raises(SeparationError):
        ipm.fit_rate("cbind(k, n - k) ~ x", data, "binomial", link=link)
    fit = ipm.fit_rate("cbind(k, n - k) ~ x", data, "binomial", link=link, method="firth")
    # With a parameter for each group, the penalty is half the log of each group's information.
    p = np.linspace(1e-4, 0.9, 90_000)
    slope = {
        "logit": p * (1 - p),
        "probit": stats.norm.pdf(stats.norm.ppf(p)),
        "cloglog": (p - 1) * np.log1p(-p),
    }
    penalty = np.log(slope[link] ** 2 / (p * (1 - p))) / 2
    best = [p[np.argmax(stats.binom.logpmf(k, n, p) + penalty)] for k, n in [(0, 9), (3, 8)]]
    assert_allclose(fit.predict({"x": [0, 1]}), best, atol=2e-5)


@pytest.mark.parametrize(
    ("formula", "family", "weights", "message"),
    [
        ("fruits / trials ~ z", "binomial", None, "with their number as weights="),
        ("cbind(fruits, 1 - fruits) ~ z", "binomial", None, "from 0 to 1"),
        ("cbind(0, -trials) ~ z", "binomial", None, "trials are -"),
        (f"{FRUITS} ~ z", "poisson", None, "is for family='binomial'"),
        ("seeds ~ z", "poisson", "x", "weights are -"),
        ("seeds ~ z", "poisson", "0 * w", "above zero"),
        ("seeds ~ z", "poisson", [1, 2], "each of the 400 rows"),
        ("seeds ~ z", "poisson", "weight", "needs the variable 'weight'"),
        ("seeds ~ offset(log(trials))", "poisson", None, "is -inf in row"),
        ("seeds ~ z", "truncated_poisson", None, "must be 1 or more"),
        ("seeds ~ z", "gamma", None, "must be above 0"),
    ],
)
def test_bad_input_names_the_cause(formula, family, weights, message):
    with pytest.raises((DataError, ModelError), match=message):
        ipm.fit_rate(formula, DATA, family, weights=weights)
