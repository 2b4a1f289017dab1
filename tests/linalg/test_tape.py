"""Derivatives on the tape, against JAX's."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.analysis.perturbation import gradients, taped
from ipmbook.formula import arithmetic
from ipmbook.linalg import tape
from tests import models

EXPRESSIONS = """a * z + b / z - (-a) ; a^b + z^a + a^2 ; exp(a) * expm1(b * z)
sqrt(a * z) * tanh(b)
log(a * z) + log1p(b) + log10(a) ; plogis(a * z) + qlogis(b) ; pnorm(z, a, b) * dgamma(z, a, b)
pmin(a, z) * pmax(b, z) ; abs(z - a) * b ; ifelse(z > a, sqrt(z - a), b) ; floor(a * z) * b
sum(a * seq(0, 1, length.out=3)^2) * max(b * seq(0, 1, length.out=3)) ; punif(z, b, 3 * a)"""


@pytest.mark.parametrize("text", EXPRESSIONS.replace("\n", ";").split(";"))
def test_an_expression_has_the_slopes_of_jax_at_corners_too(text):
    formula = arithmetic.Arithmetic(arithmetic.read(text, "ab")[1], ["a", "b"])
    known, at = formula.known_values({"z": np.array([0.3, 0.5, 1.5, 2.0])}), {"a": 1.5, "b": 0.5}

    def total(values):
        return (formula(known, values) * np.arange(1.0, 5)).sum()

    with jax.enable_x64(True):
        expected = jax.jit(jax.grad(total))(at)
    found = tape.gradient(total, at)
    assert_allclose([found[x] for x in at], [expected[x] for x in at], rtol=1e-12)


@pytest.mark.parametrize("step", [np.sin, np.cumsum, np.asarray, float, lambda x: x.mean()])
def test_what_it_cannot_follow_is_refused_and_not_taken_as_constant(step):
    with pytest.raises(NotImplementedError):
        tape.gradient(lambda x: step(x["a"]) * x["a"], {"a": 1.0})


MODELS = {
    "ages": lambda: models.age_by_size(4, 40),
    "stages": lambda: models.seed_bank(60, eviction="boundary", integration="cdf"),
    "quality": lambda: models.varying("id", 0.5, latent=ipm.Latent("id", 3)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_the_sensitivities_that_jax_gives(name, monkeypatch):
    model, kinds = MODELS[name](), ["parameters", "rates"]
    with monkeypatch.context() as patch:
        patch.setattr(gradients, "backend", None)
        found = [ipm.sensitivity(model, to) for to in kinds]
    monkeypatch.setattr(taped, "_MOST_FLOATS", 0)
    for own, to in zip(found, kinds, strict=True):
        assert_allclose(own, ipm.sensitivity(model, to), rtol=1e-9, atol=1e-13)


def test_the_first_elasticity_loads_no_jax():
    script = "import sys, ipmbook as ipm; from tests.models import sheep; ipm.elasticity(sheep())"
    assert not subprocess.call([sys.executable, "-c", f"{script}; sys.exit('jax' in sys.modules)"])
