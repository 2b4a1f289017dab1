import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import DataError, ModelError
from ipmbook.formula import evaluation, grammar, printing
from tests.formula import generated

DATA = generated.table().head(60)
NAN = np.nan
seeds = st.integers(0, 2**32)


def value(text, **variables):
    evaluation.require_valid(tree := grammar.parse(text))
    return evaluation.evaluate(tree, {name: np.array(x) for name, x in variables.items()})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1 * 3", 1.5),
        ("2 * 7 %% 4", 6),
        ("2 * 7 % 4", 2),
        ("-7 %% 4", 1),
        ("7 %/% 2", 3),
        ("!1 == 2", 1),
        ("!0 & 0", 0),
        ("1 | 1 & 0", 1),
        ("3 > 2 & 3 < 4", 1),
        ("TRUE + TRUE", 2),
        ("(1 > 0) - (2 > 0) - (3 > 0)", -1),
        ("1 < 2 < 2", 0),
        ("0x10 + 1e1 + .5 + 2L + 1_000", 1028.5),
        ("2 %in% -1:2", 1),
        ("log(base = 2, 8)", 3),
        ("round(2.5) + round(0.126, 2)", 2.13),
        ("'it\\'s' == \"it's\"", 1),
    ],
)
def test_precedence_and_literals_are_those_of_r(text, expected):
    assert value(text) == pytest.approx(expected)


def test_a_missing_value_spreads_unless_it_cannot_matter():
    known, gap = {"a": [0, 1]}, {"b": [NAN, NAN]}
    assert_allclose(value("a & b", **known, **gap), [0, NAN])
    assert_allclose(value("a | b > 1", **known, **gap), [NAN, 1])
    assert_allclose(value("ifelse(a, b, 7)", **known, **gap), [7, NAN])
    assert_allclose(value("s != 'a'", s=np.array(["b", None])), [1, NAN])


@given(seeds)
def test_printing_and_parsing_keep_the_value_on_numpy_and_jax(seed):
    text = generated.number(np.random.default_rng(seed), 4).replace("pi", "3")
    tree = grammar.parse(text)
    again = grammar.parse(printing.text(tree))
    variables = {name: DATA[name].to_numpy() for name in grammar.variables_in(tree)}
    expected = evaluation.evaluate(tree, variables)
    assert printing.text(again) == printing.text(tree)
    np.testing.assert_array_equal(evaluation.evaluate(again, variables), expected)
    assert printing.latex(tree).count("{") == printing.latex(tree).count("}")
    with jax.enable_x64(True):
        found = jax.jit(lambda z: evaluation.evaluate(tree, variables | {"z": z}))(
            DATA.z.to_numpy()
        )
    assert_allclose(found, expected, 1e-9, 1e-9)


def test_jax_differentiates_a_tree():
    tree = grammar.parse("ifelse(z > 1, z^3, plogis(z))")
    with jax.enable_x64(True):
        slope = jax.grad(lambda z: evaluation.evaluate(tree, {"z": z}))
        assert_allclose([slope(2.0), slope(0.0)], [12, 0.25])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I((z - 1)^2)", r"{\left(z - 1\right)}^{2}"),
        ("sqrt(z) / (1 + `a_b`)", r"\frac{\sqrt{z}}{1 + \mathrm{a\_b}}"),
        ("z > 2 & s == '$'", r"z \gt 2 \wedge s = \mathrm{\$}"),
    ],
)
def test_latex(text, expected):
    assert printing.latex(grammar.parse(text)) == expected


WORDS = r"""z w y site plot wet age gappy . pi T 0 1 2 1e400 'a' TRUE + + - * / : ^ %in% %% % & | ||
! < == ~ = , ( ( ) ) [ ] { } I( log( C( scale( s( hgam( c( ifelse( levels= k= 1:3 ` " \ # $ é"""


@settings(max_examples=600)
@given(seeds, st.lists(st.sampled_from(WORDS.split()), max_size=4) | st.lists(st.text(max_size=3)))
@pytest.mark.filterwarnings("ignore::ipmbook.errors.IpmbookWarning")
def test_any_text_gives_a_fit_or_an_error_of_ours(seed, words):
    rng, formula = np.random.default_rng(seed), generated.formulas(1, seed)[0]
    for word in words:
        i = rng.integers(len(formula) + 1)
        formula = formula[:i] + word + formula[i + rng.integers(4) :]
    with contextlib.suppress(ModelError, DataError):
        fit = ipm.fit_transition(formula, DATA)
        assert np.isfinite(fit.predict(fit.data)).all() and fit._repr_latex_()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(" * 9999 + "z" + ")" * 9999, "nested too deeply"),
        ("-" * 9999 + "z", "nested too deeply"),
        ("I(" + "z + " * 9999 + "z)", "one upon another"),
        ("*".join(f"I(z + {i})" for i in range(60)), "too many terms"),
        ("(" + "+".join(f"I(z + {i})" for i in range(60)) + ")^99999999", "too many terms"),
        (":".join(f"I(z > {i})" for i in range(60)), "too large"),
        ("I(age %in% c(" + "1:9999," * 5000 + "1))", "up to 10,000 values"),
        ("1" * 40_000 + "x", "needs the variable"),
        ("'\\" * 20_000, "not closed"),
        ("z + " * 99_999, "characters"),
    ],
    ids=range(10),
)
def test_text_that_would_hang_is_refused(terms, message):
    with pytest.raises((ModelError, DataError), match=message):
        ipm.fit_transition(f"y ~ {terms}", DATA)


@pytest.mark.parametrize(
    "terms", ["I(__import__('os').getcwd())", "eval('1')", "I(z.__class__())", "{exit()}"]
)
def test_python_is_never_run(terms):
    with pytest.raises(ModelError, match="Cannot read|cannot be used"):
        ipm.Rate("r", terms, "normal", [0, 1])
