import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import DataError, InputWarning, ModelError
from tests.formula import generated

DATA = generated.table()


def outcomes(values, ones, n=10):
    y = np.concatenate([np.arange(n) < k for k in ones]) * 1
    return pd.DataFrame({"x": np.repeat(values, n), "y": y})


def names(formula, data=DATA):
    return list(ipm.fit_rate(formula, data, "normal").coef.index)


def test_generated_formulas_agree_with_r():
    lines = (Path(__file__).parents[1] / "reference/formulas.jsonl").read_text(encoding="utf-8")
    answers = list(map(json.loads, lines.splitlines()))
    verdicts = Counter(generated.verdict(x["formula"], DATA, x) for x in answers)
    assert set(verdicts) == {"same columns", "same span", "refused"}
    assert verdicts["same columns"] > 0.8 * len(answers) and len(answers) == 400


@pytest.mark.parametrize("levels", [[1, 2, 3], ["1", "2", "3"], [1, 2, "3+"]])
def test_a_category_is_one_whatever_its_levels(levels):
    table = outcomes(np.array(levels, object), [8, 2, 8]).astype({"x": "category"})
    assert_allclose(ipm.fit_rate("y ~ x", table, "bernoulli").predict(table[::10]), [0.8, 0.2, 0.8])


def test_a_logical_has_two_levels():
    table = pd.DataFrame({"age": [1] * 4 + [3] * 4, "z": [1.0, 1, 2, 2] * 2})
    table = table.assign(w=[1.9, 2.1, 3.9, 4.1, 4.9, 5.1, 9.9, 10.1], old=table.age > 2)
    for term in ["I(age > 2)", "old"]:
        assert_allclose(ipm.fit_rate(f"w ~ {term} - 1", table, "normal").coef, [3, 7.5])
        fit = ipm.fit_rate(f"w ~ z:{term}", table, "normal")
        assert_allclose(fit.predict(table[::2]), [2, 4, 5, 10])
    assert_allclose(fit.predict({"z": 1, "old": [0, 1]}), [2, 5])


def test_a_written_logical_has_the_columns_that_it_has_in_r():
    rate = ipm.Rate("r", "I(age > 0) - 1", "normal", [2, 3])
    assert_allclose(rate.predict({"age": [0, 1]}), [2, 3])
    number = ipm.Rate("r", "as.numeric(age > 0) - 1", "normal", [3])
    assert_allclose(number.predict({"age": [0, 1]}), [0, 3])


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("I(z^2) + I( z ** 2 ) + I(z^-1)", ["I(z ** 2)", "I(z ** (-1))"]),
        ("I((z>1)&(z<2)) + wet", ["I((z > 1) & (z < 2))", "wet"]),
        ('I(site=="b") + {z+1}', ["I(site == 'b')", "z + 1"]),
        ("`area (cm^2)` + log(`area (cm^2)`)", ["area (cm^2)", "log(`area (cm^2)`)"]),
        ("log(mass.2020) + np.log(z)", ["log(mass.2020)", "np.log(z)"]),
        ("(z + w + age)^2", ["z", "z:w", "z:age", "w", "w:age", "age"]),
        ("z %in% site", ["z:site[a]", "z:site[b]", "z:site[c]"]),
        (
            "wet:I(z > 2)",
            [f"wet[{a}]:I(z > 2)[{b}]" for a, b in [(False, True), (True, False), (True, True)]],
        ),
    ],
)
def test_terms_keep_their_names_and_order(terms, expected):
    assert names(f"y ~ {terms}") == ["Intercept", *expected]


@pytest.mark.parametrize(
    ("term", "values", "in_r"),
    [
        ("round(z, 1)", [0.15, 0.25, 0.35, 0.45, 0.65, -0.15], [0.1, 0.2, 0.3, 0.4, 0.7, -0.1]),
        ("round(z, 2)", [2.675], [2.67]),
        ("round(z, 1.6)", [1.266], [1.27]),
        ("round(z, 400)", [4.99], [4.99]),
        ("round(z)", [0.5, 1.5, -2.5, 3], [0, 2, -2, 3]),
        ("round(z, -1)", [15, 25], [20, 20]),
        ("floor(log(z, 10))", [999, 1000, 1e6], [2, 3, 6]),
        ("ceiling(log(z, base=10))", [0.01, 0.1], [-2, -1]),
        ("ceiling(log(z, 2))", [2**29], [29]),
    ],
)
def test_a_value_on_a_boundary_falls_as_in_r(term, values, in_r):
    assert_allclose(ipm.Rate("r", term, "normal", [0, 1]).predict({"z": values}), in_r)


def test_a_dot_and_built_in_names_give_way_to_columns():
    assert names("y ~ . - w", DATA[["y", "z", "w", "area (cm^2)"]])[1:] == ["z", "area (cm^2)"]
    assert names("y ~ I(wet == T)")[1:] == ["I(wet == True)"]
    assert names("y ~ T + pi", DATA.rename(columns={"z": "T", "w": "pi"}))[1:] == ["T", "pi"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: names("y ~ z + z^2"), r"write I\(z\^2\)"),
        (lambda: names("y ~ log(z)^2"), r"write I\(log\(z\)\^2\)"),
        (lambda: names("y ~ z - Site"), "no column 'Site'. Did you mean 'site'"),
        (lambda: names("y ~ day", DATA.assign(day=pd.to_datetime(DATA.age, unit="D"))), "dates"),
        (lambda: ipm.Rate("r", "z * w + age", "normal", range(5)), "or in R's.*dict by term"),
    ],
)
def test_what_r_users_seldom_mean_is_refused(call, message):
    with pytest.raises((ModelError, DataError), match=message):
        call()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(z > 1 && z < 2)", "Write &"),
        ("I(max(z, 1))", "pmax"),
        ("relevel(site, 'none')", "has no level 'none'"),
        ("cut(z, 3)", "Add a column with pd.cut"),
        ("rank(z)", "'rank' is not known.* Add a column"),
        ("log(poly(z, 2))", "several columns"),
        ("I(factor(site) * 2)", "no arithmetic"),
        ("poly(z > 0, 2)", "more distinct values than its degree"),
        ("ns(z, knots=1e6)", "between its ends"),
        ("poly(z, w, degree=2, raw=TRUE)", "takes one variable"),
        ("ifelse(z > 0, z, NA)", "Leave those rows out"),
        ("bs(z, 2)", "df must be a whole number from 3"),
        ("I(z - range(z))", "several values"),
        ("z:offset(w)", "as a whole term"),
        ("fitted()", "only be used in the formula of an sd"),
        ("I(age = 1)", "cannot be used"),
        ("d$z", "without its table"),
        ("leaf area", "backticks"),
        ("I(z \N{MINUS SIGN} 1)", "typeset sign; write -"),
        ("I(2 \N{MULTIPLICATION SIGN} z)", r"typeset sign; write \*"),
        ("z / 10", r"inside I\(\)"),
        ("1:z", "has no term"),
        ("z * (1 | site)", "whole term"),
        ("I(site %in% plot)", "such as c"),
        ("as.numeric(plot)", "as having an order"),
        ("I(stage > 'a')", "as having an order"),
        ("z + Intercept", "both be named 'Intercept'"),
    ],
)
def test_what_cannot_be_read_names_the_cause(terms, message):
    with pytest.raises((ModelError, DataError), match=message):
        names(f"y ~ {terms}", DATA.assign(stage=DATA.site.astype("category"), Intercept=DATA.w))


@pytest.mark.filterwarnings("ignore::ipmbook.errors.FitWarning")
def test_a_trend_and_a_random_effect_of_the_year_are_kept_apart():
    rate = ipm.Rate("f", "year + (1 | year)", "poisson", [-20, 0.01], random={"year": 0.3})
    assert rate.predict({"year": 2000}) == pytest.approx(1)
    model = ipm.IPM(None, 0, rate)
    years = ipm.Environment({"year": [2000]}) + ipm.Environment.random_effects()
    assert ipm.stochastic_growth(model, years, seed=1).yearly.std() == pytest.approx(0.3, abs=0.01)
    rng, year = np.random.default_rng(1), np.repeat(np.arange(12), 50)
    table = {"year": year, "y": 0.2 * year + rng.normal(0, 0.5, 12)[year] + rng.normal(0, 0.3, 600)}
    fit = ipm.fit_rate("y ~ year + (1 | year)", table, "normal")
    assert fit.predict(table).mean() == pytest.approx(table["y"].mean())
    assert "y.year.sd" in fit.variance_components
    joint = ipm.fit_joint(
        table, {"y": (fit.formula, "normal")}, draws=150, warmup=150, chains=2, seed=1
    )
    assert_allclose(joint.rates["y"].predict(table), fit.predict(table), atol=0.02)


def test_a_term_that_r_leaves_a_level_out_of_is_pointed_out():
    with pytest.warns(InputWarning, match="add the term z"):
        names("y ~ z:w + z:site")
