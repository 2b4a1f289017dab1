"""Seeded models with default settings, and their growth rates from a kernel built by hand.

That kernel has bins several times finer, between limits far wider, and uses nothing of ipmbook.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator, eigs
from scipy.special import expit

import ipmbook as ipm

R, T = ipm.Rate, ipm.Transition
KINDS = ["herb", "uneven", "tree", "threshold", "monocarp", "lognormal", "gamma", "giants"]


class Case(NamedTuple):
    kind: str
    limits: tuple[float, float]
    P: object
    F: object
    truth: float


def by_hand(lower, upper, bins, survival, growth, fertility, newborn):
    """`growth` gives the distribution of the next size, for an array of present sizes."""
    edges = np.linspace(lower, upper, bins + 1)
    z = (edges[1:] + edges[:-1]) / 2
    pieces = []
    for now in np.array_split(z, 1 + bins // 500):
        density = growth(now[:, None]).pdf(z)
        density[density < 1e-12 * density.max(1, keepdims=True)] = 0
        pieces.append(sparse.csr_array(density / density.sum(1, keepdims=True).clip(1e-300)))
    G, s, f = sparse.vstack(pieces).T.tocsr(), survival(z), fertility(z)
    born = np.diff(newborn.cdf(edges))
    K = LinearOperator((bins, bins), lambda n: G @ (s * n) + born * (f @ n), dtype=float)
    return float(eigs(K, 1, which="LR", v0=born + 1e-9, ncv=60, tol=1e-8)[0][0].real)


def _on_a_log_scale(kind, rng):
    slope, sd = rng.uniform(0.5, 0.9), np.exp(rng.uniform(np.log(0.02), np.log(0.7)))
    adult, young_sd = rng.uniform(3, 5), rng.uniform(0.2, 0.7)
    bend = rng.uniform(-0.25, 0.1) if kind == "uneven" else 0.0
    a, b = rng.uniform(-1, 0.5), rng.uniform(0.2, 0.7)
    steep = rng.uniform(0.9, 1.3) if kind == "giants" else rng.uniform(0.2, 0.7)
    level, least = rng.uniform(-1, 0.5) - steep * adult * 0.7, rng.uniform(0.4, 0.8) * adult
    growth = T("G", "z", [adult * (1 - slope), slope], sd="z", sd_coef=[np.log(sd), bend])
    P, F = R("s", "z", "bernoulli", [a, b]) * growth, R("f", "z", "poisson", [level, steep])
    if kind == "threshold":
        F = R("mature", "z > m", parameters={"m": least}) * F
    if kind == "monocarp":
        flowering = R("flowering", "z", "bernoulli", [-4 * least, 4])
        P, F = (1 - flowering) * P, 4 * flowering * F

    def flowers(z):
        return expit(4 * (z - least)) * (kind == "monocarp")

    def fertility(z):
        share = {"threshold": z > least, "monocarp": 4 * flowers(z)}.get(kind, 1)
        return share * np.exp(level + steep * z)

    spread = sd / np.sqrt(1 - slope**2)
    limits = -rng.uniform(2, 6) * young_sd, adult + rng.uniform(0.5, 7) * max(spread, 0.15)
    truth = by_hand(
        -6,
        adult + 12 * max(spread, 0.3),
        4000,
        lambda z: expit(a + b * z) * (1 - flowers(z)),
        lambda z: stats.norm(adult + slope * (z - adult), sd * np.exp(bend * z)),
        fertility,
        stats.norm(0, young_sd),
    )
    return Case(kind, limits, P, F * T("C", "1", [0], young_sd), truth)


def _tree(rng):
    gain, s, mature = rng.uniform(0.15, 0.8), rng.uniform(0.93, 0.985), rng.uniform(10, 30)
    sd, most = gain * rng.uniform(0.4, 1.2), rng.uniform(0.3, 3)
    young = R("f", "top * plogis((z - m) / 3)", parameters={"top": most, "m": mature})
    truth = by_hand(
        -10,
        200,
        6000,
        lambda z: s + 0 * z,
        lambda z: stats.norm(gain + (1 - gain / 150) * z, sd),
        lambda z: most * expit((z - mature) / 3),
        stats.norm(4, 1),
    )
    P = s * T("G", "z", [gain, 1 - gain / 150], sd)
    return Case("tree", (0, rng.uniform(35, 150)), P, young * T("C", "1", [4], 1), truth)


def _skewed(kind, rng):
    slope, cv, adult = rng.uniform(0.4, 0.8), rng.uniform(0.08, 0.5), rng.uniform(10, 30)
    intercept, each = (1 - slope) * np.log(adult), rng.uniform(0.01, 0.08)

    def growth(z):
        centre = np.exp(intercept) * z**slope
        if kind == "gamma":
            return stats.gamma(cv**-2, scale=centre * cv**2)
        return stats.lognorm(cv, scale=centre)

    survival = R("s", "log(z)", "bernoulli", [-1, 0.8])
    P = survival * T("G", "log(z)", [intercept, slope], cv, family=kind)
    F = R("f", "a * z", parameters={"a": each}) * T("C", "1", [1], 0.3, family="lognormal")
    truth = by_hand(
        0,
        adult * (3 + 50 * cv**2),
        3000,
        lambda z: expit(-1 + 0.8 * np.log(z)),
        growth,
        lambda z: each * z,
        stats.lognorm(0.3, scale=np.e),
    )
    return Case(kind, (0, adult * (1 + cv * rng.uniform(2, 16))), P, F, truth)


def case(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "tree":
        return _tree(rng)
    return _skewed(kind, rng) if kind in ("lognormal", "gamma") else _on_a_log_scale(kind, rng)


def outcome(seed):
    """The errors of the default call and of 100 rescaled bins, and what the default call said."""
    kind, limits, P, F, truth = case(seed)
    with warnings.catch_warnings(action="ignore"):
        plain = ipm.growth_rate(ipm.IPM(ipm.Trait("z", *limits, 100), P, F, eviction="rescale"))
    model, found = ipm.IPM(ipm.Trait("z", *limits), P, F), np.nan
    with warnings.catch_warnings(action="error", category=ipm.errors.IpmbookWarning):
        try:
            found, said = ipm.growth_rate(model), ""
        except (ipm.errors.ModelError, ipm.errors.IpmbookWarning) as error:
            said = str(error)
    errors = {"error": abs(found / truth - 1), "error_of_100_bins": abs(plain / truth - 1)}
    return {"kind": kind, "bins": model.trait.bins, **errors, "said": said}
