"""Functions keep what they learnt from the data, however they are nested."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.formula import evaluation, grammar, learning, printing
from tests.fit.engine import regressions

DATA = regressions.table().head(200)
INNER = [
    "scale({})",
    "center({})",
    "({} - mean(z)) / sd(z)",
    "pmin({}, median(z) + 9)",
    "exp({} / 9)",
]
INNER += ["ifelse(factor(sex) == 'f', {}, as.numeric(factor(age)))"]
OUTER = ["I({})", "poly({}, 3)", "ns({}, 3)", "bs({}, 4, degree = 2)", "poly({}, 2, raw = TRUE)"]


@given(st.lists(st.sampled_from(INNER), max_size=3), st.sampled_from(OUTER), st.integers(0, 199))
def test_a_row_alone_has_the_value_that_it_had_among_the_others(inner, outer, row):
    text = "z"
    for form in [*inner, outer]:
        text = form.format(text)
    variables = {name: DATA[name].to_numpy() for name in ["z", "sex", "age"]}
    tree = learning.learnt(grammar.parse(text), variables)
    saved = grammar.parse(printing.text(tree))
    assert not learning.needs_data(saved)
    alone = evaluation.evaluate(saved, {name: x[[row]] for name, x in variables.items()})
    assert_allclose(alone[0], evaluation.evaluate(tree, variables)[row], atol=1e-12)


@pytest.mark.parametrize("form", OUTER)
def test_a_basis_runs_under_jax(form):
    tree = learning.learnt(grammar.parse(form.format("z")), {"z": DATA.z.to_numpy()})
    z = np.array([-1.0, 2.0, 7.0])
    with jax.enable_x64(True):
        found = jax.jit(lambda z: evaluation.evaluate(tree, {"z": z}))(z)
    assert_allclose(found, evaluation.evaluate(tree, {"z": z}))


def test_a_nested_scale_is_not_learnt_again_from_new_rows():
    fit = ipm.fit_transition("grown ~ I(scale(z)^2)", DATA)
    standard = (np.array([1, 2]) - DATA.z.mean()) / DATA.z.std()
    assert_allclose(fit.predict({"z": [1, 2]}), fit.coef.iloc[0] + fit.coef.iloc[1] * standard**2)


def test_a_scaled_response_is_undone_with_its_own_mean_and_sd():
    data, z = DATA.assign(z_next=DATA.grown - 3).dropna(), ipm.Trait("z", -3, 8)
    plain, scaled = (ipm.fit_transition(f"{y} ~ z", data) for y in ["z_next", "scale(z_next)"])
    assert_allclose(*(ipm.IPM(z, 0.5 * x, x).matrix().K for x in (plain, scaled)), atol=1e-9)
    assert_allclose(
        scaled.log_density(data[:3]), plain.log_density(data[:3]) + np.log(data.z_next.std())
    )


def test_a_published_spline_can_be_written_down():
    fit = ipm.fit_rate("seeds ~ ns(z, knots = 2, Boundary.knots = c(1, 3))", DATA, "poisson")
    written = ipm.Rate("seeds", fit.formula, "poisson", fit.coef)
    assert_allclose(written.predict(DATA), fit.predict(DATA))
