import numpy as np
import pandas as pd
import pytest
import scipy.sparse.linalg
from scipy.special import expit
from scipy.stats import norm

import ipmbook as ipm
from ipmbook.errors import FitWarning
from ipmbook.studies import roe_deer


@pytest.fixture(scope="module")
def deer():
    return roe_deer.calibrate()


@pytest.fixture(scope="module")
def large(deer):
    return roe_deer.field_study(deer, seed=1, years=100, females=200, samples=None)


def test_the_calibration_meets_its_targets(deer):
    found = roe_deer.measures(deer)
    assert found["lambda"] == pytest.approx(1.132, abs=0.01)
    np.testing.assert_allclose(found[["R0", "generation time"]], [1.763, 4.540], rtol=0.05)
    np.testing.assert_allclose(found.filter(like="elasticity"), [0.51, 0.24, 0.23], atol=0.03)
    np.testing.assert_allclose(found.filter(like="peak"), [23, 23.5], atol=0.25)
    np.testing.assert_allclose(
        found.filter(like="fall"), roe_deer.TARGETS.printed.filter(like="fall"), rtol=0.01
    )


def test_blocks_equal_a_dense_matrix_built_by_hand(deer):
    p, z = deer.parameters, 1 + 43 * (np.arange(200) + 0.5) / 200

    def line(rate, age):
        terms = {"Intercept": 1, "z": z, "I(age > 0)": age > 0, "I(age > 6)": age > 6}
        return sum(p.get(f"{rate}.{term}", 0) * x for term, x in terms.items())

    def spread(mean, sd):
        return (density := norm.pdf(z[:, None], mean, sd)) / density.sum(0)

    A = np.zeros((12, 200, 12, 200))
    for age in range(12):
        growth = spread(line("growth", age), np.exp(line("growth.log_sd", age)))
        A[min(age + 1, 11), :, age] = expit(line("survival", age)) * growth
        fawns = (age > 0) * expit(line("fertility", age)) * (1 + expit(line("twinning", age))) / 2
        A[0, :, age] = fawns * spread(line("inheritance", age), p["inheritance.sd"])
    A = A.reshape(2400, 2400)
    np.testing.assert_allclose(deer.matrix().P + deer.matrix().F, A, atol=1e-12)
    root = abs(scipy.sparse.linalg.eigs(A, 1, v0=np.ones(2400))[0][0])
    means = ipm.stable_means(deer)
    assert ipm.growth_rate(deer) == pytest.approx(root, abs=1e-8)
    assert means.survival + means.recruitment == pytest.approx(root, abs=1e-8)


def test_a_study_has_the_papers_sample_sizes(deer):
    tables = roe_deer.field_study(deer, seed=1)
    for rate, (records, females) in roe_deer.SAMPLES.items():
        assert len(tables[rate]) == records and tables[rate].id.nunique() >= females
    assert len(tables["twinning"]) == tables["fertility"].fertility.sum()
    assert tables["fertility"].age.min() == 1


def test_a_large_study_gives_back_the_parameters(deer, large):
    rates, true = roe_deer.fit(6, large), deer.parameters
    found = roe_deer.life_cycle(rates).parameters
    errors = pd.concat([rate.se.add_prefix(f"{name}.") for name, rate in rates.items()])
    assert (abs(found - true)[errors.index] < 3 * errors).all()
    spreads = true.index.difference(errors.index)
    # 100 years give an sd to about 7%, and Laplace's method shrinks those of yes-or-no outcomes.
    np.testing.assert_allclose(found[spreads], true[spreads], rtol=0.2, atol=0.06)


def test_the_tests_find_what_is_there_and_nothing_else(deer, large):
    assert roe_deer.variance_models(large)[["constant", "mass"]].min() > 50
    assert roe_deer.growth_test(large).p > 0.01 and roe_deer.growth_test(large).df == 2
    growth = large["growth"].assign(growth=lambda t: t.growth + 0.1 * (t.age == 0) * t.z)
    assert roe_deer.growth_test({"growth": growth}).p < 1e-6
    assert roe_deer.frailty_test(large).p > 0.01
    survival = deer.rates["survival"]
    terms = " + ".join(survival.coef.index[1:]) + " + (1 | id)"
    frail = ipm.Rate("survival", terms, "bernoulli", survival.coef, random={"id": 1.5})
    model = roe_deer.life_cycle(deer.rates | {"survival": frail})
    assert roe_deer.frailty_test(roe_deer.field_study(model, 1, samples=None)).p < 1e-3


def test_too_few_of_the_oldest_join_the_class_below(deer):
    tables = roe_deer.field_study(deer, seed=2)
    tables["survival"] = tables["survival"].query("age <= 10")
    with pytest.warns(FitWarning, match="too few for"):
        rates = roe_deer.fit(4, tables)
    pd.testing.assert_series_equal(rates["survival"].coef, roe_deer.fit(3, tables)["survival"].coef)
