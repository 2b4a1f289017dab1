"""The limits of book/reference/limits.md: just within each works, and just past it is refused."""

import numpy as np
import pytest

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models

HALF = ipm.Rate("half", "1", "bernoulli", [0.0])


@pytest.mark.parametrize(
    "step",
    [
        lambda e: 0.5 * (e + e),
        lambda e: e * e,
        lambda e: 1 - e * e,
        lambda e: e * (0.5 * HALF + 0.75),
    ],
)
def test_an_expression_that_doubles_at_each_step_is_refused(step):
    expression = HALF
    with pytest.raises(ModelError, match="over 20,000 rates and constants"):
        for _ in range(30):
            expression = step(expression)


def test_a_long_sum_is_added_in_groups(tmp_path):
    terms = [HALF / 300] * 300
    with pytest.raises(ModelError, match="over 200 operations.*in groups"):
        sum(terms)
    ipm.save(ipm.IPM(None, sum(terms[:150]) + sum(terms[150:]), 0.6), tmp_path / "long.ipm")
    assert ipm.growth_rate(ipm.load(tmp_path / "long.ipm")) == pytest.approx(1.1)


def test_a_large_kernel_is_drawn_as_the_means_of_its_cells():
    model = models.sheep(ipm.Trait("z", 1.4, 3.8, 100), ages=25)
    means = model.matrix().K.reshape(500, 5, 500, 5).mean((1, 3))
    for each in (model, model.matrix()):
        (image,) = ipm.plot.kernel(each).images
        np.testing.assert_allclose(image.get_array(), means, atol=1e-15)
        assert list(image.get_extent()) == [-0.5, 2499.5] * 2


def linear(term):
    return ipm.Rate("r", term, "normal", [0, 1]).predict({"z": [1.0]})


def chain(count):
    pieces = {f"p{i}": f"p{i + 1}" for i in range(1, count)} | {f"p{count}": "2 * z"}
    return ipm.Rate("r", "p1", parameters=pieces).predict({"z": [1.0]})


def free(text):
    return ipm.Rate("r", text, parameters={}).predict({"z": [1.0]})


@pytest.mark.parametrize(
    ("build", "most", "why"),
    [
        (lambda n: free("1 +" + "z".rjust(n - 3)), 50_000, "characters"),
        (lambda n: free("(" * (n - 1) + "z" + ")" * (n - 1)), 100, "nested too deeply"),
        (lambda n: free("z" + " + z" * n), 120, "over 120 operations"),
        (lambda n: free(f"z + sum(seq(0, 1, length.out={n}))"), 100_000, "as seq"),
        (chain, 31, "through too many others"),
        (lambda n: linear(f"I(1 * (z %in% 1:{n}))"), 10_000, "up to 10,000 values"),
    ],
)
def test_the_limits_of_formulas(build, most, why):
    assert build(most)[0] > 0
    with pytest.raises(ModelError, match=why):
        build(most + 1)
