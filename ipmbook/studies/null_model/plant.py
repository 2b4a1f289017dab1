"""The plant: immature or mature, with a size that is 0 at birth and tends to 1."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit

import ipmbook as ipm
from ipmbook.model.renewal import renewal_growth_rate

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
    """
    lower = -reach * max(p["birth_sd"], p["growth_sd"])
    upper = max(reach * p["birth_sd"], 1 + reach * max(p["growth_sd"], 0.2))
    bins = max(bins, math.ceil((upper - lower) / (1.5 * p["growth_sd"])))
    below = math.floor(-lower / (upper - lower) * bins) + 0.5
    return ipm.Trait("z", -upper * below / (bins - below), upper, bins)


def _line(p: Parameters, rate: str, z: np.ndarray) -> np.ndarray:
    return p[f"{rate}_intercept"] + p[f"{rate}_slope"] * (z - 0.5)


def _survival(p: Parameters, z: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(expit(_line(p, "survival", z)), MOST_SURVIVAL))


def _recruits(p: Parameters, z: np.ndarray) -> np.ndarray:
    return np.asarray(
        p["establishment"] * expit(_line(p, "flowering", z)) * np.exp(_line(p, "seeds", z))
    )


def life_cycle(p: Parameters, bins: int = 100) -> ipm.IPM:
    """The plant as an `IPM`, with the same growth rate as `matrix`.

    A newborn is mature with a chance that depends on her own size. So seedlings are a stage here,
    whose rates are a mixture of those of the other two.
    """
    s, f = (
        ipm.Rate("survival", lambda z: _survival(p, z)),
        ipm.Rate("recruits", lambda z: _recruits(p, z)),
    )
    m = ipm.Rate("maturity", lambda z: expit(_line(p, "maturity", z)))
    G = ipm.Transition("growth", "z", [1 - p["growth_pace"], p["growth_pace"]], p["growth_sd"])
    c = ipm.Transition("birth_size", "1", [0.0], p["birth_sd"])
    P = {
        ("seedling", "immature"): s * (1 - m) * (1 - m) * G,
        ("seedling", "mature"): s * (m + (1 - m) * m) * G,
        ("immature", "immature"): s * (1 - m) * G,
        ("immature", "mature"): s * m * G,
        ("mature", "mature"): s * G,
    }
    return ipm.IPM(
        mesh(p, bins), P, {("seedling", "seedling"): m * f * c, ("mature", "seedling"): f * c}
    )


class _Blocks(NamedTuple):
    P: list[list[np.ndarray]]  # to immature, then to mature
    newborns: list[np.ndarray]
    fertility: list[np.ndarray]


def _normal(z: np.ndarray, mean: np.ndarray | float, sd: float) -> np.ndarray:
    """Densities down the first axis, unscaled. The floor keeps slow, subnormal numbers out."""
    x = np.subtract.outer(mean, z).T
    x *= x
    x *= -0.5 / sd**2
    return np.asarray(np.exp(np.maximum(x, -100, out=x), out=x))


def _blocks(p: Parameters, z: np.ndarray) -> _Blocks:
    G = _normal(z, p["growth_pace"] * (z - 1) + 1, p["growth_sd"])
    G *= _survival(p, z) / G.sum(0)
    born, line = _normal(z, 0.0, p["birth_sd"]), _line(p, "maturity", z)
    born, stays, matures = born / born.sum(), expit(-line), expit(line)
    return _Blocks(
        [[G * stays], [G * matures, G]], [born * stays, born * matures], [0 * z, _recruits(p, z)]
    )


def matrix(p: Parameters, bins: int = 100, reach: float = 3.0) -> ipm.MatrixModel:
    """The thesis's mega-matrix, over immature and mature plants on the `mesh`."""
    z = mesh(p, bins, reach).midpoints
    (first, second), newborns, fertility = _blocks(p, z)
    P, F = np.block([[first[0], 0 * first[0]], second]), np.outer(newborns, fertility)
    codes = np.indices([2, len(z)]).reshape(2, -1)
    return ipm.MatrixModel(
        P, F, pd.MultiIndex([["immature", "mature"], z], codes, names=["stage", "z"])
    )


@functools.lru_cache(maxsize=64)
def _chebyshev(bins: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes from -1 to 1, and the matrix that interpolates from them to an even mesh."""
    points = np.polynomial.chebyshev.chebpts2(nodes)
    at_nodes, on_mesh = (
        np.polynomial.chebyshev.chebvander(x, nodes - 1) for x in (points, np.linspace(-1, 1, bins))
    )
    return points, on_mesh @ np.linalg.inv(at_nodes)


def _compressed(p: Parameters, z: np.ndarray, nodes: int) -> _Blocks:
    """Small blocks with the same renewal equation, read backwards in time: mature plants first.

    A state is what a survivor of one of a few sizes can expect after she has grown. Growth blurs
    that into a smooth function of size, which those few values give on the whole mesh. The last
    state is the same for a newborn.
    """
    points, spread = _chebyshev(len(z), nodes)
    sizes = z[0] + (points + 1) * (z[-1] - z[0]) / 2
    landing = np.empty((nodes + 1, len(z)))
    landing[:-1] = _normal(z, p["growth_pace"] * (sizes - 1) + 1, p["growth_sd"]).T
    landing[-1] = _normal(z, 0.0, p["birth_sd"])
    landing /= landing.sum(1, keepdims=True)
    s, m = _survival(p, z), expit(_line(p, "maturity", z))
    mature, immature = landing, landing.copy()
    mature[-1] *= m
    immature[-1] *= 1 - m
    blocks = np.zeros((3, nodes + 1, nodes + 1))
    for block, weights in zip(
        blocks, [mature * s, immature * (s * m), immature * (s - s * m)], strict=True
    ):
        block[:, :-1] = weights @ spread
    last = np.arange(nodes + 1) // nodes * 1.0
    return _Blocks(
        [[blocks[0]], [blocks[1], blocks[2]]], [mature @ _recruits(p, z), 0 * last], [last, last]
    )


def log_growth(p: Parameters, bins: int = 100, reach: float = 3.0) -> float:
    """The log growth rate of `matrix`, to about 1e-8, without building it."""
    z = mesh(p, bins, reach).midpoints
    # Enough nodes for a bell curve of this width, tilted by the rise of seeds with size.
    span = p["growth_pace"] * (z[-1] - z[0]) / 2
    nodes = 4 * math.ceil((8 + span * (5 / p["growth_sd"] + 1.5 * p["seeds_slope"])) / 4)
    is_root = False
    if nodes < 0.7 * len(z):
        rate, is_root = renewal_growth_rate(*_compressed(p, z, nodes))
    if not is_root:  # An error of interpolation can pass for a diverging series.
        rate, _ = renewal_growth_rate(*_blocks(p, z))
    return math.log(rate)
