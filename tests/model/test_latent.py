import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipmbook as ipm
from tests import models


@pytest.mark.parametrize(
    ("psi", "hermite", "quantiles"),
    [(-0.9, 0.024751, 0.024796), (0, 0.029248, 0.029115), (0.9, 0.033440, 0.033166)],
)
def test_growth_rates_agree_with_numpy_and_with_the_script_of_fung_et_al(psi, hermite, quantiles):
    exact = models.varying("id", psi, 100, latent=ipm.Latent("id", 9))
    assert np.log(ipm.growth_rate(exact)) == pytest.approx(hermite, abs=1e-6)
    theirs = models.varying(
        "id", psi, latent=ipm.Latent("id", 30, "quantiles"), eviction="boundary"
    )
    assert np.log(ipm.growth_rate(theirs)) == pytest.approx(quantiles, abs=1e-5)


def test_quality_is_kept_for_life_and_drawn_afresh_at_birth():
    # Two Gauss-Hermite nodes are at -1 and 1. With a correlation of 1 the second pair adds nothing.
    model = models.varying("id", 1.0, latent=ipm.Latent("id", 2))
    (P1, F1), (P2, F2) = (models.varying_by_hand(0.03 * q, 0.45 * q) for q in (-1, 1))
    by_hand = np.block([[P1 + F1 / 2, F2 / 2], [F1 / 2, P2 + F2 / 2]])
    assert ipm.growth_rate(model) == pytest.approx(models.dominant(by_hand), abs=1e-9)


def test_effects_at_zero_give_typical_individuals():
    typical = models.varying("id", 0.5, groupings={"id": "zero"})
    assert_allclose(typical.matrix().K, models.varying().matrix().K)
