import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmbook as ipm
from ipmbook.analysis.growth.euler_lotka import EulerLotka
from ipmbook.errors import ModelError
from tests import models

s = ipm.Rate("s", "top * plogis(z)", parameters={"top": 0.9})
f = ipm.Rate("f", "pmax(exp(z) - least, 0)", parameters={"least": 0})
G = ipm.Transition("G", "1 + b * z + bend * z^2", sd=0.5, parameters={"b": 0.6, "bend": 0})
C = ipm.Transition("C", "0", sd=0.5, parameters={})
PLANT = ipm.IPM(ipm.Trait("z", -2, 5), s * G, 0.1 * f * C)


def solved(parameters, z):
    each = {name: np.array([value], float) for name, value in parameters.items()}
    return EulerLotka(PLANT).growth_rates(each, np.array([[z.lower, z.upper, z.bins]]))


@given(st.floats(0.1, 1), st.floats(0, 0.9), st.sampled_from([0, 0.02]), st.sampled_from([0, 2]))
def test_it_is_the_dominant_eigenvalue_on_any_mesh(top, b, bend, least):
    model = PLANT.replace({"s.top": top, "G.b": b, "G.bend": bend, "f.least": least})
    z = ipm.Trait("z", -3, 4 + b, 90)
    expected = models.dominant(ipm.model.interface.kernels_of(model.remesh(z)).K.matrix)
    assert solved(model.parameters, z) == pytest.approx([expected], rel=1e-7)


def test_values_and_models_that_do_not_suit_it_are_refused():
    with pytest.raises(ModelError, match="cannot be negative"):
        solved({**PLANT.parameters, "s.top": -1}, PLANT.trait)
    with pytest.raises(ModelError, match="does not suit"):
        EulerLotka(ipm.IPM(PLANT.trait, s * G, f * G))
