import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from tests.models import growth, survival

X = np.array([0.5, 1.0, 2.0])


def fitted(formula, family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.uniform(0, 3, 300), "year": rng.integers(0, 6, 300)})
    data["y"] = rng.random(300) < expit(data.z - 1 + 0.6 * (data.year - 2.5))
    if family == "transition":
        return ipm.fit_transition(formula, data, sd="z")
    return ipm.fit_rate(formula, data, family)


KINDS = {
    "bernoulli": lambda: ipm.Rate("y", "z", "bernoulli", [-1, 1]),
    "poisson": lambda: ipm.Rate("y", "z", "poisson", [-1, 0.2]),
    "normal": lambda: ipm.Rate("y", "z", "normal", [0.2, 0.1]),
    "function": lambda: ipm.Rate("y", lambda z: np.abs(z) / 9),
    "transition": lambda: ipm.Transition("y", "z", [0.5, 0.5], 0.3),
    "fitted": lambda: fitted("y ~ z", "bernoulli"),
    "fitted transition": lambda: fitted("y ~ z", "transition"),
    "mixed": lambda: fitted("y ~ z + (1 | year)", "bernoulli"),
    "smooth": lambda: fitted('y ~ hgam(z, year, "GS")', "bernoulli"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_rate_keeps_the_contract(kind):
    rate, trait = KINDS[kind](), ipm.Trait("z", -4, 5, 60)
    predicted = rate.predict({"z": trait.midpoints})
    assert predicted.shape == (60,)
    assert all(name.startswith("y.") for name in rate.parameters.index)
    assert "y" in repr(rate) and rate._repr_latex_().startswith("$$")
    with pytest.raises(AttributeError, match="cannot be changed"):
        rate.name = "other"
    if kind != "function":
        assert_allclose(pickle.loads(pickle.dumps(rate)).predict({"z": trait.midpoints}), predicted)
    if isinstance(rate, ipm.Transition):
        means = trait.midpoints @ ipm.IPM(trait, 0, rate).matrix().F
        assert_allclose(means[25:40], predicted[25:40], atol=1e-3)
    else:
        F = ipm.IPM(ipm.Trait("z", 0, 3, 60), 0, rate).matrix().F
        assert_allclose(np.diag(F), rate.predict({"z": ipm.Trait("z", 0, 3, 60).midpoints}))


@pytest.mark.parametrize(
    ("formula", "coef", "expected"),
    [
        ("z", [1, 2], 1 + 2 * X),
        ("z", {"z": 2, "Intercept": 1}, 1 + 2 * X),
        ("z - 1", [2], 2 * X),
        ("0 + z", [2], 2 * X),
        ("z + I(z^2)", [1, 2, 3], 1 + 2 * X + 3 * X**2),
        ("z + I(z**2)", {"Intercept": 1, "z": 2, "I(z**2)": 3}, 1 + 2 * X + 3 * X**2),
        ("z * a", [1, 2, 3, 4], 1 + 2 * X + 9 + 12 * X),
        ("z:a + a", [1, 2, 3], 1 + 6 * X + 9),
        ("np.log(z) + sqrt(a + 1)", [0, 1, 1], np.log(X) + 2),
        ("I((z > 0.7) & (z < 1.5))", [0, 1], [0, 1, 0]),
        ("I(site == 'b')", [0, 1], [0, 1, 0]),
        ("C(site, levels=['c', 'a', 'b'])", [1, 2, 3], [3, 4, 1]),
        ("`body mass` + log(off.mass)", [0, 1, 1], X + np.log(X)),
        ("maximum(z - 1, 0)", [0, 1], [0, 0, 1]),
    ],
)
def test_formulas(formula, coef, expected):
    new = {"z": X, "a": 3, "site": ["a", "b", "c"], "body mass": X, "off.mass": X}
    assert_allclose(ipm.Rate("r", formula, "normal", coef).predict(new), expected)


def test_scales_of_prediction():
    assert_allclose(survival.predict({"z": X}, scale="link"), -9.65 + 3.77 * X)
    assert_allclose(survival.predict({"z": X}), expit(-9.65 + 3.77 * X))
    varying = ipm.Transition("g", "z", [0, 1], sd="z", sd_coef=[-1, 0.5])
    assert_allclose(varying.predict({"z": X}, scale="sd"), np.exp(-1 + 0.5 * X))
    assert list(varying.parameters.index[2:]) == ["g.log_sd.Intercept", "g.log_sd.z"]


def test_another_librarys_predict_serves_as_a_rate():
    table = pd.DataFrame({"z": [0, 1, 0, 1], "age": [0, 0, 1, 1], "y": [1, 2, 4, 5]})
    fit = smf.ols("y ~ z + age", table).fit()
    rate = ipm.Rate("r", lambda z, age: fit.predict(pd.DataFrame({"z": z, "age": age})))
    F = ipm.IPM(ipm.Trait("z", 0, 1, 2), 0, rate, ages=2).matrix().F
    assert_allclose(F.sum(0), [1.25, 1.75, 4.25, 4.75])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ipm.Rate("s", "z", "bernoulli", [1]), "'s' needs 2 coefficients.*'z', but got 1"),
        (lambda: ipm.Rate("s", "z", "bernoulli"), "needs 2 coefficients"),
        (lambda: ipm.Rate("s", "z", "bernoulli", {"intercept": 1, "z": 1}), "mean 'Intercept'"),
        (lambda: ipm.Rate("s", "z", "bernoulli", [1, np.nan]), "'s.z' must be a finite"),
        (lambda: ipm.Rate("s", "z", "bernouli", [1, 1]), "Did you mean 'bernoulli'"),
        (lambda: ipm.Rate("s", "z", coef=[1, 1]), "Give 's' a family"),
        (lambda: ipm.Rate("s", 0.5), "needs a formula"),
        (lambda: ipm.Rate("s", "z +* a", "normal", [1]), "Cannot read"),
        (lambda: ipm.Rate("s", "z +", "normal", [1]), "Cannot read"),
        (lambda: ipm.Rate("s", "s(z)", "normal", [1]), "defined by data"),
        (lambda: ipm.Rate("s", "poly(z, 2)", "normal", [1]), "raw=TRUE"),
        (lambda: ipm.Rate("s", "z + (1 | year)", "normal", [1, 1]), "random={'year'"),
        (lambda: ipm.Rate("s", "(1 | y)", "normal", [1], random={"y": -1}), "cannot be negative"),
        (lambda: ipm.Transition("g", "z", [1, 1], -1), "sd of 'g' must be positive"),
        (lambda: ipm.Transition("g", "z", [1, 1]), "sd of 'g' must be a finite number"),
        (lambda: ipm.Transition("g", "z", [1, 1], "z"), "in sd_coef"),
        (lambda: ipm.Trait("z", 3, 1), r"lower limit of 'z' \(3\) must be below"),
        (lambda: ipm.Trait("z", 0, np.inf), "finite"),
        (lambda: ipm.Trait("z", 0, 1, 2.5), "whole number"),
        (lambda: ipm.Trait("z", 0, 1, 10**7), "GB of memory.*fewer bins"),
        (lambda: ipm.Trait("age", 0, 1), "Rename the trait"),
        (lambda: growth * growth, "cannot be multiplied"),
        (lambda: 1 - growth, "cannot be part of a subtraction"),
        (lambda: -1 * survival, "cannot be negative"),
        (lambda: survival * "a", "not str"),
        (lambda: survival * ipm.Rate("survival", "1", "normal", [1]), "both named 'survival'"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_predict_refuses_missing_and_absent_variables():
    with pytest.raises(DataError, match="'z' is missing in row 1"):
        survival.predict({"z": [1, np.nan]})
    with pytest.raises(DataError, match="needs the variable 'z'"):
        survival.predict({"size": [1]})


def test_a_formula_is_never_run(tmp_path):
    marker = tmp_path / "made"
    with pytest.raises(ModelError, match="cannot be used in a formula"):
        ipm.Rate("r", f"I(open({marker.as_posix()!r}, 'w'))", "normal", [0, 1])
    assert not marker.exists()


def test_names_are_escaped_in_latex():
    text = ipm.Rate("a_b$<i>\\x{", "`c%&`", "normal", [1, 2])._repr_latex_()
    assert r"\mathrm{a\_b\$\lt{}i\gt{}\backslash{}x\{}" in text
    assert r"\mathrm{c\%\&}" in text


def test_an_expression_prints_as_it_was_written():
    expression = np.float64(0.5) * (1 - survival) * (survival + 1) / 2
    assert repr(expression) == "0.5 * (1 - survival) * (survival + 1) * 0.5"
    assert repr(sum([survival, survival])) == "survival + survival"


def test_a_rate_held_at_a_value_shares_its_parameters():
    b = ipm.Rate("b", "1", "bernoulli", [0.0])
    s = ipm.Rate("s", "bred", "bernoulli", [1.0, -2.0])
    model = ipm.IPM(None, b * s.at(bred=1) + (1 - b) * s.at(bred=0), b)
    assert list(model.parameters.index) == ["b.Intercept", "s.Intercept", "s.bred"]
    assert ipm.growth_rate(model) == pytest.approx(1.0)
    assert ipm.growth_rate(model.replace({"s.bred": 0})) == pytest.approx(
        0.5 + 1 / (1 + np.exp(-1))
    )
    with pytest.raises(ModelError, match="Did you mean 'bred'"):
        s.at(breed=1)
