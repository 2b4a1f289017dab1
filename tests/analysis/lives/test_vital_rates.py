"""The vital rates of a kernel, and the growth rate's response to them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import ModelError, UndefinedWarning
from tests import models

PLANT, MOVES = models.rage_plant(), ["growth", "shrinkage", "stasis"]
LESLIE = ipm.MatrixModel([[0, 0, 0], [0.5, 0, 0], [0, 0.8, 0]], [[0, 1, 2], [0, 0, 0], [0, 0, 0]])


def test_agreement_with_the_rates_in_rages_readme():
    table = ipm.vital_rates(PLANT, dormant="dormant", by_state=True)
    expected = {
        "survival": [0.15, 0.5, 0.66, 0.86, 0.39],
        "growth": [1 / 3, 0.76, 0.4242, 0, 0],
        "shrinkage": [0, 0, 0.1515, 0.2674, 0],
        "stasis": [0.6667, 0.24, 0.1818, 0.6047, 0.4359],
        "enter_dormancy": [0, 0, 0.2424, 0.1279, 0],
        "exit_dormancy": [0, 0, 0, 0, 0.5641],
        "fecundity": [0, 0, 27.12, 53.02, 0],
    }
    assert table.columns.tolist() == list(expected)
    assert_allclose(table.T, list(expected.values()), rtol=4e-4)
    weights = ipm.stable_structure(PLANT).drop("seed")
    means = ipm.vital_rates(PLANT, weights, dormant=-1, skip_zeros=True)
    assert_allclose(means[1:], [0.6603, 0.1961, 0.2824, 0.1984, 0.5641, 37.07], rtol=4e-4)
    assert ipm.vital_rates(PLANT, weights.drop("dormant")).survival == pytest.approx(0.5964, 1e-4)


def test_agreement_with_perturb_vr():
    """By its formulas, run in R. Sensitivities agree where a rate has one destination."""
    found = ipm.elasticity(PLANT, "vital_rates").sum()
    assert_allclose(found, [1, 0.327188, -0.0296003, 0.1979186], rtol=1e-5)
    found = ipm.sensitivity(PLANT, "vital_rates").sum()
    assert_allclose(found[["survival", "fecundity"]], [2.986062, 0.005727632], rtol=1e-5)


@pytest.mark.parametrize("model", [PLANT, models.sheep(), models.age_by_size(9, 40)])
@pytest.mark.parametrize("rate", ["survival", "growth", "shrinkage", "fecundity"])
def test_perturbation_agrees_with_finite_differences(model, rate):
    P, F, states = model.matrix().P, model.matrix().F, model.states
    rank = states.get_level_values("z").to_numpy() if "z" in states.names else np.arange(len(P))
    j = np.abs(ipm.elasticity(model, "vital_rates")[rate].to_numpy()).argmax()
    value = ipm.vital_rates(model, by_state=True)[rate].iloc[j]

    def changed(h):
        newP, newF, way = P.copy(), F.copy(), np.sign(rank - rank[j])
        if rate in ("survival", "fecundity"):
            newF[:, j] *= 1 + h / value
            newP[:, j] *= 1 + h / value * (rate == "survival")
        else:
            for rows, sign in [(way == (1 if rate == "growth" else -1), 1), (way == 0, -1)]:
                newP[rows, j] *= 1 + sign * h * P[:, j].sum() / P[rows, j].sum()
        return models.dominant(newP + newF)

    slope = (changed(1e-5) - changed(-1e-5)) / 2e-5
    assert ipm.sensitivity(model, "vital_rates")[rate].iloc[j] == pytest.approx(slope, 1e-4)
    found = ipm.elasticity(model, "vital_rates")[rate].iloc[j]
    assert found == pytest.approx(slope * value / ipm.growth_rate(model), 1e-4)


def test_an_ipm_gives_back_its_own_rates():
    model, z = models.sheep(), models.z.midpoints
    table = ipm.vital_rates(model, by_state=True)
    assert_allclose(table.survival, expit(-9.65 + 3.77 * z))
    assert_allclose(table.fecundity, 0.5 * expit(1.93) * expit(-7.23 + 2.6 * z))
    beyond = norm.sf(z + models.z.width / 2, 1.41 + 0.557 * z, 0.0799)
    assert_allclose(table.growth, beyond, atol=2e-3)
    own, read = ipm.elasticity(model, "rates"), ipm.elasticity(model, "vital_rates")
    assert_allclose(read[["survival", "fecundity"]], own[["survival", "breeding"]], atol=1e-12)
    life = ipm.life_history(model, metrics=["progression", "retrogression"])
    assert_allclose(ipm.vital_rates(model)[["growth", "shrinkage"]], life)


def test_stages_without_the_trait_keep_their_place_and_ageing_is_no_growth():
    model = models.seed_bank(ages=2)
    table = ipm.vital_rates(model, by_state=True)
    assert_allclose(table.loc["seed"].growth, expit(-0.5))
    assert_allclose(table.loc["plant", 0], table.loc["plant", 1])
    assert_allclose(table[MOVES].sum(axis=1), 1)
    assert ipm.vital_rates(model, dormant="seed").exit_dormancy == pytest.approx(expit(-0.5))
    assert ipm.elasticity(model, "vital_rates", by="stage").survival.sum() == pytest.approx(1)


def test_ages_alone_and_a_stage_that_nobody_survives():
    with pytest.warns(UndefinedWarning, match="growth, shrinkage, stasis .nobody survives stage 2"):
        table = ipm.vital_rates(LESLIE, by_state=True)
    assert_allclose(table.fecundity, [0, 1.25, 2])
    assert_allclose(ipm.vital_rates(LESLIE, "equal"), [1.3 / 3, 1, 0, 0, 3.25 / 3])
    with pytest.warns(UndefinedWarning, match="no state that has weight"):
        means = ipm.vital_rates(LESLIE, "equal", skip_zeros=True)
    assert_allclose(means, [0.65, np.nan, np.nan, np.nan, 1.625])
    found, each = ipm.elasticity(LESLIE, "vital_rates"), ipm.elasticity(LESLIE).to_numpy()
    assert_allclose(found.survival, each.sum(0) * [1, 1, 0])
    assert_allclose(found.fecundity, each[0])
    assert not found[["growth", "shrinkage"]].any(axis=None)


def test_a_matrix_of_zeros():
    nothing = ipm.MatrixModel([[0]], [[0]])
    with pytest.raises(ModelError, match="no stable structure"):
        ipm.vital_rates(nothing)
    with pytest.warns(UndefinedWarning):
        assert_allclose(ipm.vital_rates(nothing, "equal"), [0, np.nan, np.nan, np.nan, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ipm.vital_rates(PLANT.K), "MatrixModel"),
        (lambda: ipm.vital_rates(ipm.MatrixModel(PLANT.K)), "apart from reproduction"),
        (lambda: ipm.elasticity(ipm.MatrixModel(PLANT.K), "vital_rates"), "apart from"),
        (lambda: ipm.vital_rates(PLANT, "stabel"), "Did you mean 'stable'"),
        (lambda: ipm.vital_rates(PLANT, 1), "a number for each state"),
        (lambda: ipm.vital_rates(PLANT, [1, 1]), "each of the 5 states"),
        (lambda: ipm.vital_rates(PLANT, "equal", by_state=True), "takes no means"),
        (lambda: ipm.vital_rates(PLANT, dormant=5), "from 0 to 4"),
        (lambda: ipm.vital_rates(PLANT, dormant=[True] * 5), "dormant has True"),
        (lambda: ipm.vital_rates(PLANT, dormant=range(5)), "every stage"),
        (lambda: ipm.vital_rates(models.sheep(), dormant=0), "has none"),
        (
            lambda: ipm.elasticity(ipm.stochastic_growth([PLANT], years=30), "vital_rates"),
            "not random years",
        ),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_a_position_that_is_another_stages_label():
    numbered = ipm.MatrixModel(PLANT.P, PLANT.F, range(1, 6))
    assert ipm.vital_rates(numbered, dormant="3").equals(ipm.vital_rates(PLANT, dormant=2))
    with pytest.raises(ModelError, match="which is labelled 4. Give its label as text: '3'"):
        ipm.vital_rates(numbered, dormant=3)
