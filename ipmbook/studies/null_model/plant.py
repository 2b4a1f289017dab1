"""The plant: immature or mature, with a size that is 0 at birth and tends to 1."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import ipmbook as ipm
from ipmbook.analysis.growth.euler_lotka import EulerLotka
from ipmbook.model.interface import kernels_of
from ipmbook.model.rates import Part

#: The thesis's Table 2.2: ``(lower, upper)`` for a uniform prior, and with ``mean, sd`` for a
#: truncated normal one. Intercepts are at size 0.5.
PRIORS: dict[str, tuple[float, ...]] = {
    "growth_pace": (0, 1),
    "growth_sd": (0.01, 0.5),
    "survival_slope": (0, 10, 2, 2),
    "survival_intercept": (-10, 5, 0, 2),
    "maturity_slope": (0, 10),
    "maturity_intercept": (-10, 5),
    "flowering_slope": (0, 10),
    "flowering_intercept": (-10, 5),
    "seeds_slope": (0, math.inf, 2, 2),
    "seeds_intercept": (0, math.inf, 2, 2),
    "birth_sd": (0.01, 0.5),
    "establishment": (0, 1),
}
MOST_SURVIVAL = 0.99

Parameters: TypeAlias = Mapping[str, float] | pd.Series


def mesh(p: Parameters, bins: int = 100, reach: float = 3.0) -> ipm.Trait:
    """Sizes to `reach` sds past newborns and full-grown plants, on at least `bins` bins.

    There are more wherever a bin would be wider than 1.5 sds of growth. One bin is centred on 0,
    where the narrowest distributions of newborns put nearly everyone. Seeds rise exponentially
    with size, so the upper limit is part of the model, and not only of the mesh.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> z = null_model.mesh({"growth_sd": 0.1, "birth_sd": 0.1})
    >>> round(z.lower, 2), round(z.upper, 2), z.bins
    (-0.29, 1.6, 100)
    """
    return ipm.Trait("z", *_meshes(p, bins, reach))


def _meshes(p: Any, bins: int, reach: float) -> np.ndarray:
    lower = -reach * np.maximum(p["birth_sd"], p["growth_sd"])
    upper = np.maximum(reach * p["birth_sd"], 1 + reach * np.maximum(p["growth_sd"], 0.2))
    count = np.maximum(bins, np.ceil((upper - lower) / (1.5 * p["growth_sd"])))
    below = np.floor(-lower / (upper - lower) * count) + 0.5
    return np.stack([-upper * below / (count - below), upper, count], -1)


@functools.cache
def _plant() -> ipm.IPM:
    """Its parameters have the names of `PRIORS`. Their values, and its mesh, are yet to be set."""

    def part(kind: Callable[..., Part], name: str, text: str, **options: str) -> Part:
        used = (key for key in PRIORS if key in " ".join([text, *options.values()]))
        return kind(name, text, **options, parameters=dict.fromkeys(used, 0.5), shared=True)

    def line(rate: str, size: str = "z") -> str:
        return f"{rate}_intercept + {rate}_slope * ({size} - 0.5)"

    s = part(ipm.Rate, "survival", f"pmin(plogis({line('survival')}), {MOST_SURVIVAL})")
    m = part(ipm.Rate, "maturity", f"plogis({line('maturity')})")
    born_mature = part(ipm.Rate, "born_mature", f"plogis({line('maturity', 'z_next')})")
    flowering = part(ipm.Rate, "flowering", f"plogis({line('flowering')})")
    recruits = part(ipm.Rate, "recruits", f"establishment * exp({line('seeds')})")
    G = part(ipm.Transition, "growth", "1 + growth_pace * (z - 1)", sd="growth_sd")
    c = part(ipm.Transition, "birth_size", "0", sd="birth_sd")
    P = {
        ("immature", "immature"): s * (1 - m) * G,
        ("immature", "mature"): s * m * G,
        ("mature", "mature"): s * G,
    }
    F = {
        ("mature", "immature"): flowering * recruits * c * (1 - born_mature),
        ("mature", "mature"): flowering * recruits * c * born_mature,
    }
    # The limits of size are part of this made-up plant, so they are true bounds.
    return ipm.IPM(ipm.Trait("z", -1, 2, bins=100), P, F, eviction="rescale")


def life_cycle(p: Parameters, bins: int = 100, *, reach: float = 3.0) -> ipm.IPM:
    """The plant on its `mesh`. A newborn is mature with a chance that depends on her own size.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> p = dict.fromkeys(null_model.PRIORS, 0.5) | {"growth_sd": 0.1, "birth_sd": 0.1}
    >>> round(ipm.growth_rate(null_model.life_cycle(p)), 3)
    1.03
    """
    return _plant().replace({key: p[key] for key in PRIORS}).remesh(mesh(p, bins, reach))


def matrix(p: Parameters, bins: int = 100, reach: float = 3.0) -> ipm.MatrixModel:
    """The thesis's mega-matrix. It warns of no eviction, since its limits are part of the model.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> p = dict.fromkeys(null_model.PRIORS, 0.5) | {"growth_sd": 0.1, "birth_sd": 0.1}
    >>> null_model.matrix(p, bins=50).K.shape  # 50 sizes in each of two stages
    (100, 100)
    """
    kernels = kernels_of(plant := life_cycle(p, bins, reach=reach))
    return ipm.MatrixModel(kernels.P.matrix, kernels.F.matrix, plant.states)


@functools.cache
def _equation() -> EulerLotka:
    return EulerLotka(_plant())


def log_growth(p: Parameters, bins: int = 100, reach: float = 3.0) -> float:
    """The log growth rate of `life_cycle`, to about 1e-8.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> p = dict.fromkeys(null_model.PRIORS, 0.5) | {"growth_sd": 0.1, "birth_sd": 0.1}
    >>> round(null_model.log_growth(p), 3)
    0.029
    """
    mesh(p, bins, reach)  # It checks its arguments.
    return float(log_growths({key: np.array([p[key]], float) for key in PRIORS}, bins, reach)[0])


def log_growths(p: Mapping[str, np.ndarray], bins: int = 100, reach: float = 3.0) -> np.ndarray:
    """The same for many plants at once."""
    return np.log(_equation().growth_rates(p, _meshes(p, bins, reach)))
