"""The distributions of outcomes, by name."""

from collections.abc import Sequence
from typing import Any

from ipmbook._checks import one_of
from ipmbook.families.base import Family
from ipmbook.families.continuous import Beta, LogNormal, Normal, SkewNormal, StudentT
from ipmbook.families.discrete import Bernoulli, NegativeBinomial, Poisson

BERNOULLI, POISSON, NORMAL = Bernoulli(), Poisson(), Normal()

CANONICAL = (BERNOULLI, POISSON, NORMAL)
OF_RATES = (*CANONICAL, NegativeBinomial())
OF_TRANSITIONS = (NORMAL, StudentT(), SkewNormal(), LogNormal(), Beta())

_OTHER_NAMES = {
    "binomial": "bernoulli",
    "gaussian": "normal",
    "log_normal": "lognormal",
    "nb": "negative_binomial",
    "t": "student_t",
}


def family_named(name: Any, among: Sequence[Family] = OF_RATES + OF_TRANSITIONS) -> Family:
    families = {family.name: family for family in among}
    return families[one_of(_OTHER_NAMES.get(str(name), name), families, "family")]
