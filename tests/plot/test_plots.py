import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from ipmbook.errors import ModelError
from tests import models
from tests.fit.engine import regressions


def test_a_rate_is_drawn_over_its_data():
    census = ipm.simulate(models.sheep(), 300, 5, seed=1)
    fit = ipm.fit_rate("survived ~ z", census, "bernoulli")
    ax = ipm.plot.rate(fit)
    x, y = ax.lines[-1].get_data()
    assert_allclose(y, fit.predict({"z": x}))
    assert np.mean(ax.lines[0].get_ydata()) == pytest.approx(census.survived.mean(), abs=0.005)
    points = ipm.plot.rate(models.growth, census).collections[0].get_offsets()
    assert len(points) == census.growth.count()
    assert len(ipm.plot.rate(models.growth, census, by="year").lines) == 5
    with pytest.raises(ModelError, match="was not fitted"):
        ipm.plot.rate(models.growth)


def test_a_kernel_is_a_density_with_the_present_size_across():
    model, given = models.sheep(), plt.subplots()[1]
    assert ipm.plot.kernel(model, "P", ax=given) is given
    assert_allclose(given.images[0].get_array(), model.matrix().P / models.z.width)
    assert_allclose(given.images[0].get_extent(), [1.6, 3.7, 1.6, 3.7])
    assert given.get_xlabel() == "z now"


def test_a_structure_integrates_to_one():
    curve = ipm.plot.structure(models.age_by_size(4, 50)).lines[0].get_ydata()
    assert curve.sum() * 2.1 / 50 == pytest.approx(1)
    legend = ipm.plot.structure(models.seed_bank()).get_legend().get_texts()
    assert legend[0].get_text().startswith("seed: 0.")


def test_each_kind_of_elasticity_has_its_picture():
    model = models.sheep()
    bars = [bar.get_width() for bar in ipm.plot.elasticity(model).patches]
    assert_allclose(bars, ipm.elasticity(model))
    assert len(ipm.plot.elasticity(ipm.elasticity(model, "rates")).lines) == 5
    image = ipm.plot.elasticity(model, "matrix").images[0].get_array()
    assert image.sum() * models.z.width**2 == pytest.approx(1)


def test_stage_names_stay_text():
    model = ipm.MatrixModel([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], [r"$\bad{$", "adult"])
    for ax in (ipm.plot.structure(model), ipm.plot.kernel(model), ipm.plot.elasticity(model)):
        ax.figure.canvas.draw()
        assert ax.get_yticklabels()[0].get_text() == r"\$\bad{\$"


@pytest.mark.parametrize("terms", ["factor(year) + z", "s(z, by=factor(plot))", "factor(age)"])
def test_numbers_that_are_levels_are_drawn_only_at_their_levels(terms):
    fit = ipm.fit_rate(f"bred ~ {terms}", regressions.table(), "bernoulli")
    assert ipm.plot.rate(fit).get_xlabel() == ("z" if "z" in terms else "age")
