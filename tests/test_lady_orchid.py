"""Miller and Ellner's model with normal growth, from the raw census. They give 1.09 and 20.0."""

import numpy as np
import pytest

import ipmbook as ipm


@pytest.mark.filterwarnings("ignore:In 'dormant ~.* is estimated at zero")
@pytest.mark.filterwarnings("ignore::ipmbook.errors.ReadWarning")
def test_the_published_growth_rate_and_lifetime_reproduction(real):
    plants, seedlings = (
        ipm.read_census(real.file(name, "real"))
        .query("light == 'L'")
        .assign(z_next=lambda t: np.log(t["end.total.leaf.area"]))
        for name in ["orchid", "orchid_seedlings"]
    )
    plants = plants.assign(z=np.log(plants["total.leaf.area"]))
    low, high = 0.95 * plants.z.min(), 1.05 * plants.z.max()
    held, years = {"z": (low, high)}, " + (1 | begin.year)"
    s, d, p = (
        ipm.fit_rate(f"{fate} ~ z{years}", plants, "bernoulli", clamp=held)
        for fate in ["survival", "dormant", "flowering"]
    )
    in_flower = plants.query("flowering == 1")
    f = ipm.fit_rate(f"number.flowers ~ z{years}", in_flower, "poisson", clamp=held)
    fruits = f"number.fruits / number.flowers ~ 1{years}"
    q = ipm.fit_rate(fruits, in_flower, "binomial", weights="number.flowers")
    g = ipm.fit_transition(
        f"z_next ~ z * flowering{years}", plants, sd="poly(fitted(), 2)", clamp=held
    )

    def blend(scale):
        return lambda z: g.predict({"z": z, "flowering": p.predict({"z": z})}, scale)

    z, dormant = ipm.Trait("z", low - 5, high + 2, 200), plants[plants["number.leaves"] == 0]
    P = {
        ("protocorm", "tuber"): 0.01485,
        ("tuber", "plant"): 0.05941 * ipm.fit_transition("z_next ~ 1", seedlings, name="seedling"),
        ("plant", "plant"): s * (1 - d) * ipm.Transition("G", blend("response"), sd=blend("sd")),
        ("plant", "dormant"): s * d,
        ("dormant", "plant"): ipm.fit_transition("z_next ~ 1", dormant, name="waking"),
    }
    stages = {"protocorm": None, "tuber": None, "plant": z, "dormant": None}
    F = {("plant", "protocorm"): p * f * q * 6000 * 0.015}
    model = ipm.IPM(z, P, F, stages=stages, groupings={"begin.year": "year"})
    assert ipm.growth_rate(model) == pytest.approx(1.09, abs=0.01)
    assert ipm.life_history(model).net_reproductive_rate == pytest.approx(20.0, abs=0.6)
